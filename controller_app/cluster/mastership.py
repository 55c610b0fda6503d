"""The core's side of the etcd election: the leader, and the role to request from each switch.

A switch stores the newest generation that it has seen. It rejects a master request with an older
one, and all changes from a slave. So it has one writer, even if the controllers disagree.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from controller_app.model.backoff import BackoffPolicy
from controller_app.model.event_log import EventLog
from controller_app.model.messages import ControllerRole, ElectionUpdate, FullStateReply
from controller_app.model.names import format_element
from controller_app.model.topology import Arc
from controller_app.model.warnings import Severity, StatusWarning, make_warning

GENERATION_MODULUS = 2**64  # generation_id is a 64-bit counter that wraps
# If another program becomes a switch's master, the role is reclaimed at once. If that repeats, the
# delay doubles, so that the two do not overload the switch with their rules.
RECLAIM_BACKOFF = BackoffPolicy(initial=1.0, maximum=30.0)
CONFLICT_TIMEOUT = 120.0  # seconds without losing a switch, after which the backoff is reset


def is_newer(generation: int, other: int) -> bool:
    """Return True if `generation` is newer than `other`, with wraparound, as a switch compares."""
    return 0 < (generation - other) % GENERATION_MODULUS < GENERATION_MODULUS // 2


class ElectionReport(NamedTuple):
    """The core's state that the election needs."""

    links: Collection[Arc] | None  # None while discovery is in progress
    newer_generation: int | None  # a switch's generation, which this leader must exceed
    reach: int  # number of switches connected to this controller


class _StaleGeneration(NamedTuple):
    """A switch has seen a newer generation than this leader's."""

    switch: int
    generation: int
    reclaim_at: float


class _MasterConflict(NamedTuple):
    """Another controller has become the master of this leader's switches."""

    switch: int  # the most recent one
    lost_at: float
    backoff: float  # seconds before the role is reclaimed


class EtcdMastership:
    """This controller leads while etcd elects it and no switch has a newer generation."""

    def __init__(self, event_log: EventLog) -> None:
        self.links: frozenset[Arc] = frozenset()  # as last published by another leader
        self._event_log = event_log
        self._elected = ElectionUpdate()
        self._stale_generation: _StaleGeneration | None = None
        self._conflict: _MasterConflict | None = None
        self._mastered: set[int] = set()  # switches that have accepted the present generation
        self._switches_without_roles: set[int] = set()
        self._now = 0.0

    @property
    def term(self) -> int | None:
        """Return the generation in which this controller leads, or None on a standby."""
        return None if self._stale_generation else self._elected.generation

    @property
    def leader(self) -> str | None:
        """The elected controller's name, or None if it is unknown or our generation is stale."""
        return None if self._stale_generation else self._elected.leader

    @property
    def can_send(self) -> bool:
        """Whether this controller leads, and so may change the switches."""
        return self.term is not None

    @property
    def etcd_error(self) -> str:
        """The reason why etcd is unavailable, or ""."""
        return self._elected.error

    @property
    def newer_generation(self) -> int | None:
        """The generation to exceed, if due. etcd allows that only if no other member leads."""
        stale = self._stale_generation
        return stale.generation if stale and self._now >= stale.reclaim_at else None

    def advance_time(self, now: float) -> None:
        """Record `now`, and clear a conflict that is older than CONFLICT_TIMEOUT."""
        self._now = now
        if self._conflict and now - self._conflict.lost_at > CONFLICT_TIMEOUT:
            self._conflict = None

    def handle_election_event(self, event: ElectionUpdate) -> None:
        """Apply the latest election state from etcd."""
        old = self._elected
        self._elected = event
        if event.links or old.generation is not None:
            self.links = event.links
        if event.generation != old.generation:
            self._stale_generation = None
            self._mastered.clear()
        if event.generation is None:
            self._conflict = None  # The other master was this controller's successor.
        if event.error and not old.error:
            self._event_log.log_event("warning", event.error)
        elif old.error and not event.error:
            self._event_log.log_event("role", "etcd can be used again")
        if event.generation not in (None, old.generation):
            self._event_log.log_event(
                "role", f"this controller leads, in generation {event.generation}"
            )
        elif event.leader and (event.leader, event.generation) != (old.leader, old.generation):
            self._event_log.log_event(
                "role", f"this controller stands by, and {event.leader} leads"
            )

    def get_role_claim(self) -> ControllerRole | None:
        """Return the master role on a leader. A slave must first read the switch's generation."""
        return None if self.term is None else ControllerRole("master", self.term)

    def get_role_correction(self, reply: FullStateReply) -> ControllerRole | None:
        """Return the role to request before rereading a switch, or None if its role is correct."""
        current_role = reply.role
        if current_role is None:
            self._switches_without_roles.add(reply.switch)
            return None
        self._switches_without_roles.discard(reply.switch)
        switch_generation = current_role.generation
        if (
            self.term is not None
            and switch_generation is not None
            and is_newer(switch_generation, self.term)
        ):
            self._handle_stale_generation(reply.switch, switch_generation)
        desired_role = self.get_role_claim()
        if desired_role is None:
            return (
                None
                if current_role.kind == "slave"
                else ControllerRole("slave", switch_generation or 0)
            )
        if current_role != desired_role:
            return desired_role
        self._mastered.add(reply.switch)
        return None

    def _handle_stale_generation(self, switch: int, generation: int) -> None:
        """Become a standby: the newer master may be a successor that etcd has not yet reported."""
        if switch not in self._mastered:
            self._stale_generation = _StaleGeneration(switch, generation, reclaim_at=self._now)
            description = f"switch {format_element(switch)} has seen generation {generation}"
            self._event_log.log_event("role", f"{description}, so this controller stands by")
            return
        backoff = RECLAIM_BACKOFF.get_next_delay(self._conflict.backoff) if self._conflict else 0.0
        self._conflict = _MasterConflict(switch, self._now, backoff)
        self._stale_generation = _StaleGeneration(
            switch, generation, reclaim_at=self._now + backoff
        )
        message = (
            f"switch {format_element(switch)} was taken by another master, "
            f"in generation {generation}"
        )
        self._event_log.log_event("warning", f"{message}, so this controller stands by")

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield warnings about etcd and about the switches' roles."""
        if self.etcd_error:
            is_leader = self.term is not None
            effect = (
                "repairs continue, but changes are refused" if is_leader else "this cannot lead"
            )
            yield make_warning(
                "etcd_unavailable",
                Severity.DEGRADED,
                "{error}; until that is fixed, {effect}",
                error=self.etcd_error,
                effect=effect,
            )
        if self._conflict and self._conflict.backoff:
            yield (
                make_warning(
                    "master_role_conflict",
                    Severity.CRITICAL,
                    "another program keeps taking the master role of switch {subjects}, and this "
                    "controller stands by for {backoff:g} s before it requests the role again; "
                    "stop that program, or give it this cluster's `etcd` and `prefix`",
                    [self._conflict.switch],
                    backoff=self._conflict.backoff,
                )
            )
        elif self._stale_generation:
            yield (
                make_warning(
                    "stale_generation_id",
                    Severity.DEGRADED,
                    "switch {subjects} has a newer master, so this controller stands by until "
                    "etcd confirms that no other member leads",
                    [self._stale_generation.switch],
                )
            )
        if self._switches_without_roles:
            yield (
                make_warning(
                    "roles_unsupported",
                    Severity.NOTICE,
                    "switch {subjects} has no OpenFlow roles, so it cannot reject a former "
                    "leader's messages",
                    sorted(self._switches_without_roles),
                )
            )
