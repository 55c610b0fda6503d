"""Unequal links and skewed demand.

Leaf 1 has unequal uplinks and sends to the last leaf. While it is the only sender, weighting by
capacity is optimal. Once the other leaves send there too, they must avoid the spines that leaf 1
depends on, which capacities alone do not show.
"""

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_low_loss,
    get_leaf_spine_size,
    scale_demands,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.topology import TopologySpec, build_leaf_spine
from mininet_scenarios.reports.results import ExperimentResult


def build_asymmetric_topology(options: RunOptions, min_leaves: int) -> TopologySpec:
    """Build a leaf-spine in which leaf 1's uplinks cycle through `--capacity`, and other links get
    the maximum.
    """
    leaves, spines = get_leaf_spine_size(options, (min_leaves, 1))
    rates = options.capacity or ()
    return build_leaf_spine(
        leaves, spines, lambda leaf, n: rates[(n - 1) % len(rates)] if leaf == 1 else max(rates)
    )


def build_contended_demands(topology: TopologySpec, load: float) -> dict[tuple[int, int], float]:
    """Return demands in which all other leaves send to the last, and the first sends most."""
    first, *others, last = topology.hosts
    pattern = {(first, last): 12.0} | {(leaf, last): 10 / len(others) for leaf in others}
    return scale_demands(pattern | {(last, first): 2.0}, topology.links, load)


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Build a single-pair workload and a contended workload on a leaf-spine with unequal links."""
    topology = build_asymmetric_topology(options, 3)
    load = options.load or 0
    alone = scale_demands({(1, topology.hosts[-1]): 1.0}, topology.links, load)
    workloads = [
        WorkloadSpec("alone", alone),
        WorkloadSpec("contended", build_contended_demands(topology, load)),
    ]
    return [ExperimentSetup(topology, workloads, {"detours": False})]


def check_expectations(result: ExperimentResult) -> None:
    """Expect loss from ECMP, and from WCMP when pairs contend, but little from the plan."""
    for case in result.cases:
        loss = case.compute_mean("loss")
        if case.method == "ecmp":
            result.record_check("ECMP loses over 10%", case, loss > 0.1, f"{loss:.1%}")
        elif (case.method, case.workload) == ("wcmp", "contended"):
            expectation = "WCMP loses over 5% when pairs contend"
            result.record_check(expectation, case, loss > 0.05, f"{loss:.1%}")
    check_low_loss(result)


SCENARIO = ScenarioSpec(
    "asymmetric",
    "ECMP, WCMP and the plan on unequal links with skewed demand",
    RunOptions(size=(3, 4), capacity=(8, 5, 2, 1), load=0.9, method=("ecmp", "wcmp", "best")),
    build_setups,
    check_expectations,
)
