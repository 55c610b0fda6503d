"""Half of the capacity between two switches is on their fifth-shortest path.

A plan limited to the four shortest paths is optimal over those paths, but loses packets.
"""

from functools import partial
from itertools import pairwise

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_loss_reduction,
    get_uniform_capacity,
    scale_demands,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.topology import LinkSpec, TopologySpec

FOUR_PATHS = "four paths"


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Join two switches by four slow paths and a longer fast one, with and without `paths: 4`."""
    capacity = get_uniform_capacity(options)
    short = [(1, 2), (1, 11, 2), (1, 12, 2), (1, 13, 2)]
    links = [LinkSpec(a, b, capacity) for path in short for a, b in pairwise(path)]
    links += [LinkSpec(a, b, 4 * capacity) for a, b in pairwise((1, 21, 22, 2))]
    demands = scale_demands({(1, 2): 1.0}, links, options.load or 0, detours=True)
    workloads = [
        WorkloadSpec(FOUR_PATHS, demands, config={"paths": 4}),
        WorkloadSpec("any path", demands),
    ]
    return [ExperimentSetup(TopologySpec(links, [1, 2]), workloads)]


SCENARIO = ScenarioSpec(
    "long-way",
    "the best plan needs a path that is not among the four shortest",
    RunOptions(capacity=(2,), load=0.85, method=("best",)),
    build_setups,
    partial(check_loss_reduction, FOUR_PATHS, 0.3),
    fixed_options=frozenset({"size", "paths"}),
)
