"""Capabilities of third-party switches, derived from their advertised features."""

from collections import defaultdict
from types import SimpleNamespace

import pytest

from controller_app.model.pipeline import PipelineTable
from controller_app.openflow import framework, table_features

ofp = framework.import_submodule("ofproto.ofproto_v1_3")
parser = framework.import_submodule("ofproto.ofproto_v1_3_parser")
FIELDS = (
    *("in_port", "metadata", "eth_dst", "eth_src", "eth_type", "vlan_vid", "ip_proto"),
    *("arp_op", "arp_spa", "arp_tpa", "arp_sha", "arp_tha", "ipv4_src", "ipv4_dst"),
    *("ipv6_src", "ipv6_dst", "icmpv6_type", "icmpv6_code", "ipv6_nd_target", "ipv6_nd_sll"),
)
ACTIONS = {"output": "OUTPUT", "push": "PUSH_VLAN", "pop": "POP_VLAN", "label": "SET_FIELD"}


def encode_table_features(number, without=(), bits=64, masks=FIELDS):
    """Encode a table that supports every required feature except those in `without`."""
    codes = {
        prefix: [getattr(ofp, f"{prefix}_{name}") for name in names if name not in without]
        for prefix, names in (
            ("OFPIT", ("GOTO_TABLE", "WRITE_METADATA", "APPLY_ACTIONS", "METER")),
            ("OFPAT", (*ACTIONS.values(), "GROUP", "DEC_NW_TTL")),
        )
    }
    instructions = [parser.OFPInstructionId(code) for code in codes["OFPIT"]]
    actions = [parser.OFPActionId(code) for code in codes["OFPAT"]]
    fields = [parser.OFPOxmId(name, name in masks) for name in FIELDS if name not in without]
    next_tables = [n for n in range(number + 1, 20) if n not in without]
    properties = [
        parser.OFPTableFeaturePropInstructions(ofp.OFPTFPT_INSTRUCTIONS, None, instructions),
        parser.OFPTableFeaturePropNextTables(ofp.OFPTFPT_NEXT_TABLES, None, next_tables),
        parser.OFPTableFeaturePropActions(ofp.OFPTFPT_APPLY_ACTIONS, None, actions),
        parser.OFPTableFeaturePropOxm(ofp.OFPTFPT_MATCH, None, fields),
        parser.OFPTableFeaturePropOxm(ofp.OFPTFPT_APPLY_SETFIELD, None, fields),
    ]
    mask = 2**bits - 1
    return bytes(
        parser.OFPTableFeaturesStats(number, b"", mask, mask, 0, 99, properties).serialize()
    )


def parse_test_capabilities(count=12, replies=(), **options):
    data = b"".join(encode_table_features(number, **options) for number in range(count))
    return table_features.parse_capabilities(ofp, data, defaultdict(list, replies), 2)


@pytest.mark.parametrize(
    ("traits", "lacks"),
    [
        ({}, []),
        ({"count": 0}, []),
        ({"bits": 12}, []),
        ({"without": ["GOTO_TABLE", "WRITE_METADATA", "APPLY_ACTIONS", "METER"]}, []),
        ({"without": FIELDS}, []),
        ({"count": 6}, ["table 6, 7, 8, 9, 10"]),
        ({"bits": 8}, ["12 bits of metadata in table 2, 3, 4, 5, 8"]),
        ({"without": ["eth_src"]}, ["a match on eth_src in table 3"]),
        ({"without": ["PUSH_VLAN"]}, ["the action push_vlan in table 2, 4, 5, 9"]),
        ({"without": ["WRITE_METADATA"]}, ["the instruction write_metadata in table 2, 4, 8"]),
        ({"without": [6]}, ["a way to table 6 in table 2"]),
    ],
)
def test_missing_required_features_are_reported_with_table_ids(traits, lacks):
    assert parse_test_capabilities(**traits).missing_features == lacks


def test_missing_optional_features_only_limit_capabilities():
    capabilities = parse_test_capabilities(bits=16, masks=["vlan_vid"], without=["METER", "GROUP"])
    assert (capabilities.missing_features, capabilities.metadata_mask) == ([], 0xFFFF)
    assert not (capabilities.groups or capabilities.meters)
    warnings = table_features.get_capability_warnings(capabilities, "x", used=True)
    warning_text = " ".join(warning.format_text() for warning in warnings)
    assert "masked match on eth_dst in table 4" in warning_text and "SELECT groups" in warning_text
    groups = SimpleNamespace(types=0xF, capabilities=0, actions=[0] * 4)
    capabilities = parse_test_capabilities(replies={"GroupFeatures": [groups]})
    assert capabilities.groups and not capabilities.weights
    assert [limit.split(",")[0] for limit in capabilities.limitations] == ["bucket liveness"]


def test_missing_routing_features_leave_switch_usable():
    capabilities = parse_test_capabilities(without=["DEC_NW_TTL", "arp_sha"])
    assert capabilities.missing_features == []
    assert capabilities.missing_routing_features == [
        "the action dec_nw_ttl in table 4",
        "set_field on arp_sha in table 4",
    ]


def test_empty_features_are_assumed_supported():
    groups = SimpleNamespace(types=0, capabilities=0, actions=[0] * 4)
    meters = SimpleNamespace(max_meter=9, capabilities=0)
    replies = {"GroupFeatures": [groups], "MeterFeatures": [meters]}
    assert parse_test_capabilities(masks=(), replies=replies) == table_features.SwitchCapabilities(
        max_flows=(99,) * len(PipelineTable)
    )


def test_meter_units_follow_advertised_capabilities():
    meters = SimpleNamespace(max_meter=9, capabilities=ofp.OFPMF_PKTPS)
    capabilities = parse_test_capabilities(replies={"MeterFeatures": [meters]})
    assert capabilities == table_features.SwitchCapabilities(
        bit_meters=False, meter_bursts=False, max_flows=(99,) * len(PipelineTable)
    )


def test_malformed_table_features_are_ignored():
    assert (
        table_features.parse_capabilities(ofp, encode_table_features(0)[:-9], defaultdict(list), 0)
        == table_features.SwitchCapabilities()
    )


@pytest.mark.parametrize(
    ("types", "capabilities", "able"), [(0xF, 0xF, True), (0x3, 0xF, False), (0xF, 0x3, False)]
)
def test_fast_reroute_requires_chainable_failover_groups(types, capabilities, able):
    groups = SimpleNamespace(types=types, capabilities=capabilities, actions=[0] * 4)
    assert parse_test_capabilities(replies={"GroupFeatures": [groups]}).failover == able
    assert not parse_test_capabilities(without=["GROUP"]).failover
