"""Decides whether a plan gains enough over the installed splits to replace them."""

from dataclasses import dataclass, replace

from controller_app.model.jobs import SolveJob
from controller_app.planning import fitting
from controller_app.planning.comparison import (
    LIGHT_LOAD,
    TOLERANCE,
    compute_relative_gain,
    has_detours,
)
from controller_app.planning.delays import DelayModel
from controller_app.planning.translation import evaluate_splits, extract_routes
from splitcore import Plan, Problem


@dataclass(frozen=True)
class PlanDecision:
    """The `plan` to install, and the `best` plan found, which supplies the bound."""

    plan: Plan
    best: Plan
    kept: bool = False
    gain: float | None = None


def is_delay_objective(job: SolveJob) -> bool:
    """Return True if plans for `job` are compared by delay, and not by their own objective."""
    return job.settings.effective_objective == "balance" and not job.settings.protect


def violates_max_stretch(job: SolveJob, current_plan: Plan) -> bool:
    """Return True if the installed splits exceed `max_stretch`, and no pin is the cause."""
    max_stretch = job.settings.max_stretch or float("inf")
    exceeded = (current_plan.worst_stretch or 1) > max_stretch + TOLERANCE
    return exceeded and not job.find_detoured_pairs(job.pinned)


def is_good_enough(job: SolveJob, current_plan: Plan) -> bool:
    """Return True if a bound shows, without a solve, that no plan would be accepted."""
    if not is_delay_objective(job) or has_detours(current_plan):
        return False
    return current_plan.value < LIGHT_LOAD or DelayModel(job).is_near_optimal(
        extract_routes(job, current_plan)[0]
    )


def accept_or_reject(
    job: SolveJob, problem: Problem, current_plan: Plan, best: Plan
) -> PlanDecision:
    """Return `best`, `current_plan`, or a mixture that changes only the pairs that gain."""
    if is_delay_objective(job):
        return _choose_by_delay(job, problem, current_plan, best)
    return _choose_by_value(job, current_plan, best)


def _choose_by_delay(
    job: SolveJob, problem: Problem, current_plan: Plan, best: Plan
) -> PlanDecision:
    """Change the pairs whose delay gain is sufficient, if the gain is statistically significant."""
    delay_model = DelayModel(job)
    old, _ = extract_routes(job, current_plan)
    ideal, rates = extract_routes(job, best)
    new = delay_model.filter_changes(old, ideal) if job.settings.uses_search else ideal
    if new != ideal and (
        fitting.select_fitting_paths(job, new, rates) or fitting.find_bucket_shortages(job, new)
    ):
        new = ideal  # The mixture of old and new paths would not fit the switches.
    gain = delay_model.estimate_gain(old, new)
    kept = gain.lower_bound <= job.settings.min_gain
    if not kept and new == ideal:
        return PlanDecision(best, best, gain=gain.mean)
    plan = current_plan if kept else evaluate_splits(job, problem, new)
    if hedge := best.hedge:
        peak_increase = delay_model.compute_mean_peak(
            old if kept else new
        ) - delay_model.compute_mean_peak(ideal)
        hedge = replace(
            hedge,
            cost=hedge.cost + plan.value - best.value,
            saving=hedge.saving - peak_increase,
            expected=hedge.expected + peak_increase,
        )
    return PlanDecision(replace(plan, hedge=hedge), best, kept, gain.mean)


def _choose_by_value(job: SolveJob, current_plan: Plan, best: Plan) -> PlanDecision:
    """Choose by the plan's own objective: a utility, or the worst post-failure peak."""
    gain = compute_relative_gain(current_plan, best)
    protection = best.protection
    if protection and protection.previous is not None:
        protection_gain = (protection.previous - protection.worst) / max(
            protection.previous, LIGHT_LOAD
        )
        gain = max(protection_gain, gain) if protection_gain > -TOLERANCE else protection_gain
        cost = protection.cost + current_plan.value - best.value
        protection = replace(protection, worst=protection.previous, cost=cost, optimal=False)
    if gain > job.settings.min_gain:
        return PlanDecision(best, best, gain=gain)
    # Also accept a plan that halves the excess stretch with no loss.
    before, after = ((plan.mean_stretch or 1) - 1 for plan in (current_plan, best))
    if before > TOLERANCE and after <= before / 2 and gain > -TOLERANCE:
        return PlanDecision(best, best)
    return PlanDecision(replace(current_plan, protection=protection), best, kept=True)
