"""Hedging and protection in the controller, on model switches."""

import subprocess
import sys
from collections import Counter
from itertools import cycle, islice

import pytest

from controller_app.model import messages as m
from controller_app.model.jobs import SolveJob
from controller_app.model.rules import GroupEntry
from controller_app.model.settings import ControllerSettings, LinkName
from controller_app.model.topology import Arc, SwitchPort
from controller_app.planning.demand_variance import select_hedge_matrices
from controller_app.planning.solving import compute_worst_failure
from splitcore import InputError
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine

ALTERNATING_MATRICES = [{(1, 3): 10.5, (2, 3): 1.5}, {(1, 3): 1.5, (2, 3): 10.5}]


def start_shared_spine_network():
    """Leaves 1 and 2 share spine 103, and each has a dedicated low-capacity spine."""
    links = [(1, 101), (2, 102), (1, 103), (2, 103), (3, 101), (3, 102), (3, 103)]
    capacities = {LinkName(1, 101): 4.0, LinkName(2, 102): 4.0}
    return SimulatedNetwork(links, [1, 2, 3], links=capacities, detours=False).start_network()


def compute_peak(net):
    """Return the maximum link utilization for the offered traffic and the installed groups."""
    loads = Counter()
    for (source, target), rate in net.offered.items():
        for neighbour, weight in net.get_weights(source, target).items():
            for link in (source, neighbour), (neighbour, target):
                loads[link] += rate * weight / 16
    sizes = net.controller.settings.links
    return max(load / sizes.get(LinkName(*sorted(link)), 10) for link, load in loads.items())


def replay_matrices(net, matrices, seconds=4):
    """Offer each matrix in turn, and return the mean peak."""
    peaks = []
    for net.offered in matrices:
        for _ in range(2 * seconds):
            net.run_for(0.5)
            peaks.append(compute_peak(net))
    return sum(peaks) / len(peaks)


def count_group_changes(net):
    return sum(isinstance(change.rule, GroupEntry) for _, change in net.changes)


def test_hedge_absorbs_bursts_that_overload_unhedged_plan():
    net = start_shared_spine_network()
    replay_matrices(net, ALTERNATING_MATRICES)
    assert replay_matrices(net, ALTERNATING_MATRICES) > 1.3  # There is too little history yet.
    replay_matrices(net, 2 * ALTERNATING_MATRICES)
    net.changes.clear()
    assert replay_matrices(net, ALTERNATING_MATRICES) < 0.95
    assert not count_group_changes(net)
    hedge = net.controller.planner.last_completed.outcome.hedge
    assert hedge.cost > 0 and hedge.saving > 0


def test_persistent_shift_is_followed_quickly_after_bursts():
    net = SimulatedNetwork(
        [*build_leaf_spine(2, 2), (3, 101)], [1, 2, 3], detours=False
    ).start_network()
    replay_matrices(net, islice(cycle([{(1, 2): 12.0}, {(1, 2): 1.0, (3, 2): 3.0}]), 8))
    assert select_hedge_matrices(net.controller.planner.last_completed.job)
    net.offered = {(1, 2): 8.0, (3, 2): 8.0}
    net.run_until(lambda: net.get_weights(1, 2).get(101, 0) <= 1, 15)
    net.run_for(10)
    assert not select_hedge_matrices(net.controller.planner.last_completed.job)
    net.changes.clear()
    net.run_for(45)
    assert not count_group_changes(net)


def test_protect_with_unsupported_objective_is_rejected():
    with pytest.raises(InputError, match="protect: it needs the objective balance"):
        ControllerSettings(protect="links", demands={(1, 2): None}).validate_consistency()


def start_uneven_network(**settings):
    sizes = {1: (2, 4, 10), 2: (2, 10, 2), 3: (4, 4, 10)}
    links = {LinkName(leaf, 101 + n): size for leaf in sizes for n, size in enumerate(sizes[leaf])}
    return SimulatedNetwork(
        build_leaf_spine(3, 3), [1, 2, 3], links=links, detours=False, **settings
    ).start_network()


@pytest.mark.parametrize(("protect", "worst"), [(None, 1.24), ("links", 0.96), ("nodes", 1.0)])
def test_worst_failure_matches_peak_after_repair(protect, worst):
    rates = {(1, 3): 3.6, (2, 3): 3.6}
    net = start_uneven_network(demands=rates, protect=protect)
    job = net.controller.build_solve_job(net.controller.intent)
    failure = compute_worst_failure(job)
    assert failure["peak"] == pytest.approx(worst, abs=0.3 if protect == "nodes" else 0.04)
    net.solver, net.offered = lambda job: m.SolveFinished(None, "no new plan"), rates
    for arc in job.capacity:
        if arc.id in failure["links"] or arc.src == failure["switch"]:
            net.set_link(SwitchPort(arc.src, arc.src_port), False)
    net.run_for(0.3)
    assert compute_peak(net) == pytest.approx(failure["peak"])


def test_protected_plan_is_stable_under_steady_traffic():
    net = start_uneven_network(protect="links")
    for second in range(40):
        net.offered = {(leaf, 3): 3.6 * net.rng.uniform(0.92, 1.08) for leaf in (1, 2)}
        net.run_for(1)
        if second == 12:
            net.changes.clear()
    assert not count_group_changes(net)
    protection = net.controller.planner.last_completed.outcome.protection
    assert protection.worst < 1.1 and protection.cost > 0


def test_both_directions_of_crossed_parallel_link_fail_together():
    arcs = Arc(1, 1, 2, 2), Arc(1, 2, 2, 1)
    capacity = {arc: 10.0 * link.src_port for link in arcs for arc in (link, link.reverse)}
    split = ((arcs[0],), 4), ((arcs[1],), 12)
    failure = compute_worst_failure(
        SolveJob(capacity, {(1, 2): 8.0}, {(1, 2): split}, ControllerSettings())
    )
    assert (sorted(failure["links"]), failure["peak"]) == (["1:2", "2:1"], pytest.approx(0.8))
    assert not failure["failures_that_cut_off"]


def test_controller_process_does_not_import_solver():
    program = """
import sys
import controller_app.api.server
from controller_app.model.jobs import SolveJob
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc
from controller_app.planning.solver_process import SolverProcess
from controller_app.planning.solving import compute_worst_failure
arc, child = Arc(1, 1, 2, 1), SolverProcess()
history = 6 * ({(1, 2): 1.0}, {(1, 2): 7.0})
splits = {(1, 2): (((arc,), 16),)}
job = SolveJob({arc: 10.0}, {(1, 2): 4.0}, splits, ControllerSettings(), False, history)
value = child.solve_job(job).outcome.value
print(value, child.run_in_child(compute_worst_failure, job)["pairs_cut_off"])
print("splitcore.solver" in sys.modules)
child.stop_child()
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.split() == ["0.4", "1", "False"], result.stderr
