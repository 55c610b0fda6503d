"""The tables that `splitcore plan` prints: for one plan, a comparison, or a time series."""

import heapq
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from splitcore.cli.results import StepResult
from splitcore.loads import link_loads
from splitcore.plan import (
    ALL_PATHS,
    CANDIDATE_PATHS,
    Path,
    Plan,
    get_path_counts,
    get_route_rates,
    get_routes,
    replace_plan,
)
from splitcore.problem import Node, Problem, list_nodes
from splitcore.text.messages import format_count
from splitcore.text.plan_formatting import (
    VALUE_NAMES,
    format_delay,
    format_guarantee,
    format_objective_value,
    format_percent,
)
from splitcore.text.table import format_table
from splitcore.text.units import format_rate

# With more than _MAX_ROUTES_UNTRUNCATED routes, only the largest _ROUTES_SHOWN are printed.
_MAX_ROUTES_UNTRUNCATED, _ROUTES_SHOWN, _LINKS_SHOWN = 30, 10, 5

_DELAY_DESCRIPTION = "the sum of u/(1 - u) over the links' utilisations: lower is quicker"

_HopSet = set[tuple[Node, Node]]


def format_report(results: Sequence[StepResult], show_all: bool) -> str:
    """Return the report, in paragraphs."""
    first = results[0]
    if first.time:
        parts = [*_format_series(results)]
    elif len(results) > 1:
        parts = [_format_comparison(results)]
    else:
        parts = [
            _format_summary(first),
            _format_routes(first, show_all),
            _format_links(first, show_all),
        ]
    size = describe_problem(first.problem, len({result.time for result in results} - {""}))
    heading = f"{size}; {first.plan.objective} at p = {first.plan.p}"
    return "\n\n".join(filter(None, [heading, *parts])) + "\n"


def describe_problem(problem: Problem, steps: int | None = None) -> str:
    """Return a problem's size in words, with its time steps in place of its demands if given."""
    nodes = list_nodes(problem)
    links = format_count(len(problem.links), "one-way link" if problem.directed else "link")
    demands = (
        format_count(steps, "time step") if steps else format_count(len(problem.demands), "demand")
    )
    return f"{format_count(len(nodes), 'node')}, {links}, {demands}"


def get_common_scope(plans: Iterable[Plan]) -> str:
    """Return the paths over which the bounds of all these plans hold."""
    return ALL_PATHS if all(plan.bound_scope == ALL_PATHS for plan in plans) else CANDIDATE_PATHS


def _format_summary(result: StepResult) -> str:
    plan = result.plan
    value, bound = (
        format_objective_value(plan.objective, metric) for metric in (plan.value, plan.bound)
    )
    side = "lower" if plan.objective == "balance" else "higher"
    positive_rates = [rate for rate in get_route_rates(plan) if rate > 0]
    if plan.objective == "balance" and plan.value > 1 + 1e-9:
        value += f" (overloaded: {format_percent(1 / plan.value)} of each demand would fit)"
    if plan.objective == "fair" and positive_rates:
        value += f" (geometric mean rate {format_rate(statistics.geometric_mean(positive_rates))})"
    lines = {
        "method": plan.method,
        VALUE_NAMES[plan.objective]: value,
        **(
            {}
            if plan.delay is None
            else {"delay": f"{format_delay(plan.delay)} ({_DELAY_DESCRIPTION})"}
        ),
        "bound": f"{bound} (over {plan.bound_scope}: no plan with this p goes {side})",
        "certified gap": format_percent(plan.gap)
        + (f" ({_format_optimality(plan)})" if plan.optimal else ""),
    }
    if plan.bound_scope != ALL_PATHS and plan.all_paths_bound is not None:
        gap = format_percent(replace_plan(plan, bound=plan.all_paths_bound).gap)
        lines["over all paths"] = f"bound {_format_all_paths_bound(plan)}, gap {gap}"
    if plan.guarantee is not None:
        within = format_guarantee(plan.objective, plan.guarantee)
        lines["guarantee"] = f"within {within} of the bound (the worst case of the rounding)"
    if protection := plan.protection:
        lines["protection"] = (
            f"worst peak {format_percent(protection.worst)} after "
            f"one of the {protection.against} fails "
            f"({format_percent(protection.unprotected)} unprotected), "
            f"for {format_guarantee('balance', max(0, protection.cost))} now"
        )
    split = sum(paths > 1 for paths in get_path_counts(plan))
    lines["table entries"] = (
        f"{plan.entries:,} (one for each path; {format_count(split, 'demand')} split)"
    )
    if (plan.worst_stretch or 1) > 1:
        lines["stretch"] = (
            f"{_format_stretch(plan)} (a path's cost over its pair's least: mean / worst)"
        )
    if result.changed is not None:
        lines["changed"] = f"{result.changed:,} of {format_count(result.compared, 'route')}"
    width = max(map(len, lines))
    return "\n".join(f"{name:{width}}  {metric}" for name, metric in lines.items())


