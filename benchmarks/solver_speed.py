"""A whole plan for `balance`, and a re-plan after a drift, against the edge-flow program alone.

Each run is a new process, timed from the problem in memory. The figures are medians.
"""

import random
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from statistics import median

from solver_baseline import solve_edge_flow
from solver_data import BenchmarkCase, build_parser, select_cases

from splitcore import solve
from splitcore.text.table import format_table

DRIFT = 0.05
# The edge-flow program is not tried on more pairs than this, nor is a re-plan.
MAX_PAIRS = 100_000


def measure_solver(case: BenchmarkCase) -> list[float]:
    problem = case.load_problem()
    started = time.perf_counter()
    plan = solve(problem)
    first = time.perf_counter() - started
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    metrics = [len(problem.demands), first, plan.gap, memory]
    if len(problem.demands) > MAX_PAIRS:
        return metrics

    rng = random.Random(0)
    demands = [replace(d, rate=d.rate * rng.uniform(1 - DRIFT, 1 + DRIFT)) for d in problem.demands]
    problem = replace(problem, demands=demands)
    started = time.perf_counter()
    replan = solve(problem, previous=plan)
    second = time.perf_counter() - started
    changed = sum(a.paths != b.paths for a, b in zip(plan.routes, replan.routes, strict=True))
    return [*metrics, second, changed / len(demands), replan.gap]


def measure_baseline(case: BenchmarkCase) -> list[float]:
    problem = case.load_problem()
    started = time.perf_counter()
    solve_edge_flow(problem)
    return [time.perf_counter() - started]


def measure_medians(
    function: Callable[[BenchmarkCase], list[float]], case: BenchmarkCase, runs: int
) -> list[float]:
    results = []
    for _ in range(runs):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            results.append(process.submit(function, case).result())
    return [median(column) for column in zip(*results, strict=True)]


def main() -> None:
    parser = build_parser(__doc__)
    parser.add_argument("--runs", type=int, default=3)
    options, rows = parser.parse_args(), []
    for case in select_cases(options):
        pairs, first, gap, memory, *replan = measure_medians(measure_solver, case, options.runs)
        row = [case.name, f"{pairs:,.0f}", f"{first:.2f} s", f"{gap:.3%}", f"{memory:.0f} MiB"]
        if replan:
            (plain,), (second, changed, gap) = (
                measure_medians(measure_baseline, case, options.runs),
                replan,
            )
            row += [f"{plain:.2f} s", f"{plain / first:.1f}x", f"{second:.2f} s"]
            row += [f"{first / second:.1f}x", f"{changed:.1%}", f"{gap:.3%}"]
        rows.append(row + ["-"] * 6 * (not replan))
    header = "network pairs plan gap memory edge-flow ratio re-plan ratio changed gap"
    print(format_table(header.split(), rows))


if __name__ == "__main__":
    main()
