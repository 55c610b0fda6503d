"""The process that is both ends of every finite TCP flow, driven by `transfers.TcpFlowRunner`.

It reads a pickled `FlowRequest` from standard input and writes a pickled list of `FlowResult`. One
process serves all hosts, so both ends share a clock. It sleeps between events, and wakes only a few
times for each flow, which leaves the CPUs to the switches.
"""

import gc
import heapq
import os
import pickle
import resource
import select
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mininet_scenarios.network.datapath import SO_RCVBUFFORCE

SINK_PORT = 5001  # the senders take their ports from those above it
_CHUNK_BYTES = 1 << 16  # bytes written or discarded at a time
_RECEIVE_BUFFER_BYTES = 1 << 22  # large enough that the receive window never limits a flow
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)  # leaves no TIME_WAIT state for the next trial
_TOTAL_RETRANS = struct.Struct("100xI")  # of struct tcp_info


class FlowEndpoint(NamedTuple):
    """A host's IP `address`, and the `pid` of a process in its network namespace."""

    pid: int
    address: str


class FlowSpec(NamedTuple):
    """`size` bytes to send from `port`, `start` seconds after the beginning.

    The flow also waits for the end of the flows with the indices `after`. With `keep_open`, its
    connection stays established for the next flow from the same port.
    """

    start: float
    src: FlowEndpoint
    dst: FlowEndpoint
    port: int
    size: int
    after: tuple[int, ...] = ()
    keep_open: bool = False


class FlowRequest(NamedTuple):
    """Flows to send. Those unfinished after `deadline` seconds are aborted."""

    flow_specs: list[FlowSpec]
    deadline: float
    congestion_control: str


@dataclass
class FlowResult:
    """When a flow was due, when it started, and when its last byte came or the deadline passed."""

    due_time: float
    start_time: float
    end_time: float
    received: int = 0
    retransmissions: int = 0


@dataclass
class _FlowConnection:
    index: int
    flow_spec: FlowSpec
    flow_result: FlowResult
    sender: socket.socket
    sink: socket.socket | None = None
    written: int = 0
    earlier_retransmissions: int = 0  # of earlier flows on the same sockets


@dataclass
class _Barrier:
    """The indices of the flows that wait, and the number of flows that they still wait for."""

    waiting: list[int]
    pending_count: int


