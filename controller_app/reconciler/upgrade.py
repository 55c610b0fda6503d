"""Lossless replacement of another release's pipeline.

A switch that holds flow entries of a kind that this release does not declare gets its new rules
one table at a time, last table first, so that no packet is sent to an incomplete table. Its old
rules are deleted last. A release that moves a function to other tables therefore needs only a
higher priority for the flow entries that lead there.
"""

from controller_app.model.pipeline import PipelineTable, is_declared_kind
from controller_app.model.rules import FlowEntry, RuleChange


def order_upgrade(changes: list[RuleChange], deletions: list[RuleChange]) -> list[RuleChange]:
    """Return the part of the additions and modifications in `changes`, and of `deletions`, that
    may be sent in one batch.
    """
    if not changes or all(
        is_declared_kind(rule) for _, rule in deletions if isinstance(rule, FlowEntry)
    ):
        return changes + deletions
    last_table = max(map(_get_table, changes))
    return [change for change in changes if _get_table(change) == last_table]


def _get_table(change: RuleChange) -> int:
    """Return a change's table. Groups and meters count as following every table."""
    return change.rule.table if isinstance(change.rule, FlowEntry) else len(PipelineTable)
