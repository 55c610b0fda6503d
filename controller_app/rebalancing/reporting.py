"""Counters and events for the hash slots that have changed path."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from controller_app.compiler.slots import find_moved_slots
from controller_app.model.event_log import EventLog
from controller_app.model.names import format_element, format_elements
from controller_app.model.rules import GroupEntry, Rule, RuleChange, RuleKey
from controller_app.model.topology import Pair
from splitcore.dataplane.hash_table import OvsVersion

EVENT_INTERVAL = 60.0  # minimum seconds between two events that report swaps


class SlotMoveReporter:
    """Counts moved slots in `totals`, and logs one summary for all swaps of an interval."""

    def __init__(self, event_log: EventLog) -> None:
        self.totals: Counter[str] = Counter()
        self._event_log = event_log
        self._unreported_swaps: Counter[Pair] = Counter()
        self._next_event_at = float("-inf")

    def record_changes(
        self,
        switch: int,
        previous_rules: Mapping[RuleKey, Rule],
        changes: Iterable[RuleChange],
        ovs: OvsVersion | None,
    ) -> dict[Pair, list[int]]:
        """Count the slots that `changes` moved, and return those that moved for a new split."""
        rerouted = {}
        for old, new in _iter_modified_slot_groups(previous_rules, changes):
            moved = find_moved_slots(old, new, ovs)
            if moved and (old.split, len(old.slots)) == (new.split, len(new.slots)):
                self.totals["slots_moved_balance"] += len(moved)
                self._unreported_swaps[new.pair] += len(moved) // 2
            elif moved:
                rerouted[new.pair] = moved
        if slot_count := sum(map(len, rerouted.values())):
            self.totals["slots_moved_routes"] += slot_count
            text = f"switch {format_element(switch)} moved {slot_count} slot(s) for new routes"
            self._event_log.log_event("slots", text)
        return rerouted

    def log_due_summary(self, now: float) -> None:
        """Log the swaps since the last summary, unless that was within EVENT_INTERVAL."""
        swaps = self._unreported_swaps
        if swaps and now >= self._next_event_at:
            pairs = format_elements(pair for pair, _ in swaps.most_common())
            text = f"{swaps.total()} large flow(s) of {pairs} moved off congested links"
            self._event_log.log_event("slots", text)
            swaps.clear()
            self._next_event_at = now + EVENT_INTERVAL


def _iter_modified_slot_groups(
    previous_rules: Mapping[RuleKey, Rule], changes: Iterable[RuleChange]
) -> Iterator[tuple[GroupEntry, GroupEntry]]:
    for _, new in changes:
        old = previous_rules.get(new.key)
        if (
            isinstance(old, GroupEntry)
            and isinstance(new, GroupEntry)
            and old.buckets
            and new.slots
        ):
            yield old, new
