"""Rank link upgrades by the peak utilization that the network can reach after them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from splitcore.errors import InputError, convert_memory_error
from splitcore.graphs import Demands, Topology, to_problem
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.paths.candidates import get_input_warnings
from splitcore.problem import MAX_MAGNITUDE, Link, Problem
from splitcore.search.capacity import MIN_GAIN, LinkSet, UpgradeSearch
from splitcore.solver import build_model, require_positive_int

_MAX_FACTOR, _MAX_COUNT = 10_000, 1_000_000


@dataclass(frozen=True)
class Upgrade:
    """`links` as they are now, their new `capacities`, and the `peak` after the upgrade."""

    links: tuple[Link, ...]
    capacities: tuple[float, ...]
    peak: float


@dataclass(frozen=True)
class UpgradeRanking:
    """The result of `rank_upgrades`.

    `peak` is the peak before any upgrade, and `worst_step` the index of the step that has it.
    `single_links` is sorted by peak. `combinations` has the best set of each size that improves on
    all smaller ones.
    """

    peak: float
    worst_step: int
    single_links: tuple[Upgrade, ...]
    combinations: tuple[Upgrade, ...]
    warnings: tuple[str, ...]


@convert_memory_error()
def rank_upgrades(
    network: Topology | Sequence[Problem],
    demands: Demands | None = None,
    *,
    factor: float = 2.0,
    capacity: float | None = None,
    top: int = 10,
    max_links: int = 3,
    paths: int | None = None,
    detours: bool = True,
    max_stretch: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> UpgradeRanking:
    """Find the link upgrades that reduce the peak utilization most, with all traffic rerouted.

    The peak is the minimum over splits in any ratio, which plans approach as p grows. For a series
    it is the highest over the steps. `demands`, `paths`, `detours`, `max_stretch` and `progress`
    are as for `solve`. Raises InputError.

    Args:
        network: As for `solve`, or a series of Problems that have the same links.
        factor: An upgrade multiplies a link's capacity by this.
        capacity: If given, an upgrade raises a link to this many Mb/s instead.
        top: The maximum number of single links to return.
        max_links: The maximum size of a combination. If no upgrade of that size reduces the peak,
            the smallest one that does is returned.

    >>> from splitcore import Demand
    >>> problem = Problem((Link("a", "b", 10), Link("b", "c", 16)), (Demand("a", "c", 8),))
    >>> [(u.links[0].dst, u.peak) for u in rank_upgrades(problem).single_links]
    [('b', 0.5)]
    """
    problems = _read_steps(network, demands)
    top = require_positive_int("top", top, _MAX_COUNT)
    max_links = require_positive_int("max_links", max_links, _MAX_COUNT)
    if not (isinstance(factor, Real) and 1 < factor <= _MAX_FACTOR):
        raise InputError(f"factor must be > 1 and <= {_MAX_FACTOR:,}, got {factor!r}")
    links = problems[0].links
    current = np.array([link.capacity for link in links])
    upgraded = current * factor
    if capacity is not None:
        if not (isinstance(capacity, Real) and 0 < capacity <= MAX_MAGNITUDE):
            raise InputError(f"capacity must be a positive rate in Mb/s, got {capacity!r}")
        upgraded = np.where(current > 0, np.maximum(current, capacity), 0)
        if (upgraded == current).all():
            raise InputError(f"every link already has a capacity of at least {capacity:g} Mb/s")
    warnings: dict[str, None] = {}

    def build_step_model(step: int) -> RoutingModel:
        problem = problems[step]
        model, routed = build_model(problem, 16, "balance", paths, detours, max_stretch, "best")
        warnings.update(dict.fromkeys(get_input_warnings(problem, model, routed)))
        return model.select_paths((model.demand > 0)[model.owner])

    def build_upgrade(indices: LinkSet) -> Upgrade:
        capacities = tuple(upgraded[[*indices]].tolist())
        return Upgrade(tuple(links[i] for i in indices), capacities, search.peaks[indices])

    search = UpgradeSearch(
        links, upgraded, build_step_model, len(problems), Deadline(None, progress)
    )
    if not search.peak:
        raise InputError("no demand has both a positive rate and a path, so no link has a load")
    single_links = search.rank_single_links(top)
    best, combinations = next(iter(single_links), None), []
    while (best is None or len(best) < max_links) and (
        best := search.find_smallest_set(
            search.peaks[best] if best else search.bound, max_links if best else math.inf
        )
    ):
        combinations.append(best)
    if (gap := 1 - search.bound / search.peak) > MIN_GAIN:
        warnings[f"the problem is large, so peaks are approximate, by about {gap:.1%}"] = None
    if not search.is_proven:
        warnings["the search reached its iteration limit, so better combinations may exist"] = None
    return UpgradeRanking(
        search.peak,
        search.worst_step,
        tuple(map(build_upgrade, single_links)),
        tuple(map(build_upgrade, combinations)),
        tuple(warnings),
    )


def _read_steps(network: Topology | Sequence[Problem], demands: Demands | None) -> list[Problem]:
    steps = getattr(network, "steps", network)
    steps = list(steps.values()) if isinstance(steps, Mapping) else steps
    problems = [
        to_problem(s, demands) for s in (steps if isinstance(steps, list | tuple) else [steps])
    ]
    if len({(p.links, p.directed, p.nodes, p.hosts) for p in problems}) != 1:
        raise InputError("a series needs at least one step, and the same network in every step")
    for demand in (d for problem in problems for d in problem.demands if d.rate is None):
        raise InputError(
            f"the demand from {demand.src} to {demand.dst} has no rate; ranking upgrades needs "
            "one for every demand, as from --demands FILE or --demands gravity:1G"
        )
    return problems
