"""The occupancy of each switch's flow, group and meter tables, and the errors of full ones."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from controller_app.compiler.group_table_limits import get_bucket_limit
from controller_app.model.messages import SwitchFeatures
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import GroupEntry, Rule, RuleKey
from controller_app.model.settings import ControllerSettings
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.reconciler.records import SwitchRecord
from splitcore.text.messages import format_truncated_list

_REMEDIES = {
    "flow": "`paths` and `max_hosts` limit what it needs",
    "group": "set `max_buckets` for it, or lower `paths`",
    "meter": "turn off `enforce_rates`, or use fewer host ports",
}


def _get_table(key: RuleKey) -> tuple[str, int | None]:
    """Return the kind of a rule's table, and its index in the pipeline if it is a flow table."""
    return key.kind, key.number if key.kind == "flow" else None


def _count_buckets(rules: Iterable[Rule]) -> int:
    return sum(len(rule.buckets) for rule in rules if isinstance(rule, GroupEntry))


def _format_table_name(kind: str, index: int | None, settings: ControllerSettings) -> str:
    if index is None:
        return f"{kind} table"
    names = {table.value: f" ({table.name.lower()})" for table in PipelineTable}
    return f"flow table {settings.first_table + index}{names.get(index, '')}"


def build_table_usage(
    switch: int, features: SwitchFeatures, rules: Iterable[Rule], settings: ControllerSettings
) -> list[dict[str, Any]]:
    """Return the number of the controller's entries in each table, and the limit if known."""
    rules = list(rules)
    counts = Counter(_get_table(rule.key) for rule in rules)
    max_flows = dict(enumerate(features.max_flows))
    rows = [
        (
            _format_table_name("flow", table, settings),
            counts["flow", table],
            max_flows.get(table) or None,
        )
        for table in PipelineTable
    ]
    rows += [
        ("groups", counts["group", None], features.max_groups),
        ("buckets", _count_buckets(rules), get_bucket_limit(switch, features, settings)),
        ("meters", counts["meter", None], features.max_meter_id),
    ]
    return [{"name": name, "used": used, "limit": limit} for name, used, limit in rows]


def iter_rejection_warnings(
    switch: int, record: SwitchRecord, settings: ControllerSettings
) -> Iterator[StatusWarning]:
    """Yield a warning for each full table, with the size that it needs, and one for the rest."""
    reasons_by_table: dict[tuple[str, int | None] | None, set[str]] = defaultdict(set)
    for key, error in record.rejected.items():
        reasons_by_table[_get_table(key) if error.is_table_full else None].add(error.reason)
    for table, reasons in reasons_by_table.items():
        reason_text = format_truncated_list(sorted(reasons))
        if table is None:
            yield make_warning(
                "rules_rejected",
                Severity.CRITICAL,
                "switch {subjects} refuses changes ({reasons}); they are being retried",
                [switch],
                reasons=reason_text,
            )
            continue
        installed, desired = (
            [rule for key, rule in rules.items() if _get_table(key) == table]
            for rules in (record.installed, record.desired or {})
        )
        sizes = [
            f"{len(rules)} entries"
            + (f" with {_count_buckets(rules)} buckets" * (table[0] == "group"))
            for rules in (installed, desired)
        ]
        yield make_warning(
            "table_full",
            # A flow entry is installed without its rejected meter, so no traffic is lost.
            Severity.DEGRADED if table[0] == "meter" else Severity.CRITICAL,
            "switch {subjects} refuses changes ({reasons}): its {table} holds {installed} and"
            " needs {desired}; {remedy}",
            [switch],
            reasons=reason_text,
            table=_format_table_name(*table, settings),
            installed=sizes[0],
            desired=sizes[1],
            remedy=_REMEDIES[table[0]],
        )
