"""Detects a switch that uses TLS on a plain TCP listener, or plain TCP on a TLS listener."""

import socket
from collections.abc import Callable
from typing import Any

from controller_app.openflow.versions import HELLO

type ConnectionHandler = Callable[[socket.socket, Any], None]
type RefusalCallback = Callable[[str, str], None]  # arguments: host, reason

PEEK_TIMEOUT = 0.5  # seconds; delays our OFPT_HELLO only for a peer that sends nothing first
_TLS_HANDSHAKE = b"\x16\x03"  # the record type and major version of a ClientHello
_UNEXPECTED_TLS = (
    "uses TLS, but the controller has no certificate; start it with --ctl-privkey and"
    " --ctl-cert, or give the switch a tcp: target"
)
_MISSING_TLS = (
    "uses plain TCP, but the controller requires TLS; give the switch an ssl: target, or start"
    " the controller without --ctl-privkey and --ctl-cert"
)


def wrap_handler(
    handle: ConnectionHandler, tls_enabled: bool, report_refusal: RefusalCallback
) -> ConnectionHandler:
    """Return a handler that reports and closes mismatched connections, and else calls `handle`."""

    def check_connection(connection: socket.socket, peer: Any) -> None:
        prefix = _peek_prefix(connection)
        if prefix[1:] == bytes([HELLO]) if tls_enabled else prefix == _TLS_HANDSHAKE:
            report_refusal(peer[0], _MISSING_TLS if tls_enabled else _UNEXPECTED_TLS)
            connection.close()
        else:
            handle(connection, peer)

    return check_connection


def _peek_prefix(connection: socket.socket) -> bytes:
    """Return the first two bytes without consuming them, or none after PEEK_TIMEOUT."""
    connection.settimeout(PEEK_TIMEOUT)  # The next handler sets its own timeout.
    try:
        return connection.recv(len(_TLS_HANDSHAKE), socket.MSG_PEEK)
    except OSError:
        return b""
