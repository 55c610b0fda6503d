"""The built-in planner: build the problem, solve, fit to the switches, accept or reject."""

import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import splitcore
from controller_app.model.jobs import SolveJob, SolveResult
from controller_app.model.topology import Pair
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.planning import acceptance, demand_variance
from controller_app.planning.acceptance import PlanDecision
from controller_app.planning.comparison import copy_bounds, has_detours
from controller_app.planning.delays import DelayModel
from controller_app.planning.fitting import fit_to_switches
from controller_app.planning.packed_splits import PackedSplits
from controller_app.planning.translation import (
    build_job_problem,
    build_plan,
    evaluate_splits,
    extract_routes,
    run_solver,
)
from controller_app.planning.warm_start import build_initial_splits
from splitcore import Plan, Problem
from splitcore.plan import ALL_PATHS, replace_plan
from splitcore.plan_warnings import DemandPair, PlanWarning

# Codes of solver warnings that are not actionable. Pairs routinely go idle, appear and lose
# paths, and the controller has its own warning for a pair with no path.
_SUPPRESSED_CODES = "zero_rate", "no_path", "no_route", "path_lost", "inexact_logarithmic"
_DEGRADED_CODES = "coarser_granularity", "paths_limited", "unprotected"  # others are notices


def solve_job(job: SolveJob) -> SolveResult:
    """Solve `job`. Raises splitcore.SplitcoreError if no plan can be computed."""
    if not job.demands:
        return SolveResult(kept=not job.forced)
    started = time.monotonic()
    problem = build_job_problem(job)
    decision = _decide_plan(job, problem)
    plan = decision.plan
    best = decision.best
    unpinned = _find_best_plan(replace(job, pinned={}), problem) if job.pinned else None
    if unpinned:
        bound = _compute_pinned_bound(job, problem, unpinned)
        best = replace_plan(best, bound=bound, bound_scope=ALL_PATHS, all_paths_bound=bound)
    splits, rates = extract_routes(job, plan)
    packed = PackedSplits.from_splits(splits)
    is_changed = packed.find_changes(PackedSplits.from_splits(job.current))
    return SolveResult(
        packed.select_pairs(compress(packed, is_changed)),
        rates,
        plan.value,
        best.bound,
        tuple(_convert_warnings(best)),
        kept=decision.kept,
        gain=decision.gain,
        seconds=time.monotonic() - started,
        guarantee=best.guarantee if plan is best else None,
        bound_scope=best.bound_scope,
        all_paths_bound=best.all_paths_bound,
        mean_stretch=plan.mean_stretch,
        worst_stretch=plan.worst_stretch,
        hedge=plan.hedge,
        protection=plan.protection,
        delay=plan.delay,
        unpinned=unpinned.value if unpinned else None,
    )


def _decide_plan(job: SolveJob, problem: Problem) -> PlanDecision:
    current_plan = None if job.forced else evaluate_splits(job, problem, job.current)
    if current_plan is None or acceptance.violates_max_stretch(job, current_plan):
        best = _find_best_plan(replace(job, current=build_initial_splits(job)), problem)
        return PlanDecision(best, best)
    if acceptance.is_good_enough(job, current_plan):
        return PlanDecision(current_plan, current_plan, kept=True)
    return acceptance.accept_or_reject(job, problem, current_plan, _find_best_plan(job, problem))


def _find_best_plan(job: SolveJob, problem: Problem) -> Plan:
    """Return the solver's plan. For measured demands, detours must reduce delay by `min_gain`."""
    plan = fit_to_switches(job, problem, run_solver(job, problem))
    if not (
        has_detours(plan)
        and acceptance.is_delay_objective(job)
        and demand_variance.has_only_measured_demands(job)
    ):
        return plan
    direct_job = replace(job, settings=replace(job.settings, detours=False))
    direct = fit_to_switches(direct_job, problem, run_solver(direct_job, problem))
    gain = DelayModel(job).estimate_gain(
        extract_routes(job, direct)[0], extract_routes(job, plan)[0]
    )
    if gain.lower_bound > job.settings.min_gain:
        return plan
    # Detours were allowed, so the gap is relative to the bound that includes them.
    return copy_bounds(plan, direct)


def _compute_pinned_bound(job: SolveJob, problem: Problem, unpinned: Plan) -> float:
    """Return an all-paths bound that is also valid for the pinned plan.

    The bound of `unpinned` is valid unless a pin splits more finely than the controller's p.
    """
    sums = {sum(weight for _, weight in split) for split in job.pinned.values()}
    if unpinned.all_paths_bound is not None and not any(job.settings.p % n for n in sums):
        return unpinned.all_paths_bound
    return splitcore.evaluate(problem, unpinned).bound


def _convert_warnings(plan: Plan) -> Iterator[StatusWarning]:
    """Yield the plan's actionable warnings, with pairs as subjects so that they get names."""
    for warning in plan.warnings:
        if isinstance(warning, PlanWarning) and warning.code not in _SUPPRESSED_CODES:
            yield make_warning(
                warning.code,
                Severity.DEGRADED if warning.code in _DEGRADED_CODES else Severity.NOTICE,
                "{description}: {subjects}" if warning.subjects else "{description}",
                map(_convert_subject, warning.subjects),
                description=warning.description,
            )


def _convert_subject(subject: object) -> Pair | str:
    match subject:
        case DemandPair(int(src), int(dst)):
            return src, dst
    return str(subject)


def compute_worst_failure(job: SolveJob) -> dict[str, Any]:
    """Return the current splits' worst failure as plain data, so unpickling imports no solver."""
    problem = build_job_problem(job)
    plan = replace_plan(build_plan(job, problem, job.current), objective="balance")
    scope = job.settings.protect or "links"
    failures = splitcore.failures(problem, plan, of=scope, backups=job.settings.backups)
    worst = failures[0]
    return {
        "switch": worst.node,
        "links": list(worst.links),
        "peak": float(worst.peak),
        "lost": float(worst.lost),
        "pairs_cut_off": len(worst.cut_off),
        "unattended_lost": float(worst.unattended_lost),
        "failures_that_cut_off": sum(bool(failure.cut_off) for failure in failures),
    }
