"""`solve` and `evaluate`: from a problem to a plan."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from splitcore.errors import InputError, convert_memory_error
from splitcore.graphs import Demands, Topology, to_problem, to_problem_for_plan
from splitcore.model.arrays import Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.delay import compute_link_delay
from splitcore.model.instance import PROOF_TOLERANCE, RoutingModel, RoutingSolution
from splitcore.model.network import ArcNetwork
from splitcore.model.pathset import PathSet
from splitcore.model.translation import read_routes, write_routes
from splitcore.paper.rates import optimize_rates
from splitcore.paths.candidates import (
    find_candidate_paths,
    get_input_warnings,
    get_listed_paths_mask,
)
from splitcore.paths.scope import (
    PATH_TIMEOUT,
    PathOptions,
    add_previous_paths,
    compute_stretch,
)
from splitcore.plan import (
    ALL_PATHS,
    CANDIDATE_PATHS,
    FAILURES,
    METHODS,
    OBJECTIVES,
    RELAXATIONS,
    Plan,
    replace_plan,
)
from splitcore.plan_warnings import make_plan_warning
from splitcore.problem import LinkDemand, Problem, with_validated_demands
from splitcore.robust import forecast, hedging, protection
from splitcore.robust.tie_break import reduce_failure_peak
from splitcore.search import baselines, methods
from splitcore.search.cuts import compute_node_bound
from splitcore.search.generation import compute_scope_bound
from splitcore.search.limits import SearchLimits

# An OpenFlow bucket's weight has 16 bits, and one bucket may hold all of p.
MAX_P = 65_535
MAX_PATHS = 1_024


@convert_memory_error()
def solve(
    network: Topology,
    demands: Demands | None = None,
    *,
    p: int = 16,
    objective: str | None = None,
    method: str = "best",
    relaxation: str = "convex",
    paths: int | None = None,
    detours: bool = True,
    time_limit: float | None = None,
    previous: Plan | None = None,
    progress: Callable[[str], None] | None = None,
    max_stretch: float | None = None,
    detour_above: float = 0.0,
    history: Iterable[Problem | Demands] | None = None,
    protect: str | None = None,
    max_buckets: int | None = None,
    gap: float | None = None,
) -> Plan:
    """Plan a routing whose split ratios are multiples of 1/p.

    Args:
        network: A `Problem`, a Mininet `Topo`, or a networkx graph whose edges have `capacity`
            or `bw` (and optionally `cost` or `weight`, and `id`).
        demands: `{(src, dst): rate}`, a list of `Demand`, `(src, dst)` or `(src, dst, rate)`, a
            square numpy array, or a pandas DataFrame.
        p: The number of hash slots that a split may use.
        objective: `balance`, `throughput` or `fair`. By default `balance` where every demand
            has a rate, else `throughput`.
        method: `best`, `paper`, `exact`, or a baseline: `ecmp`, `wcmp`, `nearest`.
        relaxation: `convex` or `multipath`, for `paper` and for the bound of a baseline.
        paths: Take this many shortest paths for each pair. By default `best` and `exact` may use
            any path, and the others take every shortest path, topped up to 4 with longer ones.
        detours: False keeps to shortest paths.
        time_limit: Seconds after which the best plan so far is returned.
        previous: A plan whose weights `best` and `exact` keep wherever a change gains nothing.
        progress: Called with a short line of text at each stage.
        max_stretch: No path may cost more than this many times its pair's least cost.
        detour_above: `best` and `exact` take or keep no detour to bring a link's utilisation
            below this.
        history: Earlier Problems or demands, oldest first. Plan for the next matrix, hedged
            against the changes that they show. For `balance`, by `best` or `exact`.
        protect: `links` or `nodes`: minimise the worst peak straight after one of them fails, and
            then the peak with no failure. For the same; it takes the place of `history`.
        max_buckets: Only the peak, and no other aim, takes a source beyond this many paths.
        gap: `best` and `exact` stop improving the value once it is within this fraction of the
            bound, such as 0.02. For `balance`, every peak within it counts as equal, and the delay
            decides. By default `best` goes on to 0.0001, and `exact` to a proof.

    Raises:
        InputError: The problem or an option is wrong, or the problem has more than 1,000,000
            demands, 500,000 links or 100,000 nodes.
        SolverError: No plan could be computed, for example for lack of memory.

    >>> from splitcore import Demand, Link, Problem
    >>> problem = Problem((Link("a", "b", 30), Link("a", "b", 10)), (Demand("a", "b", 20),))
    >>> [path.weight for path in solve(problem, p=4).routes[0].paths]
    [3, 1]
    """
    problem = to_problem(network, demands)
    _require_one_of("method", method, METHODS)
    _require_one_of("relaxation", relaxation, RELAXATIONS)
    if time_limit is not None and not (_is_number(time_limit, Real) and 0 < time_limit < math.inf):
        raise InputError(f"the time limit must be a positive number of seconds, not {time_limit!r}")
    if not (_is_number(detour_above, Real) and 0 <= detour_above < math.inf):
        raise InputError(f"detour_above must be a utilisation of 0 or more, not {detour_above!r}")
    if gap is not None and not (_is_number(gap, Real) and 0 <= gap < 1):
        raise InputError(f"the gap must be a fraction from 0 to below 1, such as 0.02, not {gap!r}")
    if not isinstance(previous, Plan | None):
        raise InputError(f"previous must be a Plan, not {type(previous).__name__}")
    if method == "exact" and objective == "fair":
        raise InputError("the exact method solves throughput and balance; for fair, use best")
    if protect is not None:
        _require_one_of("value of protect", protect, FAILURES)
        _require_balance("protect", resolve_objective(problem, objective), method)
    if history_problems := read_history(problem, history):
        _require_balance("history", resolve_objective(problem, objective), method)
    bucket_limit = (
        math.inf if max_buckets is None else require_positive_int("max_buckets", max_buckets, 2**32)
    )
    past = (
        forecast.build_rate_history(history_problems, problem)
        if history_problems and not protect
        else None
    )

    # The initial plan gets half of the time limit; hedging or protection gets the rest.
    total_clock = Deadline(time_limit, progress)
    clock = (
        Deadline(time_limit / 2, progress)
        if time_limit and (history_problems or protect)
        else total_clock
    )
    clock.report_progress("finding paths")
    model, routed = build_model(problem, p, objective, paths, detours, max_stretch, method, clock)
    # Background load occupies no bucket, though the search counts one for each user.
    exempt_buckets = np.bincount(model.src, model.fixed_mask, len(model.network.nodes))
    limits = SearchLimits(bucket_limit + exempt_buckets, float(detour_above), gap)
    previous_weights = np.zeros(len(model.owner), dtype=np.int64)
    if previous and method in methods.SEARCH_METHODS:
        model, previous_weights = add_previous_paths(
            model, routed, *read_routes(problem, model.network, previous)
        )
    outcome = methods.run_method(model, method, relaxation, previous_weights, clock, limits)
    if any(warning.code == PATH_TIMEOUT for warning in clock.warnings):
        # A bound over a subset of the requested paths does not hold for all of them.
        outcome = replace(outcome, bound=outcome.all_paths_bound, scope=ALL_PATHS, guarantee=None)
    if model.objective == "balance" and method in methods.SEARCH_METHODS and past is None:
        outcome = reduce_failure_peak(problem, routed, outcome, limits, clock)
    hedge = protection_result = None
    if protect:
        silent_clock = Deadline(total_clock.remaining if total_clock.has_time_limit else None)
        fixed, _ = build_model(
            problem, p, objective, paths, detours, max_stretch, clock=silent_clock
        )
        outcome, protection_result = protection.protect_plan(
            problem, routed, outcome, fixed, protect, limits, total_clock
        )
        if history_problems:
            total_clock.add_warning(
                "history_unused",
                "history is not used: a protected plan is made for the latest matrix",
            )
    elif past is not None:
        outcome, hedge = hedging.hedge_plan(outcome, past[:, routed], limits, total_clock)
    warnings = dict.fromkeys(
        (
            *get_input_warnings(problem, outcome.model, routed),
            *clock.warnings,
            *total_clock.warnings,
        )
    )
    has_shortest_paths = not any(demand.paths for demand in problem.demands)
    plan = _build_plan(problem, routed, method, outcome, tuple(warnings), has_shortest_paths)
    plan = _adjust_bounds_for_stranded(problem, routed, plan, total_clock)
    return replace_plan(plan, hedge=hedge, protection=protection_result)


@convert_memory_error()
def evaluate(problem: Topology, plan: Plan, demands: Demands | None = None) -> Plan:
    """Return the plan's own weights on the problem's demands, with the best rates for them.

    A path that no longer exists gives its share to the others of its route, as in a switch. A
    demand left without a route gets its shortest paths weighted by capacity. Both are named in
    warnings. The bound is a quick one, from the links at each source and destination.
    """
    problem = to_problem_for_plan(problem, plan, demands)
    objective, p = (
        resolve_objective(problem, plan.objective),
        require_positive_int("p", plan.p, MAX_P),
    )
    network = ArcNetwork.from_problem(problem)
    plan_paths, weights = read_routes(problem, network, plan)
    missing = np.setdiff1d(np.arange(len(problem.demands)), plan_paths.owner)
    fallback_model, added = _build_model_from_paths(
        problem, network, find_candidate_paths(problem, network, missing, None, False), objective, p
    )
    fallback_paths = fallback_model.paths.remap_owners(added)
    order = np.argsort(np.append(plan_paths.owner, fallback_paths.owner), kind="stable")
    weights = np.append(weights, baselines.compute_wcmp_weights(fallback_model))[order]
    model, routed = _build_model_from_paths(
        problem, network, PathSet.merge_by_owner([plan_paths, fallback_paths]), objective, p
    )

    rates, value, bound = np.zeros(model.user_count), 0.0, 0.0
    if (sending := (model.demand > 0)[model.owner]).any():
        active = model.select_paths(sending)
        routing = optimize_rates(active, weights[sending], Deadline())
        rates[model.demand > 0], value, bound = (
            routing.rates,
            routing.value,
            compute_node_bound(active),
        )
    degraded = routed[(model.reduce_per_user(np.add, weights) != p) & (plan.method != "ecmp")]
    warnings = get_input_warnings(problem, model, routed)
    for code, text, affected in (
        ("no_route", "demands without a route in the plan take their shortest paths", added),
        ("path_lost", "routes that lost a path share its traffic among the rest", degraded),
    ):
        if named := [problem.demands[index] for index in affected.tolist()]:
            warnings.append(make_plan_warning(code, text, named))
    outcome = methods.MethodResult(
        model, RoutingSolution(weights, rates, value), bound, ALL_PATHS, bound
    )
    plan = _build_plan(problem, routed, plan.method, outcome, tuple(warnings), False)
    return _adjust_bounds_for_stranded(problem, routed, plan, Deadline())


def build_model(
    problem: Problem,
    p: int,
    objective: str | None,
    paths: int | None,
    detours: bool = True,
    max_stretch: float | None = None,
    method: str = "paper",
    clock: Deadline | None = None,
) -> tuple[RoutingModel, Ints]:
    """Check the options and find the paths. Return the model, and the demand of each user."""
    p, objective = require_positive_int("p", p, MAX_P), resolve_objective(problem, objective)
    count = None if paths is None else require_positive_int("the number of paths", paths, MAX_PATHS)
    if max_stretch is not None and not (_is_number(max_stretch, Real) and max_stretch >= 1):
        raise InputError(f"max_stretch must be >= 1, got {max_stretch!r}")
    network = ArcNetwork.from_problem(problem)
    rules = PathOptions(count, detours, max_stretch, method in methods.SEARCH_METHODS, objective)
    candidates, max_costs = rules.select_initial_paths(problem, network, clock or Deadline())
    model, routed = _build_model_from_paths(problem, network, candidates, objective, p)
    return replace(model, max_cost=None if max_costs is None else max_costs[routed]), routed


def require_positive_int(name: str, value: Any, maximum: int) -> int:
    """Return `value` as an int from 1 to `maximum`, or raise InputError."""
    if not (_is_number(value, Integral) and 1 <= value <= maximum):
        raise InputError(f"{name} must be a whole number from 1 to {maximum:,}, not {value!r}")
    return int(value)


def _build_model_from_paths(
    problem: Problem, network: ArcNetwork, paths: PathSet, objective: str, p: int
) -> tuple[RoutingModel, Ints]:
    routed, owner = np.unique(paths.owner, return_inverse=True)
    rates = [problem.demands[index].rate for index in routed.tolist()]
    demand = np.array([math.inf if rate is None else rate for rate in rates], dtype=float)
    fixed = np.array([type(problem.demands[i]) is LinkDemand for i in routed.tolist()], dtype=bool)
    paths = replace(paths, owner=owner)
    return RoutingModel(network, paths, demand, objective, p, fixed=fixed), routed


def resolve_objective(problem: Problem, objective: str | None) -> str:
    """Validate `objective`, or return the default for `problem` if it is None."""
    unrated = next((demand for demand in problem.demands if demand.rate is None), None)
    if objective is None:
        return "throughput" if unrated else "balance"
    _require_one_of("objective", objective, OBJECTIVES)
    if objective == "balance" and unrated:
        raise InputError(
            f"balance needs a rate for every demand, and {unrated.src} to {unrated.dst} has none; "
            "give it one, or choose the objective throughput or fair"
        )
    return objective


def _build_plan(
    problem: Problem,
    routed: Ints,
    method: str,
    outcome: methods.MethodResult,
    warnings: tuple[str, ...],
    has_shortest_paths: bool,
) -> Plan:
    model, routing = outcome.model, outcome.routing
    # `Plan.routes` also accepts `PackedRoutes`, which its annotation omits.
    routes: Any = write_routes(problem, model, routed, routing.weights, routing.rates)
    mean, worst = compute_stretch(model, routing, has_shortest_paths)
    plan = Plan(
        *(model.p, model.objective, method, routing.value, outcome.bound, routes, warnings),
        guarantee=outcome.guarantee,
        bound_scope=outcome.scope,
        all_paths_bound=outcome.all_paths_bound,
        mean_stretch=mean,
        worst_stretch=worst,
        delay=_compute_delay(model, routing) if model.objective == "balance" else None,
    )
    # Treat a gap within PROOF_TOLERANCE as zero, and mark the plan optimal.
    if replace_plan(plan, bound=outcome.all_paths_bound).gap <= PROOF_TOLERANCE:
        plan = replace_plan(plan, all_paths_bound=plan.value)
    return (
        replace_plan(plan, bound=plan.value, optimal=True) if plan.gap <= PROOF_TOLERANCE else plan
    )


def _adjust_bounds_for_stranded(
    problem: Problem, routed: Ints, plan: Plan, clock: Deadline
) -> Plan:
    """Correct the bounds if all listed paths of a demand are down while an unlisted path is up.

    The model had no user for that demand, so its bounds do not cover the unlisted path.
    """
    if len(routed) == len(problem.demands):
        return plan
    stranded = np.setdiff1d(np.flatnonzero(get_listed_paths_mask(problem)), routed)
    if not len(stranded):
        return plan
    unrestricted = with_validated_demands(
        problem, tuple(replace(d, paths=()) for d in problem.demands)
    )
    model, reached = build_model(unrestricted, plan.p, plan.objective, None, method="best")
    sending = model.demand > 0
    if not np.isin(stranded, reached[sending]).any():
        return plan
    # A peak or a sum of logarithms over more demands cannot be compared with this plan's.
    all_paths_bound = None
    if plan.objective == "throughput":
        all_paths_bound = compute_scope_bound(
            model.select_paths(sending[model.owner]), plan.method != "ecmp", clock
        )
    return replace_plan(plan, bound_scope=CANDIDATE_PATHS, all_paths_bound=all_paths_bound)


def _compute_delay(model: RoutingModel, routing: RoutingSolution) -> float:
    flow = model.compute_shares(routing.weights) * routing.rates[model.owner]
    return float(compute_link_delay(model.compute_utilization(flow)).sum())


def read_history(problem: Problem, history: Iterable[Problem | Demands] | None) -> list[Problem]:
    """Validate `history`, and convert each entry to a problem on the network of `problem`."""
    if not isinstance(history, Iterable | None):
        raise InputError(f"history must be a list of Problems, not {type(history).__name__}")
    history_problems = []
    for index, past in enumerate(() if history is None else history):
        try:
            if not isinstance(past, Problem | Iterable):
                raise InputError(f"expected a Problem or demands, not {type(past).__name__}")
            history_problems.append(
                past if isinstance(past, Problem) else to_problem(problem, past)
            )
        except InputError as error:
            raise InputError(f"history[{index}]: {error}") from None
    return history_problems


def _require_balance(name: str, objective: str, method: str) -> None:
    if objective != "balance":
        raise InputError(
            f"{name} lowers a peak, so it needs the objective balance, not {objective}"
        )
    if method not in methods.SEARCH_METHODS:
        raise InputError(f"{name} needs the method best or exact, not {method}")


def _require_one_of(name: str, value: object, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise InputError(f"the {name} must be one of {', '.join(allowed)}, not {value!r}")


def _is_number(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)
