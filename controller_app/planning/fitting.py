"""Fits a plan to the switches' bucket and label limits."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import networkx as nx
import numpy as np

from controller_app.compiler import bucket_replication
from controller_app.model.jobs import SolveJob
from controller_app.model.names import format_elements
from controller_app.model.topology import Pair, Path, Split
from controller_app.planning.comparison import compute_relative_gain, copy_bounds
from controller_app.planning.packed_splits import PackedSplits
from controller_app.planning.translation import build_plan, extract_routes, run_solver
from splitcore import Plan, Problem
from splitcore.plan_warnings import make_plan_warning

NodePath = tuple[int, ...]

MIN_REPORTED_LOSS = 0.01  # relative loss in the objective below which no warning is given


def fit_to_switches(job: SolveJob, problem: Problem, plan: Plan) -> Plan:
    """Return `plan`, or the best plan found within the switches' limits if it exceeds them."""
    return _fit_replication_limits(job, problem, _fit_path_limits(job, problem, plan))


def _fit_replication_limits(job: SolveJob, problem: Problem, fine: Plan) -> Plan:
    """Solve again with a smaller p if a switch lacks the buckets to replicate α."""
    if not job.weightless_switches or job.settings.method == "ecmp":
        return fine
    over_limit = find_bucket_shortages(job, extract_routes(job, fine)[0])
    if not over_limit:
        return fine
    p = job.settings.p
    max_group_size = min(job.weightless_switches[switch].per_group or p for switch in over_limit)
    for parts in (
        q for q in bucket_replication.get_coarser_granularities(p) if q <= max_group_size
    ):
        coarse_job = replace(job, settings=replace(job.settings, p=parts))
        coarse = _fit_path_limits(coarse_job, problem, run_solver(coarse_job, problem))
        splits, _ = extract_routes(job, coarse)
        if not find_bucket_shortages(job, splits):
            break
    restated = {pair: bucket_replication.rescale_split(split, p) for pair, split in splits.items()}
    routes = tuple(
        replace(route, paths=other.paths or route.paths)
        for route, other in zip(
            coarse.routes, build_plan(job, problem, restated).routes, strict=True
        )
    )
    warnings = fine.warnings
    if compute_relative_gain(coarse, fine) > MIN_REPORTED_LOSS:
        remedy = (
            "raise `max_buckets`, or"
            if max_group_size >= p
            else "its groups are at their size limit, so"
        )
        warnings += (
            make_plan_warning(
                "coarser_granularity",
                f"switch {format_elements(over_limit)} has too few buckets "
                f"to repeat α at p = {p}, so the plan"
                f" is for p = {parts}, and its value is {coarse.value:.4g}"
                f" and not {fine.value:.4g};"
                f" {remedy} set `p: {parts}` to accept that",
            ),
        )
    # The gap is relative to a bound that is valid at both values of p.
    looser = min if fine.objective == "balance" else max
    bounds = looser(fine, coarse, key=lambda plan: plan.bound)
    return copy_bounds(bounds, replace(coarse, routes=routes, warnings=warnings))


def _fit_path_limits(job: SolveJob, problem: Problem, plan: Plan) -> Plan:
    """Solve again on the paths that fit, if `plan` exceeds the bucket or label limits."""
    kept: Mapping[Pair, list[NodePath]] | None = None
    if job.settings.uses_search:
        kept = select_fitting_paths(job, *extract_routes(job, plan))
    if not kept:
        return plan
    demands = tuple(
        replace(demand, paths=tuple(kept.get(pair, ())))
        for pair, demand in zip(job.demands, problem.demands, strict=True)
    )
    fitted = run_solver(job, replace(problem, demands=demands))
    warnings = plan.warnings
    if compute_relative_gain(fitted, plan) > MIN_REPORTED_LOSS:
        warnings += (
            make_plan_warning(
                "paths_limited",
                f"the switches have too few buckets or labels for the best paths, so the value is"
                f" {fitted.value:.4g} and not {plan.value:.4g};"
                " raise `max_buckets` or widen `labels`",
            ),
        )
    return replace(fitted, all_paths_bound=plan.all_paths_bound, warnings=warnings)


