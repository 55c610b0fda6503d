"""`failures`: single-failure analysis of a plan."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from splitcore.errors import InputError, convert_memory_error
from splitcore.graphs import Demands, Topology, to_problem_for_plan
from splitcore.jobs import NamedJob, ProgressCallback, run_jobs
from splitcore.loads import LinkLoad, link_loads
from splitcore.model.arrays import Ints
from splitcore.model.instance import RoutingModel
from splitcore.model.network import ArcNetwork
from splitcore.model.translation import read_routes
from splitcore.plan import FAILURES, Path, Plan, get_route_rates
from splitcore.problem import LinkId, Node, Problem
from splitcore.robust.post_failure import PostFailureLoadModel, TrafficState
from splitcore.robust.repair import FallbackRouter, SingleFailure, list_single_failures
from splitcore.solver import evaluate, solve

_TOLERANCE_FACTOR = 1 + 1e-6
# Each job rebuilds the plan's load model, so use few jobs of several failures each.
_MAX_JOBS, _MIN_FAILURES_PER_JOB = 16, 8


@dataclass(frozen=True)
class Failure:
    """The failure of one physical link, made of `links`, or of one `node`. Rates are in Mb/s.

    `peak`, `busiest` and `lost` apply immediately after it, once the controller has moved the
    weight of the failed paths. `lost` is the traffic above capacity. The pairs in `cut_off` have no
    path left, and are excluded from the other fields. The `unattended_` fields apply while the
    controller is down, and the `replanned_` ones after a new plan, if one was computed.
    """

    name: str
    links: tuple[LinkId, ...]
    node: Node | None
    peak: float
    busiest: LinkLoad | None
    lost: float
    cut_off: tuple[tuple[Node, Node], ...]
    cut_off_rate: float
    unattended_peak: float
    unattended_lost: float
    replanned_peak: float | None = None
    replanned_lost: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the failure as a JSON-serializable dict."""
        return vars(self) | {
            "links": list(self.links),
            "busiest": self.busiest and asdict(self.busiest),
            "cut_off": [list(pair) for pair in self.cut_off],
        }


