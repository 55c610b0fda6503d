"""Builds link probes as LLDP or IPv4 frames, and converts packet-in frames to events."""

from functools import lru_cache

from controller_app.model.ethernet import IPV4, LLDP, LOOP_PROBE, SLOW_PROTOCOLS, EthernetFrame
from controller_app.model.messages import PacketIn, ProbeReceived
from controller_app.model.pipeline import DATA_PROBE_LABEL
from controller_app.openflow.framework import ethernet, in_proto, ipv4, lldp, udp
from controller_app.openflow.neighbor_frames import parse_neighbor_message

_CHASSIS_ID = b"splitcore"
_OUI = b"\x02\x53\x43"  # locally administered
_END_TLV = bytes(2)  # End of LLDPDU TLV
_LLDP_TYPE = LLDP.to_bytes(2, "big")
_DATA_PROBE_MAC = _OUI + bytes([0, 0, 2])  # not GATEWAY_MAC, which has the same prefix
_DATA_PROBE_IPS = {"src": "198.18.0.1", "dst": "198.18.0.2"}  # reserved for tests by RFC 2544
_DISCARD_PORT = 9
_IPV4_UDP_HEADER_SIZE = 28


def build_probe_frame(mac: str, port: int, token: bytes) -> bytes:
    """Return the LLDP frame that carries a token."""
    return _build_probe_prefix(mac, port, len(token)) + token + _END_TLV


@lru_cache(maxsize=16384)
def _build_probe_prefix(mac: str, port: int, size: int) -> bytes:
    """Return the bytes before the token. The packet library is too slow to call per probe."""
    body = lldp.lldp(
        [
            lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=_CHASSIS_ID),
            lldp.PortID(subtype=lldp.PortID.SUB_LOCALLY_ASSIGNED, port_id=b"%d" % port),
            lldp.TTL(ttl=10),
            lldp.OrganizationallySpecific(oui=_OUI, subtype=1, info=bytes(size)),
            lldp.End(),
        ]
    ).serialize(None, None)
    header = ethernet.ethernet(lldp.LLDP_MAC_NEAREST_BRIDGE, mac, LLDP)
    before_token = body[: -size - len(_END_TLV)]
    return bytes(header.serialize(body, None) + before_token)  # This pads a short `body`.


def pad_probe_frame(probe: bytes, payload: int, label: int) -> bytes:
    """Tag `probe` with `label` and pad it to `payload` bytes.

    Linux allows only a tagged frame to exceed the MTU.
    """
    frame = EthernetFrame.from_bytes(probe)
    return bytes(frame._replace(vlan=label, payload=frame.payload.ljust(payload, b"\0")))


def build_data_probe_frame(mac: str, token: bytes, payload: int) -> bytes:
    """Return a labeled UDP frame with `payload` bytes after its Ethernet header and tag."""
    data = (bytes([len(token)]) + token).ljust(payload - _IPV4_UDP_HEADER_SIZE, b"\0")
    header = ipv4.ipv4(proto=in_proto.IPPROTO_UDP, **_DATA_PROBE_IPS)
    source_port = 0x8000 | int.from_bytes(token[:2], "big")  # varies, as hosts' flows do
    datagram = udp.udp(source_port, _DISCARD_PORT).serialize(data, header) + data
    packet = bytes(header.serialize(datagram, None)) + datagram
    source = bytes.fromhex(mac.replace(":", ""))
    return bytes(EthernetFrame(_DATA_PROBE_MAC, source, DATA_PROBE_LABEL, IPV4, packet))


def is_control(raw: bytes) -> bool:
    """Return True if `raw` is a control frame (LLDP, a probe or a slow protocol)."""
    if raw.startswith(_DATA_PROBE_MAC):
        return True
    return raw[12:14] == _LLDP_TYPE or EthernetFrame.from_bytes(raw).ethertype in (
        LLDP,
        LOOP_PROBE,
        SLOW_PROTOCOLS,
    )


def parse_packet_in(
    switch: int, port: int, raw: bytes, flooded: bool
) -> ProbeReceived | PacketIn | None:
    """Return the event for a packet-in frame, or None if the frame is ignored."""
    frame = EthernetFrame.from_bytes(raw)
    if frame.ethertype == LLDP:
        token = _parse_probe_token(frame.payload)
        return ProbeReceived(switch, port, token) if token else None
    if frame.target == _DATA_PROBE_MAC:
        data = frame._replace(payload=frame.payload[_IPV4_UDP_HEADER_SIZE:])
        return ProbeReceived(switch, port, data.token) if data.token else None
    has_unicast_source = len(raw) >= 14 and any(frame.source) and not frame.source[0] & 1
    if not has_unicast_source:
        return None
    return PacketIn(switch, port, raw, flooded, parse_neighbor_message(frame))


def parse_link_probe(raw: bytes) -> bytes | None:
    """Return the token of `raw` if it is an untagged LLDP probe."""
    return _parse_probe_token(raw[14:]) if raw[12:14] == _LLDP_TYPE else None


def _parse_probe_token(payload: bytes) -> bytes | None:
    """Return the token in an LLDP frame, if it has the form of a probe."""
    rest = payload
    while len(rest) > 2 and rest[0]:
        kind, size = divmod(int.from_bytes(rest[:2], "big"), 512)
        if kind == lldp.LLDP_TLV_ORGANIZATIONALLY_SPECIFIC and rest[2:5] == _OUI:
            return rest[6 : 2 + size]
        rest = rest[2 + size :]
    return None
