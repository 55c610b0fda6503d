"""Estimates the delay of given splits under the measured traffic.

Delay is the sum of u/(1 − u) over the links, which is proportional to flow completion time. A
link's delay is attributed to the pairs in proportion to their traffic on it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy  # loads its submodules on first use, so only the solver process pays for them

from controller_app.model.jobs import SolveJob
from controller_app.model.topology import Pair, Split
from controller_app.planning.demand_variance import (
    BATCH_COUNT,
    build_sample_matrix,
    compute_batch_means,
)
from controller_app.planning.packed_splits import NO_ARC, PackedSplits
from splitcore.model.arrays import Floats, get_group_indices
from splitcore.model.delay import compute_link_delay

Splits = Mapping[Pair, Split]

# Confidence level for a gain. The test is repeated as samples arrive, so 95% would be too low.
CONFIDENCE = 0.975
# Samples are averaged in batches of this size, which smooths counter jitter but preserves bursts.
SAMPLES_PER_BATCH = 3


class GainEstimate(NamedTuple):
    """A relative delay reduction: its `mean`, and its `lower_bound` at CONFIDENCE."""

    mean: float
    lower_bound: float


class DelayModel:
    """Compares splits of a job's demands by their delay on the job's samples."""

    def __init__(self, job: SolveJob) -> None:
        rates = build_sample_matrix(job)
        self._pairs = list(job.demands)
        self._arcs = {arc: column for column, arc in enumerate(job.capacity)}
        self._capacity = np.array(list(job.capacity.values()))
        self._min_gain = job.settings.min_gain
        self._background = np.zeros((len(self._arcs), 1))  # utilization, a row per link
        for arc, load in job.get_significant_background().items():
            self._background[self._arcs[arc]] = load / job.capacity[arc]
        self._rates = compute_batch_means(
            rates, max(BATCH_COUNT, rates.shape[1] // SAMPLES_PER_BATCH)
        )

    def is_near_optimal(self, splits: Splits) -> bool:
        """Return True if a lower bound shows that no switch's link delay can fall by `min_gain`.

        A switch's outgoing links carry at least what it sends, and by convexity their delay is
        lowest when they share that equally. The same holds for incoming links. The bound is tight
        on a leaf-spine with equal links, and does not apply if traffic crosses any other links.
        """
        delays = compute_link_delay(self._compute_loads(self._build_usage_matrix(splits)))
        delays = delays.mean(axis=1)
        counted = np.zeros(len(delays), dtype=int)
        for ends, endpoints in (
            ([arc.src for arc in self._arcs], [src for src, _ in self._pairs]),
            ([arc.dst for arc in self._arcs], [dst for _, dst in self._pairs]),
        ):
            # Datapath ids need all 64 bits.
            link_ends = np.array(ends, np.uint64)
            pair_ends = np.array(endpoints, np.uint64)
            for switch in np.unique(pair_ends):
                is_incident = link_ends == switch
                if not is_incident.any():
                    continue
                capacities = self._capacity[is_incident]
                utilization = self._rates[pair_ends == switch].sum(axis=0) / capacities.sum()
                lower_bound = (
                    compute_link_delay(utilization).mean() * capacities.sum() / capacities.max()
                )
                if lower_bound < (1 - self._min_gain) * delays[is_incident].sum():
                    return False
                counted += is_incident
        return bool((counted[delays > 0] == 1).all())

    def filter_changes(self, old: Splits, new: Splits) -> dict[Pair, Split]:
        """Return `new`, with the old split for each pair whose own change gains too little.

        A change rehashes the pair's flows, so it must save `min_gain` of the pair's delay. Pairs
        are evaluated greedily, in ascending order of delay.
        """
        before = self._build_usage_matrix(old)
        after = self._build_usage_matrix(new)
        loads = self._compute_loads(after)
        pair_delays = self._compute_pair_delays(before).mean(axis=1)
        revert_delta = scipy.sparse.csr_array(before - after)
        chosen = dict(new)
        for row in np.argsort(pair_delays, kind="stable").tolist():
            pair = self._pairs[row]
            if pair not in old or old[pair] == new.get(pair):
                continue
            cells = slice(revert_delta.indptr[row], revert_delta.indptr[row + 1])
            links = revert_delta.indices[cells]
            reverted_loads = loads[links] + np.outer(revert_delta.data[cells], self._rates[row])
            saved = (
                (compute_link_delay(reverted_loads) - compute_link_delay(loads[links]))
                .sum(axis=0)
                .mean()
            )
            if saved <= self._min_gain * pair_delays[row]:
                loads[links] = reverted_loads
                chosen[pair] = old[pair]
        return chosen

    def estimate_gain(self, old: Splits, new: Splits) -> GainEstimate:
        """Return the delay that `new` saves, as a fraction of the changed pairs' delay."""
        changed = np.array([old.get(pair) != new.get(pair) for pair in self._pairs])
        usages = self._build_usage_matrix(old), self._build_usage_matrix(new)
        before, after = map(self._compute_pair_delays, usages)
        old_total, new_total = (
            compute_link_delay(self._compute_loads(usage)).sum(axis=0) for usage in usages
        )
        saved = old_total - new_total
        # Dividing by the larger of the two makes losses and gains symmetric.
        changed_delay = np.maximum(before[changed].sum(axis=0), after[changed].sum(axis=0))
        gains = compute_batch_means(
            _divide_or_zero(saved, np.maximum(changed_delay, np.abs(saved)))
        )
        count = len(gains)
        if count < 2:
            return GainEstimate(float(gains.mean()), 0.0)
        margin = scipy.special.stdtrit(count - 1, CONFIDENCE) * gains.std(ddof=1) / np.sqrt(count)
        return GainEstimate(float(gains.mean()), float(gains.mean() - margin))

    def compute_mean_peak(self, splits: Splits) -> float:
        """Return the maximum link utilization, averaged over the samples."""
        return float(
            self._compute_loads(self._build_usage_matrix(splits)).max(axis=0, initial=0).mean()
        )

    def _compute_loads(self, usage: scipy.sparse.csr_array) -> Floats:
        """Return the utilization of each link (row) in each sample (column)."""
        return usage.T @ self._rates + self._background

    def _build_usage_matrix(self, splits: Splits) -> scipy.sparse.csr_array:
        """Return the utilisation that 1 Mb/s of each pair (row) gives each link (column)."""
        packed = PackedSplits.from_splits(splits).select_pairs(self._pairs)
        hops = packed.renumber_hops(self._arcs)
        owners = get_group_indices(packed.path_offsets)
        path_shares = packed.weights / np.bincount(owners, packed.weights)[owners]
        lengths = packed.get_path_lengths()
        rows, columns = np.repeat(owners, lengths), hops[hops != NO_ARC]
        shares = np.repeat(path_shares, lengths)
        shape = len(self._pairs), len(self._arcs)
        return scipy.sparse.csr_array((shares / self._capacity[columns], (rows, columns)), shape)

    def _compute_pair_delays(self, usage: scipy.sparse.csr_array) -> Floats:
        """Return the delay attributed to each pair (row) in each sample (column)."""
        loads = self._compute_loads(usage)
        return usage @ _divide_or_zero(compute_link_delay(loads), loads) * self._rates


def _divide_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
