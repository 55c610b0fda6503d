"""Calls splitcore for a job, and converts between the controller's types and splitcore's."""

from collections.abc import Callable, Iterable, Mapping

import splitcore
from controller_app.model.jobs import SolveJob
from controller_app.model.topology import Arc, Pair, Split
from controller_app.planning import demand_variance
from controller_app.planning.packed_splits import PackedSplits
from splitcore.plan import get_path_counts, get_route_rates
from splitcore.problem import LinkId, Node


def build_problem(
    capacity: Mapping[Arc, float],
    demands: Mapping[Pair, float | None],
    switches: Iterable[int],
    cost: Callable[[Arc], float] = lambda arc: 1.0,
) -> splitcore.Problem:
    """Return the network and its demands as a directed problem."""
    # The n-th arc from a to b and the n-th from b to a must belong to the same physical link.
    arcs = sorted(capacity)
    parallel: dict[Pair, list[Arc]] = {}
    for arc in sorted(arcs, key=lambda arc: min(arc, arc.reverse), reverse=True):
        parallel.setdefault((arc.src, arc.dst), []).append(arc)
    arcs = [parallel[arc.src, arc.dst].pop() for arc in arcs]
    return splitcore.Problem(
        tuple(splitcore.Link(arc.src, arc.dst, capacity[arc], arc.id, cost(arc)) for arc in arcs),
        build_demands(demands),
        directed=True,
        nodes=tuple(sorted(switches)),
    )


def build_demands(rates: Mapping[Pair, float | None]) -> tuple[splitcore.Demand, ...]:
    """Return a demand for each pair, in order."""
    return tuple(splitcore.Demand(src, dst, rate) for (src, dst), rate in rates.items())


def build_job_problem(job: SolveJob) -> splitcore.Problem:
    """Return the job's links and demands as a problem."""
    ends = {end for pair in job.demands for end in pair}
    ends |= {end for arc in job.capacity for end in (arc.src, arc.dst)}
    return build_problem(job.capacity, job.demands, ends, job.settings.get_link_cost)


def build_routes(
    job: SolveJob, splits: Mapping[Pair, Split], pairs: Iterable[Pair]
) -> tuple[splitcore.Route, ...]:
    """Return a route for each of `pairs`, with those paths of `splits` that the job may use."""
    ids = {arc: arc.id for arc in job.capacity}
    routes = []
    for src, dst in pairs:
        paths = []
        for path, weight in splits.get((src, dst), ()):
            links = tuple([ids.get(arc, "") for arc in path])
            if all(links):
                paths.append(splitcore.Path((src, *[arc.dst for arc in path]), links, weight))
        routes.append(splitcore.Route(src, dst, 0.0, tuple(paths)))
    return tuple(routes)


def build_plan(
    job: SolveJob, problem: splitcore.Problem, splits: Mapping[Pair, Split]
) -> splitcore.Plan:
    """Return `splits` as a plan for the job's `problem`. It has no value yet."""
    # Deferred, so that only the worker process loads scipy.
    from splitcore.route_table import RouteTable, replace_routes

    settings = job.settings
    packed = PackedSplits.from_splits(splits).select_pairs(job.demands)
    # An arc's id omits its far end, so a recabled port's old arc must not get the id.
    link_ids = [arc.id if arc in job.capacity else "" for arc in packed.arcs]
    table = RouteTable(link_ids, packed.path_offsets, packed.hops, packed.weights)
    plan = splitcore.Plan(settings.p, settings.effective_objective, settings.method, 0, 0, ())
    return replace_routes(plan, problem, table)


def extract_split(route: splitcore.Route, arcs: Mapping[object, Arc]) -> Split:
    """Return the paths of `route` that have a weight. `arcs` is indexed by id."""
    paths = ((tuple(map(arcs.__getitem__, k.links)), k.weight) for k in route.paths if k.weight)
    return tuple(sorted(paths))


def extract_routes(
    job: SolveJob, plan: splitcore.Plan
) -> tuple[Mapping[Pair, Split], dict[Pair, float]]:
    """Return the splits and the rates of `plan`, by pair."""
    from splitcore.route_table import get_route_table

    arcs: dict[object, Arc] = {arc.id: arc for arc in job.capacity}
    routes = zip(job.demands, get_route_rates(plan), get_path_counts(plan), strict=True)
    rates = {pair: rate for pair, rate, path_count in routes if path_count}
    sending_pairs = [pair for pair, rate in rates.items() if rate > 0]
    if (table := get_route_table(plan)) is None:
        route_by_pair = dict(zip(job.demands, plan.routes, strict=True))
        return {pair: extract_split(route_by_pair[pair], arcs) for pair in sending_pairs}, rates
    table_arcs = [arcs[link_id] for link_id in table.link_ids]
    packed = PackedSplits(
        list(job.demands), table_arcs, table.path_offsets, table.hops, table.weights
    )
    return packed.select_pairs(sending_pairs).sort_paths(), rates


def _build_background(job: SolveJob) -> dict[tuple[LinkId | None, Node], float]:
    return {(arc.id, arc.src): load for arc, load in job.get_significant_background().items()}


def evaluate_splits(
    job: SolveJob, problem: splitcore.Problem, splits: Mapping[Pair, Split]
) -> splitcore.Plan:
    """Return `splits` as a plan, with its value under the job's demands and background load."""
    # Deferred, so that only the worker process loads scipy and HiGHS.
    from splitcore.fixed_traffic import evaluate_with_background

    return evaluate_with_background(
        problem, build_plan(job, problem, splits), _build_background(job)
    )


def run_solver(job: SolveJob, problem: splitcore.Problem) -> splitcore.Plan:
    """Solve `problem` around the job's pins and background load, from its current splits."""
    settings = job.settings
    history = [
        splitcore.Problem((), build_demands(matrix), nodes=problem.nodes)
        for matrix in demand_variance.select_hedge_matrices(job)
    ]
    return splitcore.solve_with_fixed_traffic(
        problem,
        routes=build_routes(job, job.pinned, job.pinned),
        background=_build_background(job),
        previous=build_plan(job, problem, job.current) if job.current else None,
        history=history,
        p=settings.p,
        objective=settings.effective_objective,
        method=settings.method,
        relaxation=settings.relaxation,
        paths=settings.paths,
        detours=settings.detours,
        time_limit=settings.time_limit,
        max_stretch=settings.max_stretch,
        detour_above=settings.detour_above,
        protect=settings.protect if settings.uses_search else None,
        max_buckets=settings.max_buckets,
        gap=demand_variance.compute_target_gap(job),
    )
