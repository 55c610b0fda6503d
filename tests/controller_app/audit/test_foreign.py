"""Detection of conflicting foreign flow entries and of broadcast storms."""

import random
from itertools import accumulate, pairwise

import pytest

from controller_app.audit import foreign as f
from controller_app.audit.storms import StormDetector
from controller_app.model.ethernet import LLDP
from controller_app.model.messages import AuditReply
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import (
    CONTROLLER,
    COUNTER_UNSUPPORTED,
    OTHER,
    FlowAction,
    FlowEntry,
    build_match,
)

NORMAL, PUNT = (FlowAction("output", 0xFFFFFFFA),), (FlowAction("output", CONTROLLER),)
FABRIC = FlowEntry(
    PipelineTable.PORT,
    100,
    build_match(in_port=1, vlan_vid=(0x1000, 0x1000)),
    goto=PipelineTable.LABEL,
)
FLOOD = FlowEntry(PipelineTable.DESTINATION, 0, goto=PipelineTable.DELIVER)
OUR_FLOWS = [FABRIC, FLOOD, FlowEntry(PipelineTable.PORT, 200, build_match(eth_type=LLDP), PUNT)]
GOTO_FIRST_TABLE = FlowEntry(-1, 0, goto=0)


@pytest.mark.parametrize(
    ("first_table", "flows", "advice"),
    [
        (0, [FlowEntry(0, 65535)], {f.SHADOWING}),
        (
            0,
            [FlowEntry(0, 150, build_match(eth_type=0x806, vlan_vid=0x1005), NORMAL)],
            {f.SHADOWING},
        ),
        (0, [FlowEntry(0, 150, build_match(eth_type=0x806, vlan_vid=0), NORMAL)], set()),
        (0, [FlowEntry(0, 150, build_match(eth_type=0x806, in_port=9), NORMAL)], set()),
        (0, [FlowEntry(0, 0, actions=PUNT)], {f.SHADOWED}),
        (
            0,
            [FlowEntry(0, 1, build_match(ipv4_dst=("10.0.0.0", "255.0.0.0")), goto=1)],
            {f.SHADOWED},
        ),
        (
            0,
            [
                FlowEntry(0, 65535, build_match(eth_type=LLDP), PUNT),
                FlowEntry(2, 0),
                FlowEntry(6, 9),
            ],
            set(),
        ),
        (1, [], {f.UNREACHED}),
        (2, [FlowEntry(-2, 0), GOTO_FIRST_TABLE], {f.UNREACHED}),
        (2, [FlowEntry(-2, 0, goto=-1), GOTO_FIRST_TABLE], set()),
        (1, [FlowEntry(-1, 0, actions=(OTHER,))], set()),
        (1, [GOTO_FIRST_TABLE, FlowEntry(-1, 5, build_match(eth_type=0x800))], set()),
        (1, [GOTO_FIRST_TABLE, FlowEntry(-1, 5)], {f.BLOCKING}),
        (
            1,
            [GOTO_FIRST_TABLE, FlowEntry(-1, 5, build_match(eth_type=0x806), NORMAL)],
            {f.FLOODING},
        ),
    ],
)
def test_only_conflicting_foreign_flows_are_reported(first_table, flows, advice):
    assert f.find_conflicts(flows, OUR_FLOWS, first_table).keys() == advice


def test_foreign_flow_is_reported_with_absolute_table_id():
    flow = FlowEntry(0, 500, build_match(eth_type=0x806), NORMAL)
    text = "table=1,priority=500,eth_type=0x806 actions=NORMAL"
    assert f.find_conflicts([GOTO_FIRST_TABLE, flow], OUR_FLOWS, 1) == {f.SHADOWING: text}


def get_storm_warnings(received, matched=(0,) * 4, denied=(0,) * 4, flooded=(0,) * 4):
    """Return the warnings after counters that are read every 2 s."""
    detector, deny = StormDetector(), FlowEntry(-1, 5, build_match(eth_type=0x800))
    for index, frames in enumerate(received):
        packets = {FABRIC.key: matched[index], deny.key: denied[index], FLOOD.key: flooded[index]}
        event = AuditReply(1, 1, OUR_FLOWS, (deny,), packets=packets, received={1: frames})
        detector.add_sample(event, {1}, True, 2.0 * index)
    return [warning.format_text() for warning in StormDetector.get_warnings({1: detector})]


def make_constant_rate_counts(frames):
    return [2 * frames * index for index in range(4)]


def test_sustained_unmatched_frames_are_storm():
    (warning,) = get_storm_warnings(make_constant_rate_counts(2500))
    assert "2,500 frames a second to port" in warning
    (warning,) = get_storm_warnings(
        make_constant_rate_counts(2500), matched=make_constant_rate_counts(1000)
    )
    assert "1,500 frames a second to port" in warning
    (warning,) = get_storm_warnings(
        make_constant_rate_counts(0), flooded=make_constant_rate_counts(40_000)
    )
    assert "floods up to 40,000 frames" in warning


def test_drops_probes_and_reset_or_missing_counters_are_not_storm():
    assert not get_storm_warnings(
        make_constant_rate_counts(2500), denied=make_constant_rate_counts(2500)
    )
    assert not get_storm_warnings(make_constant_rate_counts(2500), matched=[9000, 0, 0, 0])
    assert not get_storm_warnings(
        make_constant_rate_counts(2500), matched=[COUNTER_UNSUPPORTED] * 4
    )
    assert not get_storm_warnings(
        make_constant_rate_counts(25), flooded=make_constant_rate_counts(250)
    )


def test_frames_matched_by_next_sample_are_not_storm():
    rng = random.Random(0)
    for _ in range(500):
        received = list(accumulate(int(rng.lognormvariate(6, 2)) for _ in range(12)))
        matched = [rng.randint(*between) for between in pairwise([0, *received])]
        assert not get_storm_warnings(received, matched, [0] * 12, [0] * 12), (received, matched)


@pytest.mark.parametrize(("refresh", "storm"), [(10, False), (1000, True)])
def test_slow_hardware_counter_refresh_is_tolerated(refresh, storm):
    detector, warnings = StormDetector(), []
    for now in range(0, 60, 2):
        packets = {FABRIC.key: 1000 * (now - now % refresh)}
        detector.add_sample(
            AuditReply(1, 1, OUR_FLOWS, packets=packets, received={1: 1000 * now}), {1}, False, now
        )
        warnings += StormDetector.get_warnings({1: detector})
    assert bool(warnings) == storm


@pytest.mark.parametrize(
    ("wire_frames", "frame_size", "matched_frames", "matched_share", "is_storm"),
    [
        (5000, 1514, 250, 0.96, False),  # receive offload merges 20 TCP segments into one frame
        (5000, 60, 250, 0.05, True),
        (160, 1514, 0, 0, True),  # full-sized frames on a link of 2 Mb/s
    ],
)
def test_storm_is_judged_by_bytes_too(
    wire_frames, frame_size, matched_frames, matched_share, is_storm
):
    detector = StormDetector()
    for now in range(0, 10, 2):
        octets = wire_frames * frame_size * now
        event = AuditReply(
            1,
            1,
            OUR_FLOWS,
            packets={FABRIC.key: matched_frames * now},
            received={1: wire_frames * now},
            octets={FABRIC.key: int(matched_share * octets)},
            received_octets={1: octets},
        )
        detector.add_sample(event, {1}, True, now)
    assert detector.has_storm(has_host_loop=False) == is_storm
