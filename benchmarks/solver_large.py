"""Large problems, and a day's replay on one process and on two.

Each plan is made in a new process, and timed from the problem in memory. `--against` also times
another checkout of the project, in turn with this one. The figures are medians.
"""

import argparse
import json
import logging
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from solver_baseline import solve_edge_flow

from splitcore import Problem, load_problem, solve
from splitcore.text.table import format_table

HERE = Path(__file__).resolve().parents[1]
# Each name's network and demands, the options for reading them, and those of `solve`.
FAT_TREE = "fat-tree:k=24,capacity=10G", "gravity"
COGENTCO = "{data}/repetita/Cogentco.graph", "{data}/repetita/Cogentco.0000.demands"
KDL = "{data}/teal/Kdl.json", "gravity"
CASES = {
    "Cogentco": (COGENTCO, {}, {}),
    "fat-tree": (FAT_TREE, {}, {}),
    "fat-tree-3s": (FAT_TREE, {}, {"time_limit": 3}),
    "Kdl": (KDL, {}, {}),
    "Kdl-seed-5": (KDL, {"seed": 5}, {}),
}


def load_case(name: str, data: Path) -> Problem:
    logging.disable(logging.WARNING)
    sources, reading, _ = CASES[name]
    return load_problem(*(source.format(data=data) for source in sources), **reading)


def measure_plan(name: str, data: Path) -> list[float]:
    """Seconds for the plan, seconds more for its routes, its gap, and the peak memory in MiB."""
    problem = load_case(name, data)
    started = time.perf_counter()
    plan = solve(problem, **CASES[name][2])
    planned = time.perf_counter()
    assert len(plan.routes) == len(problem.demands)
    read = time.perf_counter()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [planned - started, read - planned, plan.gap, memory]


def measure_in_subprocess(name: str, data: Path, checkout: Path) -> list[float]:
    command = [sys.executable, __file__, str(data), "--once", name]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout}))


def compare_plans(name: str, data: Path, checkouts: list[Path], runs: int) -> None:
    results = [[measure_in_subprocess(name, data, path) for path in checkouts] for _ in range(runs)]
    rows = []
    for checkout, samples in zip(checkouts, zip(*results, strict=True), strict=True):
        plan, routes, gap, memory = map(median, zip(*samples, strict=True))
        rows.append([checkout, f"{plan:.2f} s", f"{routes:.2f} s", f"{gap:.3%}", f"{memory:.0f}"])
    if name == "Cogentco":
        problem = load_case(name, data)
        rows.append(
            ["edge-flow program", f"{measure_median_seconds(runs, solve_edge_flow, problem):.2f} s"]
        )
    print(format_table([name, "plan", "routes", "gap", "MiB"], rows), end="\n\n", flush=True)


def measure_median_seconds(runs: int, function, *arguments) -> float:
    durations = []
    for _ in range(runs):
        started = time.perf_counter()
        function(*arguments)
        durations.append(time.perf_counter() - started)
    return median(durations)


def compare_jobs(data: Path, runs: int) -> None:
    """Time the whole command, and check that it prints the same each time."""
    directory, outputs = data / "abilene-measured", set()
    command = [sys.executable, "-m", "splitcore", "plan", directory / "links.csv", "--directed"]
    command += ["--demands", directory / "demands.csv", "--ahead", "--all"]

    def run_replay(jobs: int) -> None:
        outputs.add(subprocess.check_output([*command, "--jobs", str(jobs)], cwd=HERE))

    durations = [
        [measure_median_seconds(1, run_replay, jobs) for jobs in (1, 2)] for _ in range(runs)
    ]
    one, two = map(median, zip(*durations, strict=True))
    print(f"replay: {one:.1f} s with one job, {two:.1f} s with two: {one / two:.2f} times as fast")
    assert len(outputs) == 1, "the results differ"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with repetita/, teal/, abilene-measured/")
    parser.add_argument("--only", nargs="+", choices=[*CASES, "replay"], default=[*CASES, "replay"])
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--once", help=argparse.SUPPRESS)
    options = parser.parse_args()
    data = options.data.resolve()
    if options.once:
        print(json.dumps(measure_plan(options.once, data)))
        return
    checkouts = [HERE, options.against] if options.against else [HERE]
    for name in options.only:
        if name == "replay":
            compare_jobs(data, options.runs)
        else:
            compare_plans(name, data, checkouts, options.runs)


if __name__ == "__main__":
    main()
