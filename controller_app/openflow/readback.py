"""Parses the flow entries, groups and meters that a switch reports into rules.

These replies are parsed from raw bytes. The frameworks' parsers fail on groups under 1.5, drop a
whole reply on one unknown action, and are too slow to read every rule every few seconds. Anything
that the encoder never writes is decoded so that it equals no desired rule.
"""

import struct
from collections.abc import Container, Iterator
from functools import lru_cache
from ipaddress import IPv6Address
from typing import Any, NamedTuple

from controller_app.model.rules import (
    COUNTER_UNSUPPORTED,
    DECREMENT_TTL,
    DROP_DOUBLE_TAGGED,
    OTHER,
    POP,
    PUSH,
    VLAN_PRESENT,
    FlowAction,
    FlowEntry,
    GroupBucket,
    GroupEntry,
    GroupType,
    Match,
    MeterEntry,
)
from controller_app.openflow.encoder import (
    COOKIE,
    COOKIE_MASK,
    DROP_DOUBLE_TAGGED_ACTION,
    METADATA_MASK,
    V15,
    VLAN_TYPE,
)

_FLOW_STATS_HEADER = struct.Struct(
    "!2xB9xHI6xQQQ"
)  # table, priority, timeouts, cookie, packets, bytes
_FLOW_DESC_HEADER = struct.Struct("!4xBxHI4xQ")
_OXS_PACKET_COUNT = 4  # OFPXST_OFB_PACKET_COUNT
_OXS_BYTE_COUNT = 5  # OFPXST_OFB_BYTE_COUNT
# Defaults for an OpenFlow 1.5 bucket with no weight, watch_port or watch_group property.
_WEIGHT_ONE = b"\0\1"
_ANY = b"\xff" * 4
_METER_ACTION = 29  # from 1.5; it was an instruction before


class FlowStatsEntry(NamedTuple):
    """A flow entry on a switch, with its counters. Tables before ours have negative numbers."""

    flow: FlowEntry
    is_owned: bool
    packets: int
    octets: int


def read_uint(data: bytes, start: int, size: int) -> int:
    """Read a big-endian unsigned integer of `size` bytes at offset `start`."""
    return int.from_bytes(data[start : start + size], "big")


def iter_records(data: bytes, length_offset: int = 0) -> Iterator[bytes]:
    """Split `data` into length-prefixed records, each padded to a multiple of 8 bytes."""
    start = 0
    while start < len(data):
        length = read_uint(data, start + length_offset, 2)
        if length < 4 or start + length > len(data):
            raise ValueError("a record has a wrong length")
        yield data[start : start + length]
        start += _pad_length(length)


