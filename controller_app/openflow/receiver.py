"""The receiving half of a switch's session: decodes replies and asynchronous messages as events."""

import itertools
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable
from dataclasses import replace
from typing import Any

from controller_app.compiler.packet_in_meters import PACKET_IN_RATE
from controller_app.model import messages as m
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import (
    COUNTER_UNSUPPORTED,
    FlowEntry,
    GroupEntry,
    MeterEntry,
    Rule,
)
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.openflow import decoder, frames, readback, roles, table_features
from controller_app.openflow.encoder import ALL_BITS, COOKIE, COOKIE_MASK, MessageEncoder
from controller_app.openflow.multipart_limits import MultipartSizeLimiter
from controller_app.openflow.reply_cache import DescriptionCache, FlowStatsCache
from controller_app.openflow.transactions import (
    BARRIER,
    FIRST_BARRIER,
    IncompleteReplyError,
    MessageTransaction,
    ReplySupportTracker,
    TransactionTable,
)

LOG = logging.getLogger("splitctl")
_epochs = itertools.count(1)
_RULE_KIND_BY_REQUEST = {"Flow": "flow", "GroupDesc": "group", "MeterConfig": "meter"}
GROUP_AND_METER_REQUESTS = ("GroupDesc", "MeterConfig")
# Each table's flow statistics request has its own name, so that a lost reply is identifiable.
FLOW_STATS_NAMES = {table: f"Flow {table.name}" for table in PipelineTable}
# The replies that bypass the framework's parser.
_UNPARSED = {
    "Flow",
    "TableFeatures",
    "Buckets",
    *GROUP_AND_METER_REQUESTS,
    *FLOW_STATS_NAMES.values(),
}


