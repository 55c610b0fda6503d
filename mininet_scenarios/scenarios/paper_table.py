"""Table I of Bi and Tang: M sources each have elastic demands to M destinations over K spines."""

from dataclasses import replace

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.harness.design import (
    ExperimentSetup,
    WorkloadSpec,
    check_size,
    get_uniform_capacity,
)
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.topology import build_leaf_spine
from mininet_scenarios.reports.results import ExperimentResult
from splitcore import InputError

# (M, K): {p: the optimum of the convex relaxation, in links}
TABLE = {(3, 10): {3: 27, 15: 30}, (3, 15): {3: 27, 20: 45}}
UNIT = 1.0  # Mb/s, so that rates read as in the table


def _format_workload_name(m: int, k: int) -> str:
    return f"M = {m}, K = {k}"


def _build_setup(size: tuple[int, ...], options: RunOptions) -> ExperimentSetup:
    if len(size) != 2:
        raise InputError("--size must be MxK here: M sources, M destinations and K spines")
    m, k = size
    check_size(2 * m + k, 2 * m * k, m * m)
    demands = {(src, m + dst): None for src in range(1, m + 1) for dst in range(1, m + 1)}
    setup = ExperimentSetup(
        build_leaf_spine(2 * m, k, get_uniform_capacity(options)),
        [WorkloadSpec(_format_workload_name(m, k), demands)],
        {"detours": False},
    )
    return setup if options.p else replace(setup, p=tuple(TABLE.get((m, k), [16])))


def build_setups(options: RunOptions) -> list[ExperimentSetup]:
    """Make a setup for the chosen size, or for every size in Table I."""
    return [_build_setup(size, options) for size in ([options.size] if options.size else TABLE)]


def check_expectations(result: ExperimentResult) -> None:
    """Expect the plans to reach Table I's optimum, and the traffic to match the plans."""
    optima = {
        (_format_workload_name(*size), p): best
        for size, row in TABLE.items()
        for p, best in row.items()
    }
    for case in result.cases:
        optimum = optima[case.workload, case.p] * UNIT
        delivered = case.compute_mean("delivered")
        reached = case.value if case.method == "best" else case.bound
        result.record_check(
            "the bound of `paper` and the value of `best` are Table I's convex optimum",
            case,
            abs(reached - optimum) < 1e-4,
            f"{reached:g} of {optimum:g}",
        )
        result.record_check(
            "the throughput measured is within 10% of the plan's",
            case,
            abs(delivered - case.value) < 0.1 * case.value,
            f"{delivered / case.value - 1:+.1%}",
        )


SCENARIO = ScenarioSpec(
    "paper-table",
    "the four fabrics of the paper's Table I, with rates enforced",
    RunOptions(capacity=(UNIT,), p=(), method=("paper", "best"), duration=3, repeat=1),
    build_setups,
    check_expectations,
    fixed_options=frozenset({"load"}),
)
