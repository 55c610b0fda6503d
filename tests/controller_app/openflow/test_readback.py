"""Encoded rules are parsed back as equal rules, and modified messages as different ones."""

import struct
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest

from controller_app.model.rules import (
    FlowAction,
    FlowEntry,
    GroupBucket,
    GroupEntry,
    GroupType,
    MeterEntry,
    RuleChange,
    build_path_bucket,
)
from controller_app.openflow import framework, readback
from controller_app.openflow.encoder import MessageEncoder
from tests.controller_app.simulator import FEATURES, SimulatedNetwork, build_leaf_spine

ANY_ID = range(2**32)
GROUP = GroupEntry(7, (build_path_bucket(9, 20, 1), build_path_bucket(7, 21, 2)))


@pytest.fixture(params=["1_3", "1_4", "1_5"])
def switch(request):
    name = f"ofproto.ofproto_v{request.param}"
    ofp = framework.import_submodule(name)
    datapath = SimpleNamespace(
        ofproto=ofp, ofproto_parser=framework.import_submodule(f"{name}_parser")
    )
    encoder = MessageEncoder(datapath, 3)
    encoder.set_selection_method(FEATURES)
    return SimpleNamespace(
        ofp=ofp, parser=datapath.ofproto_parser, datapath=datapath, encoder=encoder
    )


def prefix_length(record):
    return struct.pack("!H", len(record) + 2) + record


def read_back_rule(switch, message):
    """Convert a flow, group or meter mod to a switch's reply record, and parse that record."""
    message.serialize()
    wire, ofp = bytes(message.buf), switch.ofp
    v15 = ofp.OFP_VERSION == 6
    if wire[1] == ofp.OFPT_METER_MOD:
        return next(readback.parse_meters(ofp, prefix_length(wire[10:]), ANY_ID))
    if wire[1] == ofp.OFPT_GROUP_MOD:
        record = wire[10:18] + bytes(6) + wire[24:] if v15 else wire[10:]
        return next(
            readback.parse_groups(
                ofp, prefix_length(record), ANY_ID, switch.encoder.selection_method
            )
        )
    cookie, table, timeouts, priority = wire[8:16], wire[24:25], wire[26:30], wire[30:32]
    end = 48 + (int.from_bytes(wire[50:52], "big") + 7) // 8 * 8
    if v15:
        head = bytes(2) + table + bytes(1) + priority + timeouts + bytes(4) + cookie
        counters = struct.pack("!HHIQIQ4x", 0, 28, 0x80020808, 11, 0x80020A08, 1500)
        record = head + wire[48:end] + counters + wire[end:]
    else:
        head = table + bytes(9) + priority + timeouts + bytes(6) + cookie
        record = head + struct.pack("!QQ", 11, 1500) + wire[48:]
    ((flow, *rest),) = readback.parse_flows(ofp, prefix_length(record), 3)
    assert rest == [True, 11, 1500]
    return flow


def encode_rule(switch, rule):
    return switch.encoder.encode_change(RuleChange("add", rule))


def test_all_installed_rules_round_trip(switch):
    net = SimulatedNetwork(
        build_leaf_spine(3, 2), [1, 2, 3], enforce_rates=True, demands={(1, 2): 5.0}
    ).start_network()
    rules = {rule for each in net.switches.values() for rule in each.rules.values()}
    assert {type(rule) for rule in rules} == {FlowEntry, GroupEntry, MeterEntry}
    rules.add(
        FlowEntry(
            0, 1, actions=(FlowAction("eth_dst", "02:00:00:00:00:01"), FlowAction("vlan_pcp", 3))
        )
    )
    for rule in rules:
        assert read_back_rule(switch, encode_rule(switch, rule)) == rule


FLOW = FlowEntry(0, 1, actions=(FlowAction("output", 2),), metadata=5)


def build_flow_mod(switch, **fields):
    """Return the framework's own message for FLOW."""
    ofp, parser = switch.ofp, switch.parser
    output = parser.OFPActionOutput(2, ofp.OFPCML_NO_BUFFER)
    instructions = [
        parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [output]),
        parser.OFPInstructionWriteMetadata(5, 2**64 - 1),
    ]
    fields = {"instructions": instructions, "flags": ofp.OFPFF_SEND_FLOW_REM} | fields
    return parser.OFPFlowMod(switch.datapath, 0x5C17 << 48, table_id=3, priority=1, **fields)


