"""Planning for a time series of demands, from each step's own matrix or from earlier ones only.

Each plan is warm-started from the previous one, so a *run* of steps is one sequential job. A series
is one run unless `restart_every` partitions it, which is the default with `ahead`.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from splitcore.errors import InputError
from splitcore.fixed_traffic import solve_with_fixed_traffic
from splitcore.jobs import NamedJob, ProgressCallback, run_jobs
from splitcore.loads import link_loads
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import PROOF_TOLERANCE
from splitcore.plan import ALL_PATHS, Plan, Route
from splitcore.planner_spec import MAX_HISTORY_MATRICES, PlannerSpec
from splitcore.problem import Demand, Node, Problem
from splitcore.search import methods
from splitcore.solver import build_model, evaluate, require_positive_int, solve

if TYPE_CHECKING:  # It loads networkx, which most commands do not need.
    from splitcore.planners import UserPlanner

PLANNER_METHOD = "planner"  # the `method` of a plan that a user's planner made
# Steps per hindsight job: large enough to amortize the transfer to a worker, and small enough to
# balance the load among workers that have finished their runs.
_OPTIMA_PER_JOB = 12
# Hedging dominates a replay's run time, and a single run cannot be parallelized. Runs of this
# length can, and their cold starts are too few to bias the replay's statistics.
AHEAD_STEPS_PER_RUN = 96


@dataclass(frozen=True)
class ReplayStep:
    """The plan computed from earlier matrices, and its weights evaluated on the step's matrix."""

    planned: Plan
    evaluated: Plan


def solve_series(
    series: Iterable[Problem],
    *,
    ahead: bool = False,
    restart_every: int | None = None,
    executor: Executor | None = None,
    progress: ProgressCallback | None = None,
    **options: Any,
) -> tuple[Plan, ...]:
    """Return a plan for each problem of a series, each starting from the plan before.

    Args:
        series: Problems on the same network, oldest first.
        ahead: Plan each step from earlier steps alone, hedged where the method can. The first
            step then gets no plan. `evaluate` says how a plan fares on its step.
        restart_every: Start again, as at the first step, after this many. Routes may change
            there for no gain, but workers can share the runs in between. By default 96 with
            `ahead`, and else never.
        executor: Runs the jobs. The plans are the same with any, or none.
        progress: Called with a short line of text at each stage.
        options: Keywords of `solve`. A time limit is for each step.
    """
    problems = list(series) if isinstance(series, Iterable) else [series]
    for problem in problems:
        if not isinstance(problem, Problem):
            raise InputError(
                f"a series must be a list of Problems, not of {type(problem).__name__}"
            )
    if ahead:
        jobs = build_ahead_jobs("ahead", problems, 1, can_hedge(options), restart_every, options)
        return tuple(step.planned for run in run_jobs(jobs, executor, progress) for step in run)
    jobs = build_series_jobs("series", problems, restart_every, options)
    return tuple(plan for run in run_jobs(jobs, executor, progress) for plan, _ in run)


def can_hedge(options: dict[str, Any]) -> bool:
    """Whether `solve` makes use of a history, given its other options."""
    return options.get("method", "best") in methods.SEARCH_METHODS and not options.get("protect")


def build_series_jobs(
    name: str, series: Sequence[Problem], restart_every: int | None, options: dict[str, Any]
) -> list[NamedJob]:
    """A job for each run. It returns each step's plan, with the seconds that it took."""
    return [
        NamedJob(_format_job_name(name, run, series), partial(_solve_run, series[run], **options))
        for run in _partition_runs(0, len(series), restart_every)
    ]


def build_ahead_jobs(
    name: str,
    series: Sequence[Problem],
    first: int,
    hedged: bool,
    restart_every: int | None,
    options: dict[str, Any],
) -> list[NamedJob]:
    """A job for each run from `series[first]` on. It returns the steps of `plan_ahead`."""
    length = AHEAD_STEPS_PER_RUN if restart_every is None else restart_every
    return [
        NamedJob(
            _format_job_name(name, run, series),
            partial(_solve_run_ahead, series[: run.stop], run.start, hedged, **options),
        )
        for run in _partition_runs(first, len(series), length)
    ]


def build_hindsight_jobs(series: Sequence[Problem], options: dict[str, Any]) -> list[NamedJob]:
    """Return jobs that each call `compute_hindsight_optimum` for `_OPTIMA_PER_JOB` steps."""
    return [
        NamedJob(
            _format_job_name("hindsight", run, series),
            partial(_compute_optima, series[run], options),
        )
        for run in _partition_runs(0, len(series), _OPTIMA_PER_JOB)
    ]


