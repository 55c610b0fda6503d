"""Recovery from link, switch and solver failures."""

import os
import signal
from pathlib import Path

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import LinkSpec, build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks
from tests.fork_server import SPAWN_SOLVER_ENV

pytestmark = pytest.mark.live


def get_used_spines(controller):
    return {
        path["nodes"][1] for path in checks.get_route(controller.wait_for_confirmed_plan())["paths"]
    }


@pytest.mark.kernel
def test_each_failure_type_is_repaired_and_restored_links_are_used():
    with Controller(framework="os-ken") as controller, Fabric(build_leaf_spine(2, 5)) as fabric:
        controller.wait_for_convergence(fabric)
        cuts = [
            lambda: fabric.cut_links(fabric.get_port(1, 101)),
            lambda: fabric.cut_links(fabric.get_port(102, 2)),
            lambda: fabric.cut_links(fabric.get_port(103, 2), keep_carrier=True),
            lambda: run_command("ovs-vsctl", "del-br", fabric.get_switch(104)),
        ]
        for spine, cut in enumerate(cuts, 101):
            cut()
            wait_until(
                lambda s=spine: s not in get_used_spines(controller), f"the repair of {spine}"
            )
            wait_until(lambda: checks.is_lossless(fabric), "every flow to arrive")
        # A disconnected switch may still forward, so it is a fallback while its links are up.
        fabric.cut_links(fabric.get_port(105, 1), fabric.get_port(1, 104))
        warnings = lambda: controller.get("/api/v1/status")["warnings"]  # noqa: E731
        wait_until(lambda: any("network is split" in text for text in warnings()), "the split")
        fabric.restore_links(fabric.get_port(1, 101), fabric.get_port(103, 2))
        wait_until(lambda: get_used_spines(controller) == {101, 103}, "the mended links")
        fabric.add_link(LinkSpec(1, 2))
        wait_until(lambda: 2 in get_used_spines(controller), "the new link")
        wait_until(lambda: checks.is_lossless(fabric), "every flow to arrive")
        assert fabric.find_unreachable_pairs() == []
        assert "Traceback" not in controller.read_log()


def test_buckets_fail_over_while_the_controller_is_down():
    with Controller() as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        controller.wait_for_convergence(fabric)
        controller.stop()
        fabric.cut_links(fabric.get_port(101, 1), fabric.get_port(101, 2))
        wait_until(lambda: checks.is_lossless(fabric), "the switches to fail over")


def test_switch_reconnect_loses_no_packets():
    with Controller() as controller, Fabric(checks.THREE_HOPS) as fabric:
        controller.wait_for_convergence(fabric)
        traffic = checks.start_bidirectional_traffic(fabric)
        for dpid in 1, 11:
            run_command("ovs-vsctl", "set-controller", fabric.get_switch(dpid), "tcp:127.0.0.1:9")
            wait_until(
                lambda d=dpid: f"{d} disconnected" in checks.get_event_log(controller), "the loss"
            )
            checks.wait_for_packets(fabric)
            run_command(
                "ovs-vsctl", "set-controller", fabric.get_switch(dpid), "tcp:127.0.0.1:6653"
            )
            controller.wait_for_convergence(fabric)
        checks.assert_lossless(traffic)


def test_deleted_rules_are_reinstalled():
    with Controller() as controller, Fabric(checks.THREE_HOPS) as fabric:
        controller.wait_for_convergence(fabric)
        before = {dpid: checks.dump_rules(fabric, dpid) for dpid in (1, 11)}
        fabric.run_ofctl("del-groups", 1)
        fabric.run_ofctl("del-flows", 11)
        wait_until(
            lambda: before == {d: checks.dump_rules(fabric, d) for d in before}, "the same rules"
        )


def test_table_full_warns_and_keeps_installed_rules():
    with Controller() as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        controller.wait_for_convergence(fabric)
        controller.send_request("PUT", "/api/v1/drains/switches/102")
        wait_until(lambda: checks.count_label_flows(fabric, 102) == 1, "the unused labels to go")
        spine, limit = fabric.get_switch(102), ("flow_limit=2", "overflow_policy=refuse")
        table = ("--id=@t", "create", "Flow_Table", *limit)
        run_command("ovs-vsctl", "--", *table, "--", "set", "Bridge", spine, "flow_tables:4=@t")
        traffic = checks.start_bidirectional_traffic(fabric)
        controller.send_request("DELETE", "/api/v1/drains/switches/102")
        wait_until(
            lambda: checks.get_event_log(controller).count("TABLE_FULL") >= 2, "a second refusal"
        )
        plan = controller.get("/api/v1/plan")
        assert not plan["confirmed"]
        assert any("102 refuses" in text for text in plan["warnings"])
        assert (
            checks.get_installed_weights(fabric, plan) == checks.get_planned_weights(plan) == [16]
        )
        run_command("ovs-vsctl", "clear", "Bridge", spine, "flow_tables")
        assert checks.get_installed_weights(fabric, controller.wait_for_confirmed_plan()) == [8, 8]
        checks.assert_lossless(traffic)


def find_solver_pid(controller):
    tasks = Path(f"/proc/{controller.process.pid}/task").glob("*/children")
    for child in " ".join(task.read_text() for task in tasks).split():
        if b"solver_process" in Path(f"/proc/{child}/cmdline").read_bytes():
            return int(child)
    return None


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except FileNotFoundError, ProcessLookupError:
        return True


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_crashed_or_hung_solver_is_restarted(framework):
    config = {"solver_timeout": 6}
    with (
        Controller(config, framework=framework, env={SPAWN_SOLVER_ENV: "1"}) as controller,
        Fabric(build_leaf_spine(2, 2)) as fabric,
    ):
        controller.wait_for_convergence(fabric)
        for rate, fault_signal in (1, signal.SIGKILL), (2, signal.SIGSTOP):
            solver = find_solver_pid(controller)
            os.kill(solver, fault_signal)
            controller.send_request("PUT", "/api/v1/demands/1/2", {"rate": rate})
            assert checks.get_route(controller.wait_for_confirmed_plan())["rate"] == rate
            assert has_ended(solver)
        assert "solver_timeout" in checks.get_event_log(controller)
        solver = find_solver_pid(controller)
        controller.stop(signal.SIGKILL)
        wait_until(lambda: has_ended(solver), "the solver to end with its controller")