@convert_memory_error()
def failures(
    problem: Topology,
    plan: Plan,
    demands: Demands | None = None,
    *,
    of: str = "links",
    replan: int = 0,
    backups: bool = True,
    progress: ProgressCallback | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> tuple[Failure, ...]:
    """Try every single failure, and return them with the worst first.

    The worst has the highest peak under `balance`, and else loses the most traffic.

    Args:
        problem: The network and its demands. A plan for other demands keeps its weights.
        plan: The routing in force when the failure comes.
        demands: As for `solve`. A graph without them has those of the plan.
        of: `links` or `nodes`. Opposite links of a directed network fail together.
        replan: Plan again after this many of the worst.
        backups: Whether the switches hold backups, as the controller's key of that name says.
        progress: Called with a short line of text for each failure.
        executor: Its workers share the failures and the new plans. The results are the same.
        options: Keywords of `solve` for those plans, which take the plan's p, objective and method.

    >>> from splitcore import Demand, Link, Problem
    >>> problem = Problem((Link("a", "b", 30), Link("a", "b", 10)), (Demand("a", "b", 20),))
    >>> [(each.links, each.peak, each.lost) for each in failures(problem, solve(problem))]
    [((0,), 2.0, 10.0), ((1,), 0.6666666666666666, 0.0)]
    """
    if of not in FAILURES:
        raise InputError(f"failures are of {' or '.join(FAILURES)}, not {of!r}")
    if type(replan) is not int or replan < 0:
        raise InputError(f"replan must be the number of failures to plan again, not {replan!r}")
    problem = to_problem_for_plan(problem, plan, demands)
    plan = get_effective_plan(problem, plan)
    results = _evaluate_all_failures(problem, plan, of, backups, executor, progress)
    if plan.objective == "balance":
        results.sort(key=lambda failure: (-float(f"{failure.peak:.9g}"), -failure.cut_off_rate))
    else:
        results.sort(key=lambda failure: (-float(f"{failure.lost:.9g}"), -failure.cut_off_rate))
    options = {"p": plan.p, "objective": plan.objective, "method": plan.method} | options
    jobs = [
        NamedJob(
            f"planning without {failure.name}",
            partial(_replan_after_failure, problem, plan, failure, **options),
        )
        for failure in results[:replan]
    ]
    return (*run_jobs(jobs, executor, progress), *results[replan:])


def get_effective_plan(problem: Problem, plan: Plan) -> Plan:
    """Return `plan` if it is still valid for `problem`, else the result of `evaluate`."""
    evaluated = evaluate(problem, plan)
    if _get_splits(evaluated) != _get_splits(plan):
        return evaluated
    if plan.objective == "balance":
        same = [route.rate for route in plan.routes] == [route.rate for route in evaluated.routes]
        return plan if same and math.isclose(plan.value, evaluated.value) else evaluated
    within_demands = all(
        demand.rate is None or route.rate <= demand.rate * _TOLERANCE_FACTOR
        for demand, route in zip(problem.demands, plan.routes, strict=True)
    )
    within_capacity = all(
        load.utilisation <= _TOLERANCE_FACTOR for load in link_loads(problem, plan)
    )
    return plan if within_demands and within_capacity else evaluated


def _get_splits(plan: Plan) -> list[tuple[Node, Node, set[Path]]]:
    return [(route.src, route.dst, set(route.paths)) for route in plan.routes]


def _evaluate_all_failures(
    problem: Problem,
    plan: Plan,
    of: str,
    backups: bool,
    executor: Executor | None,
    progress: ProgressCallback | None,
) -> list[Failure]:
    network = ArcNetwork.from_problem(problem)
    paths, weights = read_routes(problem, network, plan)
    routed, owner = np.unique(paths.owner, return_inverse=True)
    rates = np.array(get_route_rates(plan))[routed]
    model = RoutingModel(network, replace(paths, owner=owner), rates, "balance", plan.p)
    work = partial(
        _evaluate_outages, problem, model, routed, weights, plan.method == "ecmp", backups
    )
    all_outages = list_single_failures(problem, network, of)
    size = max(_MIN_FAILURES_PER_JOB, math.ceil(len(all_outages) / (_MAX_JOBS if executor else 1)))
    jobs = [
        NamedJob(
            f"failures from {all_outages[index].name} on",
            partial(work, all_outages[index : index + size]),
        )
        for index in range(0, len(all_outages), size)
    ]
    return [failure for results in run_jobs(jobs, executor, progress) for failure in results]


def _evaluate_outages(
    problem: Problem,
    model: RoutingModel,
    routed: Ints,
    weights: Ints,
    equal_split: bool,
    backups: bool,
    batch: Sequence[SingleFailure],
    progress: ProgressCallback | None,
) -> list[Failure]:
    """User i of `model` is demand `routed[i]`. With `equal_split`, a repair splits as ECMP does."""
    network, demands = model.network, [problem.demands[index] for index in routed.tolist()]
    fallback = FallbackRouter(problem, network, routed, None if equal_split else model.p)
    load_model = PostFailureLoadModel(model, weights, fallback, equal_split)
    results = []
    for number, outage in enumerate(batch, 1):
        if progress:
            progress(f"failure {number:,} of {len(batch):,}")
        after, cut_off = load_model.simulate_repair(outage)
        unattended = load_model.simulate_fast_reroute(outage, cut_off, backups)
        arc, busiest = int(after.utilization.argmax()), None
        if after.peak:
            ends = network.nodes[network.tail[arc]], network.nodes[network.head[arc]]
            capacity = float(network.capacity[arc])
            busiest = LinkLoad(network.links[arc], *ends, capacity, after.peak * capacity)
        extra_dropped = unattended.dropped - after.dropped
        extra_dropped *= extra_dropped > 1e-9 * unattended.dropped
        results.append(
            Failure(
                *(outage.name, outage.links, outage.node, after.peak, busiest, after.overflow),
                cut_off=tuple((demands[user].src, demands[user].dst) for user in cut_off),
                cut_off_rate=after.dropped,
                unattended_peak=unattended.peak,
                unattended_lost=abs(extra_dropped) + unattended.overflow,
            )
        )
    return results


def _replan_after_failure(
    problem: Problem, plan: Plan, failure: Failure, **options: Any
) -> Failure:
    # A link of capacity 0 carries nothing, and leaves every id and listed path valid.
    links = tuple(
        replace(link, capacity=0.0)
        if link.id in failure.links or failure.node in (link.src, link.dst)
        else link
        for link in problem.links
    )
    damaged = replace(problem, links=links)
    new_plan = solve(damaged, previous=plan, **options)
    if new_plan.objective == "balance":
        lost = _compute_overflow(damaged, new_plan) if new_plan.value > 1 + 1e-9 else 0.0
        return replace(failure, replanned_peak=new_plan.value, replanned_lost=lost)
    peak = max(load.utilisation for load in link_loads(damaged, new_plan))
    before = sum(route.rate for route in plan.routes) - failure.cut_off_rate
    lost = before - sum(route.rate for route in new_plan.routes)
    return replace(
        failure, replanned_peak=peak, replanned_lost=lost if lost > 1e-6 * before else 0.0
    )


def _compute_overflow(problem: Problem, plan: Plan) -> float:
    network = ArcNetwork.from_problem(problem)
    paths, weights = read_routes(problem, network, plan)
    rates = np.array([route.rate for route in plan.routes])
    flow = rates[paths.owner] * weights / np.bincount(paths.owner, weights)[paths.owner]
    utilisation = flow @ paths.build_incidence_matrix(len(network.tail)) / network.capacity
    return TrafficState(((paths, flow),), utilisation, 0.0).overflow
