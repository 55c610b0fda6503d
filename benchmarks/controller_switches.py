"""Model switches that speak OpenFlow 1.3 over TCP, for fabrics too large to emulate.

They keep their flows, groups and meters, answer every request at full length, and relay probes.
They forward no traffic, but can count as if they did.
"""

import asyncio
import struct
import time
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

HEADER = struct.Struct("!BBHI")
HELLO, ECHO, ECHO_REPLY, FEATURES, PACKET_IN, PACKET_OUT = 0, 2, 3, 5, 10, 13
PORT_STATUS, FLOW_MOD, GROUP_MOD, MULTIPART, BARRIER, METER_MOD = 12, 14, 15, 18, 20, 29
DESC, FLOWS, PORTS, GROUPS, GROUP_DESC, GROUP_FEATURES = 0, 1, 4, 6, 7, 8
METER_CONFIG, METER_FEATURES, PORT_DESC = 10, 11, 13
ALL_TABLES, DELETE = 0xFF, 2
SELECT = 1
LINK_DOWN, LIVE = 1, 4  # port states
# How a pair's bucket starts: its weight, the port that it watches, and the label that it sets.
BUCKET = struct.Struct("!2xHI24xH")
LABEL_TABLE, LABEL_PRIORITY = 4, 10
# From the match on: the label that a flow matches, the one that it sets, and its output port.
SWAP = struct.Struct("!8xH22xH10xI8x")


class DecodedBucket(NamedTuple):
    weight: int
    port: int
    vlan: int


