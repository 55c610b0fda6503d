"""What hedging and protection gain, and what they cost.

ahead: replay measured traffic, hedged and from the last matrix alone.
fabrics: the worst single cut on 20 small leaf-spine fabrics.
scale: the time of failures, protection and a hedge on 64 leaves and 16 spines.
"""

import argparse
import logging
import random
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import mean, median
from typing import Any

import numpy as np
from solver_small import make_fabric

from splitcore import Problem, failures, load_series, solve
from splitcore.replay import compute_hindsight_optimum, plan_ahead
from splitcore.text.table import format_table


def time_call(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def load_traces(data: Path) -> Iterator[tuple[str, list[Problem], int]]:
    """Each series, and the first step that is scored."""
    pods, abilene = data / "meta-pods", data / "abilene-measured"
    series = load_series(pods / "network.json", pods / "traffic.hist", tunnels=pods / "tunnels.txt")
    yield "Meta pods 101-400", [*series.steps.values()][:400], 100
    series = load_series(abilene / "links.csv", abilene / "demands.csv")
    yield "Abilene 2-288", [*series.steps.values()], 1


def benchmark_ahead(options: argparse.Namespace) -> str:
    if options.data is None:
        raise SystemExit("ahead needs the folder that holds meta-pods and abilene-measured")
    rows = []
    for name, series, first in load_traces(options.data):
        optima = [compute_hindsight_optimum(problem, {}) for problem in series[first:]]
        for hedged in False, True:
            replay = plan_ahead(series, first, hedged)
            steps, seconds = zip(*(time_call(next, replay) for _ in optima), strict=True)
            ratios = [step.evaluated.value / best for step, best in zip(steps, optima, strict=True)]
            metrics = mean(ratios), np.percentile(ratios, 95), max(ratios)
            rows.append(
                [
                    *(name, "hedged" if hedged else "last matrix", *(f"{x:.3f}" for x in metrics)),
                    f"{mean(step.planned.entries for step in steps):.0f}",
                    f"{1e3 * median(seconds):.0f} ms",
                ]
            )
    return format_table(("trace", "plan", "mean", "95th", "worst", "entries", "median time"), rows)


def benchmark_fabrics(_: argparse.Namespace) -> str:
    problems, rows = [make_fabric(seed, 8, 4) for seed in range(20)], []
    plans = {"wcmp": [solve(problem, method="wcmp") for problem in problems]}
    plans["best"] = [solve(problem) for problem in problems]
    plans["protected"] = [solve(problem, protect="links") for problem in problems]
    worst = {
        name: np.array(
            [failures(*both)[0].peak for both in zip(problems, method_plans, strict=True)]
        )
        for name, method_plans in plans.items()
    }
    for name, method_plans in plans.items():
        ratios = worst[name] / worst["wcmp"]
        metrics = (
            mean(plan.value for plan in method_plans),
            worst[name].mean(),
            ratios.mean(),
            ratios.max(),
        )
        rows.append(
            [name, *(f"{x:.3f}" for x in metrics), f"{mean(k.entries for k in method_plans):.0f}"]
        )
    header = "plan", "peak", "worst failure", "over wcmp: mean", "most", "entries"
    return format_table(header, rows)


def benchmark_scale(options: argparse.Namespace) -> str:
    problem, rng, rows = make_fabric(0, 64, 16), random.Random(0), []
    history = [
        replace(
            problem,
            demands=tuple(
                replace(d, rate=(d.rate or 0) * rng.lognormvariate(0, 0.5)) for d in problem.demands
            ),
        )
        for _ in range(32)
    ]
    kinds: dict[str, dict[str, Any]] = {
        "wcmp": {"method": "wcmp"},
        "best": {},
        "hedged": {"history": history},
        "protected": {"protect": "links"},
    }
    for name, kind in kinds.items():
        plans, seconds = zip(
            *(time_call(solve, problem, **kind) for _ in range(options.runs)), strict=True
        )
        results, failures_seconds = time_call(failures, problem, plans[0])
        metrics = f"{plans[0].value:.3f}", f"{results[0].peak:.3f}", f"{plans[0].entries:,}"
        rows.append([name, *metrics, f"{median(seconds):.1f} s", f"{failures_seconds:.1f} s"])
    return format_table(("plan", "peak", "worst failure", "entries", "solve", "failures"), rows)


def main() -> None:
    parts = {
        part.__name__.removeprefix("benchmark_"): part
        for part in (benchmark_ahead, benchmark_fabrics, benchmark_scale)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", nargs="?", type=Path, help="holds meta-pods and abilene-measured")
    parser.add_argument("--runs", type=int, default=3, help="solves to time in scale (default 3)")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print(parts[options.part](options))


if __name__ == "__main__":
    main()
