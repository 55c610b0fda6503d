"""Parsing of edge and node attributes, for graph files and Python graph objects."""

import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from splitcore.errors import InputError
from splitcore.text import unit_phrases
from splitcore.text.headings import (
    LINK_FIELDS,
    ONE_WAY,
    TWO_WAY,
    find_unit_field,
    normalize_field_name,
    parse_heading,
)
from splitcore.text.hints import ParseHints
from splitcore.text.link_filter import is_status_field
from splitcore.text.messages import (
    format_count,
    format_truncated_list,
    log_note,
    parse_field,
    quote_value,
)
from splitcore.text.units import BITS, parse_number, parse_rate

_STRUCTURAL_KEYS = {"source", "target", "key", "id"}
_NODE_TYPE_KEYS = {
    "type",
    "kind",
    "role",
    "function",
    "nodetype",
    "devicetype",
    "devicerole",
    "class",
}
_TEXT_ROLES = "cable", "name", "src_port", "dst_port", "direction"
_COMMENT_KEYS = {"comment", "description", "desc", "note", "notes", "title", "label"}
_MENTIONS_RATE = re.compile(r"(?i)capacit|bandwidth|speed|\bbw\b|\bunits?\b|demand|\brates?\b")
_RATE_KEY = re.compile(r"(?i)cap|bw|bandwidth|speed|rate|bps")
# Drawing attributes, and the Topology Zoo's descriptions of the speed in `LinkSpeedRaw`.
_IRRELEVANT_KEY = re.compile(
    r"(?i)(label)?graphics|(head|tail|x|link)?label|.*colou?r|font.*|arrow.*|style|penwidth|dir|pos"
    r"|(min)?len|constraint|link(speed(units)?|type|note)"
)
_HOST_TYPES = {"host", "server", "client", "endhost"}
_TRUE_WORDS, _FALSE_WORDS = ("true", "yes", "y", "on", "1"), ("false", "no", "n", "off", "0")
_ONE_WAY, _TWO_WAY = {*ONE_WAY, "simplex", "uni"}, {*TWO_WAY, "both", "duplex", "bi"}
# A bare "unit" on an edge may be that of its length or its delay.
_LENGTH_OR_TIME = re.compile(r"(?i)km|mi|miles?|ft|(kilo)?met(er|re)s?|[mµun]?s")


class EdgeAttributes(NamedTuple):
    """The parsed attributes of an edge. `key` and `name` distinguish parallel edges."""

    capacity: float | None
    cost: float | None
    id: Any
    key: str | None
    ports: tuple[str, str] | None
    one_way: bool | None
    name: str | None


