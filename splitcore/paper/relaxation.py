"""The multipath relaxation (1) and the convex relaxation (13), solved to a vertex (Lemma 1)."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from splitcore.errors import SolverError
from splitcore.model.arrays import Floats
from splitcore.model.deadlines import Deadline, IterationLimitError, TimeLimitError
from splitcore.model.instance import RoutingModel, RoutingSolution, compute_utility
from splitcore.optimizers.gradient import solve_primal_dual
from splitcore.optimizers.highs import LinearProgram
from splitcore.optimizers.linear import maximize_total_rate
from splitcore.optimizers.logarithmic import maximize_log_utility
from splitcore.optimizers.packing import PackingProgram
from splitcore.paper.congestion import RelaxedSolution, compute_peak_bound, minimize_congestion
from splitcore.paper.losses import compute_max_throughput
from splitcore.paper.rounding import round_optimally

_MAX_INTERIOR_POINT_ARCS = 700
_LARGE_MODEL_HOPS = 400_000
# Up to this many paths, solving the full program takes a fifth of the time of column generation.
_MAX_DIRECT_LP_PATHS = 600


def compute_rate_limits(model: RoutingModel, relaxation: str) -> Floats:
    """Return each user's maximum rate in `relaxation`: C_K‖c‖∞ for the convex one, else inf."""
    if relaxation == "multipath":
        return np.full(model.user_count, np.inf)
    table = [float(compute_max_throughput(k, model.p)) for k in range(model.path_counts.max() + 1)]
    return np.array(table)[model.path_counts] * model.capacity.max()


def get_pivot_budget(model: RoutingModel) -> float:
    """Return the simplex iterations that a search may spend on one relaxation.

    An iteration's cost grows with the number of arcs. On large fabrics where every arc is a
    bottleneck, the simplex method can take a minute, while local search takes a second.
    """
    columns = 0 if model.objective == "balance" else model.user_count
    return max(2_000, 6e6 / (len(model.capacity) + columns / 20))


def is_large(model: RoutingModel) -> bool:
    """Whether a search should leave out its slower stages."""
    return has_many_arcs(model) or len(model.paths.arcs) > _LARGE_MODEL_HOPS


def has_many_arcs(model: RoutingModel) -> bool:
    """Whether the interior point method, whose steps cost L³, is too slow for a search."""
    return len(model.capacity) > _MAX_INTERIOR_POINT_ARCS


def approximate_relaxation(
    model: RoutingModel, rate_limit: Floats, deadline: Deadline, work: float = 3e8
) -> RelaxedSolution:
    """Solve a utility's relaxation to about 0.005%. The bound holds, but the flow is no vertex."""
    packing = PackingProgram(model.usage, model.path_offsets, np.minimum(model.demand, rate_limit))
    work = max(work, 600 * len(model.paths.arcs))
    flow, prices = solve_primal_dual(packing, model.objective, 5e-5, work, deadline)
    return RelaxedSolution(model, flow, packing.compute_bound(model.objective, prices), prices)


def solve_relaxation(
    model: RoutingModel, rate_limit: Floats, deadline: Deadline, max_pivots: float = math.inf
) -> RelaxedSolution:
    """Solve the relaxation in which user i may split freely but send at most `rate_limit[i]`.

    A finite `max_pivots` may leave the flow suboptimal. The bound holds regardless.
    """
    if model.objective == "balance":
        # At a peak of U, a user's rate limit is U times as high.
        relaxed = _minimize_peak_directly(model, deadline) or minimize_congestion(
            model, deadline, max_pivots
        )
        return replace(relaxed, bound=max(relaxed.bound, float((model.demand / rate_limit).max())))
    packing = PackingProgram(model.usage, model.path_offsets, np.minimum(model.demand, rate_limit))
    if model.objective == "throughput":
        flow, prices = maximize_total_rate(packing, deadline, max_pivots)
    else:
        flow, prices = maximize_log_utility(packing, deadline)
        flow = packing.scale_to_feasible(_find_vertex(model, flow, deadline, max_pivots))
    return RelaxedSolution(model, flow, packing.compute_bound(model.objective, prices), prices)


def solve_relaxation_within_budget(
    model: RoutingModel, rate_limit: Floats, deadline: Deadline
) -> tuple[RelaxedSolution, bool]:
    """Solve to a vertex within the pivot budget, else approximately. The flag is True for a
    vertex."""
    if model.objective != "fair" or not has_many_arcs(model):
        with suppress(IterationLimitError):
            relaxed = solve_relaxation(model, rate_limit, deadline, get_pivot_budget(model))
            if model.objective == "balance":
                return relaxed, True
            rates = model.reduce_per_user(np.add, relaxed.flow)
            if model.compute_gap(compute_utility(model.objective, rates), relaxed.bound) < 1e-5:
                return relaxed, True
    return approximate_relaxation(model, rate_limit, deadline), False


def round_flow(model: RoutingModel, flow: Floats) -> RoutingSolution:
    """The paper's last step. For `balance`, each user then sends its whole demand again."""
    weights, rates = round_optimally(flow, model.path_offsets, model.p)
    return model.build_solution(weights, model.demand if model.objective == "balance" else rates)


def _minimize_peak_directly(model: RoutingModel, deadline: Deadline) -> RelaxedSolution | None:
    """Return the shortest minimum-peak flow, or None if the model is large or the result
    inexact."""
    paths, arcs = len(model.owner), len(model.capacity)
    if model.max_cost is not None or max(paths, arcs) > _MAX_DIRECT_LP_PATHS:
        return None
    rate = model.demand[model.owner]
    unit = model.compute_utilization(model.compute_shares(model.bottleneck) * rate).max()
    # Columns: each path's share, then the peak. Rows: the arcs, then the users.
    matrix = np.zeros((arcs + model.user_count, paths + 1))
    matrix[:arcs, :paths] = model.usage.toarray().T * rate / unit
    matrix[:arcs, paths] = -1
    matrix[arcs + model.owner, np.arange(paths)] = 1
    high = np.append(np.zeros(arcs), np.ones(model.user_count))
    low = np.where(high, 1, -np.inf)
    try:
        program = LinearProgram(np.append(np.zeros(paths), 1), sparse.csc_array(matrix), low, high)
        x, duals = program.solve_simplex(deadline, presolve="off")
        program.set_bounds(np.array([paths]), x[paths], x[paths])
        length = rate * model.length
        program.set_costs(np.arange(paths), length / length.mean())
        shares = program.solve_simplex(deadline, presolve="off")[0][:paths]
    except SolverError, TimeLimitError:
        return None  # column generation handles both errors
    prices = np.maximum(duals[:arcs], 0)
    flow = model.compute_shares(np.where(shares > 1e-11, shares, 0)) * rate
    bound = compute_peak_bound(model, prices)
    exact = model.compute_utilization(flow).max() <= bound * (1 + 1e-9)
    return RelaxedSolution(model, flow, bound, prices) if exact else None


def _find_vertex(
    model: RoutingModel, flow: Floats, deadline: Deadline, max_pivots: float
) -> Floats:
    """Lemma 1 for a concave utility: with every user's rate fixed, what remains is linear."""
    # An interior point uses every path that some optimum uses, and next to nothing of the rest.
    used = model.compute_shares(flow) > 1e-7
    fixed = replace(model, demand=model.reduce_per_user(np.add, flow), max_cost=None).select_paths(
        used
    )
    vertex = np.zeros(len(flow))
    vertex[used] = minimize_congestion(fixed, deadline, max_pivots, good_enough=1.0).flow
    return vertex