def plan_ahead(
    series: Sequence[Problem],
    first: int,
    hedged: bool,
    previous: Plan | None = None,
    progress: ProgressCallback | None = None,
    planner: PlannerSpec | None = None,
    **options: Any,
) -> Iterator[ReplayStep]:
    """Yield the steps from `series[first]` on, which must not be the first. Options are `solve`'s.

    Each plan starts from the one before. It also routes the pairs that have sent earlier and are
    idle now, since they may send again. With a `planner`, the solver gets only the pairs that it
    leaves out.
    """
    user_planner = planner and _load_planner(planner)
    seen: dict[tuple[Node, Node], Demand] = {}
    for index, latest in enumerate(series[:-1]):
        sending = {(demand.src, demand.dst): demand for demand in latest.demands}
        seen |= sending
        if index + 1 < first:
            continue
        idle = [replace(demand, rate=0.0) for pair, demand in seen.items() if pair not in sending]
        plan_step = (
            partial(_solve_with_planner, user_planner, series[:index]) if user_planner else solve
        )
        previous = plan_step(
            replace(latest, demands=(*latest.demands, *idle)) if idle else latest,
            history=series[:index] if hedged else None,
            previous=previous,
            progress=_add_step_prefix(progress, index + 1 - first, len(series) - first),
            **options,
        )
        yield ReplayStep(previous, evaluate(series[index + 1], previous))


def plan_with_planner(problem: Problem, planner: PlannerSpec, **options: Any) -> Plan:
    """Return the plan of one call of `planner`, with the bounds of a plan that is free of it."""
    plan = _solve_with_planner(_load_planner(planner), (), problem, **options)
    free = solve(
        replace(problem, demands=tuple(replace(d, paths=()) for d in problem.demands)),
        p=plan.p,
        objective=plan.objective,
    )
    assert free.all_paths_bound is not None
    bound = free.all_paths_bound
    plan = replace(plan, bound=bound, all_paths_bound=bound, bound_scope=ALL_PATHS, guarantee=None)
    routes = plan.routes[: len(problem.demands)]
    return replace(plan, routes=routes, optimal=plan.gap <= PROOF_TOLERANCE)


def _load_planner(spec: PlannerSpec) -> UserPlanner:
    from splitcore.planners import UserPlanner

    return UserPlanner(spec)


def _sum_rates(senders: Iterable[Demand | Route]) -> dict[tuple[Node, Node], float]:
    rates: dict[tuple[Node, Node], float] = {}
    for sender in senders:
        if sender.src != sender.dst:
            pair = sender.src, sender.dst
            rates[pair] = rates.get(pair, 0.0) + (sender.rate or 0.0)
    return rates


def _solve_with_planner(
    planner: UserPlanner, earlier: Sequence[Problem], problem: Problem, **options: Any
) -> Plan:
    """Call `planner` with the loads of the previous plan, or of WCMP, and solve the other pairs."""
    p, objective = options["p"], options["objective"]
    previous = options["previous"] or solve(problem, p=p, objective=objective, method="wcmp")
    current = evaluate(problem, previous)
    # An elastic demand has the rate that the current splits give it.
    demands = _sum_rates(
        route if demand.rate is None else demand
        for demand, route in zip(problem.demands, current.routes, strict=True)
    )
    routes = planner.plan_routes(
        link_loads(problem, current),
        demands,
        current.routes,
        [_sum_rates(step.demands) for step in earlier[-MAX_HISTORY_MATRICES:]],
        p,
        float(len(earlier)),
        problem.hosts,
    )
    # A pair that is idle now may send in the next step.
    idle = [Demand(r.src, r.dst, 0.0) for r in routes if (r.src, r.dst) not in demands]
    problem = replace(problem, demands=(*problem.demands, *idle))
    plan = solve_with_fixed_traffic(problem, routes=routes, **options)
    return replace(plan, method=PLANNER_METHOD)


def compute_hindsight_optimum(problem: Problem, options: dict[str, Any]) -> float:
    """Return the minimum peak with fractional splits, on the paths that `options` allow."""
    limits = options.get("paths"), options.get("detours", True), options.get("max_stretch")
    model, _ = build_model(problem, 1, "balance", *limits, "best")
    return methods.compute_ideal_value(model, Deadline(options.get("time_limit")))


def _partition_runs(first: int, stop: int, length: int | None) -> list[slice]:
    length = (
        max(stop, 1) if length is None else require_positive_int("restart_every", length, 2**32)
    )
    return [slice(start, min(start + length, stop)) for start in range(first, stop, length)]


def _format_job_name(name: str, run: slice, series: Sequence[Problem]) -> str:
    is_entire_series = run.start <= 1 and run.stop == len(series)
    return name if is_entire_series else f"{name}, steps {run.start + 1:,} to {run.stop:,}"


def _add_step_prefix(
    progress: ProgressCallback | None, done: int, steps: int
) -> ProgressCallback | None:
    if progress is None or steps == 1:
        return progress
    return lambda text: progress(f"step {done + 1:,} of {steps:,}: {text}")


def _solve_run(
    run: Sequence[Problem],
    progress: ProgressCallback | None,
    previous: Plan | None = None,
    **options: Any,
) -> list[tuple[Plan, float]]:
    timed = []
    for done, problem in enumerate(run):
        started = time.perf_counter()
        report = _add_step_prefix(progress, done, len(run))
        previous = solve(problem, previous=previous, progress=report, **options)
        timed.append((previous, time.perf_counter() - started))
    return timed


def _solve_run_ahead(
    series: Sequence[Problem], first: int, hedged: bool, **options: Any
) -> list[ReplayStep]:
    return list(plan_ahead(series, first, hedged, **options))


def _compute_optima(run: Sequence[Problem], options: dict[str, Any], **_: Any) -> list[float]:
    return [compute_hindsight_optimum(problem, options) for problem in run]
