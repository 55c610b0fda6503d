"""The array form of splits must agree with the tuples that it replaces."""

import pickle
import random
from collections import Counter
from dataclasses import replace
from itertools import pairwise, permutations

import pytest

import splitcore
from controller_app.model.jobs import SolveJob
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc
from controller_app.planning import translation
from controller_app.planning.packed_splits import PackedSplits

SWITCHES = (1, 2, 3, 4, 2**64 - 1)
ARCS = {(a, b): Arc(a, b % 100, b, a % 100) for a, b in permutations(SWITCHES, 2)}


def build_random_split(rng, pair):
    others = [switch for switch in SWITCHES if switch not in pair]
    nodes = {(pair[0], *rng.sample(others, rng.randrange(4)), pair[1]) for _ in range(3)}
    paths = [tuple(map(ARCS.__getitem__, pairwise(path))) for path in sorted(nodes)]
    return tuple(
        (path, rng.randint(1, 2)) for path in rng.sample(paths, rng.randint(0, len(paths)))
    )


def build_random_splits(rng):
    pairs = rng.sample(sorted(ARCS), rng.choice((0, 1, 15, 20)))
    return {pair: build_random_split(rng, pair) for pair in pairs}


@pytest.mark.parametrize("seed", range(20))
def test_operations_match_those_on_tuples(seed):
    rng = random.Random(seed)
    splits = build_random_splits(rng)
    previous = splits | build_random_splits(rng)
    packed = pickle.loads(pickle.dumps(PackedSplits.from_splits(splits)))
    assert list(packed.items()) == list(splits.items())
    assert dict(packed.sort_paths()) == {pair: tuple(sorted(s)) for pair, s in splits.items()}
    assert dict(packed.select_pairs(ARCS)) == {pair: splits.get(pair, ()) for pair in ARCS}
    is_changed = packed.find_changes(PackedSplits.from_splits(previous))
    assert is_changed.tolist() == [split != previous[pair] for pair, split in splits.items()]
    paths = [path for split in splits.values() for path, _ in split]
    suffixes = {path[index:] for path in paths for index in range(1, len(path))}
    counts = Counter(dict(zip(packed.arcs, packed.count_suffixes().tolist(), strict=True)))
    assert counts == Counter(suffix[0] for suffix in suffixes)


def test_plan_round_trip_drops_only_paths_over_missing_arcs():
    rng = random.Random(0)
    splits = {pair: build_random_split(rng, pair) for pair in ARCS}
    capacity = dict.fromkeys(ARCS.values(), 10.0)
    del capacity[ARCS[1, 2]], capacity[ARCS[3, 4]]
    capacity[ARCS[3, 4]._replace(dst_port=99)] = 10.0  # The port has been recabled.
    job = SolveJob(capacity, dict.fromkeys(ARCS, 1.0), splits, ControllerSettings())
    plan = translation.build_plan(job, translation.build_job_problem(job), splits)
    assert plan.routes == translation.build_routes(job, splits, ARCS)
    assert sum(len(route.paths) for route in plan.routes) < sum(map(len, splits.values()))


def test_large_plan_is_extracted_like_a_small_one():
    leaves, spines = range(1, 34), (101, 102, 103)
    arcs = [Arc(leaf, spine - 100, spine, leaf) for leaf in leaves for spine in spines]
    rng = random.Random(0)
    capacity = {a: rng.choice((10.0, 40.0)) for arc in arcs for a in (arc, arc.reverse)}
    demands = {pair: rng.choice((0.0, 1.0)) for pair in [*permutations(leaves, 2), (1, 99)]}
    job = SolveJob(capacity, demands, {}, ControllerSettings())
    plan = splitcore.solve(translation.build_job_problem(job), method="wcmp")
    splits, rates = translation.extract_routes(job, plan)
    assert isinstance(splits, PackedSplits)
    assert (dict(splits), rates) == translation.extract_routes(job, replace(plan))
