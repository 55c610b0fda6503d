"""Conversion of raw demands into a problem's demands, on a normalized network."""

from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise

from splitcore.errors import InputError
from splitcore.io.node_resolver import NodeResolver
from splitcore.io.raw_model import RawDemand, RawName, RawNetwork, RawTraffic
from splitcore.problem import MAX_MAGNITUDE, MIN_MAGNITUDE, Demand, Node
from splitcore.text import limits
from splitcore.text.messages import format_count, format_truncated_list, log_note, quote_value
from splitcore.text.units import format_rate

TunnelsByPair = dict[tuple[Node, Node], tuple[tuple[Node, ...], ...]]

_IMPLAUSIBLE_LOAD = 1_000


class DemandReader:
    """Resolves node names and validates paths. Counts normalizations so as to log them once."""

    def __init__(self, network: RawNetwork, traffic: RawTraffic, nodes_by: str | None) -> None:
        self.network, self.traffic = network, traffic
        self.resolver = NodeResolver(network, traffic, nodes_by)
        self.hosts = set(network.hosts)
        self.hops = {(edge.src, edge.dst) for edge in network.edges}
        if not network.directed:
            self.hops |= {(dst, src) for src, dst in self.hops}
        self.normalization_counts: Counter[str] = Counter()

    def build_steps(self, scale: float, tunnels: TunnelsByPair) -> dict[str, tuple[Demand, ...]]:
        """Return the demands of each time step. A pair's `tunnels` replace its own paths."""
        steps = {}
        for time, flows in self.traffic.steps.items():
            limits.check_limit(limits.DEMANDS, len(flows), "demands", self.traffic.source)
            demands = [self._build_demand(flow, scale, tunnels) for flow in flows]
            steps[time] = (
                tuple(demands) if self.traffic.verbatim else self._normalize_demands(demands)
            )
        self._log_normalizations()
        self._log_implausible_rate(steps)
        if tunnels:
            unrestricted_pairs = {
                (d.src, d.dst): None for step in steps.values() for d in step if not d.paths
            }
            if pairs := [f"{src} to {dst}" for src, dst in unrestricted_pairs]:
                log_note(f"pairs without a tunnel may use any path: {format_truncated_list(pairs)}")
        return steps

    def build_tunnels(self) -> TunnelsByPair:
        """Return the paths of the demands, grouped by pair."""
        paths_by_pair: dict[tuple[Node, Node], list[tuple[Node, ...]]] = defaultdict(list)
        for flow in self.traffic.steps[""]:
            demand = self._build_demand(flow, 1.0, {})
            paths_by_pair[demand.src, demand.dst] += demand.paths
        self._log_normalizations()
        return {pair: tuple(dict.fromkeys(paths)) for pair, paths in paths_by_pair.items()}

    def _normalize_demands(self, demands: list[Demand]) -> tuple[Demand, ...]:
        kept: dict[object, Demand] = {}
        for demand in demands:
            key = demand.src, demand.dst, demand.paths
            if demand.rate == 0:
                self.normalization_counts["left out {} of rate 0"] += 1
            elif demand.src == demand.dst:
                self.normalization_counts["left out {} from a node to itself"] += 1
            elif first := kept.get(key):
                self.normalization_counts["added {} to an earlier one for the same pair"] += 1
                total = first.rate + demand.rate if first.rate and demand.rate else None
                if total and total > MAX_MAGNITUDE:
                    raise InputError(f"{self.traffic.source}: the sum {total:g} is out of range")
                kept[key] = replace(first, rate=total)
            else:
                kept[key] = demand
        return tuple(kept.values())

    def _log_normalizations(self) -> None:
        messages = [
            template.format(format_count(demand_count, "demand"))
            for template, demand_count in self.normalization_counts.items()
        ]
        case_corrections = self.resolver.case_corrections.items()
        if substitutions := [
            f"{quote_value(name)} for {quote_value(node)}" for name, node in case_corrections
        ]:
            messages.append(f"took {format_truncated_list(substitutions)}")
        if messages:
            log_note(f"{self.traffic.source}: {'; '.join(messages)}")

    def _log_implausible_rate(self, steps: dict[str, tuple[Demand, ...]]) -> None:
        max_capacity = max((edge.capacity or 0.0 for edge in self.network.edges), default=0.0)
        max_rate = max((d.rate or 0.0 for step in steps.values() for d in step), default=0.0)
        if max_rate > _IMPLAUSIBLE_LOAD * max_capacity > 0:
            log_note(
                f"{self.traffic.source}: a demand of {format_rate(max_rate)} on links of at most "
                f"{format_rate(max_capacity)}; if the numbers are in another unit, give --rate-unit"
            )

    def _build_demand(self, flow: RawDemand, scale: float, tunnels: TunnelsByPair) -> Demand:
        src, dst = (
            self.resolver.resolve_node(flow.src, flow.location),
            self.resolver.resolve_node(flow.dst, flow.location),
        )
        rate = None if flow.rate is None else flow.rate * scale
        if rate and not MIN_MAGNITUDE <= rate <= MAX_MAGNITUDE:
            raise InputError(f"{flow.location}: {flow.rate:g} times {scale:g} is out of range")
        paths = tunnels.get((src, dst)) or tuple(
            [self._resolve_path(path, src, dst, flow.location) for path in flow.paths]
        )
        return Demand(src, dst, rate, paths)

    def _resolve_path(
        self, names: tuple[RawName, ...], src: RawName, dst: RawName, location: str
    ) -> tuple[RawName, ...]:
        path = tuple(self.resolver.resolve_node(name, location) for name in names)
        error_prefix = f"{location}: the path [{format_truncated_list(path, 12)}]"
        if not path or (path[0], path[-1]) != (src, dst):
            raise InputError(
                f"{error_prefix} must run from {quote_value(src)} to {quote_value(dst)}"
            )
        for node, visits in Counter(path).items():
            if visits > 1:
                raise InputError(f"{error_prefix} visits {quote_value(node)} twice")
            if node in self.hosts and node not in (src, dst):
                raise InputError(
                    f"{error_prefix} crosses the host {quote_value(node)}, which does not forward"
                )
        for tail, head in pairwise(path):
            if (tail, head) not in self.hops:
                raise InputError(
                    f"{error_prefix} needs a link from {quote_value(tail)} to {quote_value(head)}"
                )
        return path
