"""Δ: the most that the paper's method can lose in rounding, known before any solving."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from splitcore.errors import SolverError
from splitcore.model.arrays import Ints
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.optimizers.highs import LinearProgram
from splitcore.paper.losses import (
    compute_max_convex_loss,
    compute_max_loss,
    compute_max_relative_loss,
    compute_max_throughput,
)


def compute_delta_multipath(path_counts: Ints, link_count: int, p: int) -> float:
    """Δ_M for linear utility, in units of the largest capacity. `path_counts` is K."""
    return compute_worst_total_loss(
        path_counts, link_count, lambda used, _: float(compute_max_loss(used, p)), 0
    )


def compute_delta_convex(path_counts: Ints, link_count: int, p: int) -> float:
    """Δ_C for linear utility, in units of the largest capacity."""
    return compute_worst_total_loss(
        path_counts, link_count, lambda used, _: float(compute_max_convex_loss(used, p)), 0
    )


def compute_delta_logarithmic(path_counts: Ints, link_count: int, p: int) -> float:
    """Δ_M for logarithmic utility. It is Δ_C too, and does not depend on the capacities."""
    return compute_worst_total_loss(
        path_counts,
        link_count,
        lambda used, _: -math.log(1 - compute_max_relative_loss(used, p)),
        1,
    )


def compute_delta_convex_strict(path_counts: Ints, link_count: int, p: int) -> float:
    """Δ_C, allowing that a user which uses only some of its K paths may still send C_K.

    The paper charges such a user ρ^C of the paths that it uses, which assumes their smaller C.
    """

    def compute_user_loss(used: int, available: int) -> float:
        max_rate = compute_max_throughput(available, p)
        return float(min(compute_max_loss(used, p), compute_max_relative_loss(used, p) * max_rate))

    return compute_worst_total_loss(path_counts, link_count, compute_user_loss, 0)


def compute_guarantee(model: RoutingModel, relaxation: str, bound: float) -> float:
    """The furthest that the paper's plan can be from the relaxation's optimum `bound`."""
    path_counts, link_count, p = model.path_counts, len(model.capacity), model.p
    if model.objective == "fair":
        return compute_delta_logarithmic(path_counts, link_count, p)
    if model.objective == "throughput":
        delta = compute_delta_convex_strict if relaxation == "convex" else compute_delta_multipath
        return delta(path_counts, link_count, p) * float(model.capacity.max())
    # By Theorem 2, carrying the whole demand raises no path's rate by more than (K - 1)/p.
    return bound * (min(int(path_counts.max()), link_count + 1) - 1) / p


def compute_worst_total_loss(
    path_counts: Ints, link_count: int, loss: Callable[[int, int], float], min_paths: int
) -> float:
    """Solve (7) exactly: share N + L paths among the users so that their total loss is largest.

    `loss(used, available)` is a user's loss on `used` of its paths, and never falls as `used`
    grows. Users with the same K are alike, so the program counts how many use each number.
    """
    distinct_counts, users = np.unique(path_counts, return_counts=True)
    if path_counts.sum() <= len(path_counts) + link_count:
        return float(
            sum(
                n * loss(k, k)
                for k, n in zip(distinct_counts.tolist(), users.tolist(), strict=True)
            )
        )
    cases = [
        (index, used)
        for index, k in enumerate(distinct_counts.tolist())
        for used in range(min_paths, k + 1)
    ]
    class_index, used = np.array(cases).T
    losses = np.array([loss(used, int(distinct_counts[index])) for index, used in cases])
    matrix = sparse.vstack(
        [
            sparse.csr_array(
                (np.ones(len(class_index)), (class_index, np.arange(len(class_index))))
            ),
            used[None],
        ]
    )
    program = LinearProgram(
        -losses / losses.max(),
        matrix,
        np.append(users, 0.0),
        np.append(users, len(path_counts) + link_count),
    )
    counts, _ = program.solve_integer(
        np.ones(len(class_index), dtype=bool), None, Deadline(), math.inf, 0.0
    )
    if counts is None:
        raise SolverError("HiGHS could not solve the program for the guarantee")
    return float(counts @ losses)
