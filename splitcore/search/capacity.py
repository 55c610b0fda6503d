"""Search for the link upgrades that minimize the relaxed peak utilization, by Benders cuts.

Any arc lengths prove that 1 / peak <= sum(length * capacity) / sum(demand * distance). This cut is
linear in the capacities, so the duals of each solve bound the effect of every other upgrade. Only
upgrades that no cut excludes are solved.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from splitcore.model.arrays import Floats
from splitcore.model.deadlines import Deadline
from splitcore.model.instance import RoutingModel
from splitcore.optimizers.highs import LinearProgram
from splitcore.paper.congestion import RelaxedSolution
from splitcore.problem import Link
from splitcore.search.generation import solve_peak_relaxation

# Indices of links, in ascending order.
LinkSet = tuple[int, ...]

# A smaller relative reduction of the peak counts as no effect.
MIN_GAIN = 1e-3
# Peaks within this relative difference are equal.
_TOLERANCE = 1e-6
# Per set: the rounds that seek a proof, all rounds, and the branch-and-bound nodes of each round.
_PROOF_ROUNDS, _MAX_ROUNDS, _MAX_NODES = 25, 200, 2_000
_CACHED_STEPS = 16


class UpgradeSearch:
    """Evaluates upgrades of `links` to `upgraded_capacity` by the highest peak over all steps.

    `build_step_model` returns the model of a step, with only users that have a positive demand.
    """

    def __init__(
        self,
        links: tuple[Link, ...],
        upgraded_capacity: Floats,
        build_step_model: Callable[[int], RoutingModel],
        step_count: int,
        deadline: Deadline,
    ) -> None:
        self.deadline, self.build_step_model = deadline, build_step_model
        self.capacity = np.array([link.capacity for link in links])
        self.added_capacity = upgraded_capacity - self.capacity
        self.index_by_id = {link.id: index for index, link in enumerate(links)}
        self.peaks: dict[LinkSet, float] = {}
        self.is_proven = True
        # Each row is a cut: 1 / peak <= row @ capacity.
        self.cuts = sparse.csr_array((0, len(links)))
        self.solve_baseline = functools.lru_cache(_CACHED_STEPS)(self._solve_baseline)
        # Shape (steps, links): the utilization of each link's busier direction, before upgrades.
        self.utilization = np.zeros((step_count, len(links)))
        self.max_node_traffic: Floats | float = 0.0
        for step in range(step_count):
            deadline.report_progress(f"solving step {step + 1:,} of {step_count:,}")
            self.solve_baseline(step)
        self.peak = float(self.utilization.max(initial=0))
        self.bound = 0.0
        if self.peak:
            self.critical_step = self.worst_step = int(self.utilization.max(axis=1).argmax())
            self._add_node_cuts(self.solve_baseline(self.worst_step).model)
            self.bound = min(self.peak, 1 / float((self.cuts @ self.capacity).min()))

    def rank_single_links(self, count: int) -> list[LinkSet]:
        """Return the best `count` single links that reduce the peak, best first."""
        tightest_cut = self.cuts[[(self.cuts @ self.capacity).argmin()]]
        candidates = np.flatnonzero(tightest_cut.toarray()[0] * self.added_capacity)
        ranking: list[LinkSet] = []
        target = self.bound * (1 - MIN_GAIN)
        while len(candidates):
            gains = self.cuts[:, candidates].toarray() * self.added_capacity[candidates]
            bounds = 1 / (gains + (self.cuts @ self.capacity)[:, None]).min(axis=0)
            if bounds.min() >= target:
                break
            links = (int(candidates[bounds.argmin()]),)
            candidates = np.delete(candidates, bounds.argmin())
            if self.compute_peak(links) < target:
                ranking = sorted([*ranking, links], key=self._get_sort_key)[:count]
                if len(ranking) == count:
                    target = self.peaks[ranking[-1]] * (1 - _TOLERANCE)
        return ranking

    def find_smallest_set(self, peak: float, max_size: float) -> LinkSet | None:
        """Return the best of the smallest sets that reduce `peak`, or None if there is none."""
        target, best = peak * (1 - MIN_GAIN), None
        required: LinkSet | None = None
        for round_number in itertools.count(1):
            links = self._solve_master_problem(target, max_size, required)
            if links is None:
                return best
            is_stalled = round_number >= _PROOF_ROUNDS or links in self.peaks
            bound = self._compute_bound(links)
            if (new_peak := self.compute_peak(links)) <= target * (1 + _TOLERANCE):
                best = min(best or links, links, key=self._get_sort_key)
                if new_peak <= bound * (1 + MIN_GAIN / 10):
                    break
            else:
                # Duals that average tied bottlenecks give a weak cut. Perturbing isolates one.
                noise = np.random.default_rng(round_number).random(len(self.capacity))
                capacity = self._get_capacity(links) * (1 + noise * MIN_GAIN / 2)
                self._solve_step(self.critical_step, capacity, target)
            if is_stalled:
                self.is_proven = False
                if best or len(links) >= max_size or round_number >= _MAX_ROUNDS:
                    break
                # Continue greedily: each later round extends this set.
                required = links
        return best

    def compute_peak(self, links: LinkSet) -> float:
        """Return the highest peak of any step after `links` are upgraded, and add the new cuts."""
        if links in self.peaks:
            return self.peaks[links]
        self.deadline.report_progress(f"evaluating upgrade {len(self.peaks) + 1:,}")
        capacity, peak = self._get_capacity(links), self._compute_bound(links)
        # The baseline routing stays feasible, so it bounds each step's peak from above.
        scale = np.divide(self.capacity, capacity, out=np.ones(len(capacity)), where=capacity > 0)
        upper_bounds = (self.utilization * scale).max(axis=1)
        for step in np.argsort(-upper_bounds, kind="stable").tolist():
            if upper_bounds[step] <= peak * (1 + _TOLERANCE):
                break
            if (step_peak := self._solve_step(step, capacity, peak)) > peak:
                peak, self.critical_step = step_peak, step
        self.peaks[links] = peak
        return peak

    def _solve_step(self, step: int, capacity: Floats, good_enough: float) -> float:
        """Return the peak of `step` with the links' `capacity`, starting from its baseline."""
        baseline = self.solve_baseline(step)
        network = replace(baseline.model.network, capacity=capacity[self.link_of_arc])
        start = baseline.model.compute_shares(baseline.flow)
        relaxed = self._solve_relaxation(
            replace(baseline.model, network=network), good_enough, start
        )
        return float(relaxed.model.compute_utilization(relaxed.flow).max())

    def _solve_baseline(self, step: int) -> RelaxedSolution:
        model = self.build_step_model(step)
        if not model.user_count:
            return RelaxedSolution(model, np.zeros(0), 0.0, np.zeros(0))
        self.link_of_arc = np.array([self.index_by_id[link] for link in model.network.links])
        relaxed = self._solve_relaxation(model, 0.0, None)
        utilization = relaxed.model.compute_utilization(relaxed.flow)
        np.maximum.at(self.utilization[step], self.link_of_arc, utilization)
        node_count = len(model.network.nodes)
        traffic = [np.bincount(end, model.demand, node_count) for end in (model.src, model.dst)]
        self.max_node_traffic = np.maximum(self.max_node_traffic, np.concatenate(traffic))
        return relaxed

    def _solve_relaxation(
        self, model: RoutingModel, good_enough: float, start: Floats | None
    ) -> RelaxedSolution:
        relaxed = solve_peak_relaxation(model, good_enough, start, Deadline())
        if relaxed.bound > 0:
            lengths = relaxed.prices / relaxed.prices.sum() / model.capacity / relaxed.bound
            cut = np.bincount(self.link_of_arc, lengths, len(self.capacity))
            self.cuts = sparse.vstack([self.cuts, sparse.csr_array([cut])], format="csr")
        return relaxed

    def _add_node_cuts(self, model: RoutingModel) -> None:
        """Add the cuts around each node. On a symmetric fabric each would need its own solve."""
        network, traffic = model.network, np.asarray(self.max_node_traffic)
        rows = np.append(network.tail, network.head + len(network.nodes))
        weights = 1 / np.where(traffic > 0, traffic, np.inf)[rows]
        cuts = sparse.csr_array(
            (weights, (rows, np.tile(self.link_of_arc, 2))), (len(traffic), len(self.capacity))
        )
        self.cuts = sparse.vstack([self.cuts, cuts[np.flatnonzero(traffic)]], format="csr")

    def _solve_master_problem(
        self, target: float, max_size: float, required: LinkSet | None
    ) -> LinkSet | None:
        """Return the smallest set whose bound is at most `target`, with ties broken by the bound.

        The set is a proper superset of `required`. Variables: a binary for each link, then
        `target` / peak.
        """
        max_ratio = target * float((self.cuts @ (self.capacity + self.added_capacity)).min())
        if max_ratio <= 1:
            return None
        ratios = target * (self.cuts @ self.capacity)
        rows = np.flatnonzero(ratios < max_ratio)
        gains = sparse.csr_array(self.cuts[rows] * (target * self.added_capacity))
        # Each violated cut needs one of its links. These redundant rows tighten the relaxation.
        covers = (gains[np.flatnonzero(ratios[rows] < 1)] > 0).astype(float)
        link_count, cover_count = len(self.capacity), covers.shape[0]
        is_link = np.arange(link_count + 1) < link_count
        matrix = sparse.block_array(
            [[-gains, np.ones((len(rows), 1))], [-covers, None], [np.ones((1, link_count)), None]]
        )
        program = LinearProgram(
            np.where(is_link, 1, -0.5 / max_ratio),
            matrix,
            np.append(np.full(len(rows) + cover_count, -np.inf), len(required or ()) + 1),
            np.concatenate([ratios[rows], np.full(cover_count, -1), [max_size]]),
            np.append(self.added_capacity > 0, max_ratio),
        )
        program.set_bounds(np.array([link_count]), 1, max_ratio)
        program.set_bounds(np.array(required or (), dtype=np.int64), 1, 1)
        solution, _ = program.solve_integer(is_link, None, Deadline(), _MAX_NODES, _TOLERANCE)
        return None if solution is None else tuple(np.flatnonzero(solution[:-1]).tolist())

    def _get_capacity(self, links: LinkSet) -> Floats:
        return self.capacity + self.added_capacity * np.isin(np.arange(len(self.capacity)), links)

    def _compute_bound(self, links: LinkSet) -> float:
        return 1 / float((self.cuts @ self._get_capacity(links)).min())

    def _get_sort_key(self, links: LinkSet) -> tuple[int, int, float, LinkSet]:
        """Order by size, then by peak, then by added capacity."""
        rounded_peak = round(math.log(self.peaks[links]) / _TOLERANCE)
        return len(links), rounded_peak, float(self.added_capacity[[*links]].sum()), links
