"""Three racks with a subnet each. The ingress leaf routes, and then splits as it does any traffic.

Leaf 1's uplinks have capacities in the ratio 9:5:2, which is therefore the best split.
"""

from dataclasses import replace

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_low_loss,
    scale_demands,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.testbed import LabTestbed
from mininet_scenarios.scenarios.asymmetric import build_asymmetric_topology


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Give each leaf an IPv4 and an IPv6 subnet, and send from the first leaf to the last."""
    topology = replace(build_asymmetric_topology(options, 2), routed=True)
    demands = scale_demands({(1, topology.hosts[-1]): 1.0}, topology.links, options.load or 0)
    gateways = [{"address": str(address)} for address in topology.list_gateways()]
    config = {"detours": False, "gateways": gateways}
    return [ExperimentSetup(topology, [WorkloadSpec("routed", demands)], config)]


def run_trials(testbed: LabTestbed) -> None:
    """Ping between all subnets, which also resolves the hosts, and then measure each case."""
    testbed.log_progress("pinging between the subnets")
    failures = {
        family: testbed.fabric.find_unreachable_pairs(ipv6=family == "IPv6")
        for family in ("IPv4", "IPv6")
    }
    testbed.run_all_cases()
    for family, pairs in failures.items():
        testbed.result.record_check(
            f"every host reaches every other subnet over {family}",
            testbed.result.cases[0],
            not pairs,
            f"{len(pairs)} pairs of hosts failed",
        )


SCENARIO = ScenarioSpec(
    "routed",
    "each rack has its own subnet, and routed traffic splits by α",
    RunOptions(size=(3, 3), capacity=(9, 5, 2), load=0.8, method=("ecmp", "best")),
    build_setups,
    check_low_loss,
    run_trials,
)
