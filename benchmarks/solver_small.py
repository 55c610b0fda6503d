"""The everyday case: `balance` on small leaf-spines, against the edge-flow program.

Links are of 40 or 100, and exponential demands are scaled to a lowest peak of 80%. Times are
processor time, the median of three runs for each fabric and then over the fabrics. The other
figures are means. A re-plan follows a change of up to 20% in each demand, with a gap of 3%.
"""

import argparse
import inspect
import random
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import permutations, product
from statistics import mean, median

from solver_baseline import solve_edge_flow
from solver_data import scale_demands

from splitcore import Demand, Link, Problem, failures, link_loads, solve
from splitcore.text.table import format_table

SHAPES = (4, 3), (4, 4), (6, 3), (8, 4)
PEAK = 0.8
DRIFT = 0.2
# Earlier releases, which this script can also measure, have no `gap` parameter.
REPLAN_OPTIONS = {"gap": 0.03} if "gap" in inspect.signature(solve).parameters else {}


def make_fabric(seed: int, leaves: int, spines: int) -> Problem:
    """Links of 40 or 100, and exponential demands of mean 15."""
    rng = random.Random(seed)
    ends = product(range(leaves), range(leaves, leaves + spines))
    links = tuple(Link(leaf, spine, rng.choice([40, 100])) for leaf, spine in ends)
    pairs = permutations(range(leaves), 2)
    return Problem(links, tuple(Demand(a, b, rng.expovariate(1 / 15)) for a, b in pairs))


def measure_median_seconds(function: Callable[[], object], runs: int) -> float:
    times = []
    for _ in range(runs):
        started = time.process_time()
        function()
        times.append(time.process_time() - started)
    return median(times)


def measure_problem(problem: Problem, runs: int) -> dict[str, float]:
    problem = scale_demands(problem, PEAK / solve_edge_flow(problem))
    plan, rng = solve(problem), random.Random(0)
    rates = [d.rate * rng.uniform(1 - DRIFT, 1 + DRIFT) for d in problem.demands]
    demands = [replace(d, rate=rate) for d, rate in zip(problem.demands, rates, strict=True)]
    later = replace(problem, demands=demands)
    first = measure_median_seconds(lambda: solve(problem), runs)
    return {
        "plan": first,
        "ratio": first / measure_median_seconds(lambda: solve_edge_flow(problem), runs),
        "re-plan": measure_median_seconds(
            lambda: solve(later, previous=plan, **REPLAN_OPTIONS), runs
        ),
        "gap": plan.value / PEAK - 1,
        "delay": sum(k.utilisation / (1 - k.utilisation) for k in link_loads(problem, plan)),
        "cut": failures(problem, plan)[0].peak,
        "entries": plan.entries,
    }


def format_summary_row(name: str, results: list[dict[str, float]]) -> list[str]:
    medians = {key: median(result[key] for result in results) for key in results[0]}
    average = {key: mean(result[key] for result in results) for key in results[0]}
    return [
        name,
        f"{1e3 * medians['plan']:.0f} ms",
        f"{medians['ratio']:.1f}x",
        f"{1e3 * medians['re-plan']:.0f} ms",
        f"{average['gap']:.3%}",
        f"{average['delay']:.1f}",
        f"{average['cut']:.1%}",
        f"{average['entries']:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=12, help="fabrics of each shape")
    parser.add_argument("--runs", type=int, default=3)
    options, rows, all_results = parser.parse_args(), [], []
    for leaves, spines in SHAPES:
        problems = [make_fabric(seed, leaves, spines) for seed in range(options.seeds)]
        results = [measure_problem(problem, options.runs) for problem in problems]
        rows.append(format_summary_row(f"{leaves} by {spines}", results))
        all_results += results
    header = "fabric,plan,over edge-flow,re-plan,from optimum,delay,worst cut,entries"
    print(format_table(header.split(","), [*rows, format_summary_row("all", all_results)]))


if __name__ == "__main__":
    main()
