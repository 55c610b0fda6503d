"""Monitors this machine's OVSDB server, and the servers that connect to the controller.

The only requests sent are `monitor` and `echo`, so no database is ever modified.
"""

import errno
import logging
import os
import selectors
import socket
import ssl
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from controller_app.model.messages import SwitchConfigsChanged
from controller_app.model.settings import TcpAddress
from controller_app.model.switch_config import BridgeConfig
from controller_app.ovsdb.decoder import MONITORED_COLUMNS, Row, decode_bridges

# The library imports eventlet if it is installed, which warns that it is in maintenance.
with warnings.catch_warnings(action="ignore"):
    from ovs import dirs, jsonrpc, stream

LOG = logging.getLogger("splitctl")
RECONNECT_INTERVAL = 0.5  # seconds between attempts to open the local socket
ECHO_INTERVAL = 5.0  # idle seconds before an echo request, and again before the connection closes
PORT_OFFSET = 1000  # from the OpenFlow port, so that each controller on a machine has its own
SOCKET_VARIABLE = "SPLITCTL_OVSDB_SOCKET"  # names a Unix socket on which servers are accepted too
_LOCAL_SOURCE = "local"


def get_local_socket_paths() -> list[str]:
    """Return where the local server may listen. The library's default suits only source builds."""
    configured = os.environ.get("OVS_RUNDIR")
    directories = [configured] if configured else ["/var/run/openvswitch", dirs.RUNDIR]
    return [f"{directory}/db.sock" for directory in directories]


def get_default_address(openflow_address: TcpAddress) -> TcpAddress:
    """Return where to accept remote servers. OVSDB's own port, 6640, may be the local server's."""
    return TcpAddress(openflow_address.host, openflow_address.port + PORT_OFFSET)


def _listen_on_path(path: Path) -> socket.socket:
    """Return a Unix listener that, like a loopback port, accepts a server that runs as any user."""
    if path.is_socket():
        path.unlink()  # left by an earlier run
    listener = socket.create_server(str(path), family=socket.AF_UNIX)
    path.chmod(0o666)
    return listener


class OvsdbClient:
    """Posts the configuration of all monitored bridges, whenever it changes."""

    def __init__(
        self,
        post_event: Callable[[SwitchConfigsChanged], None],
        start_thread: Callable[[Callable[[], object]], None],
    ) -> None:
        self._start_thread = start_thread
        self._post_event = post_event
        self._lock = threading.Lock()
        # The bridges of each connection, oldest first. None until its first reply.
        self._sources: dict[object, dict[int, BridgeConfig] | None] = {_LOCAL_SOURCE: {}}
        self._errors: dict[str, str] = {}
        self._last_event: SwitchConfigsChanged | None = None

    def start_threads(self, address: TcpAddress, tls_context: ssl.SSLContext | None) -> None:
        """Monitor the local server, and accept others on `address` and at $SOCKET_VARIABLE."""
        try:
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            listener = socket.create_server(address, family=family, backlog=socket.SOMAXCONN)
        except (OSError, OverflowError) as error:
            self._errors["listener"] = f"cannot listen on {address}: {error}"
        else:
            self._start_thread(partial(self._accept_servers, listener, tls_context))
        if path := os.environ.get(SOCKET_VARIABLE):
            try:
                self._start_thread(partial(self._accept_servers, _listen_on_path(Path(path)), None))
            except OSError as error:
                self._errors["socket"] = f"cannot listen on {path}: {error}"
        self._set_bridges(_LOCAL_SOURCE, {})
        self._start_thread(self._monitor_local_server)

    def _set_bridges(self, source: object, bridges: dict[int, BridgeConfig] | None) -> None:
        """Record the bridges of `source`. The oldest source of a datapath id takes precedence."""
        with self._lock:
            self._sources[source] = bridges
            merged: dict[int, BridgeConfig] = {}
            for source_bridges in reversed(self._sources.values()):
                merged |= source_bridges or {}
            is_loading = None in self._sources.values()
            event = SwitchConfigsChanged(merged, is_loading, tuple(self._errors.values()))
            if event != self._last_event:
                self._last_event = event
                self._post_event(event)

    def _monitor_local_server(self) -> None:
        while True:
            self._errors.pop(_LOCAL_SOURCE, None)
            for path in get_local_socket_paths():
                with socket.socket(socket.AF_UNIX) as connection:
                    try:
                        connection.connect(path)
                    except PermissionError:
                        self._errors[_LOCAL_SOURCE] = f"this user may not open {path}"
                    except OSError:
                        continue  # No Open vSwitch runs on this machine, or it is restarting.
                    else:
                        self._monitor_server(_LOCAL_SOURCE, connection, path)
            self._set_bridges(_LOCAL_SOURCE, {})
            time.sleep(RECONNECT_INTERVAL)

    def _accept_servers(self, listener: socket.socket, tls_context: ssl.SSLContext | None) -> None:
        while True:
            try:
                connection, peer = listener.accept()
            except OSError as error:
                LOG.warning("could not accept an OVSDB connection: %s", error)
                time.sleep(RECONNECT_INTERVAL)
            else:
                name = peer[0] if peer else listener.getsockname()  # A Unix peer has no address.
                self._start_thread(
                    partial(self._monitor_remote_server, connection, name, tls_context)
                )

    def _monitor_remote_server(
        self, connection: socket.socket, name: str, tls_context: ssl.SSLContext | None
    ) -> None:
        try:
            if tls_context:
                connection.settimeout(ECHO_INTERVAL)
                connection = tls_context.wrap_socket(connection, server_side=True)
        except OSError as error:
            LOG.warning("no TLS connection with the OVSDB server at %s: %s", name, error)
        else:
            self._monitor_server(connection, connection, name)
            with self._lock:
                del self._sources[connection]
        connection.close()

    def _monitor_server(self, source: object, connection: socket.socket, name: str) -> None:
        self._set_bridges(source, None)
        try:
            for bridges in _iter_bridge_updates(connection, name):
                self._set_bridges(source, bridges)
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            LOG.warning("could not read the OVSDB server at %s: %r", name, error)
        self._set_bridges(source, {})