class EdgeReader:
    """Parses the edges of one graph. `graph_attributes` are the graph-level attributes."""

    def __init__(
        self, hints: ParseHints, graph_attributes: Mapping[Any, Any], location: str
    ) -> None:
        self.hints = hints
        self.unused: dict[str, None] = {}
        self.ignored: dict[str, None] = {}
        self.graph_unit = (
            location,
            find_graph_unit(graph_attributes, "capacity", LINK_FIELDS["capacity"]),
        )
        self._get_roles = functools.lru_cache(maxsize=1024)(self._match_roles)

    def read_edge(self, attributes: Mapping[Any, Any], location: str) -> EdgeAttributes:
        """Parse one edge. Add its unrecognized attribute names to `ignored`, or to `unused` if it
        has no capacity."""
        values = {
            key: value
            for key, value in attributes.items()
            if isinstance(key, str) and not (value is None or (type(value) is str and not value))
        }
        units = tuple(
            v if type(v) is str and unit_phrases.is_unit(v[:50]) else "" for v in values.values()
        )
        roles, unused_keys = self._get_roles(tuple(values), units)
        capacity = self._parse_capacity(location, values, roles)
        (self.unused if capacity is None else self.ignored).update(unused_keys)
        cost = _get_key_for_role(location, values, roles, "cost")
        text = {role: str(values[keys[0]]) for role, keys in roles.items() if role in _TEXT_ROLES}
        direction_key = roles.get("direction", [""])[0]
        return EdgeAttributes(
            capacity,
            parse_field(location, cost, parse_number, values[cost]) if cost else None,
            values[roles["id"][0]]
            if self.hints.fields.get("id") and "id" in roles
            else values.get("id"),
            str(values["key"]) if isinstance(values.get("key"), int | str) else text.get("cable"),
            get_port_pair(text),
            parse_field(location, direction_key, is_one_way, direction_key, text["direction"])
            if direction_key
            else None,
            text.get("name"),
        )

    def log_ignored_attributes(self, source: str, only_rates: bool = False) -> None:
        """Log the `ignored` attributes that could affect a plan, or only those named like rates."""
        names = [
            quote_value(key)
            for key in self.ignored
            if not (key in self.unused or _IRRELEVANT_KEY.fullmatch(key) or is_status_field(key))
            and (not only_rates or _RATE_KEY.search(key))
        ]
        if names:
            log_note(f"{source}: link attributes not used: {format_truncated_list(names, 8)}")

    def _match_roles(
        self, keys: tuple[str, ...], units: tuple[str, ...]
    ) -> tuple[dict[str, list[str]], dict[str, None]]:
        role_indices = self.hints.match_roles(keys, LINK_FIELDS)
        roles = {
            role: [keys[index] for index in positions] for role, positions in role_indices.items()
        }
        # The Topology Zoo gives a speed twice: in b/s, and as a number with a separate unit.
        if raw := [key for key in keys if key.lower() == "linkspeedraw"]:
            others = [key for key in roles.pop("capacity", ()) if key.lower() != "linkspeed"]
            named = self.hints.find_explicit_fields(keys, LINK_FIELDS).get("capacity")
            roles["capacity"] = [keys[index] for index in named] if named else others or raw
        if "capacity" in roles:
            index = find_unit_field(
                keys, parse_heading(roles["capacity"][0]).word, LINK_FIELDS["capacity"], units
            )
            roles |= {} if index is None else {"unit": [keys[index]]}
        used = {*_STRUCTURAL_KEYS, *(key for names in roles.values() for key in names)}
        return roles, dict.fromkeys(key for key in keys if key not in used)

    def _parse_capacity(
        self, location: str, values: dict[str, Any], roles: dict[str, list[str]]
    ) -> float | None:
        key = _get_key_for_role(location, values, roles, "capacity")
        if key is None:
            return None
        if key.lower() == "linkspeedraw":
            return parse_field(location, key, parse_rate, values[key], BITS)
        edge_unit = str(values[roles["unit"][0]]).strip() if "unit" in roles else ""
        if (
            declared_unit := ("" if _LENGTH_OR_TIME.fullmatch(edge_unit) else edge_unit)
            or parse_heading(key).unit
        ):
            unit = self.hints.resolve_unit("capacity", f"{location}: {key}", declared_unit)
        else:
            unit = self.hints.resolve_unit("capacity", *self.graph_unit)
        return parse_field(location, key, parse_rate, values[key], unit)


def _get_key_for_role(
    location: str, values: dict[str, Any], roles: dict[str, list[str]], role: str
) -> str | None:
    """Return the attribute key for `role`. Several keys may match if their values are equal."""
    first, *others = roles.get(role) or [""]
    for other in others:
        if str(values[other]) != str(values[first]) and not _is_same_number(
            values[other], values[first]
        ):
            raise InputError(
                f"{location}: both {quote_value(first)} and {quote_value(other)} "
                f"could be the {role}; call one "
                f"'{role}', or for a file give --field {role}=NAME"
            )
    return first or None


def _is_same_number(one: object, other: object) -> bool:
    return isinstance(one, int | float) and isinstance(other, int | float) and one == other


