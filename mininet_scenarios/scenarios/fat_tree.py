"""A fat tree, intact and then with one core link failed.

Each edge switch sends to its counterpart in the next pod, the first of each pod four times as much
as the others. Equal shares are optimal on the intact tree, but not after the failure.
"""

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_low_loss,
    check_size,
    get_uniform_capacity,
    scale_demands,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.topology import build_fat_tree
from splitcore import InputError


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Have each edge switch send to the next pod, with demands scaled to the cut network."""
    k, *extra_values = options.size or ()
    if extra_values or k < 4 or k % 2:
        raise InputError("--size must be the fat tree's k here: an even number, at least 4")
    check_size(5 * k * k // 4, k**3 // 2)
    topology = build_fat_tree(k, get_uniform_capacity(options))
    half = k // 2
    edges = len(topology.hosts)
    pattern = {(n + 1, (n + half) % edges + 1): 1.0 if n % half else 4.0 for n in range(edges)}
    failed = next(link for link in topology.links if link.a not in topology.hosts)
    surviving_links = [link for link in topology.links if link is not failed]
    demands = scale_demands(pattern, surviving_links, options.load or 0)
    workloads = [
        WorkloadSpec("whole", demands),
        WorkloadSpec("link failed", demands, [(failed.a, failed.b)]),
    ]
    return [ExperimentSetup(topology, workloads, {"detours": False})]


SCENARIO = ScenarioSpec(
    "fat-tree",
    "a fat tree of k = 4, whole and with a failed core link",
    RunOptions(size=(4,), capacity=(3,), load=0.9),
    build_setups,
    check_low_loss,
)
