"""A user's network as a scenario, scaled to what the emulator can carry."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, permutations, product

import networkx as nx

from mininet_scenarios.experiment import ScenarioSpec
from mininet_scenarios.flows.collectives import COLLECTIVES
from mininet_scenarios.flows.files import FlowList
from mininet_scenarios.harness import flow_design
from mininet_scenarios.harness.design import (
    AllowedPaths,
    ExperimentSetup,
    WorkloadSpec,
    check_size,
    get_uniform_capacity,
    scale_demands,
)
from mininet_scenarios.harness.options import FLOW_DEFAULTS, RunOptions
from mininet_scenarios.harness.user_network import Node, UserNetwork
from mininet_scenarios.network.topology import (
    HostSpec,
    LinkSpec,
    Pair,
    TopologySpec,
    build_directed_links,
)
from splitcore import Demand, InputError
from splitcore.text.units import format_rate

MAX_LINK_RATE = 20.0  # Mb/s; by default, a faster network is scaled down so that it can be emulated
MIN_LINK_RATE = 0.1  # Mb/s; a slower link is raised to this
MAX_FORWARDING_RATE = 120.0  # Mb/s, summed over all switches


def build_scenario(
    name: str, network: UserNetwork, measures_completion: bool, load: float | None = None
) -> ScenarioSpec:
    """Return the scenario with steady traffic or finite TCP flows. `load` is the default load."""
    if measures_completion:
        summary = "how long TCP flows take on your own network"
        defaults = replace(FLOW_DEFAULTS, load=load, loads=(load,) if load else ())
    else:
        summary = "ECMP and the plan on your own network"
        defaults = RunOptions(duration=3, load=load)
    build_setups = partial(_build_setups, network)
    fixed = frozenset({"size", "hosts_per_leaf"})
    return ScenarioSpec(name, summary, defaults, build_setups, fixed_options=fixed)


def _build_setups(network: UserNetwork, options: RunOptions) -> list[ExperimentSetup]:
    demands = network.problem.demands
    if not options.measures_completion:
        return [_build_scaled_setup(network, demands, options)[0]]
    if options.traffic in COLLECTIVES:
        nodes = dict.fromkeys([*network.hosts, *(n for d in demands for n in (d.src, d.dst))])
        rates = dict.fromkeys(permutations(nodes, 2))
        return [flow_design.add_collective(_build_pair_setup(network, rates, options)[0], options)]
    source = flow_design.read_source(options)
    if isinstance(source, FlowList):
        return [_build_list_setup(network, source, options)]
    setup, _ = _build_scaled_setup(network, demands, options)
    return [flow_design.add_sampled_flows(setup, options, source)]


def _build_list_setup(
    network: UserNetwork, flow_list: FlowList, options: RunOptions
) -> ExperimentSetup:
    nodes = [*network.datapath_ids, *network.hosts]
    flows = flow_design.map_flows_to_hosts(flow_list, {str(n): k for k, n in enumerate(nodes, 1)})
    one_switch_per_node = TopologySpec([], range(1, len(nodes) + 1))
    duration = max(flow.start for flow in flows)
    is_job = any(flow.after for flow in flows)  # A job's flows send as fast as they can.
    rates = {
        (nodes[src - 1], nodes[dst - 1]): None if is_job else rate
        for (src, dst), rate in flow_design.compute_mean_rates(
            flows, one_switch_per_node, duration
        ).items()
    }
    setup, factor = _build_pair_setup(network, rates, options)
    endpoints = _list_endpoints(network, setup.topology)
    first_hosts = {str(node): numbers[0] for node, numbers in endpoints.items() if numbers}
    flows = flow_design.map_flows_to_hosts(flow_list, first_hosts)
    return flow_design.add_listed_flows(setup, options, flows, factor)


def _build_pair_setup(
    network: UserNetwork, rates: Mapping[tuple[Node, Node], float | None], options: RunOptions
) -> tuple[ExperimentSetup, float]:
    """Return the setup with `rates` in place of the problem's demands, and its scale factor."""
    paths = {(demand.src, demand.dst): demand.paths for demand in network.problem.demands}
    demands = [
        Demand(src, dst, rate, paths.get((src, dst), ()))
        for (src, dst), rate in rates.items()
        if network.get_datapath_id(src) != network.get_datapath_id(dst)
    ]
    setup, factor = _build_scaled_setup(network, demands, replace(options, load=None))
    for demand in demands:
        if _get_switch_pair(network, demand) not in setup.workloads[0].demands:
            raise InputError(f"{options.traffic}: no path leads from {demand.src} to {demand.dst}")
    return setup, factor


