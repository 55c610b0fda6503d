"""Operating a running fabric with `splitctl` and the API."""

import json
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import splitcore
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import LinkSpec, TopologySpec, build_leaf_spine
from tests.controller_app.live import checks

pytestmark = pytest.mark.live


def run_splitctl(*arguments):
    command = [sys.executable, "-m", "controller_app", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.timeout(600)
def test_demand_and_drain_are_installed_and_survive_restart(tmp_path):
    link_specs = [*build_leaf_spine(2, 3, capacity=10).links, LinkSpec(3, 101, 10)]
    config = {"measure": False, "detours": False}
    with (
        Controller(config) as controller,
        Fabric(TopologySpec(link_specs, [1, 2, 3])) as fabric,
    ):
        plan = controller.wait_for_convergence(fabric)
        assert sorted(checks.get_installed_weights(fabric, plan)) == [5, 5, 6]
        traffic = checks.start_bidirectional_traffic(fabric, rate=0.3)
        controller.send_request("PUT", "/api/v1/demands/3/2", {"rate": 4})
        run_splitctl("demand", "1", "0x2", "12 Mb/s")
        plan = controller.wait_for_confirmed_plan()
        assert checks.get_installed_weights(fabric, plan)[0] == 2
        assert plan["value"] == pytest.approx(0.55)

        preview = json.loads(run_splitctl("drain", "103", "--preview", "--json"))
        assert preview["value"] == pytest.approx(0.825)
        assert {"src": 1, "dst": 2} in preview["changes"]
        assert controller.wait_for_confirmed_plan()["value"] == plan["value"]
        assert run_splitctl("drain", "103") == "switch s103 is drained\n"
        drained = controller.wait_for_confirmed_plan()
        assert checks.get_installed_weights(fabric, drained) == checks.get_planned_weights(preview)
        checks.wait_for_packets(fabric)
        fabric.cut_links(fabric.get_port(103, 1), fabric.get_port(103, 2))
        checks.wait_for_packets(fabric)
        fabric.restore_links(fabric.get_port(103, 1), fabric.get_port(103, 2))

        controller.stop(signal.SIGKILL)
        controller.start()
        # On a busy machine, the new solver process starts slowly beside the traffic.
        assert checks.get_installed_weights(
            fabric, controller.wait_for_confirmed_plan(timeout=180)
        ) == checks.get_planned_weights(drained)
        assert run_splitctl("drain") == "switch s103\n"
        assert "declared" in run_splitctl("demand")
        assert "gap" in run_splitctl("status")
        assert "s1:2 s102:2 s2" in run_splitctl("plan", "1", "2")
        checks.assert_lossless(traffic)

        exported = tmp_path / "live.json"
        exported.write_text(json.dumps(controller.get("/api/v1/problem")))
        resolved_plan = splitcore.solve(splitcore.load_problem(exported), detours=False)
        assert resolved_plan.value == pytest.approx(drained["value"])


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_stalled_clients_block_neither_switches_nor_other_clients(framework):
    with Controller(framework=framework) as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        plan = controller.wait_for_convergence(fabric)
        stalled = [socket.create_connection(("127.0.0.1", 8653)) for _ in range(60)]
        for number, client in enumerate(stalled):
            head = b"PUT /api/v1/demands/1/2 HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n"
            client.sendall(head + b"\r\n{" * (number % 2))
        controller.send_request("PUT", "/api/v1/drains/links/1/101")
        controller.wait_for_confirmed_plan()
        assert checks.get_installed_weights(fabric, plan) == [16]
        with ThreadPoolExecutor(8) as pool:
            assert all(pool.map(controller.get, ["/api/v1/status"] * 64))
        assert "Traceback" not in controller.read_log()
        for client in stalled:
            client.setblocking(False)
            with pytest.raises(BlockingIOError):  # It is still waiting, and was not served first.
                client.recv(1)
