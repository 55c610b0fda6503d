"""On real switches, a change moves few flows, and large flows are kept apart."""

import signal

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.network.waiting import SLOWNESS, wait_until
from mininet_scenarios.traffic import tcp
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from mininet_scenarios.traffic.window import MeasurementWindow
from tests.controller_app.live import checks
from tests.controller_app.live.test_splitting import build_ratio_config, reload_and_get_plan

pytestmark = pytest.mark.live

FLOWS = 2000
RATE = 2  # Mb/s, which an emulated machine carries too


def trace_flow_paths(fabric):
    """Send one packet of each of the same flows, and return the links that each one crossed."""
    stream = StreamSpec("h1", "h2", 3 / SLOWNESS, flows=FLOWS, size=100, count=FLOWS)
    (delivery,) = Traffic(fabric, [stream], trace=True).wait()
    assert delivery.lost == 0
    return delivery.traces


def compute_moved_fraction(before, after, description):
    share = sum(a != b for a, b in zip(before, after, strict=True)) / FLOWS
    print(f"{description} moved {share:.1%} of {FLOWS} flows ({len(set(after))} paths in use)")
    return share


def get_slots_moved(controller, reason):
    return checks.get_metric(controller, f'slots_moved_total{{reason="{reason}"}}')


@pytest.mark.kernel
def test_weight_change_moves_minimal_flows_and_restart_moves_none():
    with (
        Controller(build_ratio_config((4, 4, 5, 3), weights="slots", measure=False)) as controller,
        Fabric(build_leaf_spine(2, 4)) as fabric,
    ):
        assert (
            checks.get_installed_weights(fabric, controller.wait_for_convergence(fabric))
            == [1] * 256
        )
        first, traffic = trace_flow_paths(fabric), checks.start_bidirectional_traffic(fabric)
        checks.wait_for_packets(fabric)
        plan = reload_and_get_plan(
            controller, build_ratio_config((4, 4, 4, 4), weights="slots", measure=False)
        )
        assert checks.get_planned_weights(plan) == [4, 4, 4, 4]
        assert (
            0.04
            < compute_moved_fraction(first, even := trace_flow_paths(fabric), "one more of α")
            < 0.1
        )
        controller.stop(signal.SIGKILL)
        controller.start()
        assert (
            checks.get_route(controller.wait_for_convergence(fabric))["slots"]
            == checks.get_route(plan)["slots"]
        )
        assert compute_moved_fraction(even, trace_flow_paths(fabric), "a restart") == 0
        assert get_slots_moved(controller, "routes") == 0
        checks.assert_lossless(traffic)

        def wait_for_path_count(count):
            wait_until(
                lambda: (
                    len(checks.get_planned_weights(controller.wait_for_confirmed_plan())) == count
                ),
                "the plan",
            )
            return trace_flow_paths(fabric)

        fabric.cut_links(fabric.get_port(1, 101))
        assert (
            0.2
            < compute_moved_fraction(even, wait_for_path_count(3), "a cut at the first hop")
            < 0.32
        )
        fabric.restore_links(fabric.get_port(1, 101))
        even = wait_for_path_count(4)
        fabric.cut_links(fabric.get_port(103, 2))
        assert 0.2 < compute_moved_fraction(even, wait_for_path_count(3), "a cut beyond it") < 0.32


@pytest.mark.kernel
def test_few_tcp_flows_are_separated_by_default():
    config = {"measure": False}
    with Controller(config) as controller, Fabric(build_leaf_spine(2, 4, RATE)) as fabric:
        controller.wait_for_convergence(fabric)
        uplinks = [fabric.get_port(1, spine).id for spine in range(101, 105)]

        def count_busy_paths():
            loads = MeasurementWindow.measure_loads(fabric, 1).loads
            return sum(loads[link] > 0.8 * RATE for link in uplinks)

        def count_large_slots():
            return len(checks.get_route(controller.get("/api/v1/plan"))["large_slots"])

        with tcp.open_connections(fabric, {("h1", "h2"): None}, 3, 0, 3000, seed=0):
            wait_until(lambda: count_large_slots() == 3, "the pair to get slots", 60)
            # With p = 1 all flows share one path, and the next split leaves their slots in place.
            reload_and_get_plan(controller, config | {"p": 1})
            wait_until(lambda: count_busy_paths() == 1, "all connections to share a path", 30)
            moved_count = get_slots_moved(controller, "balance")
            reload_and_get_plan(controller, config)
            wait_until(lambda: count_busy_paths() == 3, "a path for each connection", 30)
            assert get_slots_moved(controller, "balance") > moved_count


@pytest.mark.kernel
def test_slot_swap_separates_two_flows_without_loss():
    # The capacities are only declared, so that no queue can lose a packet.
    links = [{"src": leaf, "dst": spine, "capacity": 1} for leaf in (1, 2) for spine in (101, 102)]
    config = {"weights": "slots", "links": links, "measure": False}
    with Controller(config | {"p": 1}) as controller, Fabric(build_leaf_spine(2, 2)) as fabric:
        controller.wait_for_convergence(fabric)
        traffic = Traffic(fabric, [StreamSpec("h1", "h2", 0.9, flows=2)])

        def get_large_flow_paths():
            large = checks.get_route(controller.get("/api/v1/plan"))["large_slots"]
            return sorted(slot["path"] for slot in large)

        wait_until(lambda: get_large_flow_paths() == [0, 0], "both flows to be seen on one path")
        reload_and_get_plan(controller, config)
        wait_until(lambda: get_large_flow_paths() == [0, 1], "the swap")
        assert get_slots_moved(controller, "balance") == 2
        checks.assert_lossless(traffic)
