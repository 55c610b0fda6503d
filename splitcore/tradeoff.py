"""The trade-off between p and plan quality: the paper's a priori bounds, and sweeps over p."""

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from splitcore.errors import InputError, convert_memory_error
from splitcore.graphs import Demands, Topology, to_problem
from splitcore.jobs import NamedJob, ProgressCallback, run_jobs
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import PROOF_TOLERANCE
from splitcore.paper import guarantees, losses
from splitcore.paths.candidates import get_input_warnings
from splitcore.plan import Plan, compute_relative_gap, get_route_rates
from splitcore.problem import Problem
from splitcore.search.methods import compute_ideal_value
from splitcore.solver import MAX_P, MAX_PATHS, build_model, require_positive_int, solve


@dataclass(frozen=True)
class UserBounds:
    """The closed forms for one user with `k` paths, in units of the largest capacity."""

    k: int
    p: int
    max_loss: Fraction  # ρ_K
    max_relative_loss: Fraction  # ρ_K^R
    max_throughput: Fraction  # C_K
    max_convex_loss: Fraction  # ρ_K^C


@dataclass(frozen=True)
class Bounds:
    """Upper bounds on the rounding loss of the paper's method on a problem. Rates are in Mb/s.

    `kinds` pairs the closed forms for each K with the number of users that have K paths.
    """

    p: int
    users: int  # N
    links: int  # L, which counts each direction
    largest_capacity: float  # ‖c‖∞
    kinds: tuple[tuple[UserBounds, int], ...]
    delta_multipath: float
    delta_convex: float
    delta_convex_strict: float
    delta_logarithmic: float  # in the sum of ln(rate)
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Sweep:
    """A plan for each p, in ascending order. `ideal` is the fractional optimum on the same
    paths."""

    ideal: float
    plans: tuple[Plan, ...]

    def loss(self, plan: Plan) -> float:
        """How far a plan falls short of `ideal`, as a fraction."""
        users = sum(rate > 0 for rate in get_route_rates(plan))
        loss = compute_relative_gap(plan.objective, plan.value, self.ideal, users)
        return loss if loss > PROOF_TOLERANCE else 0.0

    def smallest_p(self, loss: float) -> int | None:
        """The smallest p whose plan loses at most this fraction, if there is one."""
        within = (plan.p for plan in self.plans if self.loss(plan) <= loss + PROOF_TOLERANCE)
        return next(within, None)


def user_bounds(k: int, p: int) -> UserBounds:
    """Return the paper's closed forms for K and p.

    >>> user_bounds(2, 4).max_loss
    Fraction(1, 3)
    """
    k, p = (
        require_positive_int("the number of paths", k, MAX_PATHS),
        require_positive_int("p", p, MAX_P),
    )
    return _compute_closed_forms(k, p)


def _compute_closed_forms(k: int, p: int) -> UserBounds:
    return UserBounds(
        k,
        p,
        losses.compute_max_loss(k, p),
        losses.compute_max_relative_loss(k, p),
        losses.compute_max_throughput(k, p),
        losses.compute_max_convex_loss(k, p),
    )


@convert_memory_error()
def bounds(
    problem: Topology,
    demands: Demands | None = None,
    *,
    p: int = 16,
    paths: int | None = None,
    detours: bool = True,
) -> Bounds:
    """Return Δ_M and Δ_C for a problem, by solving (7). The options are those of `solve`."""
    problem = to_problem(problem, demands)
    clock = Deadline()
    model, routed = build_model(problem, p, "throughput", paths, detours, clock=clock)
    choices, links = model.path_counts[model.demand > 0], len(model.capacity)
    scale, shape = float(model.capacity.max(initial=0)), (choices, links, model.p)
    kinds, users = np.unique(choices, return_counts=True)
    return Bounds(
        p=model.p,
        users=len(choices),
        links=links,
        largest_capacity=scale,
        kinds=tuple(
            (_compute_closed_forms(k, model.p), n)
            for k, n in zip(kinds.tolist(), users.tolist(), strict=True)
        ),
        delta_multipath=guarantees.compute_delta_multipath(*shape) * scale,
        delta_convex=guarantees.compute_delta_convex(*shape) * scale,
        delta_convex_strict=guarantees.compute_delta_convex_strict(*shape) * scale,
        delta_logarithmic=guarantees.compute_delta_logarithmic(*shape),
        warnings=(*get_input_warnings(problem, model, routed), *clock.warnings),
    )


@convert_memory_error()
def sweep(
    problem: Topology,
    slots: Iterable[int],
    demands: Demands | None = None,
    *,
    objective: str | None = None,
    paths: int | None = None,
    detours: bool = True,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Sweep:
    """Plan for each p in `slots`. The options are those of `solve`; a time limit is for each p.

    With an `executor`, its workers share the values of p. The plans are the same.
    """
    problem = to_problem(problem, demands)
    if isinstance(slots, str) or not isinstance(slots, Iterable):
        raise InputError(f"a sweep needs a list of values of p, not {slots!r}")
    values = sorted({require_positive_int("p", p, MAX_P) for p in slots})
    if not values:
        raise InputError("a sweep needs at least one value of p")
    options |= {"objective": objective, "paths": paths, "detours": detours}
    options["time_limit"] = time_limit
    jobs = [NamedJob(f"p = {p}", partial(solve, problem, p=p, **options)) for p in values]
    jobs.append(
        NamedJob(
            "splits in any ratio",
            partial(_compute_fractional_optimum, problem, values[-1], options),
        )
    )
    *plans, best = run_jobs(jobs, executor, progress)
    return Sweep(best, tuple(plans))


def _compute_fractional_optimum(
    problem: Problem, p: int, options: dict[str, Any], progress: ProgressCallback | None
) -> float:
    clock = Deadline(options["time_limit"], progress)
    scope = options["paths"], options["detours"], options.get("max_stretch")
    method = options.get("method", "best")
    return compute_ideal_value(
        build_model(problem, p, options["objective"], *scope, method)[0], clock
    )
