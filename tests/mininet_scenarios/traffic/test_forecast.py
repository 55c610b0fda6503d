import numpy as np
import pytest

from mininet_scenarios.traffic.forecast import (
    RouteSplit,
    WeightedPath,
    compute_load_tolerances,
    forecast_loads,
    predict_failover,
    read_splits,
)


def make_split(*paths):
    return RouteSplit(
        0, None, tuple(WeightedPath((), tuple(links), 1, share) for links, share in paths)
    )


def test_upstream_drops_reduce_downstream_load():
    splits = {(1, 2): make_split(("ab", 0.5), ("c", 0.5)), (3, 2): make_split(("b", 1))}
    actual = forecast_loads(splits, {(1, 2): 8, (3, 2): 3}, {"a": 1, "b": 4, "c": 10})
    assert actual.delivered == pytest.approx(8)
    assert actual.loads == pytest.approx({"a": 1, "b": 4, "c": 4})


def test_mutually_congested_links_reach_fixed_point():
    splits = {(1, 2): make_split(("ab", 1)), (2, 1): make_split(("ba", 1))}
    actual = forecast_loads(splits, {(1, 2): 1, (2, 1): 1}, {"a": 1, "b": 1})
    passed = (5**0.5 - 1) / 2  # solves x (1 + x) = 1
    assert actual.delivered == pytest.approx(2 * passed**2)


def test_load_tolerance_is_four_standard_deviations():
    splits = {
        (1, 2): make_split(("ab", 0.25), ("ac", 0.25), ("d", 0.5)),
        (3, 2): make_split(("b", 0.5), ("e", 0.5)),
    }
    actual = compute_load_tolerances(splits, {(1, 2): 8, (3, 2): 2}, {(1, 2): 1000, (3, 2): 100})
    hashed = np.random.default_rng(0).binomial
    loads = 8 * hashed(1000, 0.25, 20000) / 1000 + 2 * hashed(100, 0.5, 20000) / 100
    assert actual["b"] == pytest.approx(4 * loads.std(), rel=0.02)
    assert actual["a"] == pytest.approx(actual["d"])


@pytest.mark.parametrize(("method", "share"), [("best", 1 / 3), ("ecmp", 0.375)])
def test_only_ecmp_uses_realised_share(method, share):
    path = {"nodes": [1, 2], "links": ["1:1"], "weight": 1, "realised": 0.375}
    plan = {"method": method, "p": 3, "routes": [{"src": 1, "dst": 2, "rate": 1, "paths": [path]}]}
    assert read_splits(plan)[1, 2].paths[0].share == share


def test_dead_slot_falls_back_to_next_live_slot():
    paths = tuple(
        WeightedPath((), (link,), w, w / 16) for link, w in zip("abc", (4, 4, 8), strict=True)
    )
    assert [b.share for b in predict_failover(RouteSplit(1, None, paths), "c").paths] == [
        0.75,
        0.25,
    ]
    assert not predict_failover(RouteSplit(1, None, paths[:1]), "a").paths