def _iter_bridge_updates(connection: socket.socket, name: str) -> Iterator[dict[int, BridgeConfig]]:
    """Yield a server's bridges initially and after each change, until the connection closes."""
    tables: dict[str, dict[str, Row]] = {table: {} for table in MONITORED_COLUMNS}
    connection.setblocking(False)
    stream_class = stream.SSLStream if isinstance(connection, ssl.SSLSocket) else stream.Stream
    rpc = jsonrpc.Connection(stream_class(connection, name, 0))
    requests = {table: {"columns": columns} for table, columns in MONITORED_COLUMNS.items()}
    monitor = jsonrpc.Message.create_request("monitor", ["Open_vSwitch", None, requests])
    rpc.send(monitor)
    for messages in _iter_message_batches(rpc, connection):
        is_changed = False
        for message in messages:
            if message.type == jsonrpc.Message.T_ERROR:
                raise ValueError(message.error)
            if message.method == "echo":
                rpc.send(jsonrpc.Message.create_reply(message.params, message.id))
            elif message.method == "update" or message.id == monitor.id:
                _apply_updates(tables, message.params[1] if message.method else message.result)
                is_changed = True
        if is_changed:
            yield decode_bridges(tables)


def _iter_message_batches(rpc: Any, connection: socket.socket) -> Iterator[list[Any]]:
    """Yield the messages that have arrived, until the peer closes or stops answering."""
    is_echo_pending = False
    with selectors.DefaultSelector() as selector:
        selector.register(connection, selectors.EVENT_READ)
        while not rpc.get_status():
            if selector.select(ECHO_INTERVAL):
                is_echo_pending = False
                yield list(_receive_messages(rpc))
            elif is_echo_pending:
                raise TimeoutError(f"no reply to an echo request within {ECHO_INTERVAL:g} s")
            else:
                is_echo_pending = True
                rpc.send(jsonrpc.Message.create_request("echo", []))


def _receive_messages(rpc: Any) -> Iterator[Any]:
    while True:
        error, message = rpc.recv()
        if error in (errno.EAGAIN, jsonrpc.EOF):
            return
        if error:
            raise OSError(error, os.strerror(error))
        yield message


def _apply_updates(tables: dict[str, dict[str, Row]], updates: Any) -> None:
    """Apply a <table-updates> object of RFC 7047, in which `new` is a whole row."""
    for table, row_updates in updates.items():
        for uuid, row_update in row_updates.items():
            if "new" in row_update:
                tables[table][uuid] = row_update["new"]
            else:
                del tables[table][uuid]