def iter_tlvs(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the content of each action, instruction or property."""
    return ((read_uint(record, 0, 2), record[4:]) for record in iter_records(data, 2))


def _pad_length(length: int) -> int:
    return (length + 7) & ~7


def parse_flows(ofp: Any, data: bytes, first_table: int) -> Iterator[FlowStatsEntry]:
    """Yield the flow entries in the body of a reply, ours and other apps'."""
    v15 = ofp.OFP_VERSION >= V15
    header = _FLOW_DESC_HEADER if v15 else _FLOW_STATS_HEADER
    for record in iter_records(data):
        table, priority, timeouts, cookie, *counters = header.unpack_from(record)
        fields, rest = _split_section(record[header.size :])
        if v15:
            statistics, rest = _split_section(rest)
            counters = _parse_counters(statistics)
        is_owned = cookie & COOKIE_MASK == COOKIE
        flow = _parse_flow(
            ofp, first_table, table, priority, cookie, fields, rest, is_owned and timeouts > 0
        )
        yield FlowStatsEntry(flow, is_owned, *counters)


def iter_flow_statistics(ofp: Any, data: bytes) -> Iterator[tuple[int, int, bool]]:
    """Yield the offset and size of each field of a reply that changes without a flow mod.

    The flag marks an entry's 64-bit packet count, and a byte count that follows it.
    """
    start = 0
    for record in iter_records(data):
        if ofp.OFP_VERSION < V15:
            yield from ((start + 4, 8, False), (start + 32, 8, True), (start + 40, 8, True))
        else:
            offset = _FLOW_DESC_HEADER.size
            offset += _pad_length(read_uint(record, offset + 2, 2))
            end = min(offset + read_uint(record, offset + 2, 2), len(record))
            offset += 4
            expected_field = _OXS_PACKET_COUNT
            while offset + 4 <= end and offset + 4 + (size := record[offset + 3]) <= end:
                is_counter = record[offset + 2] >> 1 == expected_field <= _OXS_BYTE_COUNT
                expected_field += is_counter
                yield start + offset + 4, size, is_counter and size == 8
                offset += 4 + size
        start += _pad_length(len(record))


def _split_section(data: bytes) -> tuple[bytes, bytes]:
    """Return the content of the match or the statistics that come first, and what follows."""
    length = read_uint(data, 2, 2)
    return data[4:length], data[_pad_length(length) :]


def _parse_counters(data: bytes) -> list[int]:
    counters = {}
    start = 0
    while start + 4 <= len(data):
        size = data[start + 3]
        counters[data[start + 2] >> 1] = read_uint(data, start + 4, size)
        start += 4 + size
    return [
        counters.get(_OXS_PACKET_COUNT, COUNTER_UNSUPPORTED),
        counters.get(_OXS_BYTE_COUNT, COUNTER_UNSUPPORTED),
    ]


@lru_cache(maxsize=32768)
def _parse_flow(
    ofp: Any,
    first_table: int,
    table: int,
    priority: int,
    cookie: int,
    fields: bytes,
    instructions: bytes,
    expires: bool,
) -> FlowEntry:
    actions = [OTHER] if expires else []
    goto = metadata = meter = None
    for kind, body in iter_tlvs(instructions):
        if kind == ofp.OFPIT_GOTO_TABLE:
            goto = body[0] - first_table
        elif kind == ofp.OFPIT_WRITE_METADATA and not METADATA_MASK & ~read_uint(body, 12, 8):
            metadata = read_uint(body, 4, 8) & read_uint(body, 12, 8)
        elif kind == getattr(ofp, "OFPIT_METER", None):
            meter = read_uint(body, 0, 4)
        elif kind == ofp.OFPIT_APPLY_ACTIONS:
            applied_actions = _parse_actions(ofp, body[4:])
            if applied_actions and applied_actions[0].kind == "meter":
                meter = applied_actions[0].value
                applied_actions = applied_actions[1:]
            actions += applied_actions
        elif kind == ofp.OFPIT_WRITE_ACTIONS:
            actions += OTHER, *_parse_actions(ofp, body[4:])
        else:
            actions.append(OTHER)
    key_fields = table - first_table, priority, _parse_match(ofp, fields)
    return FlowEntry(*key_fields, tuple(actions), goto, metadata, meter, cookie & ~COOKIE_MASK)


def _parse_match(ofp: Any, data: bytes) -> Match:
    fields = []
    start = 0
    while start < len(data):
        field, size = _parse_oxm_field(ofp, data, start)
        fields.append(field)
        start += size
    return tuple(sorted(fields, key=lambda field: field[0]))


def _parse_oxm_field(ofp: Any, data: bytes, start: int) -> tuple[tuple[str, Any], int]:
    """Return an OXM field's name and value, and its size.

    Another app's flow entry may hold a field that the framework does not know. It is kept as bytes.
    """
    size = 4 + read_uint(data, start + 3, 1)
    try:
        return _parse_known_oxm_field(ofp, data[start : start + size]), size
    except Exception:  # The frameworks raise KeyError, AssertionError, struct.error and more.
        name = f"oxm_{read_uint(data, start, 2):04x}_{read_uint(data, start + 2, 1) >> 1}"
        return (name, f"0x{data[start + 4 : start + size].hex()}"), size


def _parse_known_oxm_field(ofp: Any, data: bytes) -> tuple[str, Any]:
    kind, value, mask, _ = ofp.oxm_parse(data, 0)
    if mask is not None:
        # Some switches report an exact match with a mask of all the bits that they implement.
        significant_bits = {
            ofp.OXM_OF_VLAN_VID >> 9: 0x1FFF,
            ofp.OXM_OF_METADATA >> 9: METADATA_MASK,
        }
        wildcarded = significant_bits.get(kind, 256 ** len(mask) - 1) & ~read_uint(
            mask, 0, len(mask)
        )
        mask = mask if wildcarded else None
    name, readable = ofp.oxm_to_user(kind, value, mask)
    if name in ("ipv6_src", "ipv6_dst", "ipv6_nd_target"):
        # The frameworks write some addresses, such as ::3:0, in dotted form.
        address = str(IPv6Address(bytes(value)))
        readable = address if mask is None else (address, str(IPv6Address(bytes(mask))))
    return name, readable


def _parse_actions(ofp: Any, data: bytes) -> tuple[FlowAction, ...]:
    return tuple(_parse_action(ofp, kind, body) for kind, body in iter_tlvs(data))


def _parse_action(ofp: Any, kind: int, body: bytes) -> FlowAction:
    if kind == ofp.OFPAT_SET_FIELD:
        (name, value), _ = _parse_oxm_field(ofp, body, 0)
        if name == "vlan_vid" and isinstance(value, int):
            return FlowAction("label", value & ~VLAN_PRESENT)
        return FlowAction(name, value)
    if kind == ofp.OFPAT_PUSH_VLAN and read_uint(body, 0, 2) == VLAN_TYPE:
        return PUSH
    if kind == ofp.OFPAT_POP_VLAN:
        return POP
    if kind == ofp.OFPAT_DEC_NW_TTL:
        return DECREMENT_TTL
    if kind == ofp.OFPAT_EXPERIMENTER and body == DROP_DOUBLE_TAGGED_ACTION[4:]:
        return DROP_DOUBLE_TAGGED
    names = {ofp.OFPAT_OUTPUT: "output", ofp.OFPAT_GROUP: "group", _METER_ACTION: "meter"}
    return FlowAction(names[kind], read_uint(body, 0, 4)) if kind in names else OTHER


def parse_groups(ofp: Any, data: bytes, ids: range, selection: bytes) -> Iterator[GroupEntry]:
    """Yield the groups in `ids`. A SELECT group without `selection` is marked as altered."""
    for record in iter_records(data):
        if (group := read_uint(record, 4, 4)) not in ids:
            continue
        if record[2] > max(GroupType):  # a vendor's own type
            yield GroupEntry(group, nonstandard=True)
            continue
        kind = GroupType(record[2])
        is_select = kind == GroupType.SELECT
        bucket_data = record[8:]
        properties = b""
        if ofp.OFP_VERSION >= V15:
            end = 16 + read_uint(record, 8, 2)
            bucket_data = record[16:end]
            properties = record[end:]
        buckets = tuple(
            _parse_bucket(ofp, bucket, is_select) for bucket in iter_records(bucket_data)
        )
        has_other_hash = is_select and selection not in properties
        if any(bucket.actions for bucket in buckets):
            yield GroupEntry(group, buckets, type=kind, nonstandard=has_other_hash)
        else:
            yield GroupEntry(group, buckets, type=kind, default_hash=has_other_hash)


@lru_cache(maxsize=32768)
def _parse_bucket(ofp: Any, record: bytes, weighted: bool) -> GroupBucket:
    if ofp.OFP_VERSION < V15:
        weight, port, group = struct.unpack_from("!2xHII", record)
        actions = record[16:]
    else:
        end = 8 + read_uint(record, 2, 2)
        actions = record[8:end]
        properties = dict(iter_tlvs(record[end:]))
        weight = read_uint(properties.get(ofp.OFPGBPT_WEIGHT, _WEIGHT_ONE), 0, 2)
        port = read_uint(properties.get(ofp.OFPGBPT_WATCH_PORT, _ANY), 0, 4)
        group = read_uint(properties.get(ofp.OFPGBPT_WATCH_GROUP, _ANY), 0, 4)
    return GroupBucket(
        _parse_actions(ofp, actions),
        weight if weighted else 0,
        watch_port=None if port == ofp.OFPP_ANY else port,
        watch_group=None if group == ofp.OFPG_ANY else group,
    )


def parse_meters(ofp: Any, data: bytes, ids: Container[int]) -> Iterator[MeterEntry]:
    """Yield the meters within `ids`."""
    for record in iter_records(data):
        if (meter := read_uint(record, 4, 4)) not in ids:
            continue
        flags = read_uint(record, 2, 2)
        bands = list(iter_tlvs(record[8:]))
        if [kind for kind, _ in bands] == [ofp.OFPMBT_DROP]:
            rate, burst = struct.unpack_from("!II", bands[0][1])
            bursts = bool(flags & ofp.OFPMF_BURST)
            yield MeterEntry(meter, rate, burst * bursts, bool(flags & ofp.OFPMF_PKTPS))
        else:
            yield MeterEntry(meter)
