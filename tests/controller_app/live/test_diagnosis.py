"""`trace` and the history on a real fabric."""

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic

pytestmark = pytest.mark.live


def test_trace_finds_capped_host_port_and_history_survives_restart():
    with Controller() as controller, Fabric(build_leaf_spine(2, 2, capacity=10)) as fabric:
        controller.wait_for_convergence(fabric)
        source, target = fabric.get_host("h1"), fabric.get_host("h2")

        def get_trace(dst):
            return controller.get(f"/api/v1/trace?src={source.IP()}&dst={dst}")

        # The hosts send nothing from these addresses, so only a probe can find them.
        target.cmd(f"ip address add 10.9.9.9/32 dev {target.intf()}")
        wait_until(lambda: get_trace("10.9.9.9")["reachable"], "the reply to an ARP probe")

        source.cmd(f"ip address add 10.8.8.8/24 dev {source.intf()}; ping -c 1 -W 1 10.8.8.9")
        wait_until(
            lambda: "10.8.8.8" in str(controller.get("/api/v1/ports?switch=s1")),
            "the sender of an ARP request",
        )

        interface = str(target.intf().link.intf2)
        interface = interface if interface.startswith("s2") else str(target.intf().link.intf1)
        shaper = "tbf", "rate", "1mbit", "burst", "5k", "limit", "10k"
        run_command("tc", "qdisc", "replace", "dev", interface, "root", *shaper)
        traffic = Traffic(fabric, [StreamSpec("h1", "h2", 2, flows=64)])

        def get_causes():
            return [cause["code"] for cause in controller.get("/api/v1/status")["health_causes"]]

        wait_until(lambda: "port_congested" in get_causes(), "the warning about drops", 60)
        trace = get_trace(target.IP())
        assert trace["bottleneck"] == f"s2:{trace['dst']['port']} -> host"
        assert trace["last_hops"][0]["capacity"] == 1 and trace["last_hops"][0]["drops"] > 10
        assert controller.get("/api/v1/tables?switch=s1")["switches"][0]["tables"][0]["limit"] > 0
        wait_until(
            lambda: any(
                k["mean"] for k in controller.get("/api/v1/history/load?src=1&dst=2")["points"]
            ),
            "a sample of the pair's load",
        )
        traffic.stop()

        controller.send_request("PUT", "/api/v1/drains/switches/101")
        controller.wait_for_confirmed_plan()
        controller.stop()
        controller.start()
        events = controller.get("/api/v1/events?since=1h")["events"]
        assert "switch s101 is drained" in [event["text"] for event in events]
        assert "Traceback" not in controller.read_log()