def find_graph_unit(attributes: Mapping[Any, Any], role: str, synonyms: frozenset[str]) -> str:
    """Return the graph-level unit of all capacities or rates, or ""."""
    keys = [key for key in attributes if isinstance(key, str)]
    index = find_unit_field(keys, role, synonyms)
    value = None if index is None else attributes[keys[index]]
    if isinstance(value, Mapping):
        value = next(
            (unit for key, unit in value.items() if normalize_field_name(str(key)) in synonyms),
            None,
        )
    if value is None:
        remarks = [attributes[key] for key in keys if key.lower() in _COMMENT_KEYS]
        lines = [
            line for text in remarks if isinstance(text, str) for line in text.split("\n")[:50]
        ]
        relevant_lines = (
            line for line in lines if not unit_phrases.is_about_other_role(line, role)
        )
        return unit_phrases.find_declared_unit(filter(_MENTIONS_RATE.search, relevant_lines), role)
    text = str(value).strip()
    return "" if _LENGTH_OR_TIME.fullmatch(text) else text


def parse_leading_comments(text: str) -> dict[str, str]:
    """Return the leading comments of `text` as the graph attribute "comment"."""
    match = re.match(r"(?:\s|(?:#|//).*|/\*(?s:.*?)\*/)*", text[:10_000])
    return {"comment": re.sub(r"(?m)^[#/* ]+|\*/", "", match[0]) if match else ""}


def get_port_pair(fields: Mapping[str, str]) -> tuple[str, str] | None:
    """Return the ports at a link's two ends, if both are given."""
    src, dst = fields.get("src_port"), fields.get("dst_port")
    return (src, dst) if src and dst else None


def is_one_way(name: str, value: str) -> bool | None:
    """Parse a field such as "direction" or "bidirectional". Return None if `value` is no
    direction."""
    field, word, value = parse_heading(name).word, normalize_field_name(value), value.strip()
    if value in ("<-", "←"):
        raise InputError(f"{quote_value(value)} runs backwards; swap the two ends and write '->'")
    if word in (*_TRUE_WORDS, *_FALSE_WORDS) and (field in ONE_WAY or field in TWO_WAY):
        return (word in _TRUE_WORDS) == (field in ONE_WAY)
    if word in _ONE_WAY or value in ("->", "→"):
        return True
    return False if word in _TWO_WAY or value in ("<->", "↔") else None


def is_host(attributes: Mapping[Any, Any]) -> bool:
    """Return whether `attributes` mark a node as a host, which does not forward traffic."""
    for key, value in attributes.items():
        if isinstance(key, str) and isinstance(value, str | int):
            field, word = key.lower().replace("_", "").replace("-", ""), str(value).strip().lower()
            if (
                (field in _NODE_TYPE_KEYS and re.sub("[ _-]", "", word) in _HOST_TYPES)
                or (field in ("host", "ishost") and word in _TRUE_WORDS)
                or (field == "isswitch" and word in _FALSE_WORDS)
            ):
                return True
    return False


def format_unused_fields(names: Iterable[str]) -> str:
    """Return the suffix of a missing-capacity message that lists the unused fields in `names`."""
    listed = format_truncated_list([quote_value(name) for name in names], 12)
    return f"; not used: {listed}" if listed else ""


def compute_unshaped_capacities(
    links: Sequence[tuple[Any, Any, float | None]], hosts: Iterable[Any], source: str
) -> dict[int, float]:
    """Return capacities, by link index, for the host links that Mininet leaves unshaped.

    Each capacity is the sum of the switch's switch-to-switch capacities, so a host link is never
    the bottleneck for traffic that crosses the network.
    """
    host_set, uplink_capacity = set(hosts), dict[Any, float]()
    for src, dst, capacity in links:
        for end in () if {src, dst} & host_set else (src, dst):
            uplink_capacity[end] = uplink_capacity.get(end, 0.0) + (capacity or 0.0)
    capacities = {
        index: total
        for index, (src, dst, capacity) in enumerate(links)
        if capacity is None
        and {src, dst} & host_set
        and (total := uplink_capacity.get(src) or uplink_capacity.get(dst))
    }
    if capacities:
        count_text = format_count(len(capacities), "link")
        log_note(f"{source}: {count_text} of hosts had no bw, and got enough never to limit a plan")
    return capacities
