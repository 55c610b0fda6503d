"""Experiment declarations: topologies, workloads and expected results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import splitcore
from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.flows.collectives import Collective
from mininet_scenarios.flows.sizes import SizeDistribution
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.planners import list_planners
from mininet_scenarios.network.topology import LinkSpec, Pair, TopologySpec, build_directed_links
from mininet_scenarios.reports.results import ExperimentResult
from splitcore import Demand, InputError, Link, Problem

Demands = Mapping[Pair, float | None]
AllowedPaths = Mapping[Pair, tuple[tuple[int, ...], ...]]  # the only paths that some pairs may take

# The lab emulates the whole network on one machine, so it refuses anything larger.
MAX_SWITCHES = 100
MAX_LINKS = 300
MAX_HOSTS = 200
MAX_PAIRS = 2500


@dataclass(frozen=True)
class WorkloadSpec:
    """Demands (None is elastic), and the switch pairs whose links fail.

    `config` overrides the controller's configuration for this workload. `load` is its entry of
    `--load`.
    """

    name: str
    demands: Demands
    failed_links: Sequence[Pair] = ()
    keep_carrier: bool = False
    config: Mapping[str, Any] = field(default_factory=dict)
    load: float | None = None


@dataclass(frozen=True)
class FlowSource:
    """A distribution whose sizes will be divided by `shrink`, or flows whose sizes already are."""

    origin: SizeDistribution | Collective | tuple[FlowArrival[int], ...]
    shrink: float


@dataclass(frozen=True)
class UserPlan:
    """User-supplied splits, in the format of the controller's API."""

    name: str
    document: dict[str, Any]


@dataclass(frozen=True)
class ExperimentSetup:
    """One fabric. `config` overrides the controller's configuration, and `p` the option `-p`.

    If `flows` is set, the demands are sent as finite TCP flows. `name` identifies the setup.
    `host_weights` divide a switch pair's demand among its host pairs, which by default is even.
    """

    topology: TopologySpec
    workloads: Sequence[WorkloadSpec]
    config: Mapping[str, Any] = field(default_factory=dict)
    p: tuple[int, ...] | None = None
    notes: Sequence[str] = ()
    flows: FlowSource | None = None
    name: str = ""
    paths: AllowedPaths = field(default_factory=dict)
    plans: Sequence[UserPlan] = ()
    host_weights: Mapping[Pair, float] = field(default_factory=dict)

    def distribute_to_hosts(self, rates: Mapping[Pair, float]) -> dict[Pair, float]:
        """Divide each switch pair's rate among its pairs of host numbers."""
        host_rates: dict[Pair, float] = {}
        for pair, rate in rates.items():
            weights = {
                (src, dst): self.host_weights.get((src, dst), 0 if self.host_weights else 1)
                for src, dst in product(*map(self.topology.get_host_numbers, pair))
            }
            total = sum(weights.values())
            host_rates |= {hosts: rate * w / total for hosts, w in weights.items() if w}
        return host_rates

    def list_methods_and_p(self, options: RunOptions) -> list[tuple[str, int]]:
        """Return each (method, p) to measure, where a user's planner or plan goes by its name.

        ECMP does not depend on p, so it is listed once.
        """
        values = self.p or options.p
        methods = [(m, p) for p in values for m in options.method if m != "ecmp" or p == values[0]]
        methods += [(planner.name, p) for p in values for planner in list_planners(options)]
        return methods + [(plan.name, plan.document["p"]) for plan in self.plans]

    def get_objective(self, options: RunOptions) -> str:
        """Return `--objective`, or else `throughput` if any demand is elastic, or `balance`."""
        elastic = any(None in workload.demands.values() for workload in self.workloads)
        return options.objective or ("throughput" if elastic else "balance")


def check_size(switches: int, link_specs: int, pairs: int = 0, hosts: int = 0) -> None:
    """Raise `InputError` if the network is too large to emulate on one machine."""
    for count, limit, noun in (
        (switches, MAX_SWITCHES, "switches"),
        (link_specs, MAX_LINKS, "links"),
        (hosts, MAX_HOSTS, "hosts"),
        (pairs, MAX_PAIRS, "pairs with demand"),
    ):
        if count > limit:
            raise InputError(f"the lab emulates at most {limit:,} {noun}, and this has {count:,}")


def get_leaf_spine_size(options: RunOptions, min_size: tuple[int, int]) -> tuple[int, int]:
    """Read `--size` as a leaf-spine's, or raise InputError if it is too small or too large."""
    size = options.size or ()
    if len(size) != 2 or size[0] < min_size[0] or size[1] < min_size[1]:
        raise InputError(
            f"--size must be LEAVESxSPINES here, at least {min_size[0]}x{min_size[1]}, "
            f"not {'x'.join(map(str, size))}"
        )
    check_size(sum(size), size[0] * size[1])
    return size[0], size[1]


def get_uniform_capacity(options: RunOptions) -> float:
    """Return the single value of `--capacity`, or raise `InputError`."""
    if not options.capacity or len(options.capacity) != 1:
        raise InputError("--capacity must be a single rate here, as all links are alike")
    return options.capacity[0]


def build_problem(
    link_specs: Sequence[LinkSpec], demands: Demands, paths: AllowedPaths | None = None
) -> Problem:
    """Return a network and its demands as a problem, whose links have the controller's ids."""
    links = (
        Link(a.src, a.dst, a.capacity or 0, a.id, a.cost) for a in build_directed_links(link_specs)
    )
    problem_demands = (
        Demand(*pair, rate, (paths or {}).get(pair, ())) for pair, rate in demands.items()
    )
    return Problem(tuple(links), tuple(problem_demands), directed=True)


def compute_min_peak(
    demands: Mapping[Pair, float],
    link_specs: Sequence[LinkSpec],
    detours: bool = False,
    paths: AllowedPaths | None = None,
) -> float:
    """Return the maximum link utilization under the optimal unrestricted split."""
    return splitcore.sweep(build_problem(link_specs, demands, paths), [1], detours=detours).ideal


def scale_demands(
    demands: Mapping[Pair, float],
    link_specs: Sequence[LinkSpec],
    load: float,
    detours: bool = False,
    paths: AllowedPaths | None = None,
) -> dict[Pair, float]:
    """Scale `demands` so that the optimal unrestricted split has maximum utilization `load`."""
    ideal = compute_min_peak(demands, link_specs, detours, paths)
    return {pair: float(f"{rate * load / ideal:.6g}") for pair, rate in demands.items()}


def check_loss_reduction(baseline: str, min_loss: float, result: ExperimentResult) -> None:
    """Check that the workload `baseline` loses over `min_loss`, and the others under 3%."""
    for case in result.cases:
        loss = case.compute_mean("loss")
        passed = loss > min_loss if case.workload == baseline else loss < 0.03
        limit = f"over {min_loss:.0%}" if case.workload == baseline else "under 3%"
        result.record_check(f"with {case.workload}, {limit} is lost", case, passed, f"{loss:.1%}")


def check_low_loss(result: ExperimentResult) -> None:
    """Check that every case of the method `best` loses under 3% of its traffic."""
    for case in result.cases:
        if case.method == "best":
            loss = case.compute_mean("loss")
            result.record_check("the plan loses under 3%", case, loss < 0.03, f"{loss:.1%}")
