"""What an experiment's networks, workloads and methods are, as text for its report."""

from collections.abc import Iterator, Sequence

from mininet_scenarios.flows.collectives import Collective
from mininet_scenarios.flows.sizes import SizeDistribution
from mininet_scenarios.harness.design import ExperimentSetup, WorkloadSpec
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.planners import list_planners
from mininet_scenarios.network.topology import TopologySpec, build_directed_links
from splitcore.text.messages import format_count, format_truncated_list

_METHODS = {
    "ecmp": "Equal shares on all shortest paths.",
    "wcmp": "Shortest paths, weighted by capacity.",
    "nearest": "The optimal fractional split, rounded to p slots by largest remainder.",
    "paper": "The paper's algorithm: a relaxation, a vertex, and optimal rounding to p slots.",
    "best": "splitcore's default: the paper's plan, improved by search, on any loop-free paths.",
    "exact": "An integer program over p slots.",
}


def describe_experiment(
    setups: Sequence[ExperimentSetup], options: RunOptions
) -> dict[str, list[tuple[str, str]]]:
    """Return the (name, description) entries of each section."""
    names = [setup.name or "network" for setup in setups]
    if len(set(names)) < len(names):
        names = [f"network {number}" for number in range(1, len(setups) + 1)]
    networks = list(zip(names, (setup.topology for setup in setups), strict=True))
    return {
        "networks": [(name, _describe_network(topology)) for name, topology in networks],
        "links": [(name, ", ".join(_describe_links(topology))) for name, topology in networks],
        "workloads": [
            (workload.name, _describe_workload(setup, workload, options))
            for setup in setups
            for workload in setup.workloads
        ],
        "methods": list(_describe_methods(setups[0], options)),
    }


def _describe_network(topology: TopologySpec) -> str:
    rates = sorted({arc.capacity or 0 for arc in build_directed_links(topology.links)})
    rate_range = " to ".join(f"{rate:g}" for rate in dict.fromkeys([rates[0], rates[-1]]))
    shaped_count = sum(bool(host.capacity) for host in topology.host_specs)
    return (
        f"{len(topology.switches)} switches, and {format_count(len(topology.links), 'link')} of "
        f"{rate_range} Mb/s in each direction with a one-way delay of {topology.delay * 1e3:g} ms. "
        f"{len(topology.hosts)} hosts on {len(set(topology.hosts))} of the switches; "
        f"{shaped_count or 'none'} of their links are rate-limited."
    )


def _describe_links(topology: TopologySpec) -> Iterator[str]:
    name = topology.get_switch_name
    for link in topology.links:
        rates = dict.fromkeys([link.capacity, link.reverse_capacity or link.capacity])
        yield f"{name(link.a)} – {name(link.b)} {' / '.join(f'{r or 0:g}' for r in rates)} Mb/s"


def _describe_workload(setup: ExperimentSetup, workload: WorkloadSpec, options: RunOptions) -> str:
    origin = setup.flows and setup.flows.origin
    if isinstance(origin, Collective):
        traffic = (
            f"{format_count(origin.step_count, 'step')} of {origin.name}, with barriers between "
            f"them and {origin.flow_size:,} bytes in each TCP flow"
        )
    elif isinstance(origin, SizeDistribution):
        traffic = (
            f"Poisson arrivals of TCP flows for {options.duration:g} s, sizes by {origin.name}"
        )
    elif origin:
        traffic = f"{format_count(len(origin), 'TCP flow')} listed in {options.traffic}"
    else:
        kind = "TCP connections" if options.traffic == "tcp" else "fixed-rate UDP flows"
        traffic = (
            f"Up to {options.flows:,} {kind} for each pair, measured for {options.duration:g} s"
        )
    rates = [rate for rate in workload.demands.values() if rate is not None]
    text = f"{traffic}. {format_count(len(workload.demands), 'pair')} of switches"
    if len(rates) < len(workload.demands):
        text += ", with demands that take whatever rate they are given."
    else:
        text += f", with a mean demand of {sum(rates):.3g} Mb/s in all."
    if workload.load:
        text += f" The best possible routing fills its busiest link to {workload.load:.0%}."
    if workload.failed_links:
        name = setup.topology.get_switch_name
        failed = [f"{name(a)} – {name(b)}" for a, b in workload.failed_links]
        text += f" Failed links: {format_truncated_list(failed)}."
    if workload.config:
        text += f" Controller keys: {', '.join(f'{k}: {v}' for k, v in workload.config.items())}."
    return text


def _describe_methods(setup: ExperimentSetup, options: RunOptions) -> Iterator[tuple[str, str]]:
    for method in options.method:
        yield method, _METHODS[method]
    for plan in setup.plans:
        yield plan.name, f"Fixed splits from this file, with p = {plan.document['p']}."
    for planner in list_planners(options):
        rebalancing = "on" if planner.rebalances else "off"
        yield (
            planner.name,
            f"{planner.specification}, called every {planner.interval:g} s, with slot rebalancing "
            f"{rebalancing}.",
        )
    for variant in options.variant:
        yield variant, "best, with these keys in the controller's configuration."
