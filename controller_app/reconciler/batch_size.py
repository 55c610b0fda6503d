"""Batch size control and the priority order of changes.

A switch processes messages in order, so probes and repairs wait for the preceding batch. A batch is
therefore sized to take the switch a fraction of a second.
"""

from collections.abc import Container, Sequence

from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import FlowEntry, GroupEntry, RuleChange, RuleKey, Urgency

BATCH_SECONDS = 0.25  # about the longest that a probe or a repair should wait behind a batch
MIN_BATCH_SIZE = 8  # changes in a batch, so that even a slow switch makes progress
INITIAL_BATCH_SIZE = 64  # modest, as the switch's speed is not known yet
MAX_BATCH_SIZE = 1024  # limits the wait if a quick switch suddenly slows down
MAX_GROWTH_FACTOR = 4  # the most that one quick batch multiplies the limit by


class BatchSizeController:
    """One switch's `limit` on the changes in a batch, which follows how fast it works."""

    def __init__(self) -> None:
        self.limit = INITIAL_BATCH_SIZE

    def record_batch(self, change_count: int, seconds: float) -> None:
        """Lower the limit after a slow batch, and raise it after a quick one that was full."""
        target_size = int(change_count * BATCH_SECONDS / max(seconds, 1e-6))
        if seconds > BATCH_SECONDS:
            self.limit = max(MIN_BATCH_SIZE, target_size)
        elif change_count >= self.limit:
            self.limit = min(target_size, MAX_GROWTH_FACTOR * change_count, MAX_BATCH_SIZE)

    def reset_when_idle(self) -> None:
        """Cap `limit` at INITIAL_BATCH_SIZE, because the switch may be slower when the next batch
        is sent.
        """
        self.limit = min(self.limit, INITIAL_BATCH_SIZE)


def sort_by_priority(
    changes: Sequence[RuleChange], rejected: Container[RuleKey]
) -> list[RuleChange]:
    """Sort `changes` by priority. Group additions are deferred while group deletions are
    pending."""
    if any(verb == "delete" and isinstance(rule, GroupEntry) for verb, rule in changes):
        changes = [c for c in changes if c.verb != "add" or not isinstance(c.rule, GroupEntry)]
    return sorted(changes, key=lambda change: (change.rule.key in rejected, _get_urgency(change)))


def _get_urgency(change: RuleChange) -> Urgency:
    verb, rule = change
    if isinstance(rule, FlowEntry):
        if verb == "delete":
            return Urgency.PORT_REMOVAL if rule.table == PipelineTable.PORT else Urgency.REMOVAL
    elif verb == "delete":
        return Urgency.ROUTE  # It frees an id and table space.
    elif verb == "modify" and not rule.optional:
        return Urgency.GROUP_UPDATE
    return rule.urgency
