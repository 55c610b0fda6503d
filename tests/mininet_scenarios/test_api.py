"""The Python API of the lab."""

import json
import time

import pytest

from mininet_scenarios import LabError, open_network, run_experiment
from mininet_scenarios.network.waiting import wait_until
from splitcore import InputError
from tests.mininet_scenarios.scenarios.test_custom_topo import TOPO_SOURCE


@pytest.mark.parametrize(
    ("options", "message"),
    [({"methods": "ecmp"}, "--methods"), ({"p": [4, 0]}, "-p"), ({"size": (2, 4)}, "not 2x4")],
)
def test_invalid_options_raise_input_error(options, message):
    with pytest.raises(InputError, match=message):
        run_experiment("asymmetric", **options)


@pytest.mark.live
def test_network_runs_commands_and_cuts_links_on_schedule():
    namespace = {}
    exec(TOPO_SOURCE, namespace)
    with open_network(namespace["Pods"](), {"p": 8}) as network:
        assert network.switches == {"s3": 3, "spine4": 4, "left7": 7, "right": 31}
        assert network.hosts == {"db": "10.0.0.1", "web0": "10.1.0.1", "web1": "10.1.1.1"}
        assert "02:00:00:00:0a:0b" in network.run_command("db", "ip link").stdout
        for host, interface in ("web1", "web1-eth0"), (None, "left7-eth4"):
            classes = network.run_command(host, ["tc", "class", "show", "dev", interface]).stdout
            assert "rate 1Mbit" in classes
        failed = network.run_command("db", "echo out; echo err >&2; exit 3")
        assert (failed.returncode, failed.stdout, failed.stderr) == (3, "out\n", "err\n")
        with pytest.raises(LabError, match="timed out"):
            network.run_command("db", "sleep 600", timeout=0.1)
        with pytest.raises(InputError, match="did you mean 'web0'"):
            network.run_command("wb0", "true")
        with pytest.raises(InputError, match="no link between left7 and right"):
            network.cut_link("left7", "right", delay=5)

        ping = network.start_command("web1", ["ping", "-i0.05", network.hosts["db"]])
        request_time = time.time()
        network.cut_link("left7", "s3", delay=0.5)
        (event,) = wait_until(network.get_link_events, "the cut")
        assert (event["state"], event["time"] >= request_time + 0.5) == ("down", True)

        def get_next_hops():
            plan = network.wait_for_plan()
            assert plan["p"] == 8
            return {path["nodes"][1] for route in plan["routes"] for path in route["paths"]}

        wait_until(lambda: get_next_hops() == {4}, "a plan without the link")
        before = network.read_link_counters()
        assert network.run_command("web0", "ping -f -c20 -w20 10.0.0.1").returncode == 0
        sent = {
            (old["src"], old["dst"]): new["packets"] - old["packets"]
            for old, new in zip(before, network.read_link_counters(), strict=True)
        }
        assert sent["left7", "s3"] == 0 < 20 <= sent["left7", "spine4"]
        assert "packets transmitted" in ping.stop().stdout
        assert json.loads(network.run_command(None, "splitctl plan --json").stdout)["p"] == 8
    with pytest.raises(LabError, match="closed"):
        network.run_command("db", "true")
