"""Decodes a switch's replies into plain data."""

import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from controller_app.model.ethernet import ZERO_MAC
from controller_app.model.messages import PortInfo, SwitchFeatures
from controller_app.model.rules import RuleKey, build_match
from controller_app.openflow import readback
from controller_app.openflow.framework import WIRE_VERSIONS

Replies = Mapping[str, Sequence[Any]]
_PACKET_IN_HEADER = struct.Struct("!15xB10xHII")  # table, match length, first OXM header and value
_PACKET_IN_MATCH_OFFSET = 24
_OXM_IN_PORT = 0x80000004


def _decode_string(raw: bytes | str) -> str:
    return raw if isinstance(raw, str) else raw.split(b"\0")[0].decode(errors="replace")


def decode_port_info(ofp: Any, port: Any) -> PortInfo:
    """Decode a port's description, converting its speed from kb/s to Mb/s."""
    # From 1.4 on, the speed is in a property.
    holders = [port, *getattr(port, "properties", ())]
    kilobits = next((h.curr_speed for h in holders if hasattr(h, "curr_speed")), 0)
    down = port.config & ofp.OFPPC_PORT_DOWN or port.state & ofp.OFPPS_LINK_DOWN
    live = bool(port.state & ofp.OFPPS_LIVE)
    return PortInfo(
        port.port_no, _decode_string(port.name), port.hw_addr, not down, kilobits / 1000, live
    )


def format_drop_flags(ofp: Any, port: Any) -> str:
    """Return the names of the config flags that make `port` drop packets while it is up."""
    flags = {
        "no-receive": ofp.OFPPC_NO_RECV,
        "no-forward": ofp.OFPPC_NO_FWD,
        "no-packet-in": ofp.OFPPC_NO_PACKET_IN,
    }
    return " and ".join(name for name, flag in flags.items() if port.config & flag)


def get_bridge_name(ofp: Any, ports: Sequence[Any]) -> str:
    """Return the local port's name, or "" if it is not an interface name, such as "tap:"."""
    name = next((_decode_string(port.name) for port in ports if port.port_no == ofp.OFPP_LOCAL), "")
    return "" if ":" in name else name


def decode_features(ofp: Any, replies: Replies, group_id_range: range) -> SwitchFeatures:
    """Decode a switch's features. Groups default to unlimited, and meters to unsupported."""
    ovs = None
    for description in replies["Desc"]:
        if "Open vSwitch" in _decode_string(description.hw_desc):
            ovs = tuple(map(int, re.findall(r"\d+", _decode_string(description.sw_desc))[:3]))
    groups = len(group_id_range)
    for limits in replies["GroupFeatures"]:
        foreign_group_count = sum(
            group.group_id not in group_id_range for group in replies["Group"]
        )
        if max_groups := limits.max_groups[ofp.OFPGT_SELECT]:
            groups = max(0, max_groups - foreign_group_count)
    meters = max((limits.max_meter for limits in replies["MeterFeatures"]), default=0)
    # A bridge's local port has the bridge's name. On the userspace datapath it is a tap device with
    # a speed, unless it was moved to another namespace, which also hides its MAC address.
    local = [
        decode_port_info(ofp, port)
        for port in replies["PortDesc"]
        if port.port_no == ofp.OFPP_LOCAL
    ]
    kernel = ovs is not None and any(not port.speed and port.mac != ZERO_MAC for port in local)
    names = [get_bridge_name(ofp, replies["PortDesc"])] if local else []
    names += [_decode_string(description.dp_desc) for description in replies["Desc"]]
    version = next(name for name, wire in WIRE_VERSIONS.items() if wire == ofp.OFP_VERSION)
    return SwitchFeatures(names[0] if names else "", version, ovs, groups, meters, kernel)


def decode_flow_key(entry: Any, first_table: int) -> RuleKey:
    """Return a reported flow entry's key, with its table id relative to `first_table`."""
    fields = build_match(**dict(entry.match.items()))
    return RuleKey("flow", entry.table_id - first_table, entry.priority, fields)


def parse_bucket_byte_counts(data: bytes) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Yield each group's id and bucket byte counts. The frameworks' parsers are too slow."""
    for record in readback.iter_records(data):
        packets_and_octets = struct.unpack_from(f"!{(len(record) - 40) // 8}Q", record, 40)
        yield readback.read_uint(record, 4, 4), packets_and_octets[1::2]


def parse_packet_in(message: bytes) -> tuple[int, int, bytes] | None:
    """Return a packet-in's table, port and frame, or None unless its match starts with in_port."""
    if len(message) < _PACKET_IN_HEADER.size:
        return None
    table, match_length, field, port = _PACKET_IN_HEADER.unpack_from(message)
    frame_start = _PACKET_IN_MATCH_OFFSET + (match_length + 7) // 8 * 8 + 2
    return (table, port, message[frame_start:]) if field == _OXM_IN_PORT else None


def format_error_code(ofp: Any, error: Any) -> str:
    """Return OpenFlow's name for an error's code, for use in a message."""
    if error.type == ofp.OFPET_EXPERIMENTER:
        return f"experimenter error {error.exp_type}"
    return str(ofp.ofp_error_code_to_str(error.type, error.code)).partition("(")[0]
