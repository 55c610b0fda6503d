"""Recent demand samples, and the estimate from those that are still valid."""

from collections import deque
from dataclasses import dataclass
from itertools import compress

import numpy as np

from controller_app.model.jobs import DemandMatrix
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Pair
from controller_app.planning.change_points import (
    CHANGE_POINT_THRESHOLD,
    select_valid_rows,
    update_segment_starts,
)
from splitcore.model.arrays import Floats

# Seconds of samples that are kept. Over that time, TCP's mean rate is known to about 10%.
HISTORY_DURATION = 120.0
# Number of samples used when the plan must track the current traffic instead of its mean.
SHORT_WINDOW_SAMPLES = 4
# Seconds without a poll reply that end a polling round. It exceeds the tick between two batches.
ROUND_END_GAP = 0.07


@dataclass(frozen=True)
class DemandEstimate:
    """The `samples` of the current traffic, oldest first, and each pair's `mean` rate."""

    mean: DemandMatrix
    samples: tuple[DemandMatrix, ...]


class DemandHistory:
    """Keeps one demand matrix per polling round, and the change points among them."""

    def __init__(self) -> None:
        self.samples: deque[DemandMatrix] = deque()
        self._times: deque[float] = deque()
        self._poll_times: dict[int, float] = {}
        self._pairs: list[Pair] = []  # those that sent in any sample
        self._rates: Floats = np.zeros((0, 0))  # by sample and pair; NaN if not measured
        self._segment_starts = [0]
        self._estimates: dict[bool, DemandEstimate] = {}  # cache, by use of the short window

    def record_poll(self, switch: int, now: float) -> None:
        """Record that the counters of `switch` have been read."""
        self._poll_times[switch] = now

    def is_sample_due(self, polling_interval: float, now: float) -> bool:
        """Return True if every switch has been polled since the last sample."""
        last = self._times[-1] if self._times else float("-inf")
        if now - last < polling_interval / 2:
            return False
        # A switch that has missed a round is not waited for.
        oldest = now - 2 * polling_interval
        self._poll_times = {s: time for s, time in self._poll_times.items() if time > oldest}
        if min(self._poll_times.values(), default=last) <= last:
            return False
        # Sampling within a round would give the switches that come later a delay of one round.
        is_round_over = now - max(self._poll_times.values()) > ROUND_END_GAP
        return is_round_over or now - last > polling_interval + 2 * ROUND_END_GAP

    def record_sample(self, rates: DemandMatrix, now: float) -> None:
        """Add each pair's rate between the last two polls. An omitted pair was not measured."""
        if not rates:
            return
        self._append_sample(rates, now)
        while len(self._times) > CHANGE_POINT_THRESHOLD and now - self._times[0] > HISTORY_DURATION:
            self._remove_oldest_sample()
        has_sent = (self._rates > 0).any(axis=0)
        self._pairs = list(compress(self._pairs, has_sent))
        self._rates = self._rates[:, has_sent]
        self._segment_starts = update_segment_starts(self._impute_rates(), self._segment_starts)
        self._estimates = {}

    def _append_sample(self, rates: DemandMatrix, now: float) -> None:
        if added := sorted({pair for pair, rate in rates.items() if rate}.difference(self._pairs)):
            columns = [[sample.get(pair, np.nan) for sample in self.samples] for pair in added]
            self._rates = np.hstack([self._rates, np.transpose(columns)])
            self._pairs += added
        self._rates = np.vstack([self._rates, [rates.get(pair, np.nan) for pair in self._pairs]])
        self.samples.append(rates)
        self._times.append(now)

    def _remove_oldest_sample(self) -> None:
        self.samples.popleft()
        self._times.popleft()
        self._rates = self._rates[1:]
        self._segment_starts = [0, *(start - 1 for start in self._segment_starts if start > 1)]

    def _impute_rates(self) -> Floats:
        """Return the rates, with the pair's mean in place of each missing one."""
        missing = np.isnan(self._rates)
        if not missing.any():
            return self._rates
        return np.where(missing, np.nanmean(self._rates, axis=0), self._rates)

    def estimate_demands(self, settings: ControllerSettings) -> DemandEstimate:
        """Return the demands to plan for. Meters track their traffic with a short window."""
        use_short_window = settings.enforce_rates or not settings.hedge
        if use_short_window not in self._estimates:
            self._estimates[use_short_window] = self._compute_estimate(use_short_window)
        return self._estimates[use_short_window]

    def _compute_estimate(self, use_short_window: bool) -> DemandEstimate:
        mean = dict.fromkeys(self.samples[-1], 0.0) if self.samples else {}
        if not self._pairs:
            return DemandEstimate(mean, ())
        rates = self._impute_rates()
        if use_short_window:
            first = max(0, len(rates) - SHORT_WINDOW_SAMPLES)
            rows = first + select_valid_rows(rates[first:], [0])
        else:
            rows = select_valid_rows(rates, self._segment_starts)
        # A pair that none of these samples has measured, as after its switch left, has no mean.
        is_measured = ~np.isnan(self._rates[rows]).all(axis=0)
        means = zip(self._pairs, rates[rows].mean(axis=0).tolist(), strict=True)
        mean.update(compress(means, is_measured))
        return DemandEstimate(mean, tuple(self.samples[row] for row in rows.tolist()))
