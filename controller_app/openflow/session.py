"""One switch's connection: encodes and sends commands. Its `receiver` decodes the replies."""

import itertools
import logging
import queue
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

from controller_app.model import messages as m
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import FlowEntry, RuleChange
from controller_app.model.settings import ControllerSettings
from controller_app.openflow import frames, roles
from controller_app.openflow.encoder import MessageEncoder
from controller_app.openflow.neighbor_frames import build_gateway_frame, build_neighbor_request
from controller_app.openflow.receiver import (
    FLOW_STATS_NAMES,
    GROUP_AND_METER_REQUESTS,
    MessageReceiver,
)
from controller_app.openflow.transactions import BARRIER, FIRST_BARRIER, MessageTransaction

LOG = logging.getLogger("splitctl")
_FULL_STATE_REQUESTS = (
    "Desc",
    "GroupFeatures",
    "MeterFeatures",
    "Group",
    "Meter",
    "PortDesc",
    *GROUP_AND_METER_REQUESTS,
)
# A strict delete that matches no flow entry. After any flow mod, Open vSwitch revalidates its
# datapath flows, which updates the counters: see handle_flow_mod__ in ofproto/ofproto.c.
_NO_OP_FLOW_MOD = RuleChange("delete", FlowEntry(PipelineTable.PAIR, priority=0xFFFF))
WRITE_SIZE = 65536  # bytes of queued commands that are sent in one write
PROBE_PRIORITY_OFFSET = 2**63  # subtracted from a probe's sequence number, so that it is sent first


