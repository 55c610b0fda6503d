"""Leader election without etcd, among the controller instances on the same switches.

An instance sends a beacon to a switch's controller port, and the switch delivers it to all its
controllers. A beacon never crosses a link, so no host can see or forge one.
"""

import os
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from ipaddress import ip_address
from typing import NamedTuple

from controller_app.model.event_log import EventLog
from controller_app.model.messages import ControllerRole, FullStateReply, SendProbe
from controller_app.model.rules import CONTROLLER
from controller_app.model.settings import ControllerSettings
from controller_app.model.warnings import Severity, StatusWarning, make_warning

PEER_TIMEOUT = 2.0  # seconds without a beacon after which a peer expires
BEACON_INTERVAL = PEER_TIMEOUT / 8  # so that a few late beacons cause no failover
IDLE_BEACON_INTERVAL = 2.0  # while no peer is known; a new peer always gets an immediate reply
_RANK_FORMAT = struct.Struct("!??QdQ")
_MAX_NAME_BYTES = 400  # a beacon must fit an LLDP TLV, which holds 511 bytes
_SOURCE_MAC = "02:53:43:00:00:00"


def get_instance_name(settings: ControllerSettings) -> str:
    """Return the name by which other controllers refer to this one in messages."""
    if settings.cluster and settings.cluster.name:
        return settings.cluster.name
    host = ip_address(settings.api.host)
    host_suffix = f" on {socket.gethostname()}" if host.is_loopback or host.is_unspecified else ""
    return f"http://{settings.api}{host_suffix}"


class PeerRank(NamedTuple):
    """Election priority. Of two active instances, the lower-ranked one becomes a standby."""

    active: bool
    clustered: bool  # If True, etcd decides its role, and beacons never demote it.
    takeovers: int  # so that a resumed instance ranks below the one that replaced it
    seniority: float
    id: int


class PeerInfo(NamedTuple):
    """Another instance, with the switch and the time of its last beacon."""

    rank: PeerRank
    name: str
    switch: int
    last_seen: float


class PeerElection:
    """This instance leads unless it has received a beacon from an active one of higher rank."""

    can_send = True  # It requests no OpenFlow role, so the switches always accept its packet-outs.

    def __init__(self, settings: ControllerSettings, event_log: EventLog) -> None:
        self._rank = PeerRank(
            active=True,
            clustered=settings.cluster is not None,
            takeovers=0,
            seniority=-time.time(),
            id=int.from_bytes(os.urandom(8), "big"),
        )
        self._name = get_instance_name(settings)
        self._event_log = event_log
        self._peers: dict[int, PeerInfo] = {}
        self._sent_at = float("-inf")
        self._rounds = 0

    @property
    def term(self) -> int | None:
        """The number of takeovers so far, or None on a standby."""
        return self._rank.takeovers if self._rank.active else None

    @property
    def leader(self) -> str | None:
        """The active controller's name, which may be our own, or None while it is unknown."""
        if self._rank.active:
            return self._name if self._peers else None
        peer = self._get_active_peer()
        return peer.name if peer else None

    def get_role_claim(self) -> ControllerRole | None:
        """Request no role, because a slave cannot send beacons."""
        return None

    def get_role_correction(self, reply: FullStateReply) -> ControllerRole | None:
        """Accept any role."""
        return None

    def build_beacon(self, switch: int) -> SendProbe:
        """Return the packet that announces this instance to the other controllers of `switch`."""
        token = _RANK_FORMAT.pack(*self._rank) + self._name.encode()[:_MAX_NAME_BYTES]
        return SendProbe(switch, CONTROLLER, _SOURCE_MAC, token)

    def get_due_beacons(self, switches: Sequence[int], now: float) -> list[SendProbe]:
        """Return the due beacons: one round-robin over `switches`, and one per peer's switch."""
        interval = BEACON_INTERVAL if self._peers else IDLE_BEACON_INTERVAL
        if not switches or now - self._sent_at < interval:
            return []
        self._sent_at = now
        self._rounds += 1
        shared = {peer.switch for peer in self._peers.values()}.intersection(switches)
        return [self.build_beacon(s) for s in shared | {switches[self._rounds % len(switches)]}]

    def handle_beacon(self, switch: int, token: bytes, now: float) -> list[SendProbe]:
        """Process a beacon. Return a reply if its sender is a new competing instance."""
        if len(token) < _RANK_FORMAT.size:
            return []
        rank = PeerRank(*_RANK_FORMAT.unpack_from(token))
        if rank.id == self._rank.id:
            return []
        peer = PeerInfo(rank, token[_RANK_FORMAT.size :].decode(errors="replace"), switch, now)
        is_new = rank.id not in self._peers
        self._peers[rank.id] = peer
        if rank > self._rank and rank.active and not self._rank.clustered:
            takeovers = max(rank.takeovers, self._rank.takeovers)
            self._rank = self._rank._replace(active=False, takeovers=takeovers)
        if not (is_new and self._is_competing(peer)):
            return []
        self._event_log.log_event("warning", f"a second instance is on these switches: {peer.name}")
        return [self.build_beacon(switch)]

    def compensate_pause(self, seconds: float) -> None:
        """Extend the peers' timeouts by `seconds`, during which this process did not run."""
        for key, peer in self._peers.items():
            self._peers[key] = peer._replace(last_seen=peer.last_seen + seconds)

    def expire_peers(self, now: float) -> None:
        """Remove peers after PEER_TIMEOUT. Take over if no remaining peer is active."""
        expired = [peer for peer in self._peers.values() if now - peer.last_seen > PEER_TIMEOUT]
        for peer in expired:
            del self._peers[peer.rank.id]
        suffix = ""
        if not self._rank.active and not self._get_active_peer():
            takeovers = max([self._rank.takeovers, *(peer.rank.takeovers for peer in expired)])
            self._rank = self._rank._replace(active=True, takeovers=takeovers + 1)
            suffix = ", so this one takes over"
        for peer in filter(self._is_competing, expired):
            self._event_log.log_event("role", f"the instance {peer.name} has timed out{suffix}")

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield a warning about the instances that share no etcd cluster with this one."""
        if names := [peer.name for peer in self._peers.values() if self._is_competing(peer)]:
            state = "it stands by" if self._rank.active else "this one stands by while it runs"
            yield (
                make_warning(
                    "second_instance",
                    Severity.DEGRADED,
                    "a second instance is on these switches ({subjects}), and {state}; they share"
                    " no changes made through the API, so stop one, or give both `cluster`",
                    names,
                    state=state,
                )
            )

    def _is_competing(self, peer: PeerInfo) -> bool:
        return not (self._rank.clustered and peer.rank.clustered)

    def _get_active_peer(self) -> PeerInfo | None:
        active = [peer for peer in self._peers.values() if peer.rank.active]
        return max(active, key=lambda peer: peer.rank, default=None)