def _get_switch_pair(network: UserNetwork, demand: Demand) -> Pair:
    return network.get_datapath_id(demand.src), network.get_datapath_id(demand.dst)


def _list_endpoints(network: UserNetwork, topology: TopologySpec) -> dict[Node, list[int]]:
    """Return the numbers of the hosts that send and receive for each node."""
    endpoints = {node: topology.get_host_numbers(n) for node, n in network.datapath_ids.items()}
    return endpoints | {node: [number] for number, node in enumerate(network.hosts, 1)}


def _get_allowed_paths(network: UserNetwork, demands: Sequence[Demand]) -> AllowedPaths:
    """Return the working paths of each switch pair whose demands all list theirs."""
    dpid = network.datapath_ids
    hops = {(arc.src, arc.dst) for arc in build_directed_links(network.links)}
    unrestricted = {_get_switch_pair(network, demand) for demand in demands if not demand.paths}
    allowed_paths: dict[Pair, tuple[tuple[int, ...], ...]] = {}
    for demand in demands:
        if (pair := _get_switch_pair(network, demand)) not in unrestricted:
            paths = (tuple(dpid[node] for node in path if node in dpid) for path in demand.paths)
            working = (path for path in paths if hops.issuperset(pairwise(path)))
            allowed_paths[pair] = tuple(dict.fromkeys([*allowed_paths.get(pair, ()), *working]))
    return allowed_paths


def _select_routed_demands(
    network: UserNetwork, demands: Sequence[Demand], allowed_paths: AllowedPaths
) -> list[Demand]:
    """Return the demands that are not zero, and that have a path between two switches."""
    components = nx.utils.UnionFind()
    for link in network.links:
        components.union(link.a, link.b)
    routed = []
    for demand in demands:
        src, dst = pair = _get_switch_pair(network, demand)
        has_path = components[src] == components[dst] and allowed_paths.get(pair) != ()
        if src != dst and demand.rate != 0 and has_path:
            routed.append(demand)
    if not routed:
        raise InputError(
            "the network has no demand between connected switches; give some by --demands"
        )
    return routed


def _sum_by_switch_pair(network: UserNetwork, demands: list[Demand]) -> dict[Pair, float | None]:
    """Add up the demands of each switch pair, as a pair has one group. None is elastic."""
    totals: dict[Pair, float | None] = {}
    for demand in demands:
        pair = _get_switch_pair(network, demand)
        earlier = totals.get(pair, 0.0)
        totals[pair] = None if earlier is None or demand.rate is None else earlier + demand.rate
    return totals


def _build_topology(network: UserNetwork, pairs: Sequence[Pair]) -> TopologySpec:
    """Return the user's hosts first, then one for each end of `pairs` that has none."""
    switches = [dpid for dpid, _ in network.hosts.values()]
    added = sorted({end for pair in pairs for end in pair} - set(switches))
    names = {dpid: str(node) for node, dpid in network.datapath_ids.items()}
    host_specs = [host for _, host in network.hosts.values()]
    if host_specs:
        host_specs += [HostSpec(f"{names[dpid]}h") for dpid in added]
    return TopologySpec(network.links, switches + added, names, host_specs=host_specs)


def _compute_host_weights(
    network: UserNetwork, topology: TopologySpec, demands: list[Demand]
) -> dict[Pair, float]:
    """Return each host pair's weight in its switch pair. A switch's demand is divided evenly."""
    endpoints = _list_endpoints(network, topology)
    weights: dict[Pair, float] = defaultdict(float)
    for demand in demands:
        host_pairs = list(product(endpoints[demand.src], endpoints[demand.dst]))
        for pair in host_pairs:
            weights[pair] += (demand.rate or 1) / len(host_pairs)
    return dict(weights)