class ModelSwitch:
    def __init__(self, dpid: int) -> None:
        self.dpid = dpid
        self.speeds: dict[int, int] = {}  # by port, in Mb/s
        self.peers: dict[int, tuple[ModelSwitch, int]] = {}
        self.flows: dict[tuple[int, int, bytes], bytes] = {}  # as statistics entries
        self.groups: dict[int, bytes] = {}  # as they were sent, after the command
        self.swaps: dict[int, tuple[int, int]] = {}  # by label: its last port and next label
        self.meters: dict[int, bytes] = {}
        self.group_mods: list[tuple[float, int, bytes]] = []  # (time, group id, body)
        self.down: set[int] = set()
        self.description = bytes(4 * 256 + 32)
        self.port_octets: Counter[int] = Counter()
        self.bucket_octets: dict[int, Counter[int]] = {}  # by group id and bucket index
        self.slowest_echo = 0.0
        self._writer: asyncio.StreamWriter | None = None

    def add_port(self, speed: int) -> int:
        self.speeds[len(self.speeds) + 1] = speed
        return len(self.speeds)

    def add_link(self, other: ModelSwitch, speed: int) -> None:
        local_port, remote_port = self.add_port(speed), other.add_port(speed)
        self.peers[local_port], other.peers[remote_port] = (other, remote_port), (self, local_port)

    def set_link(self, port: int, up: bool) -> None:
        for switch, number in (self, port), self.peers[port]:
            (switch.down.discard if up else switch.down.add)(number)
            switch._send_message(
                PORT_STATUS, 0, struct.pack("!B7x", 2) + switch._encode_port(number)
            )

    def trace_path(self, port: int, vlan: int) -> Iterator[tuple[int, int]]:
        """Yield each switch and port by which a labelled packet would leave."""
        yield self.dpid, port
        peer = self.peers[port][0]
        if vlan in peer.swaps:
            yield from peer.trace_path(*peer.swaps[vlan])

    def send_echo(self) -> None:
        self._send_message(ECHO, 0, struct.pack("!d", time.monotonic()))

    async def serve_connection(self, port: int) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(HEADER.pack(4, HELLO, HEADER.size, 0))
        while True:
            _, message_type, length, xid = HEADER.unpack(await reader.readexactly(HEADER.size))
            body = await reader.readexactly(length - HEADER.size)
            if message_type == FEATURES:
                self._writer = writer
            self._handle_message(message_type, xid, body)

    def _send_message(self, message_type: int, xid: int, body: bytes = b"") -> None:
        if self._writer:
            self._writer.write(HEADER.pack(4, message_type, HEADER.size + len(body), xid) + body)

    def _handle_message(self, message_type: int, xid: int, body: bytes) -> None:
        if message_type in (ECHO, BARRIER):
            self._send_message(message_type + 1, xid, body)
        elif message_type == ECHO_REPLY:
            round_trip = time.monotonic() - struct.unpack("!d", body)[0]
            self.slowest_echo = max(self.slowest_echo, round_trip)
        elif message_type == FEATURES:
            self._send_message(
                message_type + 1, xid, struct.pack("!QIBB2xII", self.dpid, 0, 254, 0, 0, 0)
            )
        elif message_type == PACKET_OUT:
            actions, port = struct.unpack_from("!8xH10xI", body)
            if port in self.peers and port not in self.down:
                peer, in_port = self.peers[port]
                peer._send_packet_in(in_port, body[16 + actions :])
        elif message_type == FLOW_MOD:
            self._apply_flow_mod(body)
        elif message_type == GROUP_MOD:
            self._apply_group_mod(body)
        elif message_type == METER_MOD:
            command, number = struct.unpack_from("!H2xI", body)
            self.meters[number] = body[2:]
            if command == DELETE:
                del self.meters[number]
        elif message_type == MULTIPART:
            (multipart_type,) = struct.unpack_from("!H", body)
            part = b""
            for entry in self._iter_multipart_entries(multipart_type, body):
                if len(part) + len(entry) > 60_000:
                    self._send_message(
                        message_type + 1, xid, struct.pack("!HH4x", multipart_type, 1) + part
                    )
                    part = b""
                part += entry
            self._send_message(
                message_type + 1, xid, struct.pack("!HH4x", multipart_type, 0) + part
            )

    def _send_packet_in(self, port: int, frame: bytes) -> None:
        head = struct.pack("!IHBBQ", 0xFFFFFFFF, len(frame), 1, 0, 0)
        self._send_message(
            PACKET_IN, 0, head + struct.pack("!HHII6x", 1, 12, 0x80000004, port) + frame
        )

    def _apply_flow_mod(self, body: bytes) -> None:
        cookie, table, command, priority, length = struct.unpack_from("!Q8xBB4xH18xH", body)
        key, rest = (table, priority, body[40 : 40 + length]), body[40:]
        if (table, priority, command) == (LABEL_TABLE, LABEL_PRIORITY, 0):
            self.swaps.pop(struct.unpack_from("!8xH", rest)[0], None)
            if len(rest) == SWAP.size:
                vlan, next_vlan, port = SWAP.unpack(rest)
                self.swaps[vlan] = port, next_vlan
        if command == 0:
            head = struct.pack("!HB9xH10xQ16x", 48 + len(rest), table, priority, cookie)
            self.flows[key] = head + rest
        else:
            self.flows.pop(key, None)

    def _apply_group_mod(self, body: bytes) -> None:
        command, number = struct.unpack_from("!H2xI", body)
        self.groups[number] = body[2:]
        self.bucket_octets.pop(number, None)
        self.group_mods.append((time.monotonic(), number, body[2:]))
        if command == DELETE:
            del self.groups[number]

    def _encode_port(self, port: int) -> bytes:
        mac, name = struct.pack("!HHH", 0x0200, self.dpid, port), f"model{port}".encode()
        speeds = [self.speeds[port] * 1000] * 2
        state = LINK_DOWN if port in self.down else LIVE
        return struct.pack("!I4x6s2x16s4xI16xII", port, mac, name, state, *speeds)

    def _iter_multipart_entries(self, multipart_type: int, request: bytes) -> Iterator[bytes]:
        if multipart_type == DESC:
            yield self.description
        elif multipart_type == GROUP_FEATURES:
            yield struct.pack("!II4I16x", 0xF, 0xF, *[65536] * 4)
        elif multipart_type == METER_FEATURES:
            yield struct.pack("!IIIBB2x", 65536, 0x2, 0xF, 1, 0)
        elif multipart_type == FLOWS:
            yield from (e for key, e in self.flows.items() if request[8] in (key[0], ALL_TABLES))
        elif multipart_type == PORTS:
            yield from (struct.pack("!I28xQ72x", n, self.port_octets[n]) for n in self.speeds)
        elif multipart_type == GROUPS:
            for number, group in self.groups.items():
                counters = bytearray(16 * len(split_buckets(group)))
                for index, octets in self.bucket_octets.get(number, {}).items():
                    struct.pack_into("!Q", counters, 16 * index + 8, octets)
                yield struct.pack("!H2xI32x", 40 + len(counters), number) + counters
        elif multipart_type in (GROUP_DESC, METER_CONFIG):
            for rule in (self.groups if multipart_type == GROUP_DESC else self.meters).values():
                yield struct.pack("!H", len(rule) + 2) + rule
        elif multipart_type == PORT_DESC:
            yield from map(self._encode_port, self.speeds)


@lru_cache(maxsize=65536)
def decode_buckets(group: bytes) -> list[DecodedBucket]:
    """Return the buckets of a pair's own group, and none for a shared or failover group."""
    encoded = split_buckets(group) if group[0] == SELECT else []
    return [
        DecodedBucket(*BUCKET.unpack_from(bucket))
        for bucket in encoded
        if len(bucket) > BUCKET.size
    ]


@lru_cache(maxsize=65536)
def split_buckets(group: bytes) -> list[bytes]:
    """Return the encoded buckets of `group`."""
    encoded, rest = [], group[6:]
    while rest:
        length = int.from_bytes(rest[:2], "big")
        encoded.append(rest[:length])
        rest = rest[length:]
    return encoded
