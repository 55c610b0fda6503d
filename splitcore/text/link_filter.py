"""Filtering of non-data connections from diagrams and cable lists.

Such files also contain layout-only edges, inactive links, and management, console and power cables.
These are classified by the attributes of the connection, its ports, or an endpoint device.
"""

import functools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from splitcore.text.headings import LINK_FIELDS, normalize_field_name, parse_heading
from splitcore.text.messages import format_count, format_truncated_list, log_note, quote_value

# Attributes with their values, or headings with their cells. Headings may repeat.
FieldValues = Iterable[tuple[Any, Any]]
# The two endpoints of a connection, and its fields.
ConnectionEntry = tuple[Hashable, Hashable, FieldValues]

_OUT_OF_BAND = "oobm?|outofband"
_MANAGEMENT = "management|mgmt|mgt"
_COMPONENT_NOUNS = (
    "network|net|v?lan|plane|link|cable|connection|interface|port|switch|sw|router|only"
)
# These match a whole value, so "in-band management" and "PowerEdge" are neither.
_TYPE_PATTERNS = {
    "management": rf"({_OUT_OF_BAND}|{_MANAGEMENT}|ipmi|bmc|idrac|ilo)+({_COMPONENT_NOUNS})*"
    rf"|({_OUT_OF_BAND})({_MANAGEMENT})?server|(sdn|openflow)?controller"
    # A Kubernetes node is "control-plane", and has traffic like any other.
    r"|control(channel|link|network)?",
    "console": rf"(dcim|serial)?console(server)?({_COMPONENT_NOUNS})*"
    r"|terminalserver|rollover|rs232",
    "power": r"(dcim|[ad]c)?power(port|outlet|feed|panel|cable|cord|supply|strip)?|pdu|ups"
    # A power cord may be listed by its two plugs.
    r"|(iec)?(c13(to)?c14|c14(to)?c13|c19(to)?c20|c20(to)?c19)",
}
_PORT_PATTERNS = {
    # Arista shortens "Management1" to "Ma1". fxp0 and me0 are Juniper's.
    "management": rf"({_MANAGEMENT}|{_OUT_OF_BAND})(eth|ethernet|port)?([0-9].*)?"
    r"|(dedicated)?(ipmi|bmc|idrac|ilo|cimc)|(ma|fxp|me|re[01]mgmt)(?=[0-9])",
    "console": r"con|aux|(serial|usb)?console(port)?",
    "power": r"(psu|pwr|power(port|supply)?|outlet|pem)[ab]?|ps(?=[0-9])",
}
# A value may have a comment in brackets, as in "console (RJ45)" or "eth0 (mgmt)".
_BRACKETS = re.compile(r"[()\[\]]")
_CARRIES_TRAFFIC = re.compile(r"inband|data|poe")
_INVISIBLE = {
    "style": r".*invis.*",
    "color": r"invis|transparent|none",
    "penwidth": r"0+",
    "visible": r"false|no|0",
    "invisible": r"true|yes|1",
    "hidden": r"true|yes|1",
}
_STATUS_FIELD = re.compile(r"(if|link|port|line|interface)?(oper(ational)?|admin)?(status|state)")
_UP_FLAG_FIELD = re.compile(r"(is|link|admin)?(up|enabled?|active|inservice|operational)")
_DOWN_FLAG_FIELD = re.compile(r"(is|link|admin)?(down|disabled?|inactive|shutdown|failed)")
_DOWN_STATUS = (
    r"(admin(istratively)?|link|oper|lowerlayer|up|down)?down|(err)?disabled?|inactive|off(line)?"
    r"|failed|shut(down)?|not(connect(ed)?|present|inservice)|disconnected|outofservice|retired"
    r"|decommission(ed|ing)|false|no"
)
_KIND_FIELD = re.compile(
    r".*(type|kind|role|function|purpose|class|category|usage)|use|plane|network|group|layer"
)
# On a connection these fields may give its purpose. On a node they only give its name.
_COMMENT_FIELD = re.compile(r"label|name|description|desc|notes?|comments?|tags?")
_FLAG_FIELD = re.compile(rf"(is)?({_MANAGEMENT}|{_OUT_OF_BAND})(only)?")
_OUT_OF_BAND_NAME = re.compile(r"(?i)(?<![a-z])(oob(?![a-z])|oobm|out.of.band)")
_AMBIGUOUS_NAME = re.compile(
    rf"(?i)(?<![a-z])({_MANAGEMENT}|oobm?|out.of.band|console|pdu|controller)(sw|switch)?(?![a-z])"
)
# Upper bound on the length of a type name or a port name.
_MAX_VALUE_LENGTH = 60