class SwitchSession:
    """Sends from a dedicated thread, because the framework blocks on a slow switch."""

    def __init__(
        self, datapath: Any, settings: ControllerSettings, post: Callable[[m.Event], None]
    ) -> None:
        self.datapath = datapath
        self._id = datapath.id
        self._ofp = datapath.ofproto
        self._settings = settings
        self._post = post
        self._encoder = MessageEncoder(datapath, settings.first_table)
        self.receiver = MessageReceiver(datapath, settings, self._encoder, post)
        self._commands: queue.PriorityQueue[tuple[int, m.SwitchCommand]] = queue.PriorityQueue()
        self._packet_out_headers: dict[tuple[int, int], bytes] = {}  # by port and frame length
        self._sequence_numbers = itertools.count()
        self._open = True

    def start_sender(self) -> None:
        """Start sending. Register the session first: another thread may get replies at once."""
        self._post(m.SwitchConnected(self._id))
        threading.Thread(target=self._run_send_loop, daemon=True).start()

    def enqueue_command(self, command: m.SwitchCommand) -> None:
        """Queue `command`. Probes and packet-outs go first; other commands stay in FIFO order."""
        if isinstance(command, m.ForceReconnect):
            # Bypass the queue, because the sending thread may be blocked on this connection.
            threading.Thread(target=self.datapath.close, daemon=True).start()
        elif self._open:
            priority_offset = (
                PROBE_PRIORITY_OFFSET if isinstance(command, m.SendProbe | m.PacketOut) else 0
            )
            self._commands.put((next(self._sequence_numbers) - priority_offset, command))

    def close_session(self) -> None:
        """Stop sending messages and posting events."""
        self._open = False
        # This wakes the sending thread, and encodes to no message.
        self._commands.put((next(self._sequence_numbers), m.ForceReconnect(self._id)))
        self.receiver.ignore_replies()

    def _run_send_loop(self) -> None:
        while self._open:
            try:
                wire = self._encode_command(self._commands.get()[1])
                while len(wire) < WRITE_SIZE and not self._commands.empty():
                    wire += self._encode_command(self._commands.get()[1])
            except Exception:
                LOG.exception("could not encode a message for switch %d", self._id)
                self.datapath.close()
                break
            if self._open:
                self.datapath.send(bytes(wire))
            if not self._commands.empty():
                time.sleep(0)  # Under eventlet, this lets the other threads run.

    def _encode_command(self, command: m.SwitchCommand) -> bytearray:
        encoder = self._encoder
        receiver = self.receiver
        ofp = self._ofp
        match command:
            case m.SendProbe(is_data=True):
                frame = frames.build_data_probe_frame(command.mac, command.token, command.payload)
                return self._encode_probe(frame, command.port)
            case m.SendProbe():
                frame = frames.build_probe_frame(command.mac, command.port, command.token)
                if command.payload:
                    frame = frames.pad_probe_frame(frame, command.payload, command.label)
                return self._encode_probe(frame, command.port)
            case m.PacketOut():
                frame = command.frame
                return self._serialize_message(
                    encoder.build_packet_out(frame, ofp.OFPP_CONTROLLER, command.port)
                )
            case m.SendNeighborRequest():
                frame = build_neighbor_request(command)
                return self._serialize_message(
                    encoder.build_packet_out(frame, command.port, ofp.OFPP_TABLE)
                )
            case m.SendGatewayMessage():
                port = ofp.OFPP_TABLE if command.port == ofp.OFPP_CONTROLLER else command.port
                frame = build_gateway_frame(command)
                return self._serialize_message(
                    encoder.build_packet_out(frame, ofp.OFPP_CONTROLLER, port)
                )
            case m.ReinjectPacket():
                return self._serialize_message(
                    encoder.build_packet_out(command.frame, command.port, ofp.OFPP_TABLE)
                )
            case m.SetPortState():
                config = 0 if command.is_up else ofp.OFPPC_PORT_DOWN
                return self._serialize_message(
                    self.datapath.ofproto_parser.OFPPortMod(
                        self.datapath, command.port, command.mac, config, ofp.OFPPC_PORT_DOWN
                    )
                )
            case m.BatchRequest() if command.epoch == receiver.epoch:
                changes = (
                    (change.rule.key, encoder.encode_change(change)) for change in command.changes
                )
                timed = [(FIRST_BARRIER, encoder.build_barrier_request()), *changes]
                return self._begin_transaction(
                    timed, receiver.make_completion_callback(command, receiver.handle_batch_replies)
                )
            case m.FullStateRequest():
                receiver.begin_full_state_request()
                first_time_requests = (
                    () if receiver.capabilities else ("TableFeatures",)
                )  # over 1 MB on Open vSwitch
                receiver.size_limiter.update_limits()
                skipped = set(
                    filter(receiver.size_limiter.is_reply_too_long, ("GroupDesc", "TableFeatures"))
                )
                requests = self._build_readback_requests(
                    [k for k in (*_FULL_STATE_REQUESTS, *first_time_requests) if k not in skipped],
                    False,
                )
                # A switch that loses a long reply may also lose the next barrier, so send an extra
                # one.
                requests.append((None, encoder.build_barrier_request()))
                on_complete = receiver.make_completion_callback(
                    command, receiver.handle_full_state_replies
                )
                return self._encode_role_requests(command.role_request) + self._begin_transaction(
                    requests, on_complete
                )
            case m.AuditRequest() if command.epoch == receiver.epoch:
                if receiver.size_limiter.update_limits():
                    # A full state request will report the lower limit.
                    self._post(m.SwitchConnected(self._id))
                    return bytearray()
                requests = self._build_readback_requests(
                    ["Port", "PortDesc", *GROUP_AND_METER_REQUESTS], foreign=True
                )
                return self._begin_transaction(
                    requests,
                    receiver.make_completion_callback(command, receiver.handle_audit_replies),
                )
            case m.StatsRequest():
                requests = [
                    (FLOW_STATS_NAMES[t], encoder.build_flow_stats_request(t))
                    for t in command.tables
                ]
                if command.include_ports_and_groups:
                    requests += [
                        ("Port", encoder.build_multipart_request("Port")),
                        ("Buckets", encoder.build_multipart_request("Group")),
                    ]
                return self._begin_transaction(
                    requests,
                    receiver.make_completion_callback(command, receiver.handle_stats_replies),
                )
            case m.BucketStatsRequest():
                return self._begin_transaction(
                    [("Buckets", encoder.build_multipart_request("Group"))],
                    receiver.make_completion_callback(command, receiver.handle_bucket_stats_reply),
                )
            case m.RefreshCounters() if receiver.epoch is not None:
                return self._serialize_message(encoder.encode_change(_NO_OP_FLOW_MOD))
        return bytearray()

    def _encode_probe(self, frame: bytes, port: int) -> bytearray:
        """Return the packet-out of a probe. The framework is too slow to call for each one."""
        key = port, len(frame)
        if key not in self._packet_out_headers:
            message = self._encoder.build_packet_out(frame, self._ofp.OFPP_CONTROLLER, port)
            self._packet_out_headers[key] = bytes(self._serialize_message(message)[: -len(frame)])
        return bytearray(self._packet_out_headers[key] + frame)

    def _build_readback_requests(
        self, kinds: list[str], foreign: bool
    ) -> list[tuple[str | None, Any]]:
        """Return the requests for `kinds`, then for our flow entries, or all if `foreign`."""
        tables: Sequence[int | None] = [None]
        if self.receiver.size_limiter.per_table_requests:
            tables = range(-self._settings.first_table if foreign else 0, len(PipelineTable))
        self.receiver.size_limiter.record_requests([*kinds, "Flow"])
        return [
            *((kind, self._encoder.build_multipart_request(kind)) for kind in kinds),
            *(("Flow", self._encoder.build_flow_stats_request(table, foreign)) for table in tables),
        ]

    def _encode_role_requests(self, claim: m.ControllerRole | None) -> bytearray:
        """Request the role `claim`, then query the current role, which an error does not report."""
        if not self._settings.cluster:
            return bytearray()
        claims = [("Claim", roles.build_role_request(self.datapath, claim))] if claim else []
        return self._begin_transaction(
            [*claims, ("Role", roles.build_role_request(self.datapath, None))],
            self.receiver.handle_role_replies,
        )

    def _serialize_message(self, message: Any) -> bytearray:
        self.datapath.set_xid(message)
        message.serialize()
        return bytearray(message.buf)

    def _begin_transaction(
        self,
        named_messages: Iterable[tuple[Hashable, Any]],
        on_complete: Callable[[MessageTransaction], None],
    ) -> bytearray:
        wire = bytearray()
        names = {}
        for name, message in (*named_messages, (BARRIER, self._encoder.build_barrier_request())):
            wire += self._serialize_message(message)
            if name is not None:
                names[message.xid] = name
        self.receiver.transactions.open_transaction(names, on_complete)
        return wire
