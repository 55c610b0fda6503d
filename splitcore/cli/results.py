"""The solves of `splitcore plan`, and their forms in JSON and CSV."""

from collections import Counter, UserString, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from splitcore.io.plans import CSV_HEADER, iter_plan_rows
from splitcore.plan import FORMAT, Plan, Route
from splitcore.problem import Problem

# The fields of a plan that end a row of CSV. New ones go last, so that no column moves.
LAST_COLUMNS = ("bound_scope", "all_paths_bound", "mean_stretch", "worst_stretch", "delay")


@dataclass(frozen=True)
class StepResult:
    """A method's plan for a time step, which is "" outside a series.

    Of the routes `compared` with the plan before, `changed` have another split. It is None where
    there was no plan before.
    """

    time: str
    problem: Problem
    plan: Plan
    seconds: float
    changed: int | None
    compared: int


def count_changed_routes(before: Plan, after: Plan) -> tuple[int, int]:
    """Return how many demands changed their split, and how many are in both plans."""
    earlier: dict[tuple[str, str], deque[Route]] = defaultdict(deque)
    for route in before.routes:
        earlier[str(route.src), str(route.dst)].append(route)
    changed = compared = 0
    for route in after.routes:
        if unmatched := earlier.get((str(route.src), str(route.dst))):
            old = unmatched.popleft()
            compared += 1
            changed += old.paths != route.paths and _compute_shares(old) != _compute_shares(route)
    return changed, compared


def build_json(results: Sequence[StepResult]) -> dict[str, Any]:
    """Return one plan, or a list of them under "plans" (methods) or "steps" (times)."""
    plans = [_build_plan_json(result) for result in results]
    if len(plans) == 1 and not results[0].time:
        return plans[0]
    return {"format": FORMAT, "steps" if results[0].time else "plans": plans}


def build_csv_rows(results: Sequence[StepResult]) -> list[Sequence[object]]:
    """Return a header, and a row for each path of one plan, or else for each plan."""
    if len(results) == 1 and not results[0].time:
        return [CSV_HEADER, *iter_plan_rows(results[0].plan)]
    rows: list[Sequence[object]] = [
        ("time", "method", "value", "bound", "gap", "entries", "changed", *LAST_COLUMNS)
    ]
    for result in results:
        plan = result.plan
        metrics = plan.value, plan.bound, plan.gap, plan.entries, result.changed
        # Bypass CSV formula escaping, so that a spreadsheet parses the time as a number or date.
        step_time = UserString(result.time) if result.time[:1].isdigit() else result.time
        rows.append((step_time, plan.method, *metrics, *(getattr(plan, k) for k in LAST_COLUMNS)))
    return [row if results[0].time else row[1:] for row in rows]


def _build_plan_json(result: StepResult) -> dict[str, Any]:
    data = ({"time": result.time} if result.time else {}) | result.plan.to_dict()
    if result.changed is not None:
        data["changed"] = result.changed
    data["routes"] = data.pop("routes")
    return data


def _compute_shares(route: Route) -> dict[tuple[str, ...], Fraction]:
    weights: Counter[tuple[str, ...]] = Counter()
    for path in route.paths:
        weights[tuple(map(str, path.links))] += path.weight
    return {links: Fraction(weight, weights.total()) for links, weight in weights.items() if weight}