class MessageReceiver:
    """Posts the events of one connection, and keeps what they show about the switch."""

    def __init__(
        self,
        datapath: Any,
        settings: ControllerSettings,
        encoder: MessageEncoder,
        post: Callable[[m.Event], None],
    ) -> None:
        self.transactions = TransactionTable()
        self.size_limiter = MultipartSizeLimiter()
        self.capabilities: table_features.SwitchCapabilities | None = None
        self.epoch: int | None = None  # None until a full state request has been answered
        self._id = datapath.id
        self._ofp = datapath.ofproto
        self._settings = settings
        self._post = post
        self._encoder = encoder  # It is configured from the switch's features.
        self._capability_warnings: tuple[StatusWarning, ...] = ()
        self._flow_caches: dict[str, FlowStatsCache] = defaultdict(
            lambda: FlowStatsCache(self._ofp, settings.first_table)
        )
        self._group_cache = DescriptionCache()
        self._reply_support = ReplySupportTracker()
        self._last_port_status_time = float("-inf")
        # port changes received during a full state request
        self._deferred_events: list[m.Event] | None = []
        self._token_buckets: dict[Hashable, tuple[float, float]] = {}
        self._meter_ids: Container[int] = settings.meters
        self._out_of_range_meters: set[int] | None = None  # ours, outside the configured range
        self._port_drop_flags: dict[int, str] = {}
        self._open = True
        self._role: m.ControllerRole | None = None

    @property
    def warnings(self) -> list[StatusWarning]:
        """Warnings about missing capabilities, and about ports configured to drop packets."""
        return [*self._capability_warnings] + [
            make_warning(
                "port_drops_packets",
                Severity.DEGRADED,
                "port {subjects} is set to {flags}, so it drops packets that the rules send "
                "or receive; undo that with `ovs-ofctl mod-port`",
                [SwitchPort(self._id, port)],
                flags=drop_flags,
            )
            # Another thread may add a port.
            for port, drop_flags in self._port_drop_flags.copy().items()
            if drop_flags
        ]

    def ignore_replies(self) -> None:
        """Post no further replies, as the session is closed."""
        self._open = False

    def make_completion_callback[R: m.SwitchRequest](
        self, request: R, handle_replies: Callable[[R, MessageTransaction], None]
    ) -> Callable[[MessageTransaction], None]:
        """Return a callback that calls `handle_replies`, and posts a failure if that raises."""

        def complete_request(transaction: MessageTransaction) -> None:
            try:
                handle_replies(request, transaction)
            except IncompleteReplyError as error:
                self._post(m.InvalidReply(self._id, str(error), number=request.number))
            except Exception as error:
                LOG.exception("could not read a reply of switch %d", self._id)
                reason = f"its reply could not be read: {error!r}"
                self._post(m.InvalidReply(self._id, reason, number=request.number))

        return complete_request

    def begin_full_state_request(self) -> None:
        """End the epoch, and defer port changes until the request's reply has been posted."""
        self.epoch = None
        self._deferred_events = []

    def handle_role_replies(self, transaction: MessageTransaction) -> None:
        """Store the role that the next full state reply reports."""
        self._role = roles.decode_role(self._ofp, transaction.replies)
        if not all("STALE" in reason for reason in transaction.errors.values()):
            self._role = None

    def intercept_message(self, message: bytes) -> bool:
        """Return True if `message` is consumed: a link probe, or a reply that `readback` parses."""
        if message[1] == self._ofp.OFPT_PACKET_IN:
            return self._intercept_probe(message)
        if message[1] != self._ofp.OFPT_MULTIPART_REPLY:
            return False
        xid = readback.read_uint(message, 4, 4)
        more = readback.read_uint(message, 10, 2) & self._ofp.OFPMPF_REPLY_MORE
        self.transactions.record_reply_part(xid, last=not more)
        body = message[self._ofp.OFP_MULTIPART_REPLY_SIZE :]
        self.size_limiter.record_reply(self.transactions.get_request_name(xid), body, last=not more)
        if self.transactions.get_request_name(xid) not in _UNPARSED:
            return False
        self.transactions.add_bytes(xid, body)
        return True

    def _intercept_probe(self, message: bytes) -> bool:
        table, port, frame = decoder.parse_packet_in(message) or (0, 0, b"")
        token = frames.parse_link_probe(frame)
        if token and self._consume_token((port, True, table)):
            self._post(m.ProbeReceived(self._id, port, token))
        return bool(token)

    def _decode_flows(
        self, transaction: MessageTransaction, name: str = "Flow"
    ) -> list[readback.FlowStatsEntry]:
        return transaction.decode_reply(name, self._flow_caches[name].decode_flows)

    def _decode_groups_and_meters(self, transaction: MessageTransaction) -> list[Rule]:
        ofp = self._ofp
        ids = self._settings
        selection = self._encoder.selection_method

        def parse_groups(data: bytes) -> Iterable[Rule]:
            return readback.parse_groups(ofp, data, ids.groups, selection)

        return [
            *transaction.decode_reply(
                "GroupDesc", lambda data: self._group_cache.decode_rules(data, parse_groups)
            ),
            *transaction.decode_reply(
                "MeterConfig", lambda d: readback.parse_meters(ofp, d, self._meter_ids)
            ),
        ]

    def handle_reply(self, message: Any) -> None:
        """Handle a statistics reply, error or barrier reply. Other apps' replies are ignored."""
        if roles.is_slave_error(self._ofp, message) and self._open and self.epoch is not None:
            self._post(m.RoleRejected(self._id))
        name = self.transactions.get_request_name(message.xid)
        if name is None or not self._open:
            return
        if name == BARRIER:
            self.transactions.complete_transaction(message.xid)
        elif name == FIRST_BARRIER:
            self.transactions.start_timer(message.xid)
        elif message.msg_type == self._ofp.OFPT_ERROR:
            self.size_limiter.record_reply(name, b"", last=True)
            self.transactions.add_error(message.xid, decoder.format_error_code(self._ofp, message))
        else:
            self.transactions.add_reply(message.xid, getattr(message, "body", message))

    def handle_batch_replies(self, batch: m.BatchRequest, transaction: MessageTransaction) -> None:
        """Post a batch's result, and request a full state if it showed a new limit."""
        errors = transaction.errors
        self._post(
            m.BatchReply(self._id, batch.epoch, errors, transaction.seconds, number=batch.number)
        )
        if self.capabilities and self.capabilities.update_from_errors(batch.changes, errors):
            # A full state request will report the missing capability.
            self._post(m.SwitchConnected(self._id))
        if (owned_meter_ids := self._out_of_range_meters) is None:
            return
        meters = {rule: verb for verb, rule in batch.changes if isinstance(rule, MeterEntry)}
        for meter, verb in meters.items():
            if meter.key not in transaction.errors:
                (owned_meter_ids.discard if verb == "delete" else owned_meter_ids.add)(meter.id)
        if any("METER_EXISTS" in reason for reason in transaction.errors.values()):
            # Another app uses the id, which is avoided from now on.
            self._post(m.SwitchConnected(self._id))

    def handle_full_state_replies(
        self, request: m.FullStateRequest, transaction: MessageTransaction
    ) -> None:
        """Begin a new epoch, and post the switch's features, ports and rules."""
        ofp = self._ofp
        settings = self._settings
        replies = transaction.replies
        features = decoder.decode_features(ofp, replies, settings.groups)
        self._encoder.set_selection_method(features)
        self._group_cache = DescriptionCache()  # The selection method may have changed.
        flows = [entry.flow for entry in self._decode_flows(transaction) if entry.is_owned]
        if not (transaction.is_answered("Flow") or "Flow" in transaction.errors):
            # They identify our meters.
            raise IncompleteReplyError("its Flow statistics were lost or malformed")
        features = self._resolve_meter_ownership(
            features, {k.meter_id for k in replies["Meter"]}, flows
        )
        rules: list[Rule] = [*flows]
        # A switch that cannot describe its groups or meters may still report their statistics.
        rules += [GroupEntry(g.group_id) for g in replies["Group"] if g.group_id in settings.groups]
        rules += [GroupEntry(f.group) for f in flows if f.group and f.group in settings.groups]
        rules += [MeterEntry(k.meter_id) for k in replies["Meter"] if k.meter_id in self._meter_ids]
        rules_by_key = {
            rule.key: rule for rule in rules + self._decode_groups_and_meters(transaction)
        }
        self._reply_support.check_replies(transaction, required={"Flow", "PortDesc"})
        ports = self._decode_ports(transaction)
        if not (usable := self._get_usable_features(features, transaction, forwarding=bool(flows))):
            self._deferred_events = None
            self._post(m.SwitchDisconnected(self._id))
            return
        self.epoch = next(_epochs)
        deferred_events = self._deferred_events or []
        self._deferred_events = None
        described = usable, ports, tuple(rules_by_key.values())
        self._post(
            m.FullStateReply(
                self._id, self.epoch, *described, role=self._role, number=request.number
            )
        )
        for event in deferred_events:
            self._post(event)

    def _decode_ports(self, transaction: MessageTransaction) -> tuple[m.PortInfo, ...]:
        described = transaction.replies["PortDesc"]
        self._port_drop_flags = {
            port.port_no: decoder.format_drop_flags(self._ofp, port) for port in described
        }
        return tuple(decoder.decode_port_info(self._ofp, port) for port in described)

    def _get_usable_features(
        self, advertised: m.SwitchFeatures, transaction: MessageTransaction, forwarding: bool
    ) -> m.SwitchFeatures | None:
        """Return the features usable in the pipeline, or None if the switch must not be used."""
        tables = transaction.unparsed["TableFeatures"]
        first_table = self._settings.first_table
        capabilities = self.capabilities or table_features.parse_capabilities(
            self._ofp, tables, transaction.replies, first_table
        )
        self.capabilities = capabilities
        self._encoder.set_metadata_mask(capabilities.metadata_mask)
        # A switch that already forwards by our rules is used whatever features it advertises.
        used = forwarding or not (capabilities.missing_features and self._settings.check_tables)
        subject = self._id if used else f"{advertised.name} (datapath id {self._id})".strip()
        self._capability_warnings = tuple(
            table_features.get_capability_warnings(capabilities, subject, used)
        )
        return (
            replace(
                capabilities.restrict_features(advertised),
                max_total_buckets=self.size_limiter.max_buckets,
            )
            if used
            else None
        )

    def handle_audit_replies(self, audit: m.AuditRequest, transaction: MessageTransaction) -> None:
        """Post the rules and counters that an audit has read."""
        entries = [
            e
            for e in self._decode_flows(transaction)
            if e.is_owned or e.flow.table < len(PipelineTable)
        ]
        rules = (
            *(e.flow for e in entries if e.is_owned),
            *self._decode_groups_and_meters(transaction),
        )
        foreign = tuple(entry.flow for entry in entries if not entry.is_owned)
        self._reply_support.check_replies(transaction, required={"Flow"})
        unread = {name for name in _RULE_KIND_BY_REQUEST if not transaction.is_answered(name)}
        # A port status received since the request may be newer than the port description.
        current = (
            transaction.is_answered("PortDesc")
            and self._last_port_status_time < transaction.sent_at
        )
        reply = m.AuditReply(
            self._id,
            audit.epoch,
            rules,
            foreign,
            unreported_kinds=frozenset(_RULE_KIND_BY_REQUEST[name] for name in unread),
            packets={entry.flow.key: entry.packets for entry in entries},
            received={port.port_no: port.rx_packets for port in transaction.replies["Port"]},
            octets={entry.flow.key: entry.octets for entry in entries},
            received_octets={port.port_no: port.rx_bytes for port in transaction.replies["Port"]},
            seconds=transaction.seconds,
            ports=self._decode_ports(transaction) if current else None,
            complete="Flow" not in unread and unread <= transaction.errors.keys(),
            number=audit.number,
        )
        self._post(reply)

    def _resolve_meter_ownership(
        self, features: m.SwitchFeatures, reported_ids: set[int], flows: list[FlowEntry]
    ) -> m.SwitchFeatures:
        """Outside the configured range, a meter is ours only if we added it or our rules use it."""
        id_range = self._settings.get_meter_id_range(features.max_meter_id)
        if id_range.start >= self._settings.meters.start:
            return features
        used = {flow.meter for flow in flows if flow.meter is not None}
        self._meter_ids = self._out_of_range_meters = reported_ids & (
            used | (self._out_of_range_meters or set())
        )
        return replace(features, foreign_meters=frozenset(reported_ids - self._out_of_range_meters))

    def handle_stats_replies(
        self, request: m.StatsRequest, transaction: MessageTransaction
    ) -> None:
        """Post the flow, port and bucket counters."""
        entries = [
            entry
            for t in request.tables
            for entry in self._decode_flows(transaction, FLOW_STATS_NAMES[t])
        ]
        groups = dict(transaction.decode_reply("Buckets", decoder.parse_bucket_byte_counts))
        self._reply_support.check_replies(transaction, required=set())
        ports = transaction.replies["Port"]
        reply = m.StatsReply(
            self._id,
            ports={port.port_no: port.tx_bytes for port in ports},
            flows={entry.flow.key: entry.octets for entry in entries},
            groups=groups,
            port_packets={port.port_no: port.tx_packets for port in ports},
            port_received={port.port_no: port.rx_packets for port in ports},
            port_drops={port.port_no: port.tx_dropped for port in ports if port.tx_dropped},
            port_errors={
                port.port_no: count
                for port in ports
                if (
                    count := sum(
                        n for n in (port.rx_errors, port.tx_errors) if n != COUNTER_UNSUPPORTED
                    )
                )
            },
            port_received_octets={port.port_no: port.rx_bytes for port in ports},
            flow_packets={
                e.flow.key: e.packets for e in entries if e.octets == COUNTER_UNSUPPORTED
            },
            number=request.number,
        )
        self._post(reply)

    def handle_bucket_stats_reply(
        self, request: m.BucketStatsRequest, transaction: MessageTransaction
    ) -> None:
        """Post the bucket counters."""
        groups = dict(transaction.decode_reply("Buckets", decoder.parse_bucket_byte_counts))
        self._post(m.BucketStatsReply(self._id, groups, transaction.seconds, number=request.number))

    def handle_port_status(self, message: Any) -> None:
        """Post a port change. Defer it during a full state request, whose reply would undo it."""
        self._last_port_status_time = time.monotonic()
        removed = message.reason == self._ofp.OFPPR_DELETE
        drop_flags = "" if removed else decoder.format_drop_flags(self._ofp, message.desc)
        self._port_drop_flags = self._port_drop_flags | {message.desc.port_no: drop_flags}
        event = m.PortChanged(self._id, decoder.decode_port_info(self._ofp, message.desc), removed)
        (self._post if self._deferred_events is None else self._deferred_events.append)(event)

    def handle_flow_removed(self, message: Any) -> None:
        """Post the removal of a flow entry, if it was ours."""
        if message.cookie & COOKIE_MASK == COOKIE:
            key = decoder.decode_flow_key(message, self._settings.first_table)
            self._post(m.FlowRemoved(self._id, key))

    def handle_packet_in(self, message: Any) -> None:
        """Post a probe or host frame, if it is for this app and within its port's rate limit."""
        port = message.match.get("in_port")
        frame = bytes(message.data)
        control = frames.is_control(frame)
        # Any packet-in from a delivery table is a copy, also in another release's pipeline.
        flooded = message.table_id >= self._settings.first_table + PipelineTable.DELIVER
        is_for_this_app = control or message.cookie in (COOKIE, ALL_BITS)
        allowed = (
            port is not None
            and is_for_this_app
            and self._consume_token((port, control, message.table_id))
        )
        if allowed and (event := frames.parse_packet_in(self._id, port, frame, flooded)):
            self._post(event)

    def _consume_token(self, source: Hashable) -> bool:
        """Limit `source` to PACKET_IN_RATE with a token bucket, for switches without meters."""
        now = time.monotonic()
        tokens, last_refill = self._token_buckets.get(source, (PACKET_IN_RATE, now))
        tokens = min(PACKET_IN_RATE, tokens + (now - last_refill) * PACKET_IN_RATE)
        self._token_buckets[source] = (tokens - 1 if tokens >= 1 else tokens), now
        return tokens >= 1