def test_encoding_equals_that_of_the_framework(switch):
    ofp, parser = switch.ofp, switch.parser
    flow_deletion = build_flow_mod(
        switch,
        command=ofp.OFPFC_DELETE_STRICT,
        cookie_mask=0xFFFF << 48,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        flags=0,
        instructions=[],
    )
    output = [parser.OFPActionOutput(2, ofp.OFPCML_NO_BUFFER)]
    if ofp.OFP_VERSION == 6:
        weight = parser.OFPGroupBucketPropWeight(ofp.OFPGBPT_WEIGHT, weight=3)
        watch = parser.OFPGroupBucketPropWatch(ofp.OFPGBPT_WATCH_PORT, watch=2)
        bucket = parser.OFPBucket(0, output, [weight, watch])
    else:
        bucket = parser.OFPBucket(3, 2, ofp.OFPG_ANY, output)
    group = GroupEntry(7, (GroupBucket(FLOW.actions, 3, watch_port=2),), default_hash=True)
    build_group_mod = partial(parser.OFPGroupMod, switch.datapath, type_=1, group_id=7)
    for verb, rule, expected in (
        ("add", FLOW, build_flow_mod(switch)),
        ("delete", FLOW, flow_deletion),
        ("modify", group, build_group_mod(ofp.OFPGC_MODIFY, buckets=[bucket])),
        ("delete", group, build_group_mod(ofp.OFPGC_DELETE)),
    ):
        actual = switch.encoder.encode_change(RuleChange(verb, rule))
        for message in actual, expected:
            message.set_xid(0x01020304)
            message.serialize()
        assert actual.buf == expected.buf


def test_modified_flow_reads_back_unequal(switch):
    ofp, parser = switch.ofp, switch.parser
    for edit in (
        lambda mod: setattr(mod, "hard_timeout", 5),
        lambda mod: setattr(mod, "idle_timeout", 5),
        lambda mod: setattr(mod.instructions[0], "type", ofp.OFPIT_WRITE_ACTIONS),
        lambda mod: setattr(mod.instructions[1], "metadata_mask", 4),
        lambda mod: mod.instructions[0].actions.append(parser.OFPActionDecNwTtl()),
        lambda mod: mod.instructions[0].actions.append(parser.NXActionResubmit(1)),
    ):
        edit(message := build_flow_mod(switch))
        parsed = read_back_rule(switch, message)
        assert (parsed.key, parsed == FLOW) == (FLOW.key, False)


def test_full_mask_reads_back_as_exact_match(switch):
    masked = FlowEntry(0, 1, (("metadata", (5, 2**64 - 1)), ("vlan_vid", (0x1005, 0x1FFF))))
    parsed = read_back_rule(switch, encode_rule(switch, masked))
    assert parsed.match == (("metadata", 5), ("vlan_vid", 0x1005))


def test_group_with_other_type_or_hash_reads_back_unequal(switch):
    other = {"default_hash": True} if switch.encoder.selection_method else {"type": GroupType.ALL}
    parsed = read_back_rule(switch, encode_rule(switch, replace(GROUP, **other)))
    assert [b.actions for b in parsed.buckets] == [b.actions for b in GROUP.buckets]
    assert parsed != GROUP


@pytest.mark.parametrize("kind", GroupType)
def test_every_group_type_round_trips_with_dependencies(switch, kind):
    weight = int(kind == GroupType.SELECT)
    buckets = (
        GroupBucket((FlowAction("group", 8),), weight, watch_group=9),
        GroupBucket((FlowAction("label", 20), FlowAction("output", 1)), weight, watch_port=1),
        GroupBucket((), weight),
    )
    group = GroupEntry(7, buckets, type=kind)
    parsed = read_back_rule(switch, encode_rule(switch, group))
    assert parsed == group
    assert parsed.local_dependencies == (GroupEntry(8).key, GroupEntry(9).key)


def test_unknown_oxm_field_does_not_drop_flows(switch):
    erspan_index = bytes.fromhex("ffff1608 00002320 00000007")  # Open vSwitch's tun_erspan_idx
    in_port = bytes.fromhex("80000004 00000005")
    match = struct.pack("!HH", 1, 24) + erspan_index + in_port
    v15 = switch.ofp.OFP_VERSION == 6
    record = bytes(22) + match + struct.pack("!HH4x", 0, 4) if v15 else bytes(46) + match
    entries = list(readback.parse_flows(switch.ofp, 2 * prefix_length(record), 0))
    expected = (("in_port", 5), ("oxm_ffff_11", "0x0000232000000007"))
    assert [entry.flow.match for entry in entries] == [expected] * 2
