"""Encodes rules and requests as OpenFlow 1.3, 1.4 or 1.5 messages."""

import struct
from functools import cache, lru_cache
from typing import Any

from controller_app.model.aliases import METADATA_BITS
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import (
    DROP_DOUBLE_TAGGED,
    VLAN_PRESENT,
    FlowAction,
    FlowEntry,
    GroupBucket,
    GroupEntry,
    GroupType,
    Match,
    MeterEntry,
    RuleChange,
)

COOKIE = 0x5C17 << 48  # marks our flow entries; the bits below it are a flow entry's tag
COOKIE_MASK = 0xFFFF << 48
ALL_BITS = 2**64 - 1
V15 = 6  # wire version of OpenFlow 1.5
VLAN_TYPE = 0x8100  # the EtherType of 802.1Q
METADATA_MASK = 2**METADATA_BITS - 1
# This group property selects Open vSwitch's hash algorithm. In userspace, the symmetric L4 hash
# ignores UDP ports. In the kernel, the plain L4 hash reuses a local sender's socket hash, which TCP
# changes at each retransmission timeout.
_SELECTION_METHOD_PROPERTY = {"experimenter": 0x154D, "exp_type": 1}
_SELECTION_METHOD = struct.Struct("!4x16sI4x")
_HASH_L4 = 0
_HASH_SYMMETRIC_L4 = 1
# Open vSwitch's clone(pop_vlan,decap()). It refuses to decapsulate a frame that still has a parsed
# tag, and then drops the original frame too. OpenFlow has no match on a second tag.
DROP_DOUBLE_TAGGED_ACTION = bytes.fromhex(
    "ffff 0028 00002320 002a 000000000000"  # NXAST_CLONE
    "0012 0008 00000000"  # OFPAT_POP_VLAN
    "ffff 0010 00002320 002f 0000 0000fffe"  # NXAST_DECAP, to the next protocol
)
ENCODING_CACHE_SIZE = 65536  # entries per cache; more than a 256 by 16 fabric needs
_HEADER = struct.Struct("!BBHI")  # version, type, length, xid
# cookie, cookie_mask, table_id, command, two timeouts of 0, priority, buffer_id, out_port,
# out_group, flags, and an importance of 0
_FLOW_MOD = struct.Struct("!QQBB4xHIIIH2x")
_GROUP_MOD = struct.Struct("!HBxI")  # command, type, group_id
_GROUP_MOD_V15 = struct.Struct("!H2xI")  # what follows in 1.5: bucket_array_len, command_bucket_id
_INSTRUCTION_ACTIONS = struct.Struct("!HH4x")  # type, length
_BUCKET = struct.Struct("!HHII4x")  # before 1.5: length, weight, watch_port, watch_group
_BUCKET_V15 = struct.Struct("!HHI")  # length, action_array_len, bucket_id


class EncodedMessage:
    """A message in wire format, with the part of the framework's interface that sending uses.

    Flow and group mods are packed here, from cached parts that the framework has serialized. Its
    message objects take several times as long.
    """

    __slots__ = "buf", "xid"

    def __init__(self, version: int, message_type: int, body: bytes) -> None:
        self.buf = bytearray(
            _HEADER.pack(version, message_type, _HEADER.size + len(body), 0) + body
        )
        self.xid = 0

    def set_xid(self, xid: int) -> None:
        """Set the transaction id, which `serialize` writes."""
        self.xid = xid

    def serialize(self) -> None:
        """Write `xid` into `buf`."""
        self.buf[4:8] = self.xid.to_bytes(4, "big")


def _serialize_part(part: Any) -> bytes:
    wire = bytearray()
    part.serialize(wire, 0)
    return bytes(wire)


def _build_action(parser: Any, action: FlowAction) -> Any:
    match action.kind:
        case "push":
            return parser.OFPActionPushVlan(VLAN_TYPE)
        case "label":
            return parser.OFPActionSetField(vlan_vid=VLAN_PRESENT | action.value)
        case "pop":
            return parser.OFPActionPopVlan()
        case "decrement_ttl":
            return parser.OFPActionDecNwTtl()
        case "group":
            return parser.OFPActionGroup(action.value)
        case "output":
            return parser.OFPActionOutput(action.value, parser.ofproto.OFPCML_NO_BUFFER)
        case field:
            return parser.OFPActionSetField(**{field: action.value})


@lru_cache(maxsize=ENCODING_CACHE_SIZE)
def _encode_action(parser: Any, action: FlowAction) -> bytes:
    if action == DROP_DOUBLE_TAGGED:
        return DROP_DOUBLE_TAGGED_ACTION
    return _serialize_part(_build_action(parser, action))


def _encode_actions(parser: Any, actions: tuple[FlowAction, ...]) -> bytes:
    return b"".join([_encode_action(parser, action) for action in actions])


