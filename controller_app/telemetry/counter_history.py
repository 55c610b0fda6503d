"""Timestamped samples of cumulative counters. All counter differences are computed here."""

from bisect import bisect_right
from collections import deque
from collections.abc import Hashable, KeysView, Mapping

from controller_app.model.rules import COUNTER_UNSUPPORTED


class CounterHistory[Key: Hashable]:
    """The last `max_samples` samples of counters that are read together.

    Samples are addressed by index, oldest first; negative indices count from the newest.
    """

    def __init__(self, max_samples: int) -> None:
        self.times: deque[float] = deque(maxlen=max_samples)
        self._samples: deque[dict[Key, int]] = deque(maxlen=max_samples)
        self._valid_since: dict[Key, float] = {}  # time of the first sample since a reset

    def add_sample(self, counters: Mapping[Key, int], now: float) -> None:
        """Add a sample. Unsupported counters are omitted, and one that decreased was reset."""
        last = self._samples[-1] if self._samples else {}
        sample = {key: count for key, count in counters.items() if count < COUNTER_UNSUPPORTED}
        self._valid_since = {
            key: self._valid_since[key] if count >= last.get(key, COUNTER_UNSUPPORTED) else now
            for key, count in sample.items()
        }
        self.times.append(now)
        self._samples.append(sample)

    def get_changed_keys(self) -> set[Key]:
        """Return the keys whose value in the newest sample differs from that in the one before."""
        old = self._samples[-2] if len(self._samples) > 1 else {}
        return {key for key, count in self._samples[-1].items() if count != old.get(key)}

    def get_keys(self) -> KeysView[Key]:
        """Return the keys of the newest sample."""
        return self._valid_since.keys()

    def find_index(self, timestamp: float) -> int:
        """Return the index of the last sample at or before `timestamp`, or -1 if there is none."""
        return bisect_right(self.times, timestamp) - 1

    def find_first_valid_index(self, key: Key) -> int:
        """Return the index of the oldest sample since counter `key` appeared or was reset."""
        return max(0, self.find_index(self._valid_since[key]))

    def get_increase(self, key: Key, start: int = -2, end: int = -1) -> int | None:
        """Return the increase of `key` between two samples; None if it is missing or was reset."""
        if start < -len(self.times) or self.times[start] < self._valid_since.get(key, float("inf")):
            return None
        old, new = self._samples[start].get(key), self._samples[end].get(key)
        return None if old is None or new is None else new - old

    def get_rate(self, key: Key, start: int = -2, end: int = -1) -> float | None:
        """Return the increase of `key` per second between two samples, if it is known."""
        increase = self.get_increase(key, start, end)
        if increase is None or self.times[end] <= self.times[start]:
            return None
        return increase / (self.times[end] - self.times[start])

    def get_mean_rates(self) -> dict[Key, float]:
        """Return each counter's increase per second over all its valid samples, or 0 with one."""
        return {
            key: self.get_rate(key, self.find_first_valid_index(key)) or 0.0
            for key in self.get_keys()
        }
