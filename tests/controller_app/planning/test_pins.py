"""Pins and link costs, from the settings to the model switches."""

import json
import random
from collections import Counter
from itertools import pairwise, product

import pytest

from controller_app.config.configuration import load_settings
from controller_app.config.overrides import ApiOverrides, parse_overrides, serialize_overrides
from controller_app.model.jobs import SolveJob
from controller_app.model.pins import PinHop, get_pin_state
from controller_app.model.settings import ControllerSettings, LinkName
from controller_app.model.topology import Arc
from controller_app.planning.solving import solve_job
from splitcore import InputError
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine


def build_pin(*paths):
    return tuple((tuple(PinHop(a, None, b) for a, b in pairwise(nodes)), w) for nodes, w in paths)


PINS = {(1, 2): build_pin(((1, 101, 2), 3), ((1, 102, 2), 3), ((1, 103, 2), 10))}


@pytest.mark.parametrize("method", ["best", "ecmp"])
def test_pin_is_repaired_suspended_and_restored(method):
    net = SimulatedNetwork(
        build_leaf_spine(2, 4), [1, 2], pins=PINS, demands={(1, 2): 4}, method=method, p=4
    )
    net.start_network()

    def set_spine_links(working, *spines):
        for spine in spines:
            net.set_link(net.get_port(spine, 2), working)
        net.run_until_converged()
        assert not net.find_broken_pairs()

    assert net.get_weights(1, 2) == {101: 3, 102: 3, 103: 10}
    set_spine_links(False, 103)
    assert net.get_weights(1, 2) == {101: 8, 102: 8}
    set_spine_links(False, 101, 102)
    assert net.get_weights(1, 2).keys() == {104}
    set_spine_links(True, 101, 102, 103)
    net.run_until(lambda: net.get_weights(1, 2) == {101: 3, 102: 3, 103: 10}, limit=120)


def test_pin_survives_restart_and_unpinning_restores_plan():
    net = SimulatedNetwork(
        build_leaf_spine(2, 4), [1, 2], pins=PINS, demands={(1, 2): 30}
    ).start_network()
    net.changes.clear()
    net.restart_controller()
    net.start_network()
    assert [change for _, change in net.changes if change.rule.key.kind == "group"] == []
    net.update_settings(pins={})
    net.run_until_converged()
    assert net.get_weights(1, 2) == dict.fromkeys(range(101, 105), 4)


def build_parallel_fabric(rng):
    """Return two switches joined by three parallel links, and by a detour through a third."""
    ends = [(1, 1, 2, 1), (1, 2, 2, 2), (1, 3, 2, 3), (1, 4, 3, 1), (3, 2, 2, 4), (4, 1, 1, 5)]
    arcs = [Arc(*each) for each in ends]
    sizes = {arc: rng.choice([4, 7, 10]) for arc in arcs[:-1]} | {arcs[-1]: 1000}
    paths = [(arcs[0],), (arcs[1],), (arcs[2],), (arcs[3], arcs[4])]
    return sizes | {arc.reverse: size for arc, size in sizes.items()}, paths, arcs[-1]


def compute_peak(capacity, demands, splits):
    loads = Counter()
    for pair, split in splits.items():
        for path, weight in split:
            for arc in path:
                loads[arc] += demands[pair] * weight / sum(w for _, w in split)
    return max(load / capacity[arc] for arc, load in loads.items())


@pytest.mark.parametrize("seed", range(4))
def test_unpinned_pair_gets_optimal_split_given_pin(seed):
    rng = random.Random(seed)
    capacity, paths, first = build_parallel_fabric(rng)
    demands = {(4, 2): rng.uniform(4, 9), (1, 2): rng.uniform(6, 12)}
    chosen = rng.sample(paths, 2)
    pinned = {
        (4, 2): tuple(sorted(((first, *path), w) for path, w in zip(chosen, (1, 3), strict=True)))
    }
    settings = ControllerSettings(p=4, demands=demands, detour_above=0)
    outcome = solve_job(SolveJob(capacity, demands, pinned, settings, pinned=pinned))

    def enumerate_splits(*prefix):
        shares = (weights for weights in product(range(5), repeat=4) if sum(weights) == 4)
        return [tuple(zip([(*prefix, *path) for path in paths], w, strict=True)) for w in shares]

    pinned_optimum = min(
        compute_peak(capacity, demands, pinned | {(1, 2): other}) for other in enumerate_splits()
    )
    unpinned_optimum = min(
        compute_peak(capacity, demands, {(4, 2): one, (1, 2): other})
        for one, other in product(enumerate_splits(first), enumerate_splits())
    )
    assert outcome.changes.keys() == {(1, 2)}
    assert compute_peak(capacity, demands, {**pinned, **outcome.changes}) == pytest.approx(
        pinned_optimum
    )
    assert outcome.value == pytest.approx(pinned_optimum)
    assert outcome.bound <= unpinned_optimum + 1e-9 <= outcome.unpinned + 2e-9
    assert outcome.unpinned == pytest.approx(unpinned_optimum, rel=0.05)
    assert not outcome.warnings


