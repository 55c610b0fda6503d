"""The search's inner loop: single moves of slots, and short chains of them.

This file runs as it is, or compiled by Cython with the types in `moves.pxd`. Both must give the
same plans. So it keeps to the four operations of arithmetic, draws its own random numbers, and
counts `work` in arcs looked at. A new attribute or method needs a line in `moves.pxd` too.
"""

from typing import Any

import numpy as np

from splitcore.model.arrays import Floats, Ints
from splitcore.model.delay import LINEARIZATION_THRESHOLD
from splitcore.model.instance import RoutingModel
from splitcore.search.slots.cost import CostFunction

# Park and Miller's random numbers, whose products fit in 64 bits.
MULTIPLIER = 48_271
MODULUS = 2_147_483_647
# A move off an arc is the best from this many of its paths, or from the second number if none of
# those gains. Looking further costs more than it finds.
MIN_SOURCES = 4
MAX_SOURCES = 32
# Two moves make a swap, and a third passes the difference on. Longer chains gained nothing.
MAX_CHAIN_LENGTH = 3
# Penalty factor for an arc that no move can relieve. Faster growth makes the search erratic.
PENALTY_GROWTH = 1.02
# The user of a perturbation is tabu for this many sweeps, so that other users adapt to it.
TABU_SWEEPS = 2
# The work of making a move, or of choosing an arc's sources.
STEP_WORK = 8
# Smaller changes than this, in a cost or a peak of about 1, are rounding errors.
EPSILON = 1e-13
UNLIMITED = 1e300
NONE = -1


def to_memoryview(values: Any, size: int, dtype: type) -> Any:
    """Return `size` values as a memoryview, which Python indexes thrice as fast as an array.

    An array of the right kind is shared, not copied.
    """
    if isinstance(values, np.ndarray):
        return np.ascontiguousarray(values, dtype).data
    array = np.empty(size, dtype)
    array.fill(values)
    return array.data


