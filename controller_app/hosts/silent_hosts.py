"""Probes for silent hosts, whose incoming frames are flooded until they send one."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

from controller_app.model import ethernet
from controller_app.model.backoff import BackoffPolicy
from controller_app.model.messages import SendNeighborRequest
from controller_app.model.topology import HostAddress, SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning

# Backoff, in seconds, between the probes for one station. It doubles, as the host may not exist.
PROBE_BACKOFF = BackoffPolicy(initial=0.5, maximum=16.0)
MIN_PROBE_SPACING = 0.02  # seconds between any two probes
WARNING_DELAY = 3.0  # seconds of flooding after which a station is named in a warning
ENTRY_TTL = 10.0  # seconds after its last frame
MAX_PENDING_STATIONS = 1024  # so that frames to nonexistent addresses cannot exhaust memory


@dataclass
class _PendingStation:
    first_seen: float
    last_seen: float
    next_probe_at: float
    backoff: float = PROBE_BACKOFF.initial


class SilentHostProber:
    """Sends ARP or ND probes to silent hosts, with backoff, so their addresses are learned."""

    def __init__(self) -> None:
        self._pending: dict[HostAddress, _PendingStation] = {}
        self._last_probe_time = float("-inf")

    def handle_flooded_frame(
        self, port: SwitchPort, frame: ethernet.EthernetFrame, now: float
    ) -> SendNeighborRequest | None:
        """Return a neighbor request for the frame's destination IP address, if one is due."""
        if (
            frame.destination_address not in self._pending
            and len(self._pending) >= MAX_PENDING_STATIONS
        ):
            del self._pending[next(iter(self._pending))]
        entry = self._pending.setdefault(frame.destination_address, _PendingStation(now, now, now))
        entry.last_seen = now
        is_due = now >= max(entry.next_probe_at, self._last_probe_time + MIN_PROBE_SPACING)
        if not is_due or (target_ip := frame.destination_ip) is None:
            return None
        self._last_probe_time = now
        entry.next_probe_at = now + entry.backoff
        entry.backoff = PROBE_BACKOFF.get_next_delay(entry.backoff)
        return SendNeighborRequest(*port, frame.source_address, target_ip, frame.tpid)

    def expire_entries(self, known: Container[HostAddress], now: float) -> None:
        """Remove the stations that are in `known`, or that had no frame for ENTRY_TTL seconds."""
        self._pending = {
            station: entry
            for station, entry in self._pending.items()
            if station not in known and now - entry.last_seen < ENTRY_TTL
        }

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield a warning that names the stations whose frames are still being flooded."""
        if unresolved := [
            str(s)
            for s, entry in self._pending.items()
            if entry.last_seen - entry.first_seen > WARNING_DELAY
        ]:
            yield make_warning(
                "host_unresolved",
                Severity.NOTICE,
                "frames for {subjects} are flooded down one path, as no such host has sent a "
                "frame or answered a probe; declare it under `hosts`",
                unresolved,
            )
