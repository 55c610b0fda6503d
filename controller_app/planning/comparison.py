"""Comparisons between plans of the same problem."""

from dataclasses import replace

from splitcore import Plan

# Below this peak utilization, queueing is negligible and traffic is too sparse to predict.
LIGHT_LOAD = 0.1
TOLERANCE = 1e-6  # two values this close are equal


def compute_relative_gain(old: Plan, new: Plan) -> float:
    """Return the relative gain in the objective."""
    if new.objective == "balance":
        return (old.value - new.value) / max(old.value, LIGHT_LOAD)
    if new.objective == "fair":  # about the mean relative gain in rate
        return (new.value - old.value) / len(new.routes)
    return (new.value - old.value) / new.value if new.value else 0.0


def has_detours(plan: Plan) -> bool:
    """Return True if a path in use costs more than its pair's shortest."""
    return (plan.worst_stretch or 1) > 1 + TOLERANCE


def copy_bounds(other: Plan, plan: Plan) -> Plan:
    """Return `plan` with another solve's bounds, to which its own guarantee does not apply."""
    return replace(
        plan,
        bound=other.bound,
        bound_scope=other.bound_scope,
        all_paths_bound=other.all_paths_bound,
        guarantee=None,
    )
