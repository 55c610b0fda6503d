"""Partitions demand samples into segments of constant mean, as the samples arrive.

Every `rates` array has a row per sample, oldest first, and a column per pair, in Mb/s. Distances
between demand matrices are Euclidean, and a variance is the sum over the pairs.
"""

from itertools import pairwise

import numpy as np

from splitcore.model.arrays import Floats, Ints

# A shift of one standard deviation is a change point once it has lasted this many samples. One
# twice as large needs a quarter as many. A segment shorter than this is a burst.
CHANGE_POINT_THRESHOLD = 12
# Lower bound on a sample's standard deviation, relative to the norm of the demands.
MIN_RELATIVE_NOISE = 0.01
# Samples that confirm a change point, since a switch's counters can stall for one or two.
MIN_SHIFT_SAMPLES = 3
# Two samples suffice if the F statistic exceeds this, and they differ by at most this fraction of
# the shift.
_EARLY_THRESHOLD = 4 * CHANGE_POINT_THRESHOLD
_EARLY_MAX_SPREAD = 0.25
# Only a shift of this many standard deviations starts a stored segment. Correlated noise causes
# smaller ones, so those are tested again at every sample.
_MIN_STORED_EFFECT_SIZE = 2.5
# A first sample that has less than this fraction of the shift spans the change, and is excluded.
_MIN_SETTLED_FRACTION = 0.85
# A burst is no change point if the segment has an equally long one of this relative height.
_KNOWN_BURST_FRACTION = 0.75
# Bursts recur if at most this many samples separate them, and the total variation of their levels
# exceeds this multiple of their range. One burst of any shape has at most 2, and two bursts have 4.
_MAX_BURST_GAP = 30
_RECURRENCE_VARIATION = 3.5
# Bursts have ended if the variance of the last `_MAX_BURST_GAP` samples is below this fraction of
# the segment's.
_QUIET_VARIANCE_FRACTION = 0.1
# A spike is this many times as far from the median as any sample outside its radius.
_SPIKE_FACTOR, _SPIKE_RADIUS = 3, 2


def update_segment_starts(rates: Floats, starts: list[int]) -> list[int]:
    """Return the first row of each segment, given the `starts` from before the last row."""
    segment = rates[starts[-1] :]
    offset, confirmed = _find_change_point(segment)
    if confirmed and _is_large_shift(segment[:offset], segment[offset:]):
        return _merge_recurring_bursts(rates, [*starts, starts[-1] + offset])
    if len(segment) > _MAX_BURST_GAP and (
        _compute_variance(segment[-_MAX_BURST_GAP:])
        < _QUIET_VARIANCE_FRACTION * _compute_variance(segment)
    ):
        return [*starts, len(rates) - _MAX_BURST_GAP]
    if (
        len(starts) > 1
        and not offset
        and len(segment) < _MAX_BURST_GAP
        and not _is_large_shift(rates[starts[-2] : starts[-1]], segment)
    ):
        return starts[:-1]  # The later samples show that the change point was noise.
    return starts


def select_valid_rows(rates: Floats, starts: list[int]) -> Ints:
    """Return the rows that describe the current traffic.

    These are the last segment and, if a burst interrupted it, its part before the burst.
    """
    start, end = starts[-1], len(rates)
    offset, confirmed = _find_change_point(rates[start:])
    while confirmed:
        starts, start = [*starts, start + offset], start + offset
        offset, confirmed = _find_change_point(rates[start:])
    if 2 * offset > end - start:
        end = start + offset  # Too few samples to confirm the shift, so exclude them for now.
    if len(starts) > 1 and _is_transitional(rates[start:end], rates[starts[-2] : start]):
        start += 1
    rows = np.arange(start, end)
    if len(starts) > 2 and starts[-1] - starts[-2] < CHANGE_POINT_THRESHOLD:
        earlier = np.arange(starts[-3] + 1, starts[-2] - 1)  # The outer rows may span a change.
        if len(earlier) > MIN_SHIFT_SAMPLES and _have_same_mean(rates[earlier], rates[rows]):
            rows = np.append(earlier, rows)
    return np.delete(rows, _find_spike(rates[rows]))


def _compute_variance(rates: Floats) -> float:
    return max(float(rates.var(axis=0).sum()), _compute_min_variance(rates))


def _compute_min_variance(rates: Floats) -> float:
    return MIN_RELATIVE_NOISE**2 * float((rates**2).sum()) / len(rates) + 1e-12


