"""Demand scenarios for the next step, from a history of traffic matrices.

The forecast is an exponentially weighted moving average, with the decay factor that would have
forecast the history best: 0 on smooth traffic, near 1 on bursty traffic. Each past forecast error,
added to the current forecast, gives one scenario (filtered historical simulation). So scenarios
vary as much, and in the same pairs, as the past errors.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cache
from itertools import repeat

import numpy as np

from splitcore.errors import InputError
from splitcore.model.arrays import Floats
from splitcore.problem import Demand, LinkDemand, Problem, list_nodes

# How many matrices are read: fewer where each is large.
_MAX_MATRICES, _MIN_MATRICES, _RATE_BUDGET = 256, 32, 16_000
# The weight that a matrix keeps from one step to the next.
_DECAY_FACTORS = 0.0, 0.3, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99
_ERROR_DECAY = 0.98
# A step this many times as large as any before is taken for a lasting shift.
_LEVEL_SHIFT_FACTOR = 3


def build_rate_history(history: Sequence[Problem], latest: Problem) -> Floats:
    """Return a row for each recent matrix, `latest` last, and a column for each of its demands.

    A pair that a matrix lacks sent nothing. The n-th demand of a pair is matched with the n-th.
    """
    recent = [
        *history[
            -min(_MAX_MATRICES, max(_MIN_MATRICES, _RATE_BUDGET // (len(latest.demands) + 1))) :
        ],
        latest,
    ]
    pairs = [_get_key(demand) for demand in latest.demands]
    columns: dict[Hashable, list[int]] = {}
    for column, pair in enumerate(pairs):
        columns.setdefault(pair, []).append(column)
    rates = np.zeros((len(recent), len(pairs)))
    for row, problem in zip(rates, recent, strict=True):
        rate_by_pair = {_get_key(demand): demand.rate for demand in problem.demands}
        if len(rate_by_pair) == len(problem.demands) and len(columns) == len(pairs):
            row[:] = [*map(rate_by_pair.get, pairs, repeat(0.0))]
        else:
            _match_repeated_demands(row, problem, columns)
    for index, column in np.argwhere(np.isnan(rates))[:1].tolist():
        src, dst = latest.demands[column].src, latest.demands[column].dst
        source_location = f"history[{len(history) + 1 - len(recent) + index}]"
        raise InputError(f"{source_location}: the demand from {src} to {dst} has no rate")
    known = set(list_nodes(latest))
    if recent[-2].links and known.isdisjoint(list_nodes(recent[-2])):
        raise InputError("history is of another network: it shares no node with this one")
    return rates


def _get_key(demand: Demand) -> Hashable:
    """Return what identifies a demand across matrices."""
    if isinstance(demand, LinkDemand):
        return demand.src, demand.dst, demand.link
    return demand.src, demand.dst


def _match_repeated_demands(
    row: Floats, problem: Problem, columns: dict[Hashable, list[int]]
) -> None:
    """Fill `row`. Where a pair has more demands than columns, its last column takes the rest."""
    seen: dict[Hashable, int] = {}
    for demand in problem.demands:
        if pair_columns := columns.get(pair := _get_key(demand)):
            seen[pair] = min(seen.get(pair, -1) + 1, len(pair_columns) - 1)
            row[pair_columns[seen[pair]]] += math.nan if demand.rate is None else demand.rate


def generate_scenarios(rates: Floats) -> Floats:
    """Return a matrix that may come next for each of `rates` but the first, oldest first."""
    count = len(rates)
    recency = _ERROR_DECAY ** np.arange(count - 1)[::-1]
    errors = np.array(
        [recency @ (rates[1:] - _compute_ewma(rates, m)[:-1]) ** 2 for m in _DECAY_FACTORS]
    )
    # One pair's error is noisy, so the total error of all pairs has equal weight.
    score = _normalize_errors(errors) + _normalize_errors(errors.sum(axis=1, keepdims=True))
    chosen = np.round(score, 9).argmin(axis=0)
    steps = np.abs(np.diff(rates, axis=0)).sum(axis=1)
    if steps[-1] > _LEVEL_SHIFT_FACTOR * steps[:-1].max(initial=0):
        chosen[:] = 0
    forecasts = np.empty_like(rates)
    for index in np.unique(chosen).tolist():
        forecasts[:, chosen == index] = _compute_ewma(
            rates[:, chosen == index], _DECAY_FACTORS[index]
        )
    # Forecast errors scale with the square root of a pair's level.
    level = forecasts + 0.1 * rates.sum() / max(rates.size, 1) + 1e-300
    residuals = (rates[1:] - forecasts[:-1]) * np.sqrt(level[-1] / level[:-1])
    return np.maximum(forecasts[-1] + residuals, 0)


def _normalize_errors(errors: Floats) -> Floats:
    return errors / (errors.mean(axis=0) + 1e-300)


def _compute_ewma(rates: Floats, decay: float) -> Floats:
    """Each row's exponentially weighted mean with the rows before it."""
    return rates[0] + _build_ewma_weights(decay)[: len(rates), : len(rates)] @ (rates - rates[0])


@cache
def _build_ewma_weights(decay: float) -> Floats:
    age = np.subtract.outer(np.arange(_MAX_MATRICES + 1), np.arange(_MAX_MATRICES + 1))
    weights = np.tril((decay ** np.arange(_MAX_MATRICES + 1))[np.abs(age)])
    return weights / weights.sum(axis=1, keepdims=True)
