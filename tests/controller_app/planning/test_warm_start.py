"""A low-rate pair regains its paths after a link recovers, like an idle pair."""

import pytest

from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine

LIGHT_RATE = 0.03  # Mb/s on links of 10: just enough to count as a demand
EVEN_WEIGHTS = {101: 4, 102: 4, 103: 4, 104: 4}


def start_measured_network(offered):
    net = SimulatedNetwork(build_leaf_spine(4, 4), [1, 2, 3, 4]).start_network()
    net.offered = offered
    net.run_until(
        lambda: net.controller.planner.last_completed.job.demands.keys() >= offered.keys()
    )
    return net


@pytest.mark.parametrize(
    "other", [{(2, 1): 0.1}, {(3, 4): 20.0}, {(1, 3): 20.0}], ids=["light", "apart", "beside"]
)
def test_light_pair_reuses_restored_link(other):
    net = start_measured_network({(1, 2): LIGHT_RATE, **other})
    for working in False, True:
        net.set_link(net.get_port(2, 101), working)
        net.run_for(5)
        net.run_until_converged()
    assert net.get_weights(1, 2) == EVEN_WEIGHTS


def test_light_pair_reuses_undrained_spine():
    net = start_measured_network({(1, 2): LIGHT_RATE, (2, 1): 0.1})
    for drained in {101}, set():
        net.update_settings(drained_switches=frozenset(drained))
        net.run_for(5)
        net.run_until_converged()
    assert net.get_weights(1, 2) == EVEN_WEIGHTS


def test_pair_avoids_restored_link_needed_by_another_pair():
    net = SimulatedNetwork(
        [*build_leaf_spine(2, 2), (3, 101)], [1, 2, 3], detours=False
    ).start_network()
    net.offered = {(1, 2): 8.0, (3, 2): 8.0}
    net.run_until(lambda: net.get_weights(1, 2) == {102: 16})
    seen = []
    net.after_change = lambda: seen.append(net.get_weights(1, 2))
    for working in False, True:
        net.set_link(net.get_port(1, 101), working)
        net.run_for(5)
        net.run_until_converged()
    assert seen
    assert all(weights == {102: 16} for weights in seen)
