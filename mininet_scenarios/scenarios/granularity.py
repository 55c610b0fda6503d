"""The throughput cost of split granularity: one elastic pair on four unequal paths."""

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import ExperimentSetup, WorkloadSpec
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.reports.results import ExperimentResult
from mininet_scenarios.scenarios.asymmetric import build_asymmetric_topology


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Give each other leaf an elastic demand to the last, on a leaf-spine with unequal links."""
    topology = build_asymmetric_topology(options, 2)
    *sources, last = topology.hosts
    workload = WorkloadSpec("elastic", {(source, last): None for source in sources})
    # The multipath optimum does not depend on p, so every p has the same upper bound.
    return [ExperimentSetup(topology, [workload], {"detours": False, "relaxation": "multipath"})]


def check_expectations(result: ExperimentResult) -> None:
    """Expect the throughput to lie between the guarantee and the bound, with some tolerance."""
    for case in result.cases:
        delivered = case.compute_mean("delivered")
        lower_bound = max(0, case.bound - (case.guarantee or 0))
        result.record_check(
            "the throughput lies between the paper's guarantee and the multipath optimum",
            case,
            0.95 * lower_bound <= delivered <= 1.03 * case.bound,
            f"{delivered:.1f} Mb/s, for {lower_bound:.1f} to {case.bound:.1f}",
        )


SCENARIO = ScenarioSpec(
    "granularity",
    "the throughput that each p from 1 to 16 gives, beside the paper's bound",
    RunOptions(
        size=(2, 4),
        capacity=(10, 7, 4, 2),
        p=tuple(range(1, 17)),
        method=("paper",),
        duration=1.5,
        repeat=1,
    ),
    build_setups,
    check_expectations,
    fixed_options=frozenset({"load"}),
)
