"""The solver's own interior point and gradient methods, against Clarabel and HiGHS.

Each solves the multipath relaxation on the default fixed paths of an overloaded network. The gap is
between its flow and the bound from its prices. Times are medians of three runs.
"""

import time
from collections.abc import Callable
from statistics import median

import cvxpy  # noqa: F401 (loaded here, so that Clarabel is not charged for it)
import numpy as np
from solver_data import build_parser, scale_demands, select_cases
from solver_objectives import make_asymmetric_problem

from splitcore import SolverError, solve
from splitcore.model.deadlines import Deadline, TimeLimitError
from splitcore.model.instance import RoutingModel, compute_utility
from splitcore.optimizers import gradient, linear, logarithmic
from splitcore.optimizers.packing import PackingProgram
from splitcore.solver import build_model
from splitcore.text.table import format_table

TIMEOUT_SECONDS = 8
PROGRAMS = {
    ("fair", "interior point"): lambda k, clock: logarithmic.solve_interior_point(k, clock)[:2],
    ("fair", "gradient"): lambda k, clock: gradient.solve_primal_dual(k, "fair", 5e-5, 3e8, clock),
    ("fair", "Clarabel"): logarithmic.solve_conic,
    ("throughput", "gradient"): lambda k, c: gradient.solve_primal_dual(
        k, "throughput", 5e-5, 3e8, c
    ),
    ("throughput", "HiGHS"): linear.maximize_total_rate,
}


def measure_program(
    model: RoutingModel, program: Callable[..., tuple[np.ndarray, np.ndarray]]
) -> str:
    packing, seconds = PackingProgram(model.usage, model.path_offsets, model.demand), []
    for _ in range(3):
        started = time.perf_counter()
        try:
            flow, prices = program(packing, Deadline(TIMEOUT_SECONDS))
        except TimeLimitError:
            return f"> {TIMEOUT_SECONDS} s"
        except SolverError:
            return "failed"
        seconds.append(time.perf_counter() - started)
    value = compute_utility(model.objective, packing.sum_per_user(flow))
    gap = model.compute_gap(value, packing.compute_bound(model.objective, prices))
    return f"{median(seconds):.2f} s, {gap:.0e}"


def main() -> None:
    problems = {
        case.name: case.load_problem() for case in select_cases(build_parser(__doc__).parse_args())
    }
    problems = {name: scale_demands(k, 2.7 / solve(k).bound) for name, k in problems.items()}
    problems["leaf-spine"] = make_asymmetric_problem("leaf-spine:leaves=48,spines=16")
    rows = [
        [name]
        + [
            measure_program(build_model(k, 16, goal, None)[0], run)
            for (goal, _), run in PROGRAMS.items()
        ]
        for name, k in problems.items()
    ]
    print(format_table(["network", *map(": ".join, PROGRAMS)], rows))


if __name__ == "__main__":
    main()