@lru_cache(maxsize=ENCODING_CACHE_SIZE)
def _encode_part(part_class: Any, *arguments: int) -> bytes:
    return _serialize_part(part_class(*arguments))


@lru_cache(maxsize=ENCODING_CACHE_SIZE)
def _encode_bucket_property(property_class: Any, kind: int, **fields: int) -> bytes:
    return bytes(property_class(kind, **fields).serialize())


@lru_cache(maxsize=ENCODING_CACHE_SIZE)
def _encode_match(parser: Any, fields: Match) -> bytes:
    match = parser.OFPMatch(**dict(fields))
    if "nw_ttl" in match:  # The frameworks put this Nicira field before its prerequisite.
        ordered = sorted(match.items(), key=lambda field: field[0] == "nw_ttl")
        match = parser.OFPMatch(_ordered_fields=ordered)
    return _serialize_part(match)


@lru_cache(maxsize=ENCODING_CACHE_SIZE)
def _encode_bucket(parser: Any, bucket: GroupBucket, weighted: bool) -> bytes:
    ofp = parser.ofproto
    actions = _encode_actions(parser, bucket.actions)
    if ofp.OFP_VERSION < V15:
        port = ofp.OFPP_ANY if bucket.watch_port is None else bucket.watch_port
        group = ofp.OFPG_ANY if bucket.watch_group is None else bucket.watch_group
        return _BUCKET.pack(_BUCKET.size + len(actions), bucket.weight, port, group) + actions
    body = actions
    if weighted:  # Other group types are rejected if they have this property.
        body += _encode_bucket_property(
            parser.OFPGroupBucketPropWeight, ofp.OFPGBPT_WEIGHT, weight=bucket.weight
        )
    for kind, watched in (
        (ofp.OFPGBPT_WATCH_PORT, bucket.watch_port),
        (ofp.OFPGBPT_WATCH_GROUP, bucket.watch_group),
    ):
        if watched is not None:
            body += _encode_bucket_property(parser.OFPGroupBucketPropWatch, kind, watch=watched)
    return _BUCKET_V15.pack(_BUCKET_V15.size + len(body), len(actions), 0) + body


@cache
def _encode_selection_method(parser: Any, method: bytes) -> bytes:
    words = list(struct.unpack("!7I", method))
    kind = parser.ofproto.OFPGPT_EXPERIMENTER
    group_property = parser.OFPGroupPropExperimenter(kind, data=words, **_SELECTION_METHOD_PROPERTY)
    return bytes(group_property.serialize())


def _set_bucket_id(bucket: bytes, bucket_id: int) -> bytes:
    """Return the encoded `bucket` with its OpenFlow 1.5 bucket_id (bytes 4 to 7) set."""
    return bucket[:4] + bucket_id.to_bytes(4, "big") + bucket[8:]


