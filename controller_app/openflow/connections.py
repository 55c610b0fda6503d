"""Selects which of the connections with the same datapath id is the switch's session.

A switch may connect twice, open auxiliary connections, or reconnect while its old connection is
half-open. Two switches may also share a datapath id; they are distinguished by their ports.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

from controller_app.model import messages as m
from controller_app.model.settings import ControllerSettings
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.openflow import decoder
from controller_app.openflow.session import SwitchSession
from controller_app.openflow.versions import FEATURES_REPLY, VersionMismatchHandler
from splitcore.text.messages import format_truncated_list

ECHO_INTERVAL = 1.0  # seconds
# Consecutive unanswered echo requests after which a connection is suspect or is closed.
SUSPECT_ECHO_COUNT = 3
DEAD_ECHO_COUNT = 10
_AUXILIARY_ID_OFFSET = 21  # byte offset of auxiliary_id in a features reply


@dataclass(eq=False)
class _DatapathConnection:
    datapath: Any
    unanswered_echoes: int = 0

    def get_port_identities(self) -> set[tuple[bytes, str]]:
        return {(port.name, port.hw_addr) for port in list(self.datapath.ports.values())}

    def is_same_switch(self, other: _DatapathConnection) -> bool:
        own_ports = self.get_port_identities()
        other_ports = other.get_port_identities()
        return not (own_ports and other_ports) or 2 * len(own_ports & other_ports) > min(
            len(own_ports), len(other_ports)
        )

    def __str__(self) -> str:
        ports = list(self.datapath.ports.values())
        name = decoder.get_bridge_name(self.datapath.ofproto, ports) or "a switch"
        return f"{name} at {self.datapath.address[0]}"


def _send_echo_request(datapath: Any) -> None:
    """Send from a new thread, because `send_msg` blocks while the send queue is full."""
    echo = datapath.ofproto_parser.OFPEchoRequest(datapath)
    threading.Thread(target=datapath.send_msg, args=(echo,), daemon=True).start()


class ConnectionManager:
    """Tracks all connections. The framework's threads run concurrently with `check_connections`."""

    def __init__(
        self,
        settings: ControllerSettings,
        post: Callable[[m.Event], None],
        warnings: Sequence[StatusWarning] = (),
    ) -> None:
        self.sessions: dict[int, SwitchSession] = {}
        self._settings = settings
        self._post = post
        self._static_warnings = warnings
        # the active one first, then by age
        self._connections: dict[int, list[_DatapathConnection]] = {}
        self._auxiliary: WeakSet[Any] = WeakSet()
        self._version_mismatches = VersionMismatchHandler()
        self._posted_warnings: tuple[StatusWarning, ...] = ()
        self._last_echo_time = float("-inf")
        self._lock = threading.Lock()

    def get_session(self, datapath: Any, auxiliary: bool = False) -> SwitchSession | None:
        """Return the session of `datapath`. With `auxiliary`, auxiliary connections also match."""
        session = self.sessions.get(datapath.id)
        belongs = auxiliary and datapath in self._auxiliary
        return session if session and (session.datapath is datapath or belongs) else None

    def intercept_message(self, datapath: Any, message: bytes) -> bool:
        """Inspect a raw message before the framework parses it. Return True if it is consumed."""
        if datapath.id is None:
            if self._version_mismatches.intercept_message(datapath, message):
                return True
            if message[1] == FEATURES_REPLY and any(
                message[_AUXILIARY_ID_OFFSET : _AUXILIARY_ID_OFFSET + 1]
            ):
                self._auxiliary.add(datapath)
            return False
        for connection in self._connections.get(datapath.id, ()):
            if connection.datapath is datapath:
                connection.unanswered_echoes = 0
        session = self.get_session(datapath)
        return session is not None and session.receiver.intercept_message(message)

    def report_refusal(self, host: str, reason: str) -> None:
        """Record a warning for a switch at `host` that was refused before the handshake."""
        self._version_mismatches.report_refusal(host, reason)

    def add_connection(self, datapath: Any) -> None:
        """Activate a switch's newest connection. Another switch with the same id is queued."""
        if datapath in self._auxiliary:
            return
        self._version_mismatches.clear_warning(datapath.id)
        with self._lock:
            candidates = self._connections.get(datapath.id, [])
            new = _DatapathConnection(datapath)
            is_reconnect = candidates and candidates[0].is_same_switch(new)
            self._set_connection_order(
                datapath.id, [new, *candidates] if is_reconnect else [*candidates, new]
            )

    def remove_connection(self, datapath: Any) -> None:
        """Remove a connection. If it was active, prefer another one from the same switch."""
        with self._lock:
            candidates = self._connections.get(datapath.id, [])
            if removed := [
                connection for connection in candidates if connection.datapath is datapath
            ]:
                remaining = [
                    connection for connection in candidates if connection.datapath is not datapath
                ]
                if removed[0] is candidates[0]:
                    remaining.sort(key=lambda connection: not connection.is_same_switch(removed[0]))
                self._set_connection_order(datapath.id, remaining)

    def _set_connection_order(self, switch: int, candidates: list[_DatapathConnection]) -> None:
        session = self.sessions.get(switch)
        if session and not (candidates and session.datapath is candidates[0].datapath):
            self.sessions.pop(switch).close_session()
            if not (candidates and candidates[0].is_same_switch(self._connections[switch][0])):
                self._post(m.SwitchDisconnected(switch))
        if not candidates:
            del self._connections[switch]
            return
        self._connections[switch] = candidates
        if switch not in self.sessions:
            self.sessions[switch] = SwitchSession(
                candidates[0].datapath, self._settings, self._post
            )
            self.sessions[switch].start_sender()

    def check_connections(self, now: float) -> None:
        """Close dead connections and post changed warnings. Call it several times per second."""
        echo_due = now - self._last_echo_time >= ECHO_INTERVAL
        self._last_echo_time = now if echo_due else self._last_echo_time
        with self._lock:
            candidate_lists = list(self._connections.values())
        for candidates in candidate_lists:
            # If no connection responds, the fault may be in the controller.
            max_unanswered = (
                DEAD_ECHO_COUNT
                if any(
                    connection.unanswered_echoes < SUSPECT_ECHO_COUNT for connection in candidates
                )
                else SUSPECT_ECHO_COUNT
            )
            for connection in candidates:
                # os-ken 5 reports a lost connection only once a write has failed.
                if connection.datapath.socket.fileno() < 0:
                    self.remove_connection(connection.datapath)
                    _send_echo_request(connection.datapath)  # unblocks its sending thread
                elif len(candidates) > 1 and connection.unanswered_echoes >= DEAD_ECHO_COUNT:
                    self.remove_connection(connection.datapath)
                    connection.datapath.close()
                elif len(candidates) > 1 and echo_due:
                    connection.unanswered_echoes = min(
                        connection.unanswered_echoes + 1, max_unanswered
                    )
                    _send_echo_request(connection.datapath)
        warnings = (
            *self._get_duplicate_id_warnings(candidate_lists),
            *self._version_mismatches.get_warnings(now),
            *self._get_session_warnings(),
        )
        if warnings != self._posted_warnings:
            self._posted_warnings = warnings
            self._post(m.ConnectionWarnings(warnings))

    def _get_duplicate_id_warnings(
        self, candidate_lists: list[list[_DatapathConnection]]
    ) -> Iterator[StatusWarning]:
        for active, *spare in candidate_lists:
            others = [
                c
                for c in spare
                if c.unanswered_echoes < SUSPECT_ECHO_COUNT and not c.is_same_switch(active)
            ]
            if others and active.unanswered_echoes < SUSPECT_ECHO_COUNT:
                unused = format_truncated_list(list(dict.fromkeys(map(str, others))))
                yield (
                    make_warning(
                        "duplicate_datapath_id",
                        Severity.CRITICAL,
                        "duplicate datapath id {datapath_id}: {active} has it, so {unused} is not "
                        "used; give each switch its own, "
                        "with `addSwitch(NAME, dpid=ID)` in Mininet "
                        "or `ovs-vsctl set bridge NAME other-config:datapath-id=ID`",
                        datapath_id=active.datapath.id,
                        active=str(active),
                        unused=unused,
                    )
                )

    def _get_session_warnings(self) -> Iterator[StatusWarning]:
        yield from self._static_warnings
        for session in list(self.sessions.values()):
            yield from session.receiver.warnings
