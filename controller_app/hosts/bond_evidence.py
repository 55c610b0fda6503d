"""Decides whether the frames of one MAC address on several ports come from a bond.

A migrating virtual machine, a cloned one and an anycast gateway also put one address on several
ports. They must all keep receiving broadcasts, whereas a bond receives them on one port only.
"""

from collections import deque
from collections.abc import Hashable
from ipaddress import ip_address
from itertools import groupby, islice

from controller_app.model import ethernet
from controller_app.model.topology import SwitchPort

BOND_DETECTION_WINDOW = 10.0  # seconds within which returns to a port count towards a bond
# A failover and failback is one return. A frame in flight can add another.
BOND_RETURN_THRESHOLD = 3
MAX_OBSERVATIONS = 64  # per address
MAX_SENDER_KEYS = 16  # per observation
RARP = 0x8035  # the EtherType by which a hypervisor announces a migrated virtual machine
_INITIAL_TTLS = 64, 128, 255  # a packet with another TTL has passed a router
_LINK_SCOPE_GROUPS = b"\x33\x33", b"\x01\x00\x5e\x00\x00"  # MAC prefixes: IPv6, and 224.0.0.0/24


def get_sender_keys(frame: ethernet.EthernetFrame, switch: int) -> set[Hashable]:
    """Return values that identify the sender of `frame`. Two ports of a bond share at least one.

    The result is empty for address resolution and autoconfiguration, which an interface sends
    whether or not its host is running.
    """
    if frame.ethertype in (ethernet.ARP, RARP) or frame.target.startswith(_LINK_SCOPE_GROUPS):
        return set()
    same_switch = "switch", switch
    if frame.destination_ip is None:
        return {same_switch} if frame.target[0] & 1 else {same_switch, frame.ethertype}
    packet = frame.payload
    is_ipv4 = frame.ethertype == ethernet.IPV4
    source, ttl = (packet[12:16], packet[8]) if is_ipv4 else (packet[8:24], packet[7])
    source_ip = ip_address(source)
    if source_ip.is_unspecified or source_ip.is_link_local:
        return set()
    return {same_switch, source_ip if ttl in _INITIAL_TTLS else "routed"}


class BondEvidence:
    """The recent ordinary frames of one address that reached the controller."""

    def __init__(self) -> None:
        # time, port and sender keys, with one entry for consecutive frames on a port
        self._observations: deque[tuple[float, SwitchPort, set[Hashable]]] = deque(
            maxlen=MAX_OBSERVATIONS
        )

    def record_frame(self, frame: ethernet.EthernetFrame, port: SwitchPort, now: float) -> None:
        """Record `frame` from `port`. RARP discards the evidence from before a migration."""
        observations = self._observations
        if frame.ethertype == RARP:
            observations.clear()
        if not (keys := get_sender_keys(frame, port.switch)):
            return
        if observations and observations[-1][1] == port:
            keys.update(islice(observations.pop()[2], MAX_SENDER_KEYS))
        observations.append((now, port, keys))

    def get_bond_ports(self, port: SwitchPort, now: float) -> set[SwitchPort]:
        """Return the ports of the bond that includes `port`, or an empty set if there is none."""
        recent = [entry for entry in self._observations if now - entry[0] < BOND_DETECTION_WINDOW]
        own_keys = {key for _, other, keys in recent if other == port for key in keys}
        members = {other for _, other, keys in recent if keys & own_keys}
        visits = [other for other, _ in groupby(o for _, o, _ in recent if o in members)]
        return members if len(visits) - len(members) >= BOND_RETURN_THRESHOLD else set()
