"""Planning around traffic that the solver cannot move: fixed routes and background load.

Under `balance`, the fixed traffic on each link becomes a `LinkDemand`, so every bound of the solver
holds with it. Under a utility objective, it is subtracted from the link's capacity.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from splitcore.errors import InputError, convert_memory_error
from splitcore.graphs import Demands, Topology, to_problem
from splitcore.loads import link_loads
from splitcore.model.delay import compute_link_delay
from splitcore.plan import Path, Plan, Protection, Route
from splitcore.problem import (
    Demand,
    Link,
    LinkDemand,
    LinkId,
    Node,
    Problem,
    with_validated_demands,
)
from splitcore.resilience import failures
from splitcore.solver import evaluate, read_history, resolve_objective, solve

type Background = Mapping[tuple[LinkId | None, Node], float]  # Mb/s by link id and sending node

# The capacity that remains of a link that fixed traffic fills, so that others still have a path.
_MIN_RESIDUAL_FRACTION = 1e-3
_PEAK_TOLERANCE = 1e-6


@convert_memory_error()
def solve_with_fixed_traffic(
    network: Topology,
    demands: Demands | None = None,
    *,
    routes: Iterable[Route] = (),
    background: Background | None = None,
    **options: Any,
) -> Plan:
    """Plan as `solve` does, around fixed routes and background load.

    The plan's value includes that traffic, and its bounds hold for every plan that carries it.

    Args:
        network: As for `solve`.
        demands: As for `solve`.
        routes: The demands of these pairs keep these paths and weights, whatever their sum.
        background: `{(link id, node that sends): Mb/s}` of traffic that belongs to no demand.
        options: Keywords of `solve`.

    >>> from splitcore import Demand, Link, Problem
    >>> problem = Problem((Link("a", "b", 10), Link("a", "b", 10)), (Demand("a", "b", 8),))
    >>> plan = solve_with_fixed_traffic(problem, background={(0, "a"): 4}, p=4)
    >>> [path.weight for path in plan.routes[0].paths], plan.value
    ([1, 3], 0.6)
    """
    problem = to_problem(network, demands)
    traffic = _FixedTraffic(problem, routes, background or {})
    if not (traffic.fixed_demands or traffic.background):
        return solve(problem, **options)
    options["objective"] = resolve_objective(problem, options.get("objective"))
    if options["objective"] != "balance":
        return traffic.solve_utility(**options)
    plan = traffic.solve_balance(**options)
    if not (traffic.fixed_demands and options.get("protect")):
        return plan

    # The solver does not model the repair of fixed routes, so recompute the post-failure peaks.
    def compute_worst_peak(candidate: Plan) -> float:
        link_demands = traffic.build_link_demands(())
        loaded = with_validated_demands(problem, problem.demands + link_demands)
        return float(failures(loaded, candidate, of=options["protect"])[0].peak)

    unprotected_plan = traffic.solve_balance(**options | {"protect": None, "history": None})
    peak, unprotected = compute_worst_peak(plan), compute_worst_peak(unprotected_plan)
    if peak > unprotected - _PEAK_TOLERANCE:
        peak, plan = unprotected, unprotected_plan
    previous = compute_worst_peak(options["previous"]) if options.get("previous") else None
    cost = plan.value - unprotected_plan.value
    return replace(
        plan, protection=Protection(options["protect"], peak, unprotected, cost, previous, False)
    )


def evaluate_with_background(problem: Problem, plan: Plan, background: Background) -> Plan:
    """Return `evaluate(problem, plan)`, with `background` counted in the value and the delay."""
    if not background:
        return evaluate(problem, plan)
    if plan.objective != "balance":
        return evaluate(_subtract_loads(problem, background), plan)
    result = evaluate(problem, plan)
    utilization = np.array(
        [
            (entry.load + background.get((entry.link, entry.src), 0)) / entry.capacity
            for entry in link_loads(problem, result)
            if entry.capacity
        ]
    )
    peak = max(result.value, float(utilization.max(initial=0)))
    delay = float(compute_link_delay(utilization).sum())
    return replace(result, value=peak, delay=delay, optimal=result.optimal and peak == result.value)


def _index_directions(problem: Problem) -> dict[tuple[LinkId | None, Node], Link]:
    """Return each direction of each link as a one-way link, by link id and sending node."""
    directions = {}
    for link in problem.links:
        directions[link.id, link.src] = link
        if not problem.directed:
            directions[link.id, link.dst] = replace(link, src=link.dst, dst=link.src)
    return directions


def _subtract_loads(problem: Problem, loads: Background) -> Problem:
    """Return a directed problem with the capacities that `loads` leave."""
    links = tuple(
        replace(
            k, capacity=max(k.capacity - loads.get(key, 0), _MIN_RESIDUAL_FRACTION * k.capacity)
        )
        for key, k in _index_directions(problem).items()
    )
    # Validation is skipped because both directions keep the link's id, as in `ArcNetwork`.
    residual = copy.copy(problem)
    vars(residual).update(links=links, directed=True)
    return residual


class _FixedTraffic:
    """A problem, partitioned into its fixed traffic and the demands that the solver may route."""

    def __init__(self, problem: Problem, routes: Iterable[Route], background: Background) -> None:
        self._problem = problem
        self._directions = _index_directions(problem)
        for key, load in background.items():
            if key not in self._directions:
                raise InputError(f"background: {key!r} is not a link id and a node that it leaves")
            if not (isinstance(load, Real) and 0 <= float(load) < math.inf):
                raise InputError(f"background[{key!r}] must be a finite rate >= 0, got {load!r}")
        self.background = {key: load for key, load in background.items() if load}
        self._paths = {(route.src, route.dst): route.paths for route in routes if route.paths}
        self.fixed_demands = tuple(d for d in problem.demands if (d.src, d.dst) in self._paths)
        self._free_demands = self._select_free_demands(problem)
        for pair, paths in self._paths.items():
            for path in paths:
                if not self._is_valid_path(pair, path):
                    raise InputError(f"routes: {path} is not a path from {pair[0]} to {pair[1]}")

    def _is_valid_path(self, pair: tuple[Node, Node], path: Path) -> bool:
        hops = [self._directions.get(key) for key in zip(path.links, path.nodes, strict=False)]
        nodes = (pair[0], *(hop.dst for hop in hops if hop and hop.capacity))
        return nodes == tuple(path.nodes) and nodes[-1] == pair[1] and path.weight > 0

    def _select_free_demands(self, problem: Problem) -> tuple[Demand, ...]:
        return tuple(d for d in problem.demands if (d.src, d.dst) not in self._paths)

    def _compute_loads(self, senders: Iterable[Demand | Route]) -> Background:
        """Return the background load plus that of the fixed routes, at the rates of `senders`."""
        loads = defaultdict(float, self.background)
        for sender in senders:
            paths = self._paths.get((sender.src, sender.dst), ())
            total_weight = sum(path.weight for path in paths)
            for path in paths:
                for key in zip(path.links, path.nodes, strict=False):
                    loads[key] += (sender.rate or 0) * path.weight / total_weight
        return loads

    def build_link_demands(self, demands: Iterable[Demand]) -> tuple[LinkDemand, ...]:
        """Return a demand for each link with background load or with load from fixed `demands`."""
        return tuple(
            LinkDemand(k.src, k.dst, float(load), ((k.src, k.dst),), k.id)
            for key, load in self._compute_loads(demands).items()
            if load and (k := self._directions[key]).capacity
        )

    def _replace_fixed_demands(self, problem: Problem) -> Problem:
        link_demands = self.build_link_demands(problem.demands)
        return with_validated_demands(problem, self._select_free_demands(problem) + link_demands)

    def _merge_routes(self, plan: Plan) -> Plan:
        """Return `plan` with the fixed routes in place of any others for their pairs."""
        planned = iter(route for route in plan.routes if (route.src, route.dst) not in self._paths)
        routes = tuple(
            Route(d.src, d.dst, 0.0, self._paths[d.src, d.dst])
            if (d.src, d.dst) in self._paths
            else next(planned)
            for d in self._problem.demands
        )
        return replace(plan, routes=routes)

    def solve_balance(
        self, history: Iterable[Problem | Demands] | None = None, **options: Any
    ) -> Plan:
        """Return the plan with the lowest peak."""
        history = [*map(self._replace_fixed_demands, read_history(self._problem, history))]
        plan = solve(self._replace_fixed_demands(self._problem), history=history, **options)
        merged = evaluate(self._problem, self._merge_routes(plan))
        return replace(
            plan,
            routes=merged.routes,
            mean_stretch=merged.mean_stretch,
            worst_stretch=merged.worst_stretch,
        )

    def solve_utility(self, **options: Any) -> Plan:
        """Return a plan for `throughput` or `fair`.

        The rates of the fixed routes depend on the other splits. So this solves twice: with their
        rates under the previous plan, and with their maximum rates.
        """

        def solve_residual(fixed_routes: Iterable[Route]) -> Plan:
            residual = _subtract_loads(self._problem, self._compute_loads(fixed_routes))
            return solve(with_validated_demands(residual, self._free_demands), **options)

        if not self.fixed_demands:
            return solve_residual(())
        previous = options.get("previous")
        unfixed = (
            (r for r in previous.routes if (r.src, r.dst) not in self._paths) if previous else ()
        )
        fixed = (Route(*pair, 0.0, paths) for pair, paths in self._paths.items())
        start = Plan(options.get("p", 16), options["objective"], "best", 0, 0, (*fixed, *unfixed))
        plans = []
        for demands in self._problem.demands, self.fixed_demands:
            problem = with_validated_demands(self._problem, demands)
            plan = solve_residual(evaluate_with_background(problem, start, self.background).routes)
            merged = evaluate_with_background(
                self._problem, self._merge_routes(plan), self.background
            )
            plans.append(replace(merged, warnings=plan.warnings))
        return max(plans, key=lambda plan: plan.value)