class SlotMover:
    """Changes `weights` in place, and keeps `load` and `spare_entries` consistent with them.

    `slot_rate` is each user's rate on one slot in Mb/s, `load` each arc's utilization, and
    `spare_entries` the table entries that each node may still add.
    """

    def __init__(
        self,
        model: RoutingModel,
        slot_rate: Floats,
        weights: Ints,
        load: Floats,
        spare_entries: Floats,
    ) -> None:
        users = model.user_count
        paths = len(weights)
        arcs = len(load)
        self.first = to_memoryview(model.path_offsets, users + 1, np.int64)
        self.src = to_memoryview(model.src, users, np.int64)
        self.slot_rate = to_memoryview(slot_rate, users, float)
        self.spare_entries = to_memoryview(spare_entries, len(spare_entries), float)

        self.owner = to_memoryview(model.owner, paths, np.int64)
        self.start = to_memoryview(model.paths.start, paths + 1, np.int64)
        self.arcs = to_memoryview(model.paths.arcs, len(model.paths.arcs), np.int64)
        self.weights = to_memoryview(weights, paths, np.int64)
        self.per_mbps = to_memoryview(1 / model.capacity, arcs, float)
        self.load = to_memoryview(load, arcs, float)
        self.linearization_threshold = LINEARIZATION_THRESHOLD
        self.cost = to_memoryview(0, arcs, float)  # of each arc, at its present load
        # Cost saved on each arc of the path that slots are leaving.
        self.saving = to_memoryview(NONE, arcs, float)
        # The target of the move last found, and what that move would add to the cost.
        self.target = NONE
        self.change = 0.0

    def enable_chains(self, first: Ints, arc_paths: Ints, moves: int) -> None:
        """Prepare for `minimize_overload` and `run_exchanges`, which may undo up to `moves` moves.

        Arc a is crossed by the paths `arc_paths[first[a]:first[a + 1]]`.
        """
        self.arc_path_offsets = to_memoryview(first, len(first), np.int64)
        self.arc_paths = to_memoryview(arc_paths, len(arc_paths), np.int64)
        # The source, target and slots of each move that may yet be taken back.
        self.undo_log = to_memoryview(np.empty(3 * moves, dtype=np.int64), 3 * moves, np.int64)

    def set_cost(self, cost: CostFunction, seed: int) -> None:
        """Set the objective and the random seed of the following calls, and reset `work`."""
        paths = len(self.weights)
        arcs = len(self.load)
        self.previous = to_memoryview(cost.previous, paths, np.int64)
        self.slot_cost = to_memoryview(
            cost.slot_cost - 2 * cost.proximal_weight * cost.anchor, paths, float
        )
        self.proximal_weight = to_memoryview(cost.proximal_weight, paths, float)
        self.limit = to_memoryview(cost.limit, arcs, float)
        self.penalty = to_memoryview(cost.penalty * 1.0, arcs, float)  # a copy, since it grows
        self.loss = to_memoryview(cost.loss, arcs, float)
        self.linear = cost.linear
        self.square = cost.square
        self.delay = cost.delay
        self.change_cost = cost.change_cost
        for arc in range(arcs):
            self.cost[arc] = self._compute_arc_cost(arc, self.load[arc])
        self.work = 0
        self.seed = seed
        self.tabu_user = NONE  # a user that may not move
        self.tabu_sweeps_left = 0
        self.undo_length = 0
        self.min_peak = self._compute_peak()

    def run_descent(self, users: Any, min_gain: float, entry_cost: float) -> int:
        """Apply each move of `users` that gains more than `min_gain`, and return the count.

        A move that needs a new table entry must gain `entry_cost` more.
        """
        moves = 0
        for offset in range(len(users)):
            user = users[offset]
            for path in range(self.first[user], self.first[user + 1]):
                while self.weights[path] > 0 and self._find_target(path, 0.0):
                    slots = self._find_best_slot_count(path)
                    if self.change + self._compute_entry_cost(path, slots, entry_cost) >= -min_gain:
                        break
                    self._add_slots(path, -slots)
                    self._add_slots(self.target, slots)
                    moves += 1
        return moves

    def run_exchanges(self, work: float, min_gain: float, entry_cost: float) -> int:
        """Try chains that begin with a random move, and return how many gained over `min_gain`.

        They find the swaps that `run_descent` cannot, where each half alone would exceed a limit.
        """
        chains = 0
        while self.work < work:
            self.work += 1
            path = self._draw_random(len(self.weights))
            user = self.owner[path]
            target = self.first[user] + self._draw_random(self.first[user + 1] - self.first[user])
            if self.weights[path] == 0 or target == path or self.slot_rate[user] == 0:
                continue
            self._find_target_in_range(path, 1, target, target + 1, UNLIMITED)
            self.undo_length = 0
            if self._try_chain(path, min_gain, entry_cost):
                chains += 1
            else:
                self._undo_moves(0)
        return chains

    def minimize_overload(self, work: float) -> bool:
        """Sweep over the arcs above their limits and relieve each, until `work` is reached.

        Return whether more work could help. The peak may rise meanwhile, so end with
        `restore_best`.
        """
        arcs = len(self.load)
        while self.work < work:
            if self.undo_length + 3 * MAX_CHAIN_LENGTH * arcs > len(self.undo_log):
                return False
            self.tabu_sweeps_left -= 1
            if self.tabu_sweeps_left < 0:
                self.tabu_user = NONE
            relieved = 0
            begin = self._draw_random(arcs)
            for offset in range(arcs):
                arc = (begin + offset) % arcs
                if self.load[arc] > self.limit[arc] and self.work < work:
                    self._relieve_arc(arc)
                    relieved += 1
            peak = self._compute_peak()
            if peak < self.min_peak * (1 - EPSILON):
                self.min_peak = peak
                self.undo_length = 0
            if relieved == 0:
                return False
        return True

    def restore_best(self) -> None:
        """Restore the weights of the lowest peak that `minimize_overload` has seen."""
        self._undo_moves(0)

    def _relieve_arc(self, arc: int) -> None:
        """Apply an improving move off `arc`, or else an improving chain, or else a perturbation."""
        path = self._find_move_from_arc(arc, NONE, -EPSILON, MAX_SOURCES)
        if path != NONE:
            self._apply_move(path, self._find_best_slot_count(path))
            return
        checkpoint = self.undo_length
        path = self._find_move_from_arc(arc, NONE, UNLIMITED, 1)
        if path != NONE:
            if self._try_chain(path, EPSILON, NONE):
                return
            if self.tabu_user == NONE:
                # Perturbation: keep the chain's first move although it raises the cost.
                self.tabu_user = self.owner[path]
                self.tabu_sweeps_left = TABU_SWEEPS
                checkpoint += 3
            self._undo_moves(checkpoint)
        self.penalty[arc] = min(self.penalty[arc] * PENALTY_GROWTH, 1 / EPSILON)
        self.cost[arc] = self._compute_arc_cost(arc, self.load[arc])

    def _try_chain(self, path: int, min_gain: float, entry_cost: float) -> bool:
        """Apply the move just found from `path`, then move others off the costliest arc it loads.

        Stop once the moves together gain more than `min_gain`, and return whether they did.
        """
        total = 0.0
        slots = 1
        for moves in range(1, MAX_CHAIN_LENGTH + 1):
            total += self.change + self._compute_entry_cost(path, slots, entry_cost)
            self._apply_move(path, slots)
            if total < -min_gain:
                return True
            arc = self._find_costliest_arc(self.target)
            if arc == NONE or moves == MAX_CHAIN_LENGTH:
                break
            path = self._find_move_from_arc(arc, self.owner[path], UNLIMITED, MAX_SOURCES)
            if path == NONE:
                break
            slots = self._find_best_slot_count(path)
        return False

    def _find_move_from_arc(
        self, arc: int, excluded_user: int, max_change: float, max_sources: int
    ) -> int:
        """Find a move of one slot off `arc`, not by `excluded_user`, and return its source path.

        It is the best from up to `max_sources` paths, and adds less than `max_change` to the cost.
        """
        count = self.arc_path_offsets[arc + 1] - self.arc_path_offsets[arc]
        if count == 0:
            return NONE
        begin = self._draw_random(count)
        found = NONE
        offset = 0
        tried = 0
        while offset < count and tried < max_sources:
            path = self.arc_paths[self.arc_path_offsets[arc] + (begin + offset) % count]
            offset += 1
            if self.weights[path] == 0:
                continue
            user = self.owner[path]
            if user == excluded_user or user == self.tabu_user or self.slot_rate[user] == 0:
                continue
            if self._find_target(path, max_change):
                found = path
                max_change = self.change
            tried += 1
            if found != NONE and max_change < 0 and tried >= MIN_SOURCES:
                break
        self.work += STEP_WORK + offset // STEP_WORK
        return found

    def _find_target(self, path: int, max_change: float) -> bool:
        """Find the best move of one slot from `path`, if one adds less than `max_change`."""
        user = self.owner[path]
        return self._find_target_in_range(
            path, 1, self.first[user], self.first[user + 1], max_change
        )

    def _find_target_in_range(
        self, path: int, slots: int, low: int, high: int, max_change: float
    ) -> bool:
        """Find the best target from `low` up to `high` for so many `slots` of `path`.

        If it adds less than `max_change` to the cost, set `target` and `change` and return True.
        """
        rate = slots * self.slot_rate[self.owner[path]]
        removal_change = self._compute_path_cost_change(path, -slots)
        for index in range(self.start[path], self.start[path + 1]):
            arc = self.arcs[index]
            reduced_cost = self._compute_arc_cost(arc, self.load[arc] - rate * self.per_mbps[arc])
            self.saving[arc] = max(0.0, self.cost[arc] - reduced_cost)
            removal_change -= self.saving[arc]
        work = self.start[path + 1] - self.start[path]

        found = False
        for target in range(low, high):
            if target == path:
                continue
            change = removal_change + self._compute_path_cost_change(target, slots)
            index = self.start[target]
            end = self.start[target + 1]
            # Each arc adds cost, so a target is dropped as soon as it reaches `max_change`.
            while index < end and change < max_change:
                arc = self.arcs[index]
                if self.saving[arc] >= 0:  # both paths cross it, so nothing is saved after all
                    change += self.saving[arc]
                else:
                    increased_cost = self._compute_arc_cost(
                        arc, self.load[arc] + rate * self.per_mbps[arc]
                    )
                    change += increased_cost - self.cost[arc]
                index += 1
            work += 1 + index - self.start[target]
            if change < max_change:
                found = True
                max_change = change
                self.target = target
                self.change = change

        for index in range(self.start[path], self.start[path + 1]):
            self.saving[self.arcs[index]] = NONE
        self.work += work
        return found

    def _find_best_slot_count(self, path: int) -> int:
        """Double the slots of the move just found from `path` while that gains, and return them."""
        slots = 1
        while slots < self.weights[path] and self.change < 0:
            doubled = min(2 * slots, self.weights[path])
            if not self._find_target_in_range(
                path, doubled, self.target, self.target + 1, self.change
            ):
                break
            slots = doubled
        return slots

    def _compute_arc_cost(self, arc: int, load: float) -> float:
        """Return one arc's term of `CostFunction.sum_arc_costs`."""
        cost = 0.0
        if self.delay > 0:
            if load < self.linearization_threshold:
                cost = self.delay * load / (1 - load)
            else:
                headroom = 1 - self.linearization_threshold
                cost = (
                    self.delay
                    * (
                        self.linearization_threshold
                        + (load - self.linearization_threshold) / headroom
                    )
                    / headroom
                )
        if load > 1:
            cost += self.loss[arc] * (load - 1)
        excess = load - self.limit[arc]
        if excess > 0:
            cost += self.penalty[arc] * excess * (self.linear + self.square * excess)
        return cost

    def _compute_path_cost_change(self, path: int, slots: int) -> float:
        """What so many more `slots` on `path` add to its own cost."""
        deviation = self.weights[path] - self.previous[path]
        change = (
            self.slot_cost[path] + self.proximal_weight[path] * (2 * self.weights[path] + slots)
        ) * slots
        return change + self.change_cost * (abs(deviation + slots) - abs(deviation))

    def _compute_entry_cost(self, path: int, slots: int, entry_cost: float) -> float:
        """The price of the table entry that the move just found may need. NONE ignores entries."""
        if entry_cost == NONE or self.weights[self.target] > 0 or slots == self.weights[path]:
            return 0.0
        return entry_cost if self.spare_entries[self.src[self.owner[path]]] >= 1 else UNLIMITED

    def _find_costliest_arc(self, path: int) -> int:
        """The arc of `path` that costs most, or NONE if all are free."""
        costliest = NONE
        max_cost = 0.0
        for index in range(self.start[path], self.start[path + 1]):
            arc = self.arcs[index]
            if self.cost[arc] > max_cost:
                costliest = arc
                max_cost = self.cost[arc]
        return costliest

    def _apply_move(self, path: int, slots: int) -> None:
        """Apply the move just found, and record it in `undo_log`."""
        self._add_slots(path, -slots)
        self._add_slots(self.target, slots)
        self.undo_log[self.undo_length] = path
        self.undo_log[self.undo_length + 1] = self.target
        self.undo_log[self.undo_length + 2] = slots
        self.undo_length += 3

    def _undo_moves(self, checkpoint: int) -> None:
        """Undo moves until `undo_length` is `checkpoint`."""
        while self.undo_length > checkpoint:
            self.undo_length -= 3
            slots = self.undo_log[self.undo_length + 2]
            self._add_slots(self.undo_log[self.undo_length + 1], -slots)
            self._add_slots(self.undo_log[self.undo_length], slots)

    def _add_slots(self, path: int, slots: int) -> None:
        user = self.owner[path]
        if self.weights[path] == 0:
            self.spare_entries[self.src[user]] -= 1
        self.weights[path] += slots
        if self.weights[path] == 0:
            self.spare_entries[self.src[user]] += 1
        rate = slots * self.slot_rate[user]
        for index in range(self.start[path], self.start[path + 1]):
            arc = self.arcs[index]
            self.load[arc] += rate * self.per_mbps[arc]
            self.cost[arc] = self._compute_arc_cost(arc, self.load[arc])
        self.work += self.start[path + 1] - self.start[path]

    def _compute_peak(self) -> float:
        peak = 0.0
        for arc in range(len(self.load)):
            if self.load[arc] > peak:
                peak = self.load[arc]
        self.work += 1 + len(self.load) // STEP_WORK
        return peak

    def _draw_random(self, upper_limit: int) -> int:
        self.seed = self.seed * MULTIPLIER % MODULUS
        return self.seed % upper_limit