class TcpFlowGenerator:
    """Sends and receives the flows of one `FlowRequest`."""

    def __init__(self, request: FlowRequest) -> None:
        self._request = request
        self._poll = select.epoll()
        self._handlers: dict[int, Callable[[], None]] = {}
        self._connections: dict[
            tuple[str, int], _FlowConnection
        ] = {}  # by the sender's address and port
        self._idle_connections: dict[tuple[str, int], _FlowConnection] = {}
        deadline = request.deadline
        self._results = [FlowResult(deadline, deadline, deadline) for _ in request.flow_specs]
        self._due: list[tuple[float, int]] = []  # a heap of due times and flow indices
        self._barriers: dict[int, list[_Barrier]] = {}  # by the index of a flow that they wait for
        self._schedule_flows()
        self._zeros = memoryview(bytearray(_CHUNK_BYTES))
        self._start_time = 0.0
        hosts = {
            host for flow_spec in request.flow_specs for host in (flow_spec.src, flow_spec.dst)
        }
        self._namespaces = {h: os.open(f"/proc/{h.pid}/ns/net", os.O_RDONLY) for h in hosts}
        for host in {flow_spec.dst for flow_spec in request.flow_specs}:
            listener = self._create_socket(host, SINK_PORT)
            listener.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, _RECEIVE_BUFFER_BYTES)
            listener.listen(socket.SOMAXCONN)
            self._register_socket(
                listener, select.EPOLLIN, partial(self._accept_connection, listener)
            )

    def _schedule_flows(self) -> None:
        barriers: dict[tuple[int, ...], _Barrier] = {}
        for index, flow_spec in enumerate(self._request.flow_specs):
            if not flow_spec.after:
                heapq.heappush(self._due, (flow_spec.start, index))
                continue
            barrier = barriers.setdefault(flow_spec.after, _Barrier([], len(flow_spec.after)))
            barrier.waiting.append(index)
        for after, barrier in barriers.items():
            for index in after:
                self._barriers.setdefault(index, []).append(barrier)

    def run_flows(self) -> list[FlowResult]:
        """Start each flow when it is due, and return once all have finished or at the deadline."""
        self._start_time = time.monotonic()
        deadline = self._request.deadline
        while self._due or self._connections:
            now = self._get_elapsed_time()
            if self._due and self._due[0][0] <= min(now, deadline):
                self._start_flow(*heapq.heappop(self._due))
            elif now < deadline:
                self._dispatch_events(
                    min(self._due[0][0] if self._due else deadline, deadline) - now
                )
            else:
                break
        for connection in list(self._connections.values()):
            self._drain_socket(connection)
            self._end_flow(connection)
        return self._results

    def _get_elapsed_time(self) -> float:
        return time.monotonic() - self._start_time

    def _dispatch_events(self, timeout: float) -> None:
        for descriptor, _ in self._poll.poll(timeout):
            if handler := self._handlers.get(descriptor):
                handler()

    def _create_socket(self, host: FlowEndpoint, port: int) -> socket.socket:
        os.setns(self._namespaces[host], os.CLONE_NEWNET)
        sock = socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        algorithm = self._request.congestion_control.encode()
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm)
        sock.bind((host.address, port))
        return sock

    def _register_socket(
        self, sock: socket.socket, events: int, handler: Callable[[], None]
    ) -> None:
        self._poll.register(sock, events)
        self._handlers[sock.fileno()] = handler

    def _unregister_socket(self, sock: socket.socket) -> None:
        if self._handlers.pop(sock.fileno(), None):
            self._poll.unregister(sock)

    def _start_flow(self, due_time: float, index: int) -> None:
        flow_spec = self._request.flow_specs[index]
        key = flow_spec.src.address, flow_spec.port
        idle = self._idle_connections.pop(key, None)
        sender = idle.sender if idle else self._create_socket(flow_spec.src, flow_spec.port)
        flow_result = self._results[index]
        flow_result.due_time = due_time
        flow_result.start_time = self._get_elapsed_time()
        connection = self._connections[key] = _FlowConnection(index, flow_spec, flow_result, sender)
        if idle and idle.sink:
            connection.earlier_retransmissions = _count_retransmissions(sender)
            self._attach_sink(connection, idle.sink)
        else:
            with suppress(BlockingIOError):  # The handshake is under way.
                sender.connect((flow_spec.dst.address, SINK_PORT))
        self._register_socket(sender, select.EPOLLOUT, partial(self._handle_writable, connection))

    def _handle_writable(self, connection: _FlowConnection) -> None:
        try:
            while remaining := connection.flow_spec.size - connection.written:
                connection.written += connection.sender.send(self._zeros[:remaining])
        except BlockingIOError:
            return
        except ConnectionError, TimeoutError:
            pass  # The connection failed, so the flow is reported as unfinished.
        self._unregister_socket(connection.sender)

    def _accept_connection(self, listener: socket.socket) -> None:
        sink, peer_address = listener.accept()
        connection = self._connections.get(peer_address)
        if connection is None or connection.sink:  # a stray segment of a closed connection
            sink.close()
            return
        sink.setblocking(False)
        self._attach_sink(connection, sink)

    def _attach_sink(self, connection: _FlowConnection, sink: socket.socket) -> None:
        connection.sink = sink
        self._register_socket(
            sink, select.EPOLLIN, partial(self._handle_readable, connection, sink)
        )
        self._handle_readable(connection, sink)

    def _handle_readable(self, connection: _FlowConnection, sink: socket.socket) -> None:
        is_open = self._drain_socket(connection)
        if remaining := connection.flow_spec.size - connection.flow_result.received:
            sink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, min(remaining, _CHUNK_BYTES))
            if not is_open:
                self._unregister_socket(sink)
        else:
            self._end_flow(connection)

    def _drain_socket(self, connection: _FlowConnection) -> bool:
        """Count and discard the received bytes. Return whether the connection is still open."""
        try:
            while connection.sink and (
                count := connection.sink.recv_into(self._zeros, _CHUNK_BYTES, socket.MSG_TRUNC)
            ):
                connection.flow_result.received += count
        except BlockingIOError:
            return True
        except ConnectionError, TimeoutError:
            return False
        return False

    def _end_flow(self, connection: _FlowConnection) -> None:
        """Record the result, close the connection or keep it idle, and release waiting flows."""
        flow_spec = connection.flow_spec
        now = connection.flow_result.end_time = self._get_elapsed_time()
        connection.flow_result.retransmissions = (
            _count_retransmissions(connection.sender) - connection.earlier_retransmissions
        )
        for sock in filter(None, (connection.sender, connection.sink)):
            self._unregister_socket(sock)
            if not flow_spec.keep_open:
                sock.close()
        key = flow_spec.src.address, flow_spec.port
        del self._connections[key]
        if flow_spec.keep_open:
            self._idle_connections[key] = connection
        for barrier in self._barriers.pop(connection.index, ()):
            barrier.pending_count -= 1
            for index in () if barrier.pending_count else barrier.waiting:
                heapq.heappush(self._due, (max(now, self._request.flow_specs[index].start), index))


def _count_retransmissions(sender: socket.socket) -> int:
    tcp_info = sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TOTAL_RETRANS.size)
    return int(_TOTAL_RETRANS.unpack(tcp_info)[0])


def main() -> None:
    """Read a pickled `FlowRequest` from standard input, and write the results or the OSError."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    gc.disable()  # Its pauses would count as the flows' time.
    response: list[FlowResult] | OSError
    try:
        response = TcpFlowGenerator(pickle.load(sys.stdin.buffer)).run_flows()
    except OSError as error:
        response = error
    pickle.dump(response, sys.stdout.buffer)
