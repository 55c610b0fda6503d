"""Large flow detection from the byte counters of a group's buckets. Rates are in Mb/s."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from controller_app.model.rules import GroupEntry
from controller_app.model.topology import Arc, Path

# A slot holds a large flow if it exceeds all three of these thresholds.
MIN_CAPACITY_SHARE = 0.08  # of the lowest capacity on the pair's paths
MIN_MEAN_MULTIPLE = 2.0  # times the mean rate of the group's slots
MIN_BYTES = 3000  # in one sample, which is two full packets
# A weighted group has large flows if a path's rate differs from its share by either of these,
MIN_PAIR_RATE_ERROR = 0.1  # of the pair's rate
MIN_PATH_RATE_ERROR = 0.5  # of the path's expected rate
MIN_ERROR_DEVIATIONS = 4.0  # and by so many standard deviations of per-packet random choice
PACKET_BYTES = 1500
SMOOTHING_TIME = 0.5  # seconds; the time constant of a flow's mean rate and deviation
CONSTANT_RATE_AGE = 1.0  # seconds before a flow can count as constant-rate
CONSTANT_RATE_DEVIATION = 0.15  # the maximum mean deviation of such a flow, relative to its rate
MIN_HOLD_DOWN = 0.2  # seconds without a move after a flow's first, so that TCP can adapt
MAX_HOLD_DOWN = 300.0
HOLD_DOWN_FACTOR = 1.5  # applied at each move, so that no flow oscillates indefinitely
SETTLED_AGE = 3.0  # seconds on one path, after which a single noisy sample does not move a flow
SETTLED_VOTE_COUNT = 4  # consecutive samples that must show a better path for such a flow


@dataclass
class LargeFlow:
    """The traffic of one hash slot, for as long as every sample shows it to be large."""

    first_seen: float
    mean_rate: float
    mean_deviation: float = 0.0
    hold_down: float = MIN_HOLD_DOWN
    hold_down_until: float = float("-inf")
    vote_count: int = 0

    def add_sample(self, rate: float, duration: float) -> None:
        """Update the moving averages with the `rate` of the last `duration` seconds."""
        gain = 1 - math.exp(-duration / SMOOTHING_TIME)
        self.mean_deviation += gain * (abs(rate - self.mean_rate) - self.mean_deviation)
        self.mean_rate += gain * (rate - self.mean_rate)

    def has_constant_rate(self, now: float) -> bool:
        """Return whether the rate is so stable that the flow may have no congestion control."""
        return (
            now - self.first_seen >= CONSTANT_RATE_AGE
            and self.mean_deviation <= CONSTANT_RATE_DEVIATION * self.mean_rate
        )

    def record_vote(self, has_better_path: bool, now: float) -> bool:
        """Record whether a sample shows a better path, and return whether the flow may move."""
        self.vote_count = self.vote_count + 1 if has_better_path else 0
        is_settled = now - max(self.first_seen, self.hold_down_until) >= SETTLED_AGE
        return self.vote_count >= (SETTLED_VOTE_COUNT if is_settled else 1)

    def record_move(self, now: float) -> None:
        """Start the hold-down timer, and lengthen the next one."""
        self.hold_down_until = now + self.hold_down
        self.hold_down = min(HOLD_DOWN_FACTOR * self.hold_down, MAX_HOLD_DOWN)


def get_bottleneck(path: Path, capacity: Mapping[Arc, float]) -> float:
    """Return the lowest capacity on `path`, ignoring links that `capacity` lacks."""
    return min(capacity.get(arc, math.inf) for arc in path)


def _get_min_rate(group: GroupEntry, duration: float, capacity: Mapping[Arc, float]) -> float:
    bottleneck = min(get_bottleneck(path, capacity) for path, _ in group.split)
    return max(MIN_CAPACITY_SHARE * bottleneck, MIN_BYTES * 8e-6 / duration)


def find_large_slots(
    group: GroupEntry, rates: Sequence[float], duration: float, capacity: Mapping[Arc, float]
) -> list[int]:
    """Return the slots with large flows, given each slot's rate over `duration` seconds."""
    mean_rate = sum(rates) / len(rates)
    threshold = max(_get_min_rate(group, duration, capacity), MIN_MEAN_MULTIPLE * mean_rate)
    return [slot for slot, rate in enumerate(rates) if rate >= threshold]


def has_large_flows(
    group: GroupEntry, path_rates: Sequence[float], duration: float, capacity: Mapping[Arc, float]
) -> bool:
    """Return whether a weighted group's `path_rates` are too far from α for many small flows."""
    total_rate = sum(path_rates)
    if not total_rate:
        return False
    p = sum(weight for _, weight in group.split)
    packet_rate = PACKET_BYTES * 8e-6 / duration
    for (_, weight), rate in zip(group.split, path_rates, strict=True):
        share = weight / p
        min_error = total_rate * min(MIN_PAIR_RATE_ERROR, MIN_PATH_RATE_ERROR * share)
        deviation = math.sqrt(total_rate * packet_rate * share * (1 - share))
        if abs(rate - share * total_rate) > max(min_error, MIN_ERROR_DEVIATIONS * deviation):
            return max(path_rates) >= _get_min_rate(group, duration, capacity)
    return False
