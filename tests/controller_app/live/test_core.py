"""Forwarding, re-planning, repair and restart, on each framework and OpenFlow version."""

import signal

import pytest

from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import LinkSpec, TopologySpec, build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from tests.controller_app.live import checks

pytestmark = pytest.mark.live

TOPOLOGIES = {
    "leaf-spine": build_leaf_spine(3, 2),
    "ring": TopologySpec([LinkSpec(n, n % 4 + 1) for n in range(1, 5)], [1, 2, 3, 4]),
    "single-switch": TopologySpec([], [2**64 - 2] * 3),
    "three-hops": checks.THREE_HOPS,
}


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_default_config_gives_full_connectivity_without_storm(name):
    # The switches come first here, and the controller comes first elsewhere.
    with Fabric(TOPOLOGIES[name]) as fabric, Controller() as controller:
        wait_until(lambda: controller.get_up_links() == set(fabric.ports), "every link")
        controller.wait_for_confirmed_plan()
        assert fabric.find_unreachable_pairs(size=1500) == []
        assert fabric.find_unreachable_pairs(size=1500, ipv6=True) == []
        fabric.announce_hosts()
        before = fabric.read_counters()
        checks.assert_holds_for(
            1.5,
            lambda: all(
                c.packets - before[k].packets < 60 for k, c in fabric.read_counters().items()
            ),
        )
        assert "Traceback" not in controller.read_log()


@pytest.mark.parametrize(("framework", "openflow"), [("ryu", "1.5"), ("os-ken", "1.3")])
def test_replans_lose_no_packets(framework, openflow):
    with (
        Controller(
            {"demands": [{"src": 1, "dst": 2, "rate": 5}]}, framework=framework
        ) as controller,
        Fabric(checks.THREE_HOPS, openflow=(openflow,)) as fabric,
    ):
        plan = controller.wait_for_convergence(fabric)
        assert controller.get("/healthz")["framework"] == framework
        warned = any("does not spread UDP" in text for text in plan["warnings"])
        assert warned == ((openflow, fabric.datapath) == ("1.3", "user"))
        traffic = checks.start_bidirectional_traffic(fabric)
        for iteration in range(12):
            # Each plan uses one path alone, or both unevenly.
            upper, lower = [(1, 999), (30, 10), (999, 1), (10, 30)][iteration % 4]
            for spine, capacity in (11, upper), (21, lower):
                controller.send_request(
                    "PUT", f"/api/v1/capacities/1/{spine}", {"capacity": capacity}
                )
            plan = controller.wait_for_confirmed_plan()
            expected = [[16], [12, 4], [16], [4, 12]][iteration % 4]
            assert (
                checks.get_installed_alpha(fabric, plan)
                == checks.get_planned_weights(plan)
                == expected
            )
        checks.assert_lossless(traffic)
        assert "Traceback" not in controller.read_log()


def start_three_to_one_controller(framework):
    links = [{"src": 1, "dst": 11, "capacity": 30}, {"src": 1, "dst": 21, "capacity": 10}]
    config = {"demands": [{"src": 1, "dst": 2, "rate": 5}], "links": links}
    return Controller(config, framework=framework)


@pytest.mark.parametrize(("framework", "openflow"), [("ryu", "1.3"), ("os-ken", "1.5")])
def test_restart_loses_no_packets_and_keeps_rules(framework, openflow):
    with (
        start_three_to_one_controller(framework) as controller,
        Fabric(checks.THREE_HOPS, openflow=(openflow,)) as fabric,
    ):
        controller.wait_for_convergence(fabric)
        before = checks.dump_rules(fabric, 1)
        traffic = checks.start_bidirectional_traffic(fabric)
        controller.stop(signal.SIGKILL)
        for host in fabric.net.hosts:
            host.cmd("ip neighbour flush all")
        assert fabric.find_unreachable_pairs() == []
        controller.start()
        assert checks.get_planned_weights(controller.wait_for_confirmed_plan()) == [12, 4]
        checks.wait_for_packets(fabric)
        checks.assert_lossless(traffic)
        # Flow entries that count a pair's encapsulations may be installed for a few seconds.
        wait_until(lambda: checks.dump_rules(fabric, 1) == before, "the same rules")
        assert "Traceback" not in controller.read_log()


@pytest.mark.parametrize(("framework", "openflow"), [("ryu", "1.3"), ("os-ken", "1.5")])
def test_three_hop_split_is_followed_and_cut_is_repaired(framework, openflow):
    with (
        start_three_to_one_controller(framework) as controller,
        Fabric(checks.THREE_HOPS, openflow=(openflow,)) as fabric,
    ):
        plan = controller.wait_for_convergence(fabric)
        assert checks.is_within_tolerance(
            checks.measure_path_shares(fabric, plan, protocol="tcp"), [0.75, 0.25]
        )
        fabric.cut_links(fabric.get_port(11, 12))
        wait_until(lambda: checks.is_lossless(fabric), "the repair")
        assert "Traceback" not in controller.read_log()


@pytest.mark.timeout(900)
def test_sixteen_leaves_and_eight_spines_converge():
    with Controller() as controller, Fabric(build_leaf_spine(16, 8)) as fabric:
        plan = controller.wait_for_convergence(fabric, 300)
        assert len(plan["routes"]) == 16 * 15
        for leaf in range(1, 17):
            assert list(fabric.get_group_weights(leaf).values()) == [[2] * 8] * 15
        assert fabric.find_unreachable_pairs() == []
