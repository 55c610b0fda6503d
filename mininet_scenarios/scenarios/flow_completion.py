"""Completion times of TCP flows that arrive at random between all leaves.

With one capacity, the links and demands are uniform. A numbered fabric samples each link's rate
from the capacities, and each pair's demand from an exponential distribution.
"""

import random
from dataclasses import replace
from itertools import permutations, product

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.flows.collectives import COLLECTIVES
from mininet_scenarios.flows.estimates import compare_methods
from mininet_scenarios.flows.files import FlowList
from mininet_scenarios.flows.outcomes import FlowMetric
from mininet_scenarios.harness import flow_design
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_size,
    get_leaf_spine_size,
    scale_demands,
)
from mininet_scenarios.harness.options import FLOW_DEFAULTS, RunOptions
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.reports.results import ExperimentResult


def _build_setup(options: RunOptions, number: int | None) -> ExperimentSetup:
    """Return the random fabric with seed `number`, or the uniform one, with demands at the highest
    load.
    """
    leaves, spines = get_leaf_spine_size(options, (2, 1))
    rng = random.Random(number)
    links = product(range(1, leaves + 1), range(1, spines + 1))
    rates = {link: rng.choice(options.capacity or ()) for link in links}
    hosts_per_leaf = options.hosts_per_leaf or 1
    check_size(0, 0, hosts=leaves * hosts_per_leaf)
    topology = build_leaf_spine(
        leaves, spines, lambda leaf, spine: rates[leaf, spine], hosts_per_leaf
    )
    pairs = permutations(range(1, leaves + 1), 2)
    pattern = {pair: rng.expovariate(1) if number else 1.0 for pair in pairs}
    demands = scale_demands(pattern, topology.links, options.load or 1, detours=True)
    if not number:
        return ExperimentSetup(topology, [WorkloadSpec("", demands)])
    uplinks = "; ".join(
        " ".join(f"{rates[leaf, spine]:g}" for spine in range(1, spines + 1))
        for leaf in range(1, leaves + 1)
    )
    note = f"In fabric {number}, the leaves' uplinks have {uplinks} Mb/s."
    return ExperimentSetup(
        topology, [WorkloadSpec("", demands)], notes=[note], name=f"fabric {number}"
    )


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Make a setup for each chosen fabric, with flows that are drawn or read from a list."""
    is_uniform = len(set(options.capacity or ())) == 1
    setups = [
        _build_setup(options, number) for number in options.fabric or [None if is_uniform else 1]
    ]
    if options.traffic in COLLECTIVES:
        return [flow_design.add_collective(setup, options) for setup in setups]
    source = flow_design.read_source(options)
    if not isinstance(source, FlowList):
        return [flow_design.add_sampled_flows(setup, options, source) for setup in setups]
    hosts = list(enumerate(setups[0].topology.hosts, 1))
    names = {f"{prefix}{number}": number for prefix in ("h", "") for number, _ in hosts}
    names |= {f"leaf{leaf}": number for number, leaf in reversed(hosts)}
    flows = flow_design.map_flows_to_hosts(source, names)
    return [flow_design.add_listed_flows(setup, options, flows) for setup in setups]


def check_expectations(result: ExperimentResult) -> None:
    """Expect `best` to be no slower than its baseline on average, beyond the noise."""
    for comparison in compare_methods(result.flow_trials):
        ratio = comparison.ratios[FlowMetric("all", "mean", "time")]
        if comparison.method == "best" and ratio.low is not None:
            expectation = f"the mean time is not beyond noise above {comparison.against.upper()}'s"
            observed = f"{ratio.value:.2f} of it"
            result.record_check(expectation, comparison, ratio.low <= 1, observed)


SCENARIO = ScenarioSpec(
    "flow-completion",
    "how long TCP flows of mixed sizes take under ECMP, WCMP and the controller",
    replace(FLOW_DEFAULTS, size=(4, 3), capacity=(2, 5), load=0.7, loads=(0.7,)),
    build_setups,
    check_expectations,
)
