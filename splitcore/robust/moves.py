"""The inner loop of the post-failure search: moves of one user's slots, under every failure.

This file runs as it is, or compiled by Cython with the types in `moves.pxd`. Both must give
the same plans, so it uses only basic arithmetic and its own random number generator. A new
attribute or method needs a line in `moves.pxd` too.
"""

from typing import Any

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.delay import LINEARIZATION_THRESHOLD
from splitcore.model.instance import RoutingModel
from splitcore.robust.failure_cost import FailureCost
from splitcore.robust.failure_loads import FailureScenarios
from splitcore.robust.post_failure import get_bucket_order
from splitcore.search.slots.moves import to_memoryview

# Park and Miller's random numbers, whose products fit in 64 bits.
MULTIPLIER = 48_271
MODULUS = 2_147_483_647
# Minimum gain of a move, where the worst arc's softmax term is 1.
MIN_GAIN = 1e-5
# In an estimated fallback, a detour has this weight relative to a shortest path.
DETOUR_FALLBACK_WEIGHT = 1e-6
UNLIMITED = 1e300
NONE = -1


class FailureMover:
    """Changes `weights` in place, and keeps the other arrays consistent with them.

    `nominal` is each arc's utilization, `increase[arc, failure]` what a failure adds to it, and
    `spare_entries` the table entries that each node may still add.

    One user is selected at a time. Its paths in bucket order are *buckets*, the arcs that it can
    load are *columns*, and the failures that break its paths are *rows*. Rows that break the same
    buckets form one *class*.
    """

    def __init__(
        self,
        model: RoutingModel,
        scenarios: FailureScenarios,
        weights: Ints,
        nominal: Floats,
        increase: Floats,
        spare_entries: Floats,
    ) -> None:
        users = model.user_count
        paths = len(weights)
        hops = len(model.paths.arcs)
        arcs = len(nominal)
        self.p = model.p
        self.failure_count = len(scenarios.outages)
        self.first = to_memoryview(model.path_offsets, users + 1, np.int64)
        self.src = to_memoryview(model.src, users, np.int64)
        self.demand = to_memoryview(model.demand, users, float)
        self.tie_offset = to_memoryview(scenarios.fallback.tie_break_keys, users, np.int64)
        self.order = to_memoryview(get_bucket_order(model.paths), paths, np.int64)
        self.start = to_memoryview(model.paths.start, paths + 1, np.int64)
        self.arcs = to_memoryview(model.paths.arcs, hops, np.int64)
        self.stretch = to_memoryview(model.length / (model.length - model.detour), paths, float)
        self.fallback_weight = to_memoryview(
            model.bottleneck * np.where(model.detour > 0, DETOUR_FALLBACK_WEIGHT, 1), paths, float
        )
        self.per_mbps = to_memoryview(1 / model.capacity, arcs, float)
        self.failure_offsets = to_memoryview(scenarios.down.indptr, arcs + 1, np.int64)
        self.arc_failures = to_memoryview(scenarios.down.indices, scenarios.down.nnz, np.int64)
        self.get_fallback = scenarios.get_fallback if scenarios.exact_fallbacks else None
        self.linearization_threshold = LINEARIZATION_THRESHOLD

        self.weights = to_memoryview(weights, paths, np.int64)
        self.nominal = to_memoryview(nominal, arcs, float)
        self.increase = to_memoryview(increase.reshape(-1), increase.size, float)
        self.spare_entries = to_memoryview(spare_entries, len(spare_entries), float)

        # Buffers for the selected user. Tables by column have a stride of `column_count`.
        buckets = int(model.path_counts.max())
        max_user_hops = int(model.reduce_per_user(np.add, model.hops).max())
        rows = min(self.failure_count, max_user_hops * int(np.diff(scenarios.down.indptr).max()))
        self.current = to_memoryview(0, buckets, np.int64)
        self.trial = to_memoryview(0, buckets, np.int64)
        self.repaired = to_memoryview(0, buckets, np.int64)
        self.arc_column = to_memoryview(NONE, arcs, np.int64)
        self.column_arc = to_memoryview(0, arcs, np.int64)
        self.failure_row = to_memoryview(NONE, self.failure_count, np.int64)
        self.row_failure = to_memoryview(0, rows, np.int64)
        self.row_class = to_memoryview(0, rows, np.int64)
        self.class_row = to_memoryview(0, rows, np.int64)
        self.has_fallback = to_memoryview(0, rows, np.int64)  # by row
        self.alive = to_memoryview(0, rows * buckets, np.int64)  # by row and bucket
        self.fallback_rate = to_memoryview(np.empty(rows * arcs), rows * arcs, float)  # by row
        self.class_rate = to_memoryview(np.empty(rows * arcs), rows * arcs, float)
        self.class_increase = to_memoryview(np.empty(rows * arcs), rows * arcs, float)
        self.nominal_rate = to_memoryview(0, arcs, float)
        self.other_increase = to_memoryview(0, arcs, float)
        self.column_count = 0
        self.row_count = 0

    def set_cost(self, cost: FailureCost, seed: int) -> None:
        """Set the objective and the random seed of the following calls."""
        self.worst_peak = cost.worst_peak
        self.failure_sharpness = cost.failure_sharpness
        self.failure_weight = cost.failure_weight
        self.nominal_peak = cost.nominal_peak
        self.nominal_sharpness = cost.nominal_sharpness
        self.nominal_weight = cost.nominal_weight
        self.delay_weight = cost.delay_weight
        self.loss = to_memoryview(cost.loss, len(self.nominal), float)
        self.max_worst_peak = cost.max_worst_peak
        self.max_nominal_peak = cost.max_nominal_peak
        self.entry_cost = cost.entry_cost
        self.length_cost = cost.length_cost
        self.allow_longer_paths = cost.allow_longer_paths
        self.seed = seed

    def add_users(self, users: Any) -> None:
        """Add the load of `users` to `nominal` and `increase`."""
        for index in range(len(users)):
            self._select_user(users[index], self.weights)
            self._add_load(1.0)

    def improve_users(self, users: Any, trial_count: int) -> None:
        """Try `trial_count` random moves for each of `users`, and keep those that gain."""
        for index in range(len(users)):
            self._select_user(users[index], self.weights)
            self._remove_user()
            min_cost = self._compute_cost()
            for _ in range(trial_count):
                self._move_random_slots()
                if self._draw_random(3) == 0:
                    self._move_random_slots()
                cost = self._compute_cost() if self._is_trial_changed() else UNLIMITED
                is_better = cost < min_cost - MIN_GAIN
                if is_better:
                    min_cost = cost
                self._end_trial(is_better)
            self._restore_user()

    def assign_weights(self, users: Any, weights: Any, force: bool) -> None:
        """Give each of `users` its `weights`, if they keep to the limits or `force` is set."""
        for index in range(len(users)):
            self._select_user(users[index], weights)
            self._remove_user()
            for bucket in range(self.bucket_count):
                self.trial[bucket] = weights[self.order[self.offset + bucket]]
            self._end_trial(force or self._compute_cost() < UNLIMITED)
            self._restore_user()

    def _select_user(self, user: int, other_weights: Any) -> None:
        """Fill the buffers, with the fallbacks that `weights` or `other_weights` need."""
        for column in range(self.column_count):
            self.arc_column[self.column_arc[column]] = NONE
        for row in range(self.row_count):
            self.failure_row[self.row_failure[row]] = NONE
        self.column_count = 0
        self.row_count = 0
        self.user = user
        self.offset = self.first[user]
        self.bucket_count = self.first[user + 1] - self.offset
        self.entry_count = 0
        for bucket in range(self.bucket_count):
            path = self.order[self.offset + bucket]
            self.current[bucket] = self.weights[path]
            self.trial[bucket] = self.weights[path]
            self.entry_count += self.weights[path] > 0
            for hop in range(self.start[path], self.start[path + 1]):
                arc = self.arcs[hop]
                self._add_column(arc)
                for index in range(self.failure_offsets[arc], self.failure_offsets[arc + 1]):
                    row = self._add_row(self.arc_failures[index])
                    self.alive[row * self.bucket_count + bucket] = 0
        if self.get_fallback is not None:
            self._load_fallbacks(other_weights)
        self.class_count = 0
        for row in range(self.row_count):
            self.row_class[row] = self._find_class(row)

    def _add_column(self, arc: int) -> None:
        if self.arc_column[arc] == NONE:
            self.arc_column[arc] = self.column_count
            self.column_arc[self.column_count] = arc
            self.column_count += 1

    def _add_row(self, failure: int) -> int:
        if self.failure_row[failure] == NONE:
            self.failure_row[failure] = self.row_count
            self.row_failure[self.row_count] = failure
            self.has_fallback[self.row_count] = 0
            for bucket in range(self.bucket_count):
                self.alive[self.row_count * self.bucket_count + bucket] = 1
            self.row_count += 1
        return self.failure_row[failure]

    def _load_fallbacks(self, other_weights: Any) -> None:
        """Look up the fallback of each row that breaks all of `weights` or of `other_weights`."""
        assert self.get_fallback is not None
        fallbacks = []
        for row in range(self.row_count):
            alive_slots = 0
            other_alive_slots = 0
            for bucket in range(self.bucket_count):
                if self.alive[row * self.bucket_count + bucket]:
                    alive_slots += self.current[bucket]
                    other_alive_slots += other_weights[self.order[self.offset + bucket]]
            if alive_slots == 0 or other_alive_slots == 0:
                self.has_fallback[row] = 1
                for arc, share in self.get_fallback(self.user, self.row_failure[row]):
                    self._add_column(arc)
                    fallbacks.append((row, arc, share))
        for index in range(self.row_count * self.column_count):
            self.fallback_rate[index] = 0.0
        for fallback_row, arc, share in fallbacks:
            cell = fallback_row * self.column_count + self.arc_column[arc]
            self.fallback_rate[cell] += share * self.demand[self.user]

    def _find_class(self, row: int) -> int:
        """Return the class of `row`, which may be new. A row with a fallback has its own."""
        count = self.bucket_count
        for index in range(0 if self.has_fallback[row] else self.class_count):
            other = self.class_row[index]
            bucket = 0
            while (
                bucket < count
                and self.alive[row * count + bucket] == self.alive[other * count + bucket]
            ):
                bucket += 1
            if bucket == count:
                return index
        self.class_row[self.class_count] = row
        self.class_count += 1
        return self.class_count - 1

    def _remove_user(self) -> None:
        """Subtract the selected user's load, and find the other users' maximum increases."""
        self._add_load(-1.0)
        for index in range(self.class_count * self.column_count):
            self.class_increase[index] = -UNLIMITED
        for column in range(self.column_count):
            base = self.column_arc[column] * self.failure_count
            for row in range(self.row_count):
                cell = self.row_class[row] * self.column_count + column
                increase = self.increase[base + self.row_failure[row]]
                self.class_increase[cell] = max(self.class_increase[cell], increase)
            max_increase = -UNLIMITED
            for failure in range(self.failure_count):
                increase = self.increase[base + failure]
                if increase > max_increase and self.failure_row[failure] == NONE:
                    max_increase = increase
            self.other_increase[column] = max_increase

    def _restore_user(self) -> None:
        """Store `current`, which equals `trial`, in `weights`, and add its load."""
        self._add_load(1.0)
        self.spare_entries[self.src[self.user]] += self.entry_count
        for bucket in range(self.bucket_count):
            self.weights[self.order[self.offset + bucket]] = self.current[bucket]
            if self.current[bucket] > 0:
                self.spare_entries[self.src[self.user]] -= 1

    def _add_load(self, sign: float) -> None:
        """Add `sign` times the load of `trial` to `nominal` and `increase`."""
        self._compute_nominal_rates()
        self._compute_class_rates()
        for column in range(self.column_count):
            arc = self.column_arc[column]
            scale = sign * self.per_mbps[arc]
            self.nominal[arc] += scale * self.nominal_rate[column]
            for row in range(self.row_count):
                change = self.class_rate[self.row_class[row] * self.column_count + column]
                self.increase[arc * self.failure_count + self.row_failure[row]] += scale * change

    def _move_random_slots(self) -> None:
        """Move a log-uniform number of slots from the bucket of a random slot to another."""
        slot = self._draw_random(self.p)
        source = 0
        while slot >= self.trial[source]:
            slot -= self.trial[source]
            source += 1
        target = (source + 1 + self._draw_random(max(1, self.bucket_count - 1))) % self.bucket_count
        source_stretch = self.stretch[self.order[self.offset + source]]
        target_stretch = self.stretch[self.order[self.offset + target]]
        if target_stretch > source_stretch and not self.allow_longer_paths:
            return
        bit_count = 1
        while self.trial[source] >> bit_count:
            bit_count += 1
        slots = max(1, self.trial[source] >> self._draw_random(bit_count + 1))
        if self._draw_random(2) == 0:
            slots = 1 + self._draw_random(slots)
        self.trial[source] -= slots
        self.trial[target] += slots

    def _is_trial_changed(self) -> bool:
        bucket = 0
        while bucket < self.bucket_count and self.trial[bucket] == self.current[bucket]:
            bucket += 1
        return bucket < self.bucket_count

    def _end_trial(self, accept: bool) -> None:
        for bucket in range(self.bucket_count):
            if accept:
                self.current[bucket] = self.trial[bucket]
            else:
                self.trial[bucket] = self.current[bucket]

    def _compute_cost(self) -> float:
        """Return the `FailureCost` of `trial`, or UNLIMITED if it exceeds a limit."""
        cost = 0.0
        new_entries = -self.entry_count
        for bucket in range(self.bucket_count):
            new_entries += self.trial[bucket] > 0
            stretch = self.stretch[self.order[self.offset + bucket]]
            cost += self.length_cost * self.trial[bucket] * stretch
        if new_entries > 0:
            if new_entries > self.spare_entries[self.src[self.user]]:
                return UNLIMITED
            cost += self.entry_cost * new_entries
        self._compute_nominal_rates()
        for column in range(self.column_count):
            arc = self.column_arc[column]
            load = self.nominal[arc] + self.nominal_rate[column] * self.per_mbps[arc]
            if load > self.max_nominal_peak:
                return UNLIMITED
        if not self._compute_class_rates():
            return UNLIMITED
        for column in range(self.column_count):
            arc = self.column_arc[column]
            scale = self.per_mbps[arc]
            increase = self.other_increase[column]
            for index in range(self.class_count):
                cell = index * self.column_count + column
                increase = max(increase, self.class_increase[cell] + self.class_rate[cell] * scale)
            load = self.nominal[arc] + self.nominal_rate[column] * scale
            if load + increase > self.max_worst_peak:
                return UNLIMITED
            cost += self._compute_arc_cost(arc, load, load + increase)
        return cost

    def _compute_arc_cost(self, arc: int, load: float, worst_load: float) -> float:
        cost = self.failure_weight * self._approximate_exp(
            self.failure_sharpness * (worst_load / self.worst_peak - 1)
        )
        if self.nominal_weight > 0:
            cost += self.nominal_weight * self._approximate_exp(
                self.nominal_sharpness * (load / self.nominal_peak - 1)
            )
        if self.delay_weight > 0:
            clipped = min(load, self.linearization_threshold)
            headroom = 1 - clipped
            delay = (clipped + (load - clipped) / headroom) / headroom
            cost += self.delay_weight * (delay + self.loss[arc] * max(0.0, load - 1))
        return cost

    def _approximate_exp(self, exponent: float) -> float:
        """Return (1 + exponent / 32) ** 32, clipped to [0, 1e192]. NaN gives 0."""
        value = 1 + exponent / 32
        if not value > 0:
            return 0.0
        value = min(value, 1e6)
        for _ in range(5):
            value *= value
        return value

    def _compute_nominal_rates(self) -> None:
        """Set `nominal_rate` to the rate of `trial` on each column, in Mb/s."""
        for column in range(self.column_count):
            self.nominal_rate[column] = 0.0
        slot_rate = self.demand[self.user] / self.p
        for bucket in range(self.bucket_count):
            if self.trial[bucket] > 0:
                path = self.order[self.offset + bucket]
                rate = self.trial[bucket] * slot_rate
                for hop in range(self.start[path], self.start[path + 1]):
                    self.nominal_rate[self.arc_column[self.arcs[hop]]] += rate

    def _compute_class_rates(self) -> bool:
        """Set `class_rate` to what each class adds to `nominal_rate`.

        Return False if `trial` needs a fallback that was not looked up.
        """
        slot_rate = self.demand[self.user] / self.p
        for cell in range(self.class_count * self.column_count):
            self.class_rate[cell] = 0.0
        for index in range(self.class_count):
            row = self.class_row[index]
            base = index * self.column_count
            alive_slots = 0
            for bucket in range(self.bucket_count):
                self.repaired[bucket] = (
                    self.trial[bucket] * self.alive[row * self.bucket_count + bucket]
                )
                alive_slots += self.repaired[bucket]
            if alive_slots == self.p:
                continue
            if alive_slots > 0:
                self._redistribute_slots(alive_slots)
            elif self.get_fallback is None:
                self._add_estimated_fallback(row, base)
            elif self.has_fallback[row]:
                for column in range(self.column_count):
                    cell = row * self.column_count + column
                    self.class_rate[base + column] = self.fallback_rate[cell]
            else:
                return False
            for bucket in range(self.bucket_count):
                if self.repaired[bucket] != self.trial[bucket]:
                    slots = self.repaired[bucket] - self.trial[bucket]
                    self._add_class_rate(base, bucket, slots * slot_rate)
        return True

    def _add_estimated_fallback(self, row: int, base: int) -> None:
        """Split the user over the buckets that `row` leaves, in proportion to `fallback_weight`."""
        total = 0.0
        for bucket in range(self.bucket_count):
            if self.alive[row * self.bucket_count + bucket]:
                total += self.fallback_weight[self.order[self.offset + bucket]]
        for bucket in range(self.bucket_count):
            if self.alive[row * self.bucket_count + bucket]:
                share = self.fallback_weight[self.order[self.offset + bucket]] / total
                self._add_class_rate(base, bucket, share * self.demand[self.user])

    def _add_class_rate(self, base: int, bucket: int, rate: float) -> None:
        path = self.order[self.offset + bucket]
        for hop in range(self.start[path], self.start[path + 1]):
            self.class_rate[base + self.arc_column[self.arcs[hop]]] += rate

    def _redistribute_slots(self, alive_slots: int) -> None:
        """Scale `repaired` up to p slots, with the same result as `redistribute_weights`.

        Webster's method is house monotone, so it can continue from a smaller apportionment.
        """
        missing = self.p - alive_slots
        if missing > self.bucket_count:
            scale = 2 * (self.p - self.bucket_count)
            missing = self.p
            for bucket in range(self.bucket_count):
                slots = (self.repaired[bucket] * scale + alive_slots - 1) // (2 * alive_slots)
                self.repaired[bucket] = slots
                missing -= slots
        while missing > 0:
            # The highest quotient, weight / (2 · slots + 1), and the buckets that tie for it.
            numerator = 0
            denominator = 1
            tied_count = 0
            for bucket in range(self.bucket_count):
                if self.repaired[bucket] > 0:
                    divisor = 2 * self.repaired[bucket] + 1
                    difference = self.trial[bucket] * denominator - numerator * divisor
                    if difference > 0:
                        numerator = self.trial[bucket]
                        denominator = divisor
                        tied_count = 0
                    tied_count += difference >= 0
            rank = 0
            if tied_count > missing:
                rank = (tied_count - self.tie_offset[self.user] % tied_count) % tied_count
            for bucket in range(self.bucket_count):
                slots = self.repaired[bucket]
                if slots > 0 and self.trial[bucket] * denominator == numerator * (2 * slots + 1):
                    self.repaired[bucket] += rank < missing
                    rank = rank + 1 if rank + 1 < tied_count else 0
            missing -= tied_count

    def _draw_random(self, upper_limit: int) -> int:
        self.seed = self.seed * MULTIPLIER % MODULUS
        return self.seed % upper_limit
