"""Choose the path of each large flow. Rates and capacities are in Mb/s.

A slot with a large flow is swapped with the lightest slot of another path of its pair, so every
path keeps its share of the slots. Paths are compared by the number of large flows on their links
and not by load: TCP fills a link whether one flow uses it or five.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from controller_app.model.topology import Arc, Path
from controller_app.rebalancing.large_flows import LargeFlow

CONGESTED_UTILIZATION = 0.7
BACKGROUND_FLOW_COUNT = 2.0  # the number of large flows that a link full of other traffic counts as
TOTAL_COST_WEIGHT = 0.3  # of the sum of a path's link costs, which is added to their maximum
MAX_COST_RATIO = 0.8  # a flow moves only to a path that costs at most this fraction of its own
MAX_PARTNER_RATE_RATIO = 0.5  # the slot that moves the other way carries at most this fraction
MIN_UTILIZATION_GAIN = 0.1  # by which a constant-rate flow's move must relieve an overloaded link
OVERLOAD_UTILIZATION = 1.05  # above measurement noise


@dataclass
class PairLoad:
    """One sample of a pair's traffic. `layout`, `slot_rates` and `large_flows` are by slot."""

    paths: Sequence[Path]
    path_rates: list[float]
    layout: list[int] = field(default_factory=list)  # indexes into `paths`; empty if weighted
    slot_rates: Sequence[float] = ()
    large_flows: Mapping[int, LargeFlow] = field(default_factory=dict)
    mean_path_rates: Sequence[float] = ()  # moving averages, for the API


class LinkLoads:
    """The traffic that the ingress switches send towards each link, before any queue."""

    def __init__(self) -> None:
        self.capacity: Mapping[Arc, float] = {}
        self._rates: dict[Arc, float] = defaultdict(float)
        self._large_flow_rates: dict[Arc, float] = defaultdict(float)
        self._large_flow_counts: dict[Arc, int] = defaultdict(int)

    def set_capacity(self, capacity: Mapping[Arc, float]) -> None:
        """Replace the capacity of each arc, in Mb/s."""
        self.capacity = capacity

    def add_pair(self, load: PairLoad, sign: int = 1) -> None:
        """Add a pair's traffic to its links, or subtract it if `sign` is -1."""
        for path, rate in zip(load.paths, load.path_rates, strict=True):
            for arc in path if rate else ():
                self._rates[arc] += sign * rate
        for slot in load.large_flows:
            for arc in load.paths[load.layout[slot]]:
                self._large_flow_rates[arc] += sign * load.slot_rates[slot]
                self._large_flow_counts[arc] += sign

    def get_utilization(self, arcs: Iterable[Arc], extra_rate: float = 0.0) -> float:
        """Return the highest utilization among `arcs`, with `extra_rate` added to each."""
        return max((self._rates[arc] + extra_rate) / self.capacity[arc] for arc in arcs)

    def get_cost(self, path: Path, current_path: Path) -> float:
        """Return the cost of `path`, in seconds per megabit, for a flow on `current_path`."""
        costs = []
        for arc in path:
            capacity = self.capacity[arc]
            background = (self._rates[arc] - self._large_flow_rates[arc]) / capacity
            flow_count = self._large_flow_counts[arc] + (arc not in current_path)
            costs.append((flow_count + BACKGROUND_FLOW_COUNT * background) / capacity)
        return max(costs) + TOTAL_COST_WEIGHT * sum(costs)


def place_large_flows(load: PairLoad, links: LinkLoads, now: float) -> int:
    """Swap slots in `load.layout`, fastest flow first, and return the number of swaps.

    `links` must include `load`, and is updated after each swap.
    """
    swap_count = 0
    for slot in sorted(load.large_flows, key=load.slot_rates.__getitem__, reverse=True):
        flow = load.large_flows[slot]
        if now < flow.hold_down_until:
            continue
        path_index = _choose_path(load, slot, links, flow.has_constant_rate(now))
        partner = None if path_index is None else _find_partner(load, slot, path_index)
        if flow.record_vote(partner is not None, now) and partner is not None:
            links.add_pair(load, -1)
            _swap_slots(load, slot, partner)
            links.add_pair(load)
            flow.record_move(now)
            swap_count += 1
    return swap_count


def _choose_path(load: PairLoad, slot: int, links: LinkLoads, is_constant_rate: bool) -> int | None:
    """Return the index of a better path for the flow in `slot`, or None."""
    current_path = load.paths[load.layout[slot]]
    utilization = links.get_utilization(current_path)
    if utilization < CONGESTED_UTILIZATION:
        return None
    max_cost = MAX_COST_RATIO * links.get_cost(current_path, current_path)
    candidates = []
    for index, path in enumerate(load.paths):
        if path == current_path:
            continue
        cost = links.get_cost(path, current_path)
        is_better = cost <= max_cost
        if is_constant_rate:
            # The flow may not slow down, so it must fit on the new links at its measured rate.
            new_arcs = [arc for arc in path if arc not in current_path]
            old_arcs = [arc for arc in current_path if arc not in path]
            new_utilization = links.get_utilization(new_arcs, load.slot_rates[slot])
            old_utilization = links.get_utilization(old_arcs)
            if old_utilization > OVERLOAD_UTILIZATION:
                is_better = new_utilization <= old_utilization - MIN_UTILIZATION_GAIN
            else:
                is_better = is_better and new_utilization <= OVERLOAD_UTILIZATION
        if is_better:
            candidates.append((cost, index))
    return min(candidates)[1] if candidates else None


def _find_partner(load: PairLoad, slot: int, path_index: int) -> int | None:
    """Return the lightest slot of a path, unless it carries too much to swap with `slot`."""
    max_rate = MAX_PARTNER_RATE_RATIO * load.slot_rates[slot]
    partners = (
        other
        for other, index in enumerate(load.layout)
        if index == path_index
        and other not in load.large_flows
        and load.slot_rates[other] <= max_rate
    )
    return min(partners, key=load.slot_rates.__getitem__, default=None)


def _swap_slots(load: PairLoad, slot: int, partner: int) -> None:
    layout = load.layout
    moved_rate = load.slot_rates[slot] - load.slot_rates[partner]
    load.path_rates[layout[slot]] -= moved_rate
    load.path_rates[layout[partner]] += moved_rate
    layout[slot], layout[partner] = layout[partner], layout[slot]
