"""Prediction of link loads and delivered traffic from a plan and the capacities alone."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mininet_scenarios.network.topology import Pair

SIGMAS = 4  # tolerance in standard deviations, so that hash variance rarely fails a check


@dataclass(frozen=True)
class WeightedPath:
    """A path of a route, with the share of the pair's flows that it should take."""

    nodes: tuple[int, ...]
    links: tuple[str, ...]
    weight: int
    share: float


@dataclass(frozen=True)
class RouteSplit:
    """A pair's route in the controller's plan."""

    rate: float
    group: int | None
    paths: tuple[WeightedPath, ...]


def read_splits(plan: Mapping[str, Any]) -> dict[Pair, RouteSplit]:
    """Return the routes of ``GET /api/v1/plan``.

    A path's expected share is α/p, and a pinned route has its own p. ECMP does not depend on p, so
    its expected shares are those after the switch's rounding: 6:5:5 for three paths on Open
    vSwitch.
    """

    def parse_path(route: Mapping[str, Any], path: Mapping[str, Any]) -> WeightedPath:
        p = route.get("p", plan["p"])
        share = path["realised"] if plan["method"] == "ecmp" else path["weight"] / p
        return WeightedPath(tuple(path["nodes"]), tuple(path["links"]), path["weight"], share)

    return {
        (r["src"], r["dst"]): RouteSplit(
            r["rate"], r.get("group"), tuple(parse_path(r, k) for k in r["paths"])
        )
        for r in plan["routes"]
    }


def predict_failover(split: RouteSplit, link: str) -> RouteSplit:
    """Return `split`, at p = 16, after watch ports disable the buckets whose first hop is `link`.

    Open vSwitch assigns its hash slots in the order of Webster's method, and a slot with a dead
    bucket uses the next live slot's. So the surviving paths do not gain in proportion to their
    weights.
    """
    quotients = [
        (-path.weight / (2 * n + 1), k)
        for k, path in enumerate(split.paths)
        for n in range(path.weight)
    ]
    slots = [k for _, k in sorted(quotients)]
    live_paths = {k: path for k, path in enumerate(split.paths) if path.links[0] != link}
    slot_counts = Counter(
        next((k for k in slots[index:] + slots[:index] if k in live_paths), None)
        for index in range(len(slots))
    )
    paths = (replace(path, share=slot_counts[k] / len(slots)) for k, path in live_paths.items())
    return replace(split, paths=tuple(paths))


def compute_share_tolerance(share: float, flows: int) -> float:
    """Return the allowed deviation from `share` when `flows` flows are hashed independently."""
    return SIGMAS * math.sqrt(max(0.0, share * (1 - share)) / flows)


@dataclass(frozen=True)
class LoadForecast:
    """The rate that arrives, and the rate that each link sends."""

    delivered: float
    loads: Mapping[str, float]


def forecast_loads(
    splits: Mapping[Pair, RouteSplit], rates: Mapping[Pair, float], capacity: Mapping[str, float]
) -> LoadForecast:
    """Predict loads with a fluid model, in which a full link drops the same fraction of
    every path."""
    flows: Sequence[tuple[Sequence[str], float]] = [
        (path.links, rate * path.share)
        for pair, rate in rates.items()
        for path in splits[pair].paths
    ]
    pass_fractions = dict.fromkeys(capacity, 1.0)
    # Iterate to a fixed point: drops on one link reduce the load on others, possibly in a cycle.
    for _ in range(200):
        arriving = dict.fromkeys(capacity, 0.0)
        delivered = 0.0
        for links, rate in flows:
            for link in links:
                arriving[link] += rate
                rate *= pass_fractions[link]
            delivered += rate
        next_fractions = {k: capacity[k] / max(arriving[k], capacity[k]) for k in capacity}
        if all(abs(next_fractions[k] - pass_fractions[k]) < 1e-9 for k in capacity):
            break
        pass_fractions = {k: (pass_fractions[k] + next_fractions[k]) / 2 for k in capacity}
    return LoadForecast(delivered, {k: arriving[k] * pass_fractions[k] for k in capacity})


def compute_load_tolerances(
    splits: Mapping[Pair, RouteSplit], rates: Mapping[Pair, float], flows: Mapping[Pair, int]
) -> dict[str, float]:
    """Return each link's allowed load deviation from hash variance, given each pair's flow
    count."""
    variance: dict[str, float] = defaultdict(float)
    for pair, rate in rates.items():
        shares: dict[str, float] = defaultdict(float)
        for path in splits[pair].paths:
            for link in path.links:
                shares[link] += path.share
        for link, share in shares.items():
            variance[link] += (rate * compute_share_tolerance(share, max(1, flows[pair]))) ** 2
    return {link: math.sqrt(total) for link, total in variance.items()}
