"""`best` beside `paper` and `wcmp`, for every objective, on fabrics of thousands of pairs."""

import argparse
import random
import time
from dataclasses import replace

from solver_data import scale_demands

from splitcore import Problem, load_problem, solve
from splitcore.plan import OBJECTIVES
from splitcore.text.table import format_table

FABRICS = "leaf-spine:leaves=64,spines=16", "fat-tree:k=12"
SPEEDS = 10_000, 25_000, 40_000, 100_000


def make_asymmetric_problem(fabric: str) -> Problem:
    """Links of random speeds, and random demands that load WCMP's fullest link four times over."""
    problem, rng = load_problem(fabric, "uniform"), random.Random(0)
    links = [replace(link, capacity=rng.choice(SPEEDS)) for link in problem.links]
    demands = [replace(demand, rate=rng.expovariate(1)) for demand in problem.demands]
    problem = Problem(links, demands)
    return scale_demands(problem, 4 / solve(problem, method="wcmp").value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-p", type=int, default=16)
    p, rows = parser.parse_args().p, []
    for fabric in FABRICS:
        problem = make_asymmetric_problem(fabric)
        for objective in OBJECTIVES:
            row, bound = [fabric.partition(":")[0], f"{len(problem.demands):,}", objective], None
            for method in "best", "paper", "wcmp":
                started = time.perf_counter()
                plan = solve(problem, p=p, objective=objective, method=method)
                seconds = time.perf_counter() - started
                bound = plan.bound if bound is None else bound
                row += [f"{replace(plan, bound=bound).gap:.3%}", f"{seconds:.1f} s"]
            rows.append(row)
    header = "fabric pairs objective best time paper time wcmp time"
    print(format_table(header.split(), rows))


if __name__ == "__main__":
    main()
