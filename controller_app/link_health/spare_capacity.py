"""Checks whether the demands fit into the fabric without its degraded links.

The exact answer is a linear program, which is too slow for the event loop. This solves a maximum
flow for one switch's outgoing or incoming demands at a time, where a lost link matters first.
"""

from collections import defaultdict
from collections.abc import Collection, Container, Mapping
from functools import cache

import networkx as nx

from controller_app.model.topology import Arc, Pair

TOP_SWITCH_COUNT = 2  # top senders, and receivers, checked besides the degraded links' ends
_SUPER_SINK = "all"  # the node to which all targets of a switch's demands connect


def exclude_last_resort_pairs(
    demands: Mapping[Pair, float], healthy: Collection[Arc], in_service: Container[Arc]
) -> Mapping[Pair, float]:
    """Omit the pairs whose only `healthy` paths use arcs that are not `in_service`.

    Those pairs take a drained link, which ranks above one that drops frames.
    """
    if all(arc in in_service for arc in healthy):
        return demands
    with_drained = nx.DiGraph((arc.src, arc.dst) for arc in healthy)
    without_drained = nx.DiGraph((arc.src, arc.dst) for arc in healthy if arc in in_service)

    @cache
    def get_last_resort_targets(source: int) -> set[int]:
        reachable, preferred = (
            set(nx.descendants(graph, source) if source in graph else ())
            for graph in (with_drained, without_drained)
        )
        return reachable - preferred

    return {
        (source, target): rate
        for (source, target), rate in demands.items()
        if target not in get_last_resort_targets(source)
    }


def compute_shortfall(
    capacity: Mapping[Arc, float], degraded: Collection[Arc], demands: Mapping[Pair, float]
) -> float:
    """Return the largest fraction of a switch's demands that fits only with the `degraded` arcs."""
    reverse = {arc.reverse: arc_capacity for arc, arc_capacity in capacity.items()}
    inward = {(target, source): rate for (source, target), rate in demands.items()}
    return max(
        _compute_egress_shortfall(capacity, degraded, demands),
        _compute_egress_shortfall(reverse, {arc.reverse for arc in degraded}, inward),
    )


def _compute_egress_shortfall(
    capacity: Mapping[Arc, float], degraded: Collection[Arc], demands: Mapping[Pair, float]
) -> float:
    rates_by_source: dict[int, dict[int, float]] = defaultdict(dict)
    for (source, target), rate in demands.items():
        if rate > 0:
            rates_by_source[source][target] = rate
    totals = {source: sum(rates.values()) for source, rates in rates_by_source.items()}
    busiest = sorted(totals, key=totals.__getitem__, reverse=True)[:TOP_SWITCH_COUNT]
    healthy = {arc: arc_capacity for arc, arc_capacity in capacity.items() if arc not in degraded}
    worst = 0.0
    for source in {*busiest, *(arc.src for arc in degraded)} & totals.keys():
        healthy_flow = _compute_max_flow(healthy, source, rates_by_source[source])
        if healthy_flow < totals[source]:
            gain = _compute_max_flow(capacity, source, rates_by_source[source]) - healthy_flow
            worst = max(worst, gain / totals[source])
    return worst


def _compute_max_flow(
    capacity: Mapping[Arc, float], source: int, rates: Mapping[int, float]
) -> float:
    edge_capacities: dict[tuple[int, int | str], float] = defaultdict(float)
    for arc, arc_capacity in capacity.items():
        edge_capacities[arc.src, arc.dst] += arc_capacity
    edge_capacities.update({(target, _SUPER_SINK): rate for target, rate in rates.items()})
    graph = nx.DiGraph(
        (*ends, {"capacity": arc_capacity}) for ends, arc_capacity in edge_capacities.items()
    )
    graph.add_node(source)
    return float(nx.maximum_flow_value(graph, source, _SUPER_SINK))
