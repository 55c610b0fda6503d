"""Decodes rows of the Open_vSwitch database, which ovs-vswitchd.conf.db(5) describes."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from controller_app.model.switch_config import BridgeConfig, InterfaceConfig
from controller_app.model.topology import LOCAL
from controller_app.model.vlans import PortVlans, make_access_port

type Row = Mapping[str, Any]  # values in the JSON notation of RFC 7047
type Tables = Mapping[str, Mapping[str, Row]]  # rows by table name and UUID

MONITORED_COLUMNS = {
    "Open_vSwitch": ["other_config"],
    "Bridge": ["name", "datapath_id", "ports", "controller", "fail_mode", "other_config"],
    "Controller": ["target", "connection_mode"],
    "Port": ["interfaces", "tag", "trunks", "vlan_mode", "qos"],
    "Interface": ["ofport", "mtu", "bfd", "ingress_policing_rate"],
    "QoS": ["type", "other_config", "queues"],
    "Queue": ["other_config"],
}
_LOCAL_OFPORT = 65534  # OVSDB uses OpenFlow 1.0's port numbers
_LINK_LOCAL_MAC = re.compile(r"0?1:80:c2:0?0:0?0:0?[0-9a-f]", re.IGNORECASE)


def decode_bridges(tables: Tables) -> dict[int, BridgeConfig]:
    """Return the configuration of each bridge that has a controller, by datapath id."""
    global_options = {
        key: value
        for row in tables["Open_vSwitch"].values()
        for key, value in _get_map(row, "other_config").items()
    }
    vlan_limit = _parse_uint(global_options.get("vlan-limit"))
    bridges: dict[int, BridgeConfig] = {}
    for row in tables["Bridge"].values():
        if _get_set(row, "controller") and (datapath_id := _get_value(row, "datapath_id")):
            dpid = int(datapath_id, 16)
            bridges[dpid] = BridgeConfig(
                _decode_interfaces(tables, row),
                in_band=_is_in_band(tables, row),
                is_fail_secure=_get_value(row, "fail_mode") == "secure",
                vlan_limit=1 if vlan_limit is None else vlan_limit,
                name=row.get("name", ""),
                duplicate=bridges.get(dpid),
            )
    return bridges


def _get_set(row: Row, column: str) -> list[Any]:
    """Return the elements of a set. OVSDB writes a set of one element as that element."""
    value = row[column]
    return list(value[1]) if isinstance(value, list) and value[0] == "set" else [value]


def _get_value(row: Row, column: str) -> Any:
    return next(iter(_get_set(row, column)), None)


def _get_map(row: Row, column: str) -> dict[Any, Any]:
    return dict(row[column][1])


def _get_rows(tables: Tables, table: str, references: Iterable[list[str]]) -> list[Row]:
    return [tables[table][uuid] for _, uuid in references]


def _parse_uint(text: str | None) -> int | None:
    """Parse the leading digits of an option, as Open vSwitch does."""
    digits = re.match(r"\s*([0-9]{1,20})", text or "")
    return int(digits[1]) if digits else None


def _decode_interfaces(tables: Tables, bridge: Row) -> dict[int, InterfaceConfig]:
    interfaces = {}
    for port in _get_rows(tables, "Port", _get_set(bridge, "ports")):
        for interface in _get_rows(tables, "Interface", _get_set(port, "interfaces")):
            ofport = _get_value(interface, "ofport")
            if ofport is None or ofport < 0:
                continue
            bfd = _get_map(interface, "bfd")
            interfaces[LOCAL if ofport == _LOCAL_OFPORT else ofport] = InterfaceConfig(
                vlans=_decode_vlans(port),
                is_vlan_tunnel=_get_value(port, "vlan_mode") == "dot1q-tunnel",
                mtu=_get_value(interface, "mtu"),
                egress_rate=_decode_egress_rate(tables, port),
                ingress_rate=interface["ingress_policing_rate"] / 1000 or None,
                # The fabric forwards no frame to a link-local address.
                bfd_accepts_hosts=bfd.get("enable", "").lower() == "true"
                and not _LINK_LOCAL_MAC.fullmatch(bfd.get("bfd_remote_dst_mac", "")),
            )
    return interfaces


def _decode_vlans(port: Row) -> PortVlans:
    tag = _get_value(port, "tag")
    mode = _get_value(port, "vlan_mode") or ("trunk" if tag is None else "access")
    trunks = frozenset(_get_set(port, "trunks")) or None
    if mode == "trunk":
        return PortVlans(trunks)
    if mode in ("native-tagged", "native-untagged"):
        return PortVlans(
            trunks and trunks | {tag or 0}, tag or 0, tags_native=mode == "native-tagged"
        )
    return make_access_port(tag or 0)


def _decode_egress_rate(tables: Tables, port: Row) -> float | None:
    """Return the rate limit of queue 0, in Mb/s. The controller sends nothing to other queues."""
    bit_rates: list[int | None] = []
    for qos in _get_rows(tables, "QoS", _get_set(port, "qos")):
        options = _get_map(qos, "other_config")
        if qos["type"] == "egress-policer":
            bit_rates.append(8 * (_parse_uint(options.get("cir")) or 0))
        elif qos["type"] in ("linux-htb", "linux-hfsc"):
            default_queue = _get_map(qos, "queues").get(0)
            for row in qos, *_get_rows(tables, "Queue", [default_queue] if default_queue else []):
                bit_rates.append(_parse_uint(_get_map(row, "other_config").get("max-rate")))
    return min((rate / 1e6 for rate in bit_rates if rate), default=None)


def _is_in_band(tables: Tables, bridge: Row) -> bool:
    """Return whether the bridge has hidden flow entries for its controller's traffic."""
    if _get_map(bridge, "other_config").get("disable-in-band", "").lower() == "true":
        return False
    return any(
        controller["target"].startswith(("tcp:", "ssl:"))
        and _get_value(controller, "connection_mode") != "out-of-band"
        for controller in _get_rows(tables, "Controller", _get_set(bridge, "controller"))
    )