def filter_data_links(
    connections: Sequence[ConnectionEntry], nodes: Mapping[Any, Mapping[Any, Any]], source: str
) -> tuple[list[int], set[Hashable]]:
    """Return the indices of the `connections` that are data links, and the excluded nodes.

    `nodes` maps each node to its attributes. Exclusions are logged. If every connection would be
    excluded, the file describes a management network or a planned one, and all are kept except
    the inactive ones.
    """
    endpoints = dict.fromkeys(end for src, dst, _ in connections for end in (src, dst))
    devices = {node: _classify_node(node, nodes.get(node, {})) for node in {**nodes, **endpoints}}
    # An invisible node with visible edges is a bend or a junction in them.
    service_nodes = {node: kind for node, kind in devices.items() if kind != "layout"}
    purposes = [
        _classify_fields(fields, True) or service_nodes.get(src) or service_nodes.get(dst)
        for src, dst, fields in connections
    ]
    kept = [index for index, purpose in enumerate(purposes) if not purpose]
    if not kept:
        purposes = [purpose if purpose == "inactive" else "" for purpose in purposes]
        kept, devices = [index for index, purpose in enumerate(purposes) if not purpose], {}
    for kind in dict.fromkeys(filter(None, purposes)):
        pairs = [
            f"{a} - {b}" for (a, b, _), p in zip(connections, purposes, strict=True) if p == kind
        ]
        log_note(
            f"{source}: left out {format_count(len(pairs), f'{kind} connection')}: "
            f"{format_truncated_list(pairs)}"
        )
    degrees = Counter(end for index in kept for end in connections[index][:2])
    _log_ambiguous_names({n: nodes.get(n, {}) for n in degrees if degrees[n] > 1}, source)
    return kept, {
        node
        for node, kind in devices.items()
        if kind not in ("", "inactive") and node not in degrees
    }


def is_status_field(key: str) -> bool:
    """Return whether the field `key` says if a link is in service."""
    return "inactive" in dict(_get_purpose_patterns(key, True))


def find_inactive_endpoints(connections: Iterable[ConnectionEntry]) -> list[Any]:
    """Return the endpoints of inactive or planned connections, which demands may still name."""
    return [
        end
        for src, dst, fields in connections
        if _classify_fields(fields, True) in ("inactive", "planned")
        for end in (src, dst)
    ]


def _log_ambiguous_names(transit_nodes: Mapping[Hashable, Mapping[Any, Any]], source: str) -> None:
    """Log transit nodes whose name, label or subgraph title suggests a non-data role.

    They are not excluded: "mgmt-leaf1" may carry traffic.
    """
    named = []
    for node, attributes in transit_nodes.items():
        titles = [str(attributes.get(key, ""))[:_MAX_VALUE_LENGTH] for key in ("label", "subgraph")]
        if any(map(_AMBIGUOUS_NAME.search, (str(node), *titles))):
            named.append(quote_value(node))
    if named:
        log_note(
            f"{source}: paths may cross {format_truncated_list(named)}; "
            f"if such a node is only for management, "
            "consoles or power, remove its links or give them the type 'management'"
        )


def _classify_node(name: Hashable, attributes: Mapping[Any, Any]) -> str:
    named = "management" if _OUT_OF_BAND_NAME.search(str(name)) else ""
    return named or _classify_fields(attributes.items(), False)


def _classify_fields(fields: FieldValues, is_connection: bool) -> str:
    for key, value in fields:
        if isinstance(key, str) and (patterns := _get_purpose_patterns(key, is_connection)):
            words = _get_value_variants(str(value)[:_MAX_VALUE_LENGTH], _is_port(key))
            for kind, pattern in patterns:
                if any(map(pattern.fullmatch, words)):
                    return kind
    return ""


def _get_value_variants(value: str, is_port: bool) -> list[str]:
    """Return `value` with and without its bracketed comment. For a port, also return the
    comment."""
    normalized, parts = normalize_field_name(value), _BRACKETS.split(value)
    if len(parts) == 1 or _CARRIES_TRAFFIC.search(normalized):
        return [normalized]
    return [normalized, *map(normalize_field_name, parts if is_port else parts[:1])]


@functools.lru_cache(maxsize=1024)
def _is_port(key: str) -> bool:
    return parse_heading(key).get_role(LINK_FIELDS) in ("src_port", "dst_port")


@functools.lru_cache(maxsize=1024)
def _get_purpose_patterns(key: str, is_connection: bool) -> list[tuple[str, re.Pattern[str]]]:
    """Return each purpose that the field `key` can indicate, with the pattern of its values."""
    word, patterns = normalize_field_name(key), {}
    if word in _INVISIBLE and (is_connection or word not in ("color", "penwidth")):
        patterns = {"layout": _INVISIBLE[word]}
    elif _STATUS_FIELD.fullmatch(word):
        # In SNMP's ifOperStatus and ifAdminStatus, 2 is down and 7 is lowerLayerDown.
        codes = "|(down)?2|7" if re.search("oper|admin", word) else ""
        patterns = {"inactive": _DOWN_STATUS + codes + "|0" * is_connection}
        patterns |= {"planned": "planned|underconstruction"} if is_connection else {}
    elif _UP_FLAG_FIELD.fullmatch(word):
        patterns = {"inactive": "false|no?|off|0"}
    elif _DOWN_FLAG_FIELD.fullmatch(word):
        patterns = {"inactive": "true|y(es)?|1"}
    elif _KIND_FIELD.fullmatch(word) or (is_connection and _COMMENT_FIELD.fullmatch(word)):
        patterns = _TYPE_PATTERNS
    elif is_connection and _is_port(key):
        patterns = _PORT_PATTERNS
    elif is_connection and _FLAG_FIELD.fullmatch(word):
        patterns = {"management": "true|yes|1"}
    # A port or a network may be numbered.
    number = "[0-9]*" if patterns is _TYPE_PATTERNS or patterns is _PORT_PATTERNS else ""
    return [(kind, re.compile(f"(?:{pattern}){number}")) for kind, pattern in patterns.items()]
