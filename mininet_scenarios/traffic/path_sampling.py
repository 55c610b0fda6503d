"""Measurement of each path's share, by tracing one packet from each of thousands of flows."""

from collections import Counter
from collections.abc import Mapping
from itertools import compress

from mininet_scenarios.errors import CpuOverloadError
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.topology import Pair
from mininet_scenarios.reports.results import PathShare
from mininet_scenarios.traffic.forecast import RouteSplit, compute_share_tolerance, forecast_loads
from mininet_scenarios.traffic.overload import OverloadDetector
from mininet_scenarios.traffic.streams import StreamSpec, Traffic

SAMPLE_FLOW_COUNT = (
    4096  # for each pair; the standard deviation of a share is then under 0.8 points
)
_PACKET_SIZE = 64  # bytes; small, as only a packet's path matters
_MAX_TOTAL_RATE = 4.0  # Mb/s in all, which is about 8,000 packets a second
_MIN_PAIR_RATE = SAMPLE_FLOW_COUNT * _PACKET_SIZE * 8e-6 / 10  # a pair must be done in 10 s
_MAX_UTILIZATION = 0.6  # of any link or meter, so that nothing is dropped


def sample_paths(
    fabric: Fabric, splits: Mapping[Pair, RouteSplit], metered: bool, seed: int
) -> dict[Pair, Counter[frozenset[str]]]:
    """Count each pair's flows by the links they cross. Pairs that are too slow are left out."""
    capacity = fabric.get_capacities()
    rates = {}
    for pair, split in splits.items():
        unit_loads = forecast_loads(splits, {pair: 1e-6}, capacity).loads
        pair_counts = Counter(k for s in splits.values() for k in {*_list_links(s)})
        max_rate = min(
            capacity[k] / pair_counts[k] * 1e-6 / unit_loads[k]
            for k in _list_links(split)
            if unit_loads[k]
        )
        rate = min(
            _MAX_TOTAL_RATE / len(splits),
            _MAX_UTILIZATION * (min(max_rate, split.rate) if metered else max_rate),
        )
        if rate >= _MIN_PAIR_RATE:
            rates[pair] = rate
    host = fabric.topology.get_host_name
    overload_detector = OverloadDetector()
    traces: dict[Pair, dict[int, frozenset[str]]] = {pair: {} for pair in rates}
    # A stall can overflow a queue. A flow keeps its path, so a slower retry traces the missing
    # flows.
    for rate_factor in 1, 0.5, 0.25:
        streams = [
            StreamSpec(
                host(src),
                host(dst),
                max(rate_factor * rate, _MIN_PAIR_RATE),
                SAMPLE_FLOW_COUNT,
                _PACKET_SIZE,
                count=SAMPLE_FLOW_COUNT,
            )
            for (src, dst), rate in rates.items()
        ]
        traffic = Traffic(fabric, streams, seed=seed, trace=True)
        for flow_traces, delivery in zip(traces.values(), traffic.wait(), strict=True):
            flow_traces |= compress(enumerate(delivery.traces), delivery.arrived_at)
        if traffic.socket_drops:
            raise CpuOverloadError(f"the tap missed {traffic.socket_drops:,} packets")
        if all(len(flow_traces) == SAMPLE_FLOW_COUNT for flow_traces in traces.values()):
            break
    else:
        overload_detector.check_switches(SAMPLE_FLOW_COUNT * len(rates))
    return {pair: Counter(flow_traces.values()) for pair, flow_traces in traces.items()}


def _list_links(split: RouteSplit) -> list[str]:
    return [link for branch in split.paths for link in branch.links]


def compute_path_shares(
    fabric: Fabric,
    pair: Pair,
    split: RouteSplit,
    path_counts: Counter[frozenset[str]],
    rounding_tolerance: float,
) -> list[PathShare]:
    """Return the planned and measured share of each path. Flows on unplanned paths get an extra
    row.
    """
    name = fabric.topology.get_switch_name
    label = f"{name(pair[0])} → {name(pair[1])}"
    total = max(1, path_counts.total())
    rows = []
    for branch in split.paths:
        via = " ".join(map(name, branch.nodes[1:-1])) or "direct"
        if sum(other.nodes == branch.nodes for other in split.paths) > 1:
            via += f" ({', '.join(branch.links)})"
        flows = path_counts[frozenset(branch.links)]
        tolerance = compute_share_tolerance(branch.share, total) + rounding_tolerance
        rows.append(
            PathShare(label, via, branch.weight, branch.share, flows, flows / total, tolerance)
        )
    if unplanned_count := path_counts.total() - sum(row.flows for row in rows):
        rows.append(
            PathShare(
                label, "not in the plan", 0, 0.0, unplanned_count, unplanned_count / total, 0.0
            )
        )
    return rows