def _compute_effect_size(first: Floats, second: Floats) -> float:
    """Return the distance between the two means, in pooled standard deviations."""
    m, n = len(first), len(second)
    variance = (m * _compute_variance(first) + n * _compute_variance(second)) / max(m + n - 2, 1)
    return float(np.linalg.norm(first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(variance))


def _is_large_shift(first: Floats, second: Floats) -> bool:
    return _compute_effect_size(first, second) > _MIN_STORED_EFFECT_SIZE


def _have_same_mean(first: Floats, second: Floats) -> bool:
    """Return True if the F statistic of the two is below half that of a change point."""
    weight = len(first) * len(second) / (len(first) + len(second))
    return weight * _compute_effect_size(first, second) ** 2 < CHANGE_POINT_THRESHOLD / 2


def _find_change_point(rates: Floats) -> tuple[int, bool]:
    """Return the first row after the strongest change point, or 0, and whether it is confirmed.

    Each split of the rows in two explains a part of their variance. The best split is a change
    point if that part exceeds CHANGE_POINT_THRESHOLD times the residual variance (an F test).
    """
    count = len(rates)
    if count < MIN_SHIFT_SAMPLES:
        return 0, False
    deviations = rates - rates.mean(axis=0)
    earlier = np.arange(1, count)  # the rows before each cut
    drift = np.cumsum(deviations, axis=0)[:-1]
    explained = (drift**2).sum(axis=1) * count / (earlier * (count - earlier))
    offset = int(explained.argmax()) + 1
    residual_variance = ((deviations**2).sum() - explained.max()) / (count - 2)
    statistic = explained.max() / max(residual_variance, _compute_min_variance(rates))
    before, after = rates[:offset], rates[offset:]
    if statistic <= CHANGE_POINT_THRESHOLD or _is_known_burst(before, after):
        return 0, False
    if len(after) == 2 and statistic > _EARLY_THRESHOLD:
        return offset, _is_clear_shift(before, after)
    return offset, len(after) >= MIN_SHIFT_SAMPLES


def _is_clear_shift(before: Floats, after: Floats) -> bool:
    """Return True if the two rows of `after` agree, and stalled counters cannot explain them."""
    shift = after.mean(axis=0) - before.mean(axis=0)
    max_spread = _EARLY_MAX_SPREAD * np.linalg.norm(shift)
    is_sending = after.all(axis=0)
    return bool(
        np.linalg.norm(after[1] - after[0]) < max_spread < np.linalg.norm(shift[is_sending])
    )


def _project_on_shift(rates: Floats, before: Floats, after: Floats) -> Floats:
    """Return the position of each row, from 0 at the mean of `before` to 1 at that of `after`."""
    origin = before.mean(axis=0)
    shift = after.mean(axis=0) - origin
    positions: Floats = (rates - origin) @ shift / (shift @ shift + 1e-300)
    return positions


def _is_known_burst(before: Floats, after: Floats) -> bool:
    if len(after) >= min(CHANGE_POINT_THRESHOLD, len(before)):
        return False
    window_sums = np.convolve(
        _project_on_shift(before, before, after), np.ones(len(after)), "valid"
    )
    return bool(window_sums.max() > _KNOWN_BURST_FRACTION * len(after))


def _is_transitional(segment: Floats, before: Floats) -> bool:
    """Return True if the first row of `segment` was measured partly before the change."""
    return len(segment) >= MIN_SHIFT_SAMPLES and bool(
        _project_on_shift(segment[:1], before, segment[1:])[0] < _MIN_SETTLED_FRACTION
    )


def _merge_recurring_bursts(rates: Floats, starts: list[int]) -> list[int]:
    """Merge the last segments if they alternate faster than a plan should follow."""
    lengths = np.diff(starts)
    first = len(lengths)  # the first segment of the sequence of bursts and gaps
    while (
        first
        and lengths[first - 1] <= _MAX_BURST_GAP
        and (first == len(lengths) or lengths[first - 1 : first + 1].min() < CHANGE_POINT_THRESHOLD)
    ):
        first -= 1
    bounds = [*starts[max(first - 1, 0) :], len(rates)]
    levels = np.array([np.median(rates[a:b], axis=0) for a, b in pairwise(bounds)])
    variation = np.linalg.norm(np.diff(levels, axis=0), axis=1).sum()
    level_range = max(np.linalg.norm(levels - level, axis=1).max() for level in levels)
    return starts[: first + 1] if variation > _RECURRENCE_VARIATION * level_range else starts


def _find_spike(rates: Floats) -> Ints:
    """Return the rows of a single burst that was too short to become a segment."""
    rows = np.arange(len(rates))
    if len(rates) < CHANGE_POINT_THRESHOLD:
        return rows[:0]
    squared_distances = ((rates - np.median(rates, axis=0)) ** 2).sum(axis=1)
    is_near = np.abs(rows - squared_distances.argmax()) <= _SPIKE_RADIUS
    noise = max(squared_distances[~is_near].max(), _compute_min_variance(rates))
    return rows[squared_distances > _SPIKE_FACTOR**2 * noise]