def _get_extra_bucket_limit(job: SolveJob, buckets: int | None) -> float:
    """Return how many of `buckets` remain after reserving one for each other edge switch."""
    return (
        float("inf") if buckets is None else buckets - min(job.edge_switch_count - 1, buckets // 2)
    )


def _is_within_limits(
    splits: Mapping[Pair, Split], max_labels: int, max_extra_buckets: Mapping[int, float]
) -> bool:
    packed = PackedSplits.from_splits(splits)
    extra_buckets_used: Counter[int] = Counter()
    for (source, _), path_count in zip(packed, np.diff(packed.path_offsets).tolist(), strict=True):
        extra_buckets_used[source] += path_count - 1
    labels_used: Counter[int] = Counter()  # A suffix is a label on the switch where it starts.
    for arc, suffix_count in zip(packed.arcs, packed.count_suffixes().tolist(), strict=True):
        labels_used[arc.src] += suffix_count
    return all(n <= max_labels for n in labels_used.values()) and all(
        n <= max_extra_buckets[source] for source, n in extra_buckets_used.items()
    )


def find_bucket_shortages(job: SolveJob, splits: Mapping[Pair, Split]) -> list[int]:
    """Return the switches without bucket weights that lack the buckets to replicate `splits`."""
    over_limit = set()
    extra_buckets_used: Counter[int] = Counter()
    for pair, split in splits.items():
        source = pair[0]
        if source not in job.weightless_switches or pair in job.pinned:
            continue
        limits = job.weightless_switches[source]
        size = bucket_replication.count_buckets(split)
        extra_buckets_used[source] += size - 1
        if size > (limits.per_group or size) or extra_buckets_used[
            source
        ] > _get_extra_bucket_limit(job, limits.total):
            over_limit.add(source)
    return sorted(over_limit)


def select_fitting_paths(
    job: SolveJob, splits: Mapping[Pair, Split], rates: Mapping[Pair, float]
) -> dict[Pair, list[NodePath]] | None:
    """Return the paths to keep, in descending order of load, or None if all paths fit."""
    max_labels = job.settings.get_label_budgets(job.edge_switch_count)[1]
    max_extra_buckets = {
        source: _get_extra_bucket_limit(job, job.settings.get_max_buckets(source))
        for source in {source for source, _ in splits}
    }
    if _is_within_limits(splits, max_labels, max_extra_buckets):
        return None
    by_load = sorted(
        (-rates[pair] * weight, -weight, pair, path)
        for pair, split in splits.items()
        for path, weight in split
    )
    kept: dict[Pair, list[NodePath]] = {pair: [] for pair in splits}
    suffixes: set[Path] = set()  # each is a label on the switch where it starts
    labels_used: Counter[int] = Counter()
    extra_buckets_used: Counter[int] = Counter()
    for _, _, pair, path in by_load:
        new = [suffix for index in range(1, len(path)) if (suffix := path[index:]) not in suffixes]
        if any(labels_used[suffix[0].src] >= max_labels for suffix in new) or (
            kept[pair] and extra_buckets_used[pair[0]] >= max_extra_buckets[pair[0]]
        ):
            continue
        suffixes.update(new)
        labels_used.update(suffix[0].src for suffix in new)
        extra_buckets_used[pair[0]] += bool(kept[pair])
        kept[pair].append((pair[0], *(arc.dst for arc in path)))
    # Paths in one tree share labels, so a pair with no path left uses its target's shortest-path
    # tree.
    graph = nx.DiGraph((arc.src, arc.dst) for arc in sorted(job.capacity))
    tree = cache(lambda target: nx.shortest_path(graph, target=target))
    return {
        (src, dst): list(dict.fromkeys(paths)) or [tuple(tree(dst)[src])]
        for (src, dst), paths in kept.items()
    }