class MessageEncoder:
    """Builds the messages for one switch, in its OpenFlow version."""

    def __init__(self, datapath: Any, first_table: int) -> None:
        self.selection_method = b""  # selection method property of our SELECT groups
        self.metadata_mask = ALL_BITS  # the bits that the switch can write
        self._datapath = datapath
        self._first_table = first_table
        self._ofp = datapath.ofproto
        self._parser = datapath.ofproto_parser
        self._v15 = self._ofp.OFP_VERSION >= V15
        self._group_commands = {
            verb: getattr(self._ofp, f"OFPGC_{verb.upper()}")
            for verb in ("add", "modify", "delete")
        }

    def set_selection_method(self, features: SwitchFeatures) -> None:
        """Make SELECT groups hash on TCP and UDP ports, if the switch supports configuring it."""
        method = _SELECTION_METHOD.pack(
            b"dp_hash", _HASH_SYMMETRIC_L4 if features.kernel else _HASH_L4
        )
        self.selection_method = method if self._v15 and features.ovs is not None else b""

    def set_metadata_mask(self, mask: int) -> None:
        """Write only the metadata bits in `mask`, because the switch rejects others."""
        self.metadata_mask = mask

    def encode_change(self, change: RuleChange) -> Any:
        """Return the flow mod, group mod or meter mod for `change`."""
        verb, rule = change
        if isinstance(rule, FlowEntry):
            return self._build_flow_mod(verb, rule)
        return (
            self._build_group_mod(verb, rule)
            if isinstance(rule, GroupEntry)
            else self._build_meter_mod(verb, rule)
        )

    def _build_flow_mod(self, verb: str, flow: FlowEntry) -> EncodedMessage:
        ofp = self._ofp
        if verb == "delete":
            command, cookie_mask, instructions = ofp.OFPFC_DELETE_STRICT, COOKIE_MASK, b""
            out_port, out_group, flags = ofp.OFPP_ANY, ofp.OFPG_ANY, 0
        else:  # An add replaces an existing flow entry in one step, and keeps its counters.
            command, cookie_mask, instructions = ofp.OFPFC_ADD, 0, self._encode_instructions(flow)
            out_port, out_group, flags = 0, 0, ofp.OFPFF_SEND_FLOW_REM
        fields = _FLOW_MOD.pack(
            COOKIE | flow.tag,
            cookie_mask,
            self._first_table + flow.table,
            command,
            flow.priority,
            ofp.OFP_NO_BUFFER,
            out_port,
            out_group,
            flags,
        )
        body = fields + _encode_match(self._parser, flow.match) + instructions
        return EncodedMessage(ofp.OFP_VERSION, ofp.OFPT_FLOW_MOD, body)

    def _encode_instructions(self, flow: FlowEntry) -> bytes:
        parser = self._parser
        actions = _encode_actions(parser, flow.actions)
        wire = b""
        if flow.meter is not None and self._v15:
            actions = _encode_part(parser.OFPActionMeter, flow.meter) + actions
        elif flow.meter is not None:
            wire += _encode_part(parser.OFPInstructionMeter, flow.meter)
        if actions:
            length = _INSTRUCTION_ACTIONS.size + len(actions)
            wire += _INSTRUCTION_ACTIONS.pack(self._ofp.OFPIT_APPLY_ACTIONS, length) + actions
        if flow.metadata is not None:
            wire += _encode_part(
                parser.OFPInstructionWriteMetadata, flow.metadata, self.metadata_mask
            )
        if flow.goto is not None:
            table = self._first_table + flow.goto
            wire += _encode_part(parser.OFPInstructionGotoTable, table)
        return wire

    def _build_group_mod(self, verb: str, group: GroupEntry) -> EncodedMessage:
        ofp = self._ofp
        parser = self._parser
        is_select = group.type == GroupType.SELECT
        buckets = () if verb == "delete" else group.buckets
        encoded_buckets = [_encode_bucket(parser, bucket, is_select) for bucket in buckets]
        body = _GROUP_MOD.pack(self._group_commands[verb], group.type, group.id)
        if self._v15:
            wire = b"".join(map(_set_bucket_id, encoded_buckets, range(len(buckets)), strict=True))
            body += _GROUP_MOD_V15.pack(len(wire), ofp.OFPG_BUCKET_ALL) + wire
        else:
            body += b"".join(encoded_buckets)
        if verb != "delete" and is_select and self.selection_method and not group.default_hash:
            body += _encode_selection_method(parser, self.selection_method)
        return EncodedMessage(ofp.OFP_VERSION, ofp.OFPT_GROUP_MOD, body)

    def _build_meter_mod(self, verb: str, meter: MeterEntry) -> Any:
        ofp = self._ofp
        parser = self._parser
        command = getattr(ofp, f"OFPMC_{verb.upper()}")
        flags = ofp.OFPMF_PKTPS if meter.packets else ofp.OFPMF_KBPS
        flags |= ofp.OFPMF_BURST if meter.burst else 0
        bands = [] if verb == "delete" else [parser.OFPMeterBandDrop(meter.rate, meter.burst)]
        return parser.OFPMeterMod(self._datapath, command, flags, meter.id, bands)

    def build_packet_out(self, frame: bytes, in_port: int, out_port: int) -> Any:
        """Return a packet-out that sends `frame` to `out_port`, with ingress port `in_port`."""
        parser = self._parser
        origin = parser.OFPMatch(in_port=in_port) if self._v15 else in_port
        actions = [parser.OFPActionOutput(out_port)]
        return parser.OFPPacketOut(self._datapath, self._ofp.OFP_NO_BUFFER, origin, actions, frame)

    def build_flow_stats_request(self, table: int | None = None, foreign: bool = False) -> Any:
        """Request our flow entries, or all if `foreign`.

        Under 1.5 this is a flow description request, as Open vSwitch rejects the statistics
        request.
        """
        name = "OFPFlowDescStatsRequest" if self._v15 else "OFPFlowStatsRequest"
        table_id = self._ofp.OFPTT_ALL if table is None else self._first_table + table
        request = getattr(self._parser, name)
        cookie_filter = {} if foreign else {"cookie": COOKIE, "cookie_mask": COOKIE_MASK}
        return request(self._datapath, 0, table_id, **cookie_filter)

    def build_multipart_request(self, kind: str) -> Any:
        """Request all statistics or descriptions of `kind`, which is the OpenFlow 1.3 name."""
        ofp = self._ofp
        wildcards = {"Port": [ofp.OFPP_ANY], "Group": [ofp.OFPG_ALL], "Meter": [ofp.OFPM_ALL]}
        name = "MeterDesc" if self._v15 and kind == "MeterConfig" else kind
        request = getattr(self._parser, f"OFP{name}StatsRequest")
        return request(self._datapath, 0, *wildcards.get(kind, ()))

    def build_barrier_request(self) -> Any:
        """Return a barrier request, which is answered after all earlier messages are processed."""
        return self._parser.OFPBarrierRequest(self._datapath)
