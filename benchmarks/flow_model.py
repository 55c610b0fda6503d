"""A fluid model of TCP flows: each takes one path, and they share the links max-min fairly.

It has no packets, so no slow start, queues or losses. The inner loop is compiled if numba is
installed, which makes it about a hundred times as fast.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from controller_app.compiler.weights import compute_hash_map
from controller_app.model.topology import Arc, Pair, Split
from mininet_scenarios.flows.arrivals import FlowArrival

try:
    from numba import njit as compiled
except ImportError:

    def compiled(cache: bool):
        return lambda function: function


SLOTS = 16  # Open vSwitch's hash table for a group at p = 16
MAX_HOPS = 8
NO_LINK = -1


@compiled(cache=True)
def _compute_fair_rates(paths: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Return the max-min fair Mb/s of flows. `paths` has a row of link numbers for each."""
    residual = capacity.copy()
    unfixed_count = np.zeros(len(capacity))  # on each link, the flows whose rate is not yet fixed
    for link in paths.ravel():
        if link != NO_LINK:
            unfixed_count[link] += 1
    rates = np.zeros(len(paths))
    open_flows = np.arange(len(paths))
    count = len(paths)
    while count:
        bottleneck = 0
        share = np.inf
        for link in range(len(residual)):
            if unfixed_count[link] and residual[link] / unfixed_count[link] < share:
                bottleneck = link
                share = residual[link] / unfixed_count[link]
        open_count = 0
        for flow in open_flows[:count]:
            crosses = False
            for link in paths[flow]:
                crosses |= link == bottleneck
            if not crosses:
                open_flows[open_count] = flow
                open_count += 1
                continue
            rates[flow] = share
            for link in paths[flow]:
                if link != NO_LINK:
                    residual[link] -= share
                    unfixed_count[link] -= 1
        count = open_count
    return rates


@compiled(cache=True)
def _advance_time(
    now: float,
    until: float,
    starts: np.ndarray,
    pairs: np.ndarray,
    slots: np.ndarray,
    remaining: np.ndarray,
    ends: np.ndarray,
    tables: np.ndarray,
    capacity: np.ndarray,
) -> np.ndarray:
    """Simulate event by event, updating `remaining` and `ends`. Return the Mb sent by each pair."""
    sent = np.zeros(len(tables))
    next_flow = np.searchsorted(starts, now)
    active = np.flatnonzero(remaining[:next_flow] > 0)
    while now < until:
        paths = np.empty((len(active), tables.shape[2]), np.int64)
        for index, flow in enumerate(active):
            paths[index] = tables[pairs[flow], slots[flow]]
        rates = _compute_fair_rates(paths, capacity)
        arrival = starts[next_flow] if next_flow < len(starts) else np.inf
        finishes = now + remaining[active] / rates
        next_time = min(until, arrival, finishes.min() if len(active) else np.inf)
        for index, flow in enumerate(active):
            sent[pairs[flow]] += rates[index] * (next_time - now)
            remaining[flow] -= rates[index] * (next_time - now)
            if finishes[index] <= next_time or remaining[flow] <= 0:
                remaining[flow] = 0
                ends[flow] = next_time
        active = active[remaining[active] > 0]
        now = next_time
        if arrival <= now < until:
            active = np.append(active, next_flow)
            next_flow += 1
    return sent


class FluidModel:
    """Carries `flows` over links of `capacity` Mb/s. The seed gives each flow its hash slot."""

    def __init__(
        self, capacity: Mapping[Arc, float], flows: Sequence[FlowArrival[int]], seed: int
    ) -> None:
        self.now = 0.0
        self._links = {arc: number for number, arc in enumerate(capacity)}
        self._capacity = np.array(list(capacity.values()), dtype=float)
        self._rows = {pair: row for row, pair in enumerate({(f.src, f.dst): 0 for f in flows})}
        self._starts = np.array([flow.start for flow in flows])
        self._pairs = np.array([self._rows[flow.src, flow.dst] for flow in flows])
        self._slots = np.random.default_rng(seed).integers(SLOTS, size=len(flows))
        self._remaining = np.array([flow.size * 8e-6 for flow in flows])  # Mb
        self._ends = np.full(len(flows), np.nan)
        # The links of each slot of each pair.
        self._tables = np.full((len(self._rows), SLOTS, MAX_HOPS), NO_LINK)

    def install_splits(self, splits: Mapping[Pair, Split], resent: float = 0.0) -> None:
        """Assign slots as Open vSwitch does. A flow that changes path retransmits `resent` Mb."""
        before = self._tables.copy()
        for pair in splits.keys() & self._rows.keys():
            paths, weights = zip(*splits[pair], strict=True)
            table = self._tables[self._rows[pair]]
            table[:] = NO_LINK
            for slot, bucket in enumerate(compute_hash_map(weights, SLOTS)):
                table[slot, : len(paths[bucket])] = [self._links[arc] for arc in paths[bucket]]
        moved = (before != self._tables).any(axis=2)[self._pairs, self._slots]
        self._remaining[moved & (self._starts < self.now) & (self._remaining > 0)] += resent

    def run_for(self, seconds: float) -> dict[Pair, float]:
        """Simulate `seconds`, and return each pair's mean Mb/s."""
        flows = self._starts, self._pairs, self._slots, self._remaining, self._ends
        sent = _advance_time(self.now, self.now + seconds, *flows, self._tables, self._capacity)
        self.now += seconds
        return dict(zip(self._rows, (sent / seconds).tolist(), strict=True))

    def run_to_completion(self) -> np.ndarray:
        """Simulate until every flow ends, and return each flow's completion time in seconds."""
        while self._remaining.any():
            self.run_for(1.0)
        return self._ends - self._starts
