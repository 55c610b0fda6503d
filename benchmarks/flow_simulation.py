"""Flow completion times on leaf-spines, in the fluid model of flow_model.py.

  loop    the controller's own planning code, fed by counters alone, against WCMP
  known   one plan for the true demands, against WCMP or another checkout's plan

Every way of routing meets the same flows in the same hash slots. Install numba first.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import permutations, product
from pathlib import Path
from statistics import fmean, geometric_mean

import numpy as np
import yaml
from flow_model import FluidModel

import splitcore
from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.local_routes import ShortestPathRouter
from controller_app.model.event_log import EventLog
from controller_app.model.jobs import SolveJob
from controller_app.model.messages import SolveFinished
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc, NetworkTopology, Pair, PortRoles, Split
from controller_app.planning.replanner import PlanningCoordinator
from controller_app.planning.solving import solve_job
from controller_app.planning.translation import build_job_problem, build_plan, extract_routes
from controller_app.telemetry.flooding import FloodEstimator
from mininet_scenarios.flows.arrivals import sample_flows
from mininet_scenarios.flows.sizes import DISTRIBUTIONS
from splitcore.text.table import format_table

POLL_INTERVAL = 1.0  # seconds between readings of the counters, as in the controller
RETRANSMITTED_MB = 8 * 1460 * 8e-6  # Mb: a flow that changes its path is charged eight packets
FIRST_SPINE = 1001


class FabricTrial:
    """A seeded fabric with its demands and its flows."""

    def __init__(self, options: argparse.Namespace, seed: int) -> None:
        rng = random.Random(seed)
        leaves = range(1, options.leaves + 1)
        spines = range(FIRST_SPINE, FIRST_SPINE + options.spines)
        capacity = {}
        for leaf, spine in product(leaves, spines):
            arc = Arc(leaf, spine, spine, leaf)
            capacity[arc] = capacity[arc.reverse] = rng.choice(options.capacity)
        even = len(set(options.capacity)) == 1
        pattern = {pair: 1.0 if even else rng.expovariate(1) for pair in permutations(leaves, 2)}
        job = SolveJob(capacity, pattern, {}, ControllerSettings())
        lowest_peak = splitcore.solve(build_job_problem(job), p=1024, method="paper").bound
        demands = {pair: rate * options.load / lowest_peak for pair, rate in pattern.items()}
        self.job = replace(job, demands=demands)
        self.topology = NetworkTopology(dict.fromkeys([*leaves, *spines], PortRoles()), capacity)
        sizes = DISTRIBUTIONS[options.sizes]
        self._flows = sample_flows(demands, sizes, options.scale, options.seconds, seed)
        self._seed = seed

    def compute_splits(self, planned: Mapping[Pair, Split]) -> dict[Pair, Split]:
        """Return what the controller would install. With nothing planned, that is WCMP."""
        intent = RoutingIntent(ControllerSettings(), self.topology, planned)
        return {
            (source, target): intent.select_split(
                ShortestPathRouter(source, self.topology, intent.graph), target
            )
            for source, target in self.job.demands
        }

    def start_model(self, planned: Mapping[Pair, Split]) -> FluidModel:
        """Return the model at time 0."""
        fluid = FluidModel(self.topology.capacity, self._flows, self._seed)
        fluid.install_splits(self.compute_splits(planned))
        return fluid


@dataclass
class FakeSwitchState:
    """What the planning code sees of the switches: their counters and their splits."""

    installed: dict[Pair, Split]
    measured_rates: dict[Pair, float]
    ingress: dict = field(default_factory=dict)  # none has a limit on its buckets
    flooding: FloodEstimator = field(default_factory=FloodEstimator)  # the model has no floods

    def get_demands(self, estimate: str = "") -> dict[Pair, float]:
        return self.measured_rates

    def get_splits(self) -> dict[Pair, Split]:
        return self.installed

    def get_split(self, pair: Pair) -> Split | None:
        return self.installed.get(pair)


def run_closed_loop(trial: FabricTrial, options: argparse.Namespace) -> dict[str, float]:
    """Run the controller's replanner, starting from WCMP. A solve takes no simulated time."""
    fluid, switches = trial.start_model({}), FakeSwitchState(trial.compute_splits({}), {})
    intent = RoutingIntent(ControllerSettings(**options.settings), trial.topology)
    replanner = PlanningCoordinator(switches, defaultdict(float))
    replanner.reset_plan(switches, EventLog())
    changes, solving = 0, 0.0
    while fluid.now < options.seconds:
        replanner.record_poll(0, fluid.now)
        replanner.sample_demands(POLL_INTERVAL, fluid.now)
        if isinstance(job := replanner.check_plan(intent, None, fluid.now), SolveJob):
            start_time = time.process_time()
            outcome = solve_job(job)
            solving += time.process_time() - start_time
            plan = replanner.handle_result(SolveFinished(replace(outcome, seconds=0)), fluid.now)
            if outcome.changes:
                changes += 1
                switches.installed = trial.compute_splits(plan.splits)
                fluid.install_splits(switches.installed, RETRANSMITTED_MB)
        switches.measured_rates = fluid.run_for(POLL_INTERVAL)
    metrics = compute_time_ratios(
        fluid.run_to_completion(), trial.start_model({}).run_to_completion()
    )
    return metrics | {"changes": changes, "solver's share of a core": solving / options.seconds}