def _scale_to_load(setup: ExperimentSetup, load: float) -> dict[Pair, float | None]:
    """Scale the demands so that the busiest link, a host's included, has utilization `load`."""
    demands = setup.workloads[0].demands
    rates = {pair: rate for pair, rate in demands.items() if rate}
    if len(rates) < len(demands):
        raise InputError("--load needs a rate for every demand")
    rates = scale_demands(rates, setup.topology.links, load, detours=True, paths=setup.paths)
    host_peak = setup.topology.compute_host_peak(setup.distribute_to_hosts(rates))
    return {pair: rate * load / max(load, host_peak) for pair, rate in rates.items()}


def _build_scaled_setup(
    network: UserNetwork, user_demands: Sequence[Demand], options: RunOptions
) -> tuple[ExperimentSetup, float]:
    """Return a setup with rates scaled to what the emulator can carry, and the scale factor."""
    allowed_paths = _get_allowed_paths(network, user_demands)
    routed = _select_routed_demands(network, user_demands, allowed_paths)
    demands = _sum_by_switch_pair(network, routed)
    topology = _build_topology(network, list(demands))
    check_size(len(topology.switches), len(topology.links), len(demands), len(topology.hosts))
    setup = ExperimentSetup(
        topology,
        [WorkloadSpec("demands", demands)],
        paths={pair: allowed_paths[pair] for pair in demands if pair in allowed_paths},
        host_weights=_compute_host_weights(network, topology, routed),
    )
    notes = list(network.notes)
    if omitted_count := len(user_demands) - len(routed):
        notes.append(
            f"{omitted_count} demands are not sent: they are zero, within one switch, or "
            "without a path."
        )
    if setup.paths:
        notes.append(
            "Pairs that list their paths are pinned to each method's split on those paths, as "
            "`splitcore plan` makes it from the demands."
        )
    if options.load:
        demands = _scale_to_load(setup, options.load)
    speeds = [arc.capacity or 0 for arc in build_directed_links(network.links)]
    if options.capacity:
        factor = get_uniform_capacity(options) / max(speeds)
    elif network.keeps_rates:
        factor = 1.0
    else:
        forwarding_rate = _estimate_forwarding_rate(demands, network.links)
        factor = min(1, MAX_LINK_RATE / max(speeds), MAX_FORWARDING_RATE / forwarding_rate)
    if factor != 1:
        notes.append(
            f"Capacities and demands were multiplied by {factor:.4g} to suit the emulator: "
            f"{format_rate(max(speeds))} became {format_rate(max(speeds) * factor)}."
        )
    if raised_count := sum(
        min(c.capacity or 0, c.reverse_capacity or 0) * factor < MIN_LINK_RATE
        for c in network.links
    ):
        notes.append(
            f"{raised_count} links were raised to {format_rate(MIN_LINK_RATE)}, "
            f"the least that is emulated."
        )
    topology = replace(
        topology,
        links=[_scale_capacities(link, factor) for link in topology.links],
        host_specs=[_scale_capacities(host, factor) for host in topology.host_specs],
    )
    scaled = {pair: rate and rate * factor for pair, rate in demands.items()}
    workloads = [WorkloadSpec("demands", scaled)]
    return replace(setup, topology=topology, workloads=workloads, notes=notes), factor


def _scale_capacities[Spec: (LinkSpec, HostSpec)](spec: Spec, factor: float) -> Spec:
    capacity, reverse_capacity = (
        rate and max(MIN_LINK_RATE, float(f"{rate * factor:.4g}"))
        for rate in (spec.capacity, spec.reverse_capacity)
    )
    return replace(spec, capacity=capacity, reverse_capacity=reverse_capacity)


def _estimate_forwarding_rate(
    demands: dict[Pair, float | None], link_specs: list[LinkSpec]
) -> float:
    """Estimate the total forwarding rate of all switches. A node's elastic demands share its links
    equally.
    """
    graph = nx.Graph([(link_spec.a, link_spec.b) for link_spec in link_specs])
    hops = dict(nx.all_pairs_shortest_path_length(graph))
    elastic = Counter(src for (src, _), rate in demands.items() if rate is None)
    uplinks: dict[int, float] = defaultdict(float)
    for link_spec in link_specs:
        uplinks[link_spec.a] += link_spec.capacity or 0
        uplinks[link_spec.b] += link_spec.reverse_capacity or 0
    return sum(
        (rate or uplinks[src] / elastic[src]) * (hops[src][dst] + 1)
        for (src, dst), rate in demands.items()
    )
