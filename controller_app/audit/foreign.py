"""Detects other apps' flow entries that shadow ours, are shadowed by ours, or block our tables."""

import ipaddress
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from controller_app.model.ethernet import LLDP
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import CONTROLLER, OTHER, FlowAction, FlowEntry
from controller_app.model.warnings import Severity, StatusWarning, make_warning

MAX_COMPARISONS = 20_000  # per audit reply, so that no step is long
# OpenFlow's reserved ports that may copy a frame to many ports.
_FLOOD_PORTS = {0xFFFFFFFA: "NORMAL", 0xFFFFFFFB: "FLOOD", 0xFFFFFFFC: "ALL"}
_RESERVED_PORT_NAMES = _FLOOD_PORTS | {CONTROLLER: "CONTROLLER"}

_REMEDY = (
    "; remove them and their app, or give that app a table before `first_table`"
    " (rest_firewall and rest_qos need `first_table: 1`)"
)
SHADOWING = make_warning(
    "foreign_flows_shadowing",
    Severity.CRITICAL,
    "switch {subjects}: foreign flows such as `{example}` shadow ours,"
    " and take packets from them" + _REMEDY,
)
SHADOWED = make_warning(
    "foreign_flows_shadowed",
    Severity.NOTICE,
    "switch {subjects}: foreign flows such as `{example}` are shadowed by ours, so they get only"
    " the packets that ours do not match, and may cause a broadcast storm" + _REMEDY,
)
FLOODING = make_warning(
    "foreign_flows_flooding",
    Severity.CRITICAL,
    "switch {subjects}: foreign flows such as `{example}` shadow ours and flood, "
    "which causes a broadcast storm where links form a loop; have them go to "
    "`first_table` instead",
)
BLOCKING = make_warning(
    "foreign_flow_blocking",
    Severity.CRITICAL,
    "switch {subjects}: the foreign flow `{example}` shadows ours and stops "
    "packets before `first_table`; remove it, or enable rest_firewall on the "
    "switch",
)
UNREACHED = make_warning(
    "first_table_unreachable",
    Severity.CRITICAL,
    "switch {subjects}: no flow sends packets to table {example}, which is "
    "`first_table`; load the app that does, or add a flow that goes there to "
    "table 0",
)


def find_conflicts(
    foreign: Sequence[FlowEntry], our_flows: Sequence[FlowEntry], first_table: int
) -> dict[StatusWarning, str]:
    """Return each applicable warning, with the value of its parameter `example`."""
    examples: dict[StatusWarning, FlowEntry] = {}
    earlier_flows = [flow for flow in foreign if flow.table < 0]
    for warning, flow in (
        *_find_earlier_table_conflicts(earlier_flows),
        *_find_shared_table_conflicts(foreign, our_flows),
    ):
        examples.setdefault(warning, flow)
    texts = {warning: _format_flow(flow, first_table) for warning, flow in examples.items()}
    return (
        texts
        if _is_first_table_reachable(earlier_flows, first_table)
        else texts | {UNREACHED: str(first_table)}
    )


def is_flooding(flow: FlowEntry) -> bool:
    """Return whether a flow entry outputs to NORMAL, FLOOD or ALL."""
    return any(action.kind == "output" and action.value in _FLOOD_PORTS for action in flow.actions)


def is_discarding(flow: FlowEntry) -> bool:
    """Return whether a flow entry keeps its packets off the network."""
    return flow.goto is None and set(flow.actions) <= {FlowAction("output", CONTROLLER)}


def _find_earlier_table_conflicts(
    flows: Sequence[FlowEntry],
) -> Iterator[tuple[StatusWarning, FlowEntry]]:
    min_goto_priority: dict[
        int, int
    ] = {}  # the priority of each table's last entry that passes packets on
    for flow in flows:
        if flow.goto is not None:
            min_goto_priority[flow.table] = min(
                flow.priority, min_goto_priority.get(flow.table, flow.priority)
            )
    for flow in flows:
        if is_flooding(flow):
            yield FLOODING, flow
        elif (
            not flow.match
            and is_discarding(flow)
            and flow.priority > min_goto_priority.get(flow.table, 2**16)
        ):
            yield BLOCKING, flow


def _is_first_table_reachable(earlier_flows: Sequence[FlowEntry], first_table: int) -> bool:
    reached = {-first_table}
    for flow in sorted(earlier_flows, key=lambda flow: flow.table):
        if flow.table in reached and flow.goto is not None:
            reached.add(flow.goto)
        elif flow.table in reached and OTHER in flow.actions:
            return True  # It may be Open vSwitch's resubmit.
    return PipelineTable.PORT in reached


def _find_shared_table_conflicts(
    foreign: Sequence[FlowEntry], our_flows: Sequence[FlowEntry]
) -> Iterator[tuple[StatusWarning, FlowEntry]]:
    candidates = [
        flow for flow in foreign if 0 <= flow.table < len(PipelineTable) and not _is_benign(flow)
    ]
    if not candidates:
        return
    tables = defaultdict(list)
    for flow in sorted(our_flows, key=lambda flow: flow.priority):
        tables[flow.table].append(flow)
    candidates.sort(key=lambda flow: (flow.table, -flow.priority))
    last_reported = None
    pairs = (
        (flow, our_flow)
        for flow in candidates
        for our_flow in tables[flow.table]
        if flow is not last_reported
    )
    for flow, our_flow in islice(pairs, MAX_COMPARISONS):
        if _matches_overlap(flow, our_flow):
            last_reported = flow
            yield SHADOWING if flow.priority >= our_flow.priority else SHADOWED, flow


def _is_benign(flow: FlowEntry) -> bool:
    """Return whether `flow` is a priority-0 drop, or ryu.topology's LLDP entry, which punts probes
    as ours does.
    """
    if flow.actions:
        return is_discarding(flow) and ("eth_type", LLDP) in flow.match
    return flow.priority == 0 and flow.goto is None


def _matches_overlap(a: FlowEntry, b: FlowEntry) -> bool:
    """Return whether some packet matches both flow entries."""
    others = dict(b.match)
    for name, value in a.match:
        if name in others and value != others[name]:
            x, x_mask = _parse_masked_field(value)
            y, y_mask = _parse_masked_field(others[name])
            if (x ^ y) & x_mask & y_mask:
                return False
    return True


def _parse_masked_field(field: Any) -> tuple[int, int]:
    value, mask = field if isinstance(field, tuple) else (field, -1)
    return _parse_field_value(value), _parse_field_value(mask)


def _parse_field_value(value: int | str) -> int:
    if isinstance(value, int):
        return value
    try:
        return int(ipaddress.ip_address(value))
    except ValueError:
        return int(value.replace(":", ""), 16)


def _format_flow(flow: FlowEntry, first_table: int) -> str:
    """Write enough of a flow entry to find it in the output of `ovs-ofctl dump-flows`."""
    fields = [f"table={first_table + flow.table}", f"priority={flow.priority}"]
    for name, value in flow.match:
        parts = value if isinstance(value, tuple) else (value,)
        hexadecimal = name in ("eth_type", "vlan_vid")
        fields.append(f"{name}={'/'.join(hex(p) if hexadecimal else str(p) for p in parts)}")
    actions = [
        _RESERVED_PORT_NAMES.get(value, f"output:{value}") if kind == "output" else kind
        for kind, value in flow.actions
    ]
    actions += [] if flow.goto is None else [f"goto_table:{first_table + flow.goto}"]
    return f"{','.join(fields)} actions={','.join(actions) or 'drop'}"