def compare_fixed_plans(trial: FabricTrial, options: argparse.Namespace) -> dict[str, float]:
    """Compare two fixed plans. The worst cuts of both are found by this checkout."""
    problem = build_job_problem(trial.job)
    current_plan = splitcore.solve(problem)
    if options.baseline:
        baseline_plan = solve_with_checkout(options.baseline, problem)
    else:
        default_plan = build_plan(trial.job, problem, trial.compute_splits({}))
        baseline_plan = splitcore.evaluate(problem, default_plan)
    times = [
        trial.start_model(extract_routes(trial.job, plan)[0]).run_to_completion()
        for plan in (current_plan, baseline_plan)
    ]
    cuts = [splitcore.failures(problem, plan)[0].peak for plan in (current_plan, baseline_plan)]
    return compute_time_ratios(*times) | {
        "peak, ratio": current_plan.value / baseline_plan.value,
        "worst cut, ratio": cuts[0] / cuts[1],
    }


def solve_with_checkout(checkout: Path, problem: splitcore.Problem) -> splitcore.Plan:
    """Return the default plan of the splitcore in the directory `checkout`."""
    with tempfile.TemporaryDirectory() as directory:
        problem_file, plan_file = Path(directory, "problem.json"), Path(directory, "plan.json")
        problem_file.write_text(json.dumps(problem.to_dict()))
        with plan_file.open("w") as output:
            command = [sys.executable, "-m", "splitcore", "plan", str(problem_file), "--json"]
            subprocess.run(command, cwd=checkout, stdout=output, check=True)
        return splitcore.load_plan(plan_file)


def compute_time_ratios(times: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
    """Return the flows' times as ratios to the baseline's."""
    return {
        "mean, ratio": times.mean() / baseline.mean(),
        "99th, ratio": np.quantile(times, 0.99) / np.quantile(baseline, 0.99),
    }


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("part", choices=["loop", "known"])
    add("--leaves", type=int, default=8)
    add("--spines", type=int, default=4)
    text = "Mb/s for each link to draw from; with one, the demands are even too"
    add("--capacity", type=float, nargs="+", default=[40, 100], help=text)
    add("--load", type=float, default=0.8, help="the peak of the best split")
    add("--sizes", choices=DISTRIBUTIONS, default="web-search")
    add("--scale", type=float, default=1, help="multiplies the sizes")
    add("--seconds", type=float, default=100, help="for how long flows arrive")
    add("--fabrics", type=int, default=8)
    add("--seed", type=int, default=100, help="of the first fabric")
    add("--settings", type=yaml.safe_load, default={}, help="for loop, such as 'detours: false'")
    add("--baseline", type=Path, help="for known, another checkout")
    return parser.parse_args()


def main() -> None:
    options = parse_arguments()
    measure = {"loop": run_closed_loop, "known": compare_fixed_plans}[options.part]
    seeds = range(options.seed, options.seed + options.fabrics)
    results = {str(seed): measure(FabricTrial(options, seed), options) for seed in seeds}
    names = list(results[str(options.seed)])
    results["all"] = {
        name: (geometric_mean if "ratio" in name else fmean)(row[name] for row in results.values())
        for name in names
    }
    rows = [[seed, *(f"{x:.3f}" for x in row.values())] for seed, row in results.items()]
    print(format_table(("fabric", *names), rows))


if __name__ == "__main__":
    main()
