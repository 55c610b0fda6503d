"""Convert the fast loop's counter readings of one switch to bucket rates in Mb/s."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from controller_app.model.rules import COUNTER_UNSUPPORTED, GroupEntry

MAX_SAMPLE_DURATION = 6.0  # seconds; an older reading precedes a pause in polling


class GroupSample(NamedTuple):
    """The rate of each bucket of `group` over `duration` seconds."""

    group: GroupEntry
    rates: tuple[float, ...]
    duration: float


class BucketSampler:
    """Keeps the previous reading of one switch's groups."""

    def __init__(self) -> None:
        self.are_counters_slow = False  # they stopped for a reading, and have now resumed
        self._active_buckets: set[tuple[int, int]] = set()  # (group id, its busiest bucket)
        self._is_stalled = False
        self._previous: dict[int, tuple[GroupEntry, tuple[int, ...]]] = {}  # by group id
        self._sampled_at = float("-inf")

    def add_reading(
        self,
        groups: Iterable[GroupEntry],
        counters: Mapping[int, tuple[int, ...]],
        sampled_at: float,
        is_ovs: bool,
    ) -> list[GroupSample]:
        """Return a sample for each of `groups` whose `counters` have an earlier reading."""
        duration = sampled_at - self._sampled_at
        previous = self._previous if 0 < duration <= MAX_SAMPLE_DURATION else {}
        self._sampled_at = sampled_at
        self._previous = {}
        samples = []
        for group in groups:
            current = counters.get(group.id, ())
            if len(current) != len(group.buckets) or COUNTER_UNSUPPORTED in current:
                continue
            self._previous[group.id] = group, current
            if group.id not in previous:
                continue
            previous_group, baseline = previous[group.id]
            if previous_group is not group and previous_group != group:
                if not is_ovs:  # OpenFlow does not say whether a group mod resets the counters.
                    continue
                # Open vSwitch resets them, and credits the new group with all bytes since the
                # last revalidation, which the previous poll triggered.
                baseline = (0,) * len(current)
            scale = 8e-6 / duration
            rates = tuple([(new - old) * scale for new, old in zip(current, baseline, strict=True)])
            if min(rates) >= 0:
                samples.append(GroupSample(group, rates, duration))
        return [] if self._detect_stall(samples) else samples

    def _detect_stall(self, samples: list[GroupSample]) -> bool:
        """Return whether all counters have just stopped, which may not mean that the flows have."""
        rates = {sample.group.id: sample.rates for sample in samples if any(sample.rates)}
        was_stalled, self._is_stalled = self._is_stalled, bool(samples) and not rates
        self.are_counters_slow = (
            was_stalled
            and bool(self._active_buckets)
            and all(
                any(rates.get(group_id, ())[bucket : bucket + 1])
                for group_id, bucket in self._active_buckets
            )
        )
        if rates:
            self._active_buckets = {
                (group_id, values.index(max(values))) for group_id, values in rates.items()
            }
        return self._is_stalled and not was_stalled
