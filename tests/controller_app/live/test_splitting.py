"""Real packets follow the weights, the meters and the measured demand."""

import signal

import pytest

from controller_app.compiler import weights
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.topology import LinkSpec, TopologySpec, build_leaf_spine
from mininet_scenarios.network.waiting import wait_until
from mininet_scenarios.traffic.streams import StreamSpec, Traffic
from tests.controller_app.live import checks

pytestmark = pytest.mark.live


def build_ratio_config(alpha, **config):
    links = [{"src": 1, "dst": 101 + k, "capacity": 10 * a} for k, a in enumerate(alpha)]
    return {"p": sum(alpha), "links": links, "demands": [{"src": 1, "dst": 2, "rate": 5}], **config}


def reload_and_get_plan(controller, config):
    reloads = checks.get_event_log(controller).count("reloaded")
    controller.write_config(config)
    controller.process.send_signal(signal.SIGHUP)
    wait_until(lambda: checks.get_event_log(controller).count("reloaded") > reloads, "the reload")
    return controller.wait_for_confirmed_plan()


def test_tcp_udp_and_ipv6_flows_follow_alpha():
    with Controller() as controller, Fabric(build_leaf_spine(2, 3)) as fabric:
        controller.wait_for_convergence(fabric)
        for alpha in (9, 5, 2), (1, 1, 1), (2, 2, 1), (1, 6, 3):
            p = sum(alpha)
            plan = reload_and_get_plan(controller, build_ratio_config(alpha, weights="auto"))
            assert checks.get_planned_weights(plan) == list(alpha)
            assert sum(checks.get_installed_weights(fabric, plan)) == (16 if p == 16 else 256)
            assert not plan["warnings"]
            for kind in {"protocol": "tcp"}, {"protocol": "udp"}, {"ipv6": True}:
                shares = checks.measure_path_shares(fabric, plan, **kind)
                assert checks.is_within_tolerance(shares, [a / p for a in alpha]), (
                    alpha,
                    kind,
                    shares,
                )


def test_userspace_bridge_with_local_port_in_other_namespace_splits_udp():
    with Fabric(build_leaf_spine(2, 3)) as fabric:
        run_command("ip", "link", "set", "dev", "s1", "netns", fabric.get_host("h1").pid)
        with Controller(build_ratio_config((9, 5, 2))) as controller:
            shares = checks.measure_path_shares(fabric, controller.wait_for_convergence(fabric))
        assert checks.is_within_tolerance(shares, [9 / 16, 5 / 16, 2 / 16])


def test_realised_shares_match_measured_shares():
    with (
        Controller(build_ratio_config((2, 2, 1), weights="alpha")) as controller,
        Fabric(build_leaf_spine(2, 3)) as fabric,
    ):
        plan = controller.wait_for_convergence(fabric)
        realised = [path["realised"] for path in checks.get_route(plan)["paths"]]
        assert (
            realised
            == list(weights.compute_effective_shares((2, 2, 1), (3, 1, 0)))
            == [7 / 16, 6 / 16, 3 / 16]
        )
        assert plan["realised_utilisation"] == pytest.approx(plan["utilisation"] * 35 / 32)
        assert any("cannot split exactly at p = 5" in text for text in plan["warnings"])
        rounds = [checks.measure_path_shares(fabric, plan) for _ in range(2)]
        assert all(checks.is_within_tolerance(shares, realised) for shares in rounds)

        def has_measured_shares():
            paths = checks.get_route(controller.get("/api/v1/plan"))["paths"]
            return all(abs((k["measured"] or 0) - k["realised"]) < 0.05 for k in paths)

        traffic = checks.start_bidirectional_traffic(fabric)
        wait_until(has_measured_shares, "the measured shares")
        traffic.stop()


@pytest.mark.parametrize("openflow", ["1.3", "1.5"])
def test_meters_enforce_planned_rates(openflow):
    demands = [{"src": 1, "dst": 2}, {"src": 2, "dst": 1, "rate": 2}]
    config = {
        "enforce_rates": True,
        "demands": demands,
        "links": [{"src": 1, "dst": 2, "capacity": 4}],
    }
    line = TopologySpec([LinkSpec(1, 2)], [1, 2])
    with Controller(config) as controller, Fabric(line, openflow=(openflow,)) as fabric:
        plan = controller.wait_for_convergence(fabric)
        assert [route["rate"] for route in plan["routes"]] == pytest.approx([4, 2])
        streams = [StreamSpec(a, b, 8, count=4000) for a, b in (("h1", "h2"), ("h2", "h1"))]
        for delivery, route in zip(Traffic(fabric, streams).wait(), plan["routes"], strict=True):
            seconds = delivery.sent_at[-1] - delivery.sent_at[0]
            assert delivery.received * 8e-3 / seconds == pytest.approx(route["rate"], rel=0.15)


# Leaf 3 has only one spine, which leaf 1 should avoid. The capacities come from tc.
ASYMMETRIC_TOPOLOGY = TopologySpec(
    [*build_leaf_spine(2, 2, capacity=10).links, LinkSpec(3, 101, 10)], [1, 2, 3]
)


def start_two_demands_and_converge(controller, fabric):
    """Start two streams, and return them with the plan once it has moved off the shared spine."""
    assert checks.get_installed_weights(fabric, controller.wait_for_convergence(fabric)) == [8, 8]
    traffic = Traffic(fabric, [StreamSpec("h1", "h2", 8), StreamSpec("h3", "h2", 4)])

    def get_adapted_plan():
        demands = controller.get("/api/v1/demands")["demands"]
        rates = [d["rate"] for d in demands if d["kind"] == "measured"]
        plan = controller.wait_for_confirmed_plan()
        # The weights may change between the two readings, so both must show the move.
        weights = checks.get_installed_weights(fabric, plan)
        moved = weights == checks.get_planned_weights(plan) and weights in (
            [3, 13],
            [4, 12],
            [5, 11],
        )
        return rates == pytest.approx([8, 4], rel=0.06) and moved and plan

    return traffic, wait_until(get_adapted_plan, "the weights to follow the measured demands", 60)


def test_weights_follow_measured_demand_stay_stable_and_survive_restart():
    with Controller({"detours": False}) as controller, Fabric(ASYMMETRIC_TOPOLOGY) as fabric:
        traffic, plan = start_two_demands_and_converge(controller, fabric)
        links = controller.get("/api/v1/topology")["links"]
        assert {(link["capacity"], link["capacity_source"]) for link in links} == {(10, "tc")}
        metric = 'rule_changes_total{kind="group"}'
        before = checks.get_metric(controller, metric)

        def assert_groups_unchanged():
            assert checks.get_metric(controller, metric) == before, checks.get_event_log(controller)
            return True

        checks.assert_holds_for(25, assert_groups_unchanged)
        assert checks.get_installed_weights(fabric, plan) == checks.get_planned_weights(plan)

        controller.stop(signal.SIGKILL)
        controller.start()
        assert checks.get_planned_weights(controller.wait_for_confirmed_plan())[0] <= 5
        checks.assert_lossless(traffic)