def _format_optimality(plan: Plan) -> str:
    return f"proven optimal over {plan.bound_scope}"


def _format_all_paths_bound(plan: Plan) -> str:
    return (
        "-"
        if plan.all_paths_bound is None
        else format_objective_value(plan.objective, plan.all_paths_bound)
    )


def _format_stretch(plan: Plan) -> str:
    return f"{plan.mean_stretch or 1:.2f} / {plan.worst_stretch or 1:.2f}"


def _format_routes(result: StepResult, show_all: bool) -> str:
    plan, parallel = result.plan, _find_parallel_hops(result.problem)
    rates, title = get_route_rates(plan), ""
    shown: Sequence[int] = range(len(rates))
    if len(rates) > _MAX_ROUTES_UNTRUNCATED and not show_all:
        title = f"The {_ROUTES_SHOWN} largest of {len(rates):,} routes (--all prints every one):\n"
        shown = heapq.nlargest(_ROUTES_SHOWN, shown, key=rates.__getitem__)
    rows: list[list[object]] = []
    for index, route in zip(shown, get_routes(plan, shown), strict=True):
        demand = result.problem.demands[index]
        requested = "-" if demand.rate is None else format_rate(demand.rate)
        start: list[object] = [route.src, route.dst, requested, format_rate(route.rate)]
        if not route.paths:
            rows.append([*start, "-", "no path"])
        total = sum(path.weight for path in route.paths)
        for path in sorted(route.paths, key=lambda path: -path.weight):
            rows.append([*start, f"{path.weight}/{total}", _format_path(path, parallel)])
            start = [""] * len(start)
    header = ["src", "dst", "demand", "rate", "share", "path"]
    if all(row[2] in ("-", "") for row in rows) or all(row[2] == row[3] for row in rows):
        header.remove("demand")
        rows = [row[:2] + row[3:] for row in rows]
    return title + format_table(header, rows) if rows else ""


def _find_parallel_hops(problem: Problem) -> _HopSet:
    hops = Counter((link.src, link.dst) for link in problem.links)
    if not problem.directed:
        hops.update((link.dst, link.src) for link in problem.links)
    return {hop for hop, links in hops.items() if links > 1}


def _format_path(path: Path, parallel: _HopSet) -> str:
    steps = (
        f" >[{link}] {head}" if (tail, head) in parallel else f" > {head}"
        for link, (tail, head) in zip(path.links, pairwise(path.nodes), strict=True)
    )
    return f"{path.nodes[0]}{''.join(steps)}"


