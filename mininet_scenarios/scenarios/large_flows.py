"""A few unthrottled TCP connections, under ECMP, `weights: alpha` and `auto`.

Leaf 1 sends to leaf 2, leaf 3 to leaf 4, and so on. These pairs share no link, so each is a
separate trial and several run concurrently. No demand is declared to the controller.
"""

from statistics import median

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import ExperimentSetup, WorkloadSpec, get_leaf_spine_size
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.testbed import LabTestbed
from mininet_scenarios.network.topology import Pair, build_leaf_spine
from mininet_scenarios.reports.results import ExperimentResult, TrialResult
from mininet_scenarios.traffic import tcp
from mininet_scenarios.traffic.overload import OverloadDetector
from splitcore import InputError

WARM_UP = 6  # seconds, for TCP to start and the controller to act
MODES = {
    "ecmp": {"method": "ecmp"},
    "alpha": {"method": "best", "weights": "alpha"},
    "auto": {"method": "best", "weights": "auto"},
}


def _get_connection_counts(options: RunOptions) -> list[int]:
    return [*(1 << n for n in range(1, (options.flows - 1).bit_length())), options.flows]


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Pair up the leaves, and make a setup for each mode and a workload for each count."""
    leaves, spines = get_leaf_spine_size(options, (2, 2))
    if leaves % 2:
        raise InputError(f"--size needs an even number of leaves here, which pair up, not {leaves}")
    if options.flows > tcp.MAX_FLOWS:
        raise InputError(f"--flows is at most {tcp.MAX_FLOWS} with TCP, which is iperf3's limit")
    if len(options.p) > 1:
        raise InputError("-p must be a single number here")
    capacities = options.capacity or ()
    rates = [capacities[n % len(capacities)] for n in range(spines)]
    topology = build_leaf_spine(leaves, spines, lambda _, spine: rates[spine - 1])
    pairs = [(leaf, leaf + 1) for leaf in range(1, leaves, 2)]
    workloads = [
        WorkloadSpec(f"{n} connections", dict.fromkeys(pairs, sum(sorted(rates)[-n:])))
        for n in _get_connection_counts(options)
    ]
    note = (
        "The connections take what they can. Offered and planned are the most that so many could"
        f" deliver, and delivery is measured from {WARM_UP} s after their start."
    )
    config = {"measure": True, "detours": False}
    return [
        ExperimentSetup(topology, workloads, config | mode, notes=[note]) for mode in MODES.values()
    ]


def _measure_pairs(
    testbed: LabTestbed, pairs: dict[Pair, float], flows: int, seed: int
) -> list[TrialResult]:
    host = testbed.fabric.topology.get_host_name
    seconds = testbed.options.duration
    overload_detector = OverloadDetector()
    hosts = dict.fromkeys((host(src), host(dst)) for src, dst in pairs)
    window, received = tcp.run_transfer(testbed.fabric, hosts, flows, WARM_UP, seconds, seed)
    packets = sum(pair.rate for pair in received) * (WARM_UP + seconds) / 0.012
    overload_detector.check_switches(packets, window.backlog)
    return [
        TrialResult(seed, max_rate, pair.rate, retransmissions=pair.retransmissions)
        for max_rate, pair in zip(pairs.values(), received, strict=True)
    ]


def run_trials(testbed: LabTestbed) -> None:
    """Measure each count of connections. The pairs send together, and each gives one trial."""
    setup = testbed.setup
    options = testbed.options
    mode = [name for name, config in MODES.items() if config.items() <= setup.config.items()][-1]
    testbed.select_method(setup.config["method"], options.p[0])
    for flows, workload in zip(_get_connection_counts(options), setup.workloads, strict=True):
        case = testbed.load_confirmed_plan(workload)
        case.method = mode
        case.connections = flows
        case.planned = max(testbed.offered.values())
        for done in range(0, options.repeat, len(testbed.offered)):
            pairs = dict(list(testbed.offered.items())[: options.repeat - done])
            testbed.log_progress(f"{case.label}: trials {done + 1} to {done + len(pairs)}")
            case.trials += testbed.retry_on_overload(
                _measure_pairs, testbed, pairs, flows, options.seed + done
            )


def check_expectations(result: ExperimentResult) -> None:
    """Expect the median trial with `auto` to deliver 90% of the most possible."""
    for case in result.cases:
        if case.method == "auto":
            share = 1 - median(trial.loss for trial in case.trials)
            expectation = "with auto, the median trial delivers 90% of the most possible"
            result.record_check(expectation, case, share >= 0.9, f"{share:.0%}")


SCENARIO = ScenarioSpec(
    "large-flows",
    "ECMP, fixed weights and the fast loop under 2 to 64 TCP connections",
    RunOptions(size=(8, 4), capacity=(2,), method=("best",), traffic="tcp", flows=64, repeat=4),
    build_setups,
    check_expectations,
    run_trials,
    fixed_options=frozenset({"traffic", "objective", "method", "load"}),
)
