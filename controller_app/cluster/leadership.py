"""This controller's leadership state, and the related messages for users."""

from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

from controller_app.cluster.mastership import ElectionReport, EtcdMastership
from controller_app.cluster.peers import PeerElection
from controller_app.model.event_log import EventLog
from controller_app.model.messages import (
    ControllerRole,
    ElectionUpdate,
    FullStateReply,
    FullStateRequest,
    SendProbe,
)
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import Arc
from controller_app.model.warnings import StatusWarning

STANDBY_POLL_BATCH_SIZE = 2  # switches that a standby reads at a time, to limit their load


class ElectionBackend(Protocol):
    """The result of an election. Implemented by `EtcdMastership` and `PeerElection`."""

    @property
    def term(self) -> int | None:
        """Return None on a standby, and else a number that changes with each takeover."""

    @property
    def leader(self) -> str | None:
        """The leader's name, or None if there is no leader or no other instance."""

    @property
    def can_send(self) -> bool:
        """Whether the switches accept this controller's packet-outs."""

    def get_role_claim(self) -> ControllerRole | None:
        """Return the OpenFlow role to request from every switch when a term begins, if any."""

    def get_role_correction(self, reply: FullStateReply) -> ControllerRole | None:
        """Return the role to request before rereading a switch, or None if its role is correct."""


class LeadershipState:
    """The core's view of the election. Any call that passes in an event may change `term`."""

    def __init__(self, settings: ControllerSettings, event_log: EventLog) -> None:
        # A cluster member also exchanges beacons, so that an instance outside it becomes a standby.
        self.peers = PeerElection(settings, event_log)
        self._mastership = EtcdMastership(event_log)
        self._backend: ElectionBackend = self._mastership if settings.cluster else self.peers
        self._poll_offset = 0  # number of switches that a standby has polled

    @property
    def term(self) -> int | None:
        """Return None on a standby, and else a number that changes with each takeover."""
        return self._backend.term

    @property
    def is_leader(self) -> bool:
        """Whether this controller is the leader, and not a standby."""
        return self.term is not None

    @property
    def leader(self) -> str | None:
        """The leader's name, or None while it is unknown."""
        return self._backend.leader

    @property
    def role(self) -> str:
        """The role name: "leader", "standby", or "single" if there is no other instance."""
        if not self.is_leader:
            return "standby"
        return "leader" if self.leader else "single"

    @property
    def can_send(self) -> bool:
        """Whether the switches accept this controller's packet-outs. They reject a slave's."""
        return self._backend.can_send

    def get_role_claim(self) -> ControllerRole | None:
        """Return the OpenFlow role to request from every switch when a term begins, if any."""
        return self._backend.get_role_claim()

    def get_role_correction(self, reply: FullStateReply) -> ControllerRole | None:
        """Return the role to request before rereading a switch, or None if its role is correct."""
        return self._backend.get_role_correction(reply)

    def get_standby_requests(self, switches: Sequence[int]) -> list[FullStateRequest]:
        """Return full state requests for the next switches that a standby polls, round-robin."""
        self._poll_offset += STANDBY_POLL_BATCH_SIZE
        indices = (
            range(self._poll_offset, self._poll_offset + STANDBY_POLL_BATCH_SIZE)
            if switches
            else ()
        )
        return [
            FullStateRequest(switch)
            for switch in {switches[index % len(switches)] for index in indices}
        ]

    # Events from etcd, and reports to it

    def handle_election_event(self, event: ElectionUpdate) -> None:
        """Apply the latest election state from etcd."""
        self._mastership.handle_election_event(event)

    def build_report(self, links: Collection[Arc] | None, reach: int) -> ElectionReport:
        """Return the election's input. `reach` is the number of connected switches."""
        return ElectionReport(links, self._mastership.newer_generation, reach)

    @property
    def links(self) -> frozenset[Arc]:
        """The links as last published by another leader."""
        return self._mastership.links

    def get_links_from(self, switch: int) -> list[Arc]:
        """Return the previous leader's arcs from `switch`. The new leader's probes verify them."""
        return [arc for arc in self.links if arc.src == switch]

    # Beacons

    def get_initial_beacons(self, switch: int) -> list[SendProbe]:
        """Return the beacon for a switch that has just connected."""
        return [self.peers.build_beacon(switch)] if self.can_send else []

    def handle_beacon(self, switch: int, token: bytes, now: float) -> list[SendProbe]:
        """Process a beacon. Reply to a new instance, which must detect this one before it
        writes."""
        return self.peers.handle_beacon(switch, token, now)

    def get_due_beacons(self, switches: Sequence[int], now: float) -> list[SendProbe]:
        """Advance the timers, and return the beacons that are due. Call it on every tick."""
        self._mastership.advance_time(now)
        self.peers.expire_peers(now)
        return self.peers.get_due_beacons(switches, now) if self.can_send else []

    def compensate_pause(self, seconds: float) -> None:
        """Extend the peers' timeouts by `seconds`, during which this process did not run."""
        self.peers.compensate_pause(seconds)

    # For the API

    def get_read_only_reason(self) -> str:
        """Return why this controller currently rejects changes, or "" if it accepts them."""
        if not self.is_leader and self.leader:
            return f"this controller is a standby; make the change at the leader, {self.leader}"
        if error := self._mastership.etcd_error:
            return f"no change can be stored: {error}"
        return "" if self.is_leader else "this controller is a standby, and knows of no leader yet"

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield the warnings of both elections."""
        yield from self._mastership.get_warnings()
        yield from self.peers.get_warnings()