def _format_links(result: StepResult, show_all: bool) -> str:
    loads = sorted(link_loads(result.problem, result.plan), key=lambda k: -round(k.utilisation, 9))
    if not show_all:
        loads = [load for load in loads[:_LINKS_SHOWN] if load.load]
    rows = [
        (
            k.link,
            k.src,
            k.dst,
            format_rate(k.load),
            format_rate(k.capacity),
            format_percent(k.utilisation),
        )
        for k in loads
    ]
    table = format_table(("link", "from", "to", "load", "capacity", "utilisation"), rows)
    return f"{'Links' if show_all else 'The busiest links'}:\n{table}" if rows else ""


def _format_metrics(plan: Plan) -> list[str]:
    value, bound = (
        format_objective_value(plan.objective, metric) for metric in (plan.value, plan.bound)
    )
    delay = [] if plan.delay is None else [format_delay(plan.delay)]
    return [value, *delay, bound, format_percent(plan.gap)]


def _get_metric_names(plan: Plan) -> list[str]:
    """Return the column headings for `_format_metrics`."""
    delay = [] if plan.delay is None else ["delay"]
    return [VALUE_NAMES[plan.objective], *delay, "bound", "gap"]


def _format_comparison(results: Sequence[StepResult]) -> str:
    header = ["method", *_get_metric_names(results[0].plan), "over"]
    rows = [[r.plan.method, *_format_metrics(r.plan), r.plan.bound_scope] for r in results]
    if any(r.plan.bound_scope != ALL_PATHS for r in results):
        header.append("all-paths bound")
        for row, result in zip(rows, results, strict=True):
            row.append(_format_all_paths_bound(result.plan))
    header += ["entries", "stretch", "time"]
    for row, r in zip(rows, results, strict=True):
        row += [f"{r.plan.entries:,}", _format_stretch(r.plan), f"{r.seconds:.2f} s"]
    if results[0].changed is not None:
        header.append("changed")
        for row, result in zip(rows, results, strict=True):
            row.append(f"{result.changed:,}")
    for row, result in zip(rows, results, strict=True):
        notes = [_format_optimality(result.plan)] * result.plan.optimal
        if protection := result.plan.protection:
            notes.append(f"protected: worst failure {format_percent(protection.worst)}")
        row.append("; ".join(notes))
    return format_table([*header, ""], rows)


def _format_series(results: Sequence[StepResult]) -> Iterator[str]:
    objective = results[0].plan.objective
    name = VALUE_NAMES[objective]
    methods = list(dict.fromkeys(result.plan.method for result in results))
    steps = [
        results[index : index + len(methods)] for index in range(0, len(results), len(methods))
    ]
    if len(methods) == 1:
        rows = [
            [r.time, *_format_metrics(r.plan), "-" if r.changed is None else r.changed]
            for r in results
        ]
        yield format_table(("time", *_get_metric_names(results[0].plan), "changed"), rows)
    else:
        rows = [[step[0].time, *(_format_metrics(r.plan)[0] for r in step)] for step in steps]
        yield f"{name.capitalize()} at each time:\n" + format_table(("time", *methods), rows)
    rows = []
    for method, method_results in zip(methods, zip(*steps, strict=True), strict=True):
        worst = (max if objective == "balance" else min)(method_results, key=lambda r: r.plan.value)
        changed, compared = (
            sum(r.changed or 0 for r in method_results),
            sum(r.compared for r in method_results),
        )
        delays = [r.plan.delay for r in method_results if r.plan.delay is not None]
        rows.append(
            [
                method,
                format_objective_value(
                    objective, statistics.fmean(r.plan.value for r in method_results)
                ),
                format_objective_value(objective, worst.plan.value),
                worst.time,
                *([format_delay(statistics.fmean(delays))] if delays else []),
                format_percent(statistics.fmean(r.plan.gap for r in method_results)),
                get_common_scope(r.plan for r in method_results),
                format_percent(changed / compared) if compared else "-",
            ]
        )
    header = ["method", "mean", "worst", "at", *["mean delay"] * (objective == "balance")]
    yield format_table([*header, "mean gap", "over", "routes changed per step"], rows)
