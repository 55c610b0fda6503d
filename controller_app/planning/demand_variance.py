"""The variance of a job's demand samples, which sets the solver's gap and enables hedging."""

import random

import numpy as np

from controller_app.model.jobs import DemandMatrix, SolveJob
from controller_app.planning.change_points import CHANGE_POINT_THRESHOLD
from splitcore.model.arrays import Floats

# A large flow spans several samples, so they are correlated. The means of a few long batches are
# nearly independent, so their variance gives a valid standard error (batch means).
BATCH_COUNT = 8
# Counters are no more precise than MIN_GAP. Above MAX_GAP, the solver would miss measurable gains,
# since the errors of the many pairs on a link partly cancel.
MIN_GAP = 0.005
MAX_GAP = 0.1
# Traffic is bursty if a pair's standard deviation exceeds this fraction of the largest demand.
# Counter error alone is up to 15% in a single sample.
BURSTINESS_THRESHOLD = 0.2
MAX_HEDGE_MATRICES = 60  # more would slow the solver for little benefit


def build_sample_matrix(job: SolveJob) -> Floats:
    """Return rates in Mb/s, with a row per demand and a column per sample.

    A declared demand is constant across samples.
    """
    rates = np.empty((len(job.demands), max(1, len(job.demand_samples))))
    for row, (pair, rate) in zip(rates, job.demands.items(), strict=True):
        if pair in job.settings.demands or not job.demand_samples:
            row[:] = rate or 0.0
        else:
            row[:] = [reading.get(pair, rate) for reading in job.demand_samples]
    return rates


def compute_batch_means(values: Floats, count: int = BATCH_COUNT) -> Floats:
    """Return the means of up to `count` consecutive batches along the last axis."""
    batches = np.array_split(values, min(count, values.shape[-1]), axis=-1)
    return np.stack([batch.mean(axis=-1) for batch in batches], axis=-1)


def has_only_measured_demands(job: SolveJob) -> bool:
    """Return True if none of the job's demands is declared."""
    return job.demands.keys().isdisjoint(job.settings.demands)


def compute_target_gap(job: SolveJob) -> float | None:
    """Return the solver's target gap: the relative standard error of the demands.

    If any demand is declared, return None, which requests the best plan.
    """
    if not has_only_measured_demands(job):
        return None
    batches = compute_batch_means(build_sample_matrix(job))
    count = batches.shape[1]
    norm = np.linalg.norm(batches.mean(axis=1))
    if count < 2 or not norm:
        return MAX_GAP
    error = np.sqrt(batches.var(axis=1, ddof=1).sum() / count) / norm
    return float(np.clip(error, MIN_GAP, MAX_GAP))


def select_hedge_matrices(job: SolveJob) -> list[DemandMatrix]:
    """Return the samples to hedge the plan against, or [] if the traffic is not bursty.

    The plan must suit all of them, not only the next one. So they are shuffled, which removes any
    trend that the solver could extrapolate.
    """
    if not job.settings.uses_hedging or len(job.demand_samples) < CHANGE_POINT_THRESHOLD:
        return []
    rates = build_sample_matrix(job)
    if rates.std(axis=1).max() <= BURSTINESS_THRESHOLD * rates.mean(axis=1).max():
        return []
    count = len(job.demand_samples)
    chosen = random.Random(0).sample(range(count), min(count, MAX_HEDGE_MATRICES))
    return [dict(zip(job.demands, rates[:, index].tolist(), strict=True)) for index in chosen]
