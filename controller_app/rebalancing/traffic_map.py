"""The latest sample of every pair's traffic, and the link loads that they add up to."""

import math
from collections.abc import Container, Mapping

from controller_app.model.rules import GroupEntry
from controller_app.model.topology import Arc, Pair
from controller_app.rebalancing.large_flows import LargeFlow, find_large_slots
from controller_app.rebalancing.placement import LinkLoads, PairLoad
from controller_app.rebalancing.sampling import GroupSample

PATH_RATE_SMOOTHING_TIME = 2.0  # seconds


class TrafficMap:
    """Holds the loads by source switch and pair, and keeps `links` equal to their sum."""

    def __init__(self) -> None:
        self.links = LinkLoads()
        self._loads: dict[int, dict[Pair, PairLoad]] = {}

    def get_load(self, pair: Pair) -> PairLoad | None:
        """Return the latest sample of `pair`, or None if it is idle."""
        return self._loads.get(pair[0], {}).get(pair)

    def get_large_slots(self, pair: Pair) -> tuple[int, ...]:
        """Return the slots of `pair` that have large flows."""
        load = self.get_load(pair)
        return tuple(load.large_flows) if load else ()

    def get_slot_loads(self) -> dict[Pair, PairLoad]:
        """Return the latest sample of each active pair that has a bucket for each slot."""
        return {
            pair: load
            for loads in self._loads.values()
            for pair, load in loads.items()
            if load.layout
        }

    def add_sample(
        self, sample: GroupSample, capacity: Mapping[Arc, float], now: float
    ) -> PairLoad | None:
        """Replace a pair's load. Return None if it is idle, or a link of its paths is down."""
        group, rates, duration = sample
        self.links.set_capacity(capacity)
        previous = self._remove_pair(group.pair)
        paths = [path for path, _ in group.split]
        if not any(rates) or not all(arc in capacity for path in paths for arc in path):
            return None
        load = PairLoad(paths, _sum_by_path(group, rates))
        if group.slots:
            known_flows = previous.large_flows if previous else {}
            large_flows = {}
            for slot in find_large_slots(group, rates, duration, capacity):
                large_flows[slot] = known_flows.get(slot) or LargeFlow(now, rates[slot])
                large_flows[slot].add_sample(rates[slot], duration)
            mean_rates = _smooth_path_rates(load, previous, duration)
            layout = list(group.slots)
            load = PairLoad(paths, load.path_rates, layout, rates, large_flows, mean_rates)
        self._loads.setdefault(group.pair[0], {})[group.pair] = load
        self.links.add_pair(load)
        return load

    def retain_pairs(self, switch: int, pairs: Container[Pair]) -> None:
        """Remove the loads of all pairs from `switch` except `pairs`."""
        for pair in [pair for pair in self._loads.get(switch, ()) if pair not in pairs]:
            self._remove_pair(pair)

    def _remove_pair(self, pair: Pair) -> PairLoad | None:
        if load := self._loads.get(pair[0], {}).pop(pair, None):
            self.links.add_pair(load, -1)
        return load


def _smooth_path_rates(load: PairLoad, previous: PairLoad | None, duration: float) -> list[float]:
    if not (previous and previous.mean_path_rates and previous.paths == load.paths):
        return list(load.path_rates)
    decay = math.exp(-duration / PATH_RATE_SMOOTHING_TIME)
    rates = zip(load.path_rates, previous.mean_path_rates, strict=True)
    return [rate + decay * (mean - rate) for rate, mean in rates]


def _sum_by_path(group: GroupEntry, rates: tuple[float, ...]) -> list[float]:
    if not group.slots:
        return group.sum_by_path(rates)
    path_rates = [0.0] * len(group.split)
    for path_index, rate in zip(group.slots, rates, strict=True):
        path_rates[path_index] += rate
    return path_rates