def test_pin_finer_than_p_respects_bound():
    arcs = Arc(1, 1, 2, 1), Arc(1, 2, 2, 2)
    pinned, demands = {(1, 2): tuple(((arc,), 1) for arc in arcs)}, {(1, 2): 10}
    settings = ControllerSettings(p=1, method="exact", demands=demands)
    outcome = solve_job(SolveJob(dict.fromkeys(arcs, 10), demands, pinned, settings, pinned=pinned))
    assert (outcome.value, outcome.bound, outcome.unpinned) == pytest.approx((0.5, 0.5, 1))


@pytest.mark.parametrize(
    "settings",
    [
        {"demands": {(1, 3): 8, (2, 3): 8}},
        {"demands": {(1, 3): None, (2, 3): None}, "objective": "fair"},
        {"demands": {(1, 3): 10, (2, 3): 10}, "objective": "throughput"},
        {"demands": {(1, 3): 8}},
    ],
)
def test_unpinned_pairs_avoid_pinned_path(settings):
    net = SimulatedNetwork(
        build_leaf_spine(3, 2), [1, 2, 3], pins={(1, 3): build_pin(((1, 101, 3), 1))}, **settings
    )
    net.start_network()
    net.offered = {(2, 3): 8}
    net.run_until(lambda: net.get_weights(2, 3).get(102, 0) >= 15)
    assert net.get_weights(1, 3) == {101: 1}


def test_protection_and_hedge_include_pins():
    arcs = [Arc(leaf, n, 100 + n, leaf) for leaf in (1, 2, 3) for n in (1, 2, 3)]
    capacity = dict.fromkeys([*arcs, *(arc.reverse for arc in arcs)], 10)
    pinned = {(1, 3): tuple(((arcs[n], arcs[6 + n].reverse), 8) for n in (0, 1))}
    demands = {(1, 3): 9.0, (2, 3): 3.0}
    job = SolveJob(capacity, demands, pinned, ControllerSettings(protect="links"), pinned=pinned)
    assert solve_job(job).protection.worst == pytest.approx(0.9, abs=0.06)  # one path takes all 9
    readings = tuple({(1, 3): 18.0 * (n % 2), (2, 3): 3.0} for n in range(40))
    outcome = solve_job(
        SolveJob(
            capacity, demands, pinned, ControllerSettings(), demand_samples=readings, pinned=pinned
        )
    )
    assert outcome.hedge.expected >= outcome.value == pytest.approx(0.45, rel=0.05)


def test_pin_state_distinguishes_parallel_links():
    one, two, three = ((Arc(1, port, 2, port),) for port in (1, 2, 3))
    pinned = ((PinHop(1, 1, 2),), 1), ((PinHop(1, 2, 2),), 3)
    installed = [((one, 1), (two, 3)), ((two, 4),), ((one, 1), (three, 3)), ()]
    states = [get_pin_state(pinned, split) for split in installed]
    assert states == ["exact", "repaired", "suspended", "suspended"]


def test_state_file_round_trips_pins_and_rejects_corrupt_ones():
    far = 1234567890123456  # which has the 16 digits of an id in hex
    overrides = ApiOverrides(
        pins=PINS | {(far, 2): (((PinHop(far, 7, 9), PinHop(9, None, 2)), 4),)}
    )
    text = serialize_overrides(overrides)
    assert parse_overrides(text, "state") == overrides
    assert "pins" not in json.loads(serialize_overrides(ApiOverrides()))
    for damage in "1 101 1 2", "1 101", "1 x 2", "":
        with pytest.raises(InputError, match="state: this state file cannot be used"):
            parse_overrides(text.replace("1 101 2", damage), "state")


COSTS = {LinkName(1, 2): 0.3, LinkName(1, 3): 0.1, LinkName(3, 2): 0.2, LinkName(1, 4): 0.31}


@pytest.mark.parametrize("demands", [{}, {(1, 2): 12}])
def test_shortest_paths_minimize_cost(demands):
    links = [(1, 2), (1, 3), (3, 2), (1, 4), (4, 2)]
    net = SimulatedNetwork(
        links, [1, 2], costs=COSTS, demands=demands, detours=False
    ).start_network()
    assert net.get_weights(1, 2) == {2: 8, 3: 8}
    net.update_settings(costs=COSTS | {LinkName(1, 2): 5})
    net.run_until_converged()
    assert net.get_weights(1, 2).keys() == net.get_weights(2, 1).keys() == {3}


def test_link_entry_sets_capacity_cost_or_both(tmp_path):
    file = tmp_path / "config.yaml"
    file.write_text("links: [{src: 1, dst: 2, cost: 5}, {src: 1, dst: 3, cost: 0, capacity: 9}]")
    settings = load_settings(file)
    assert settings.links == {LinkName(1, 3): 9}
    assert [settings.get_link_cost(Arc(src, 1, 1, 1)) for src in (2, 3, 4)] == [5, 0, 1]
    file.write_text("links: [{src: 1, dst: 2}]")
    with pytest.raises(InputError, match="no capacity and no cost"):
        load_settings(file)
