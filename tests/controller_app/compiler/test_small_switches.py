"""Switches with few bits of metadata, few meters or few VLAN ids."""

from dataclasses import replace
from itertools import pairwise

import pytest

from controller_app.compiler import labels
from controller_app.model import aliases
from controller_app.model.names import format_element
from controller_app.model.pipeline import DATA_PROBE, PipelineTable
from controller_app.model.rules import VLAN_PRESENT, FlowEntry, MeterEntry, build_match
from controller_app.model.topology import Arc
from tests.controller_app.simulator import BROADCAST, FEATURES, SimulatedNetwork

# Ids that are small, among the aliases, equal to a reserved value, and alike in their low bits.
LEAVES = [7, 3000, aliases.UNKNOWN, 2**48 + 7, 2**64 - 1]
LINKS = [(leaf, spine) for leaf in LEAVES for spine in (101, 102)]


def get_all_flows(net):
    return [
        flow for switch in net.switches.values() for flow in switch.get_rules_of_type(FlowEntry)
    ]


def get_metadata_values(net):
    return {
        v for f in get_all_flows(net) for v in (f.metadata or 0, dict(f.match).get("metadata", 0))
    }


def assert_full_connectivity(net):
    assert not net.find_broken_pairs()
    for source in net.hosts:
        assert net.trace_frame(source, BROADCAST) == dict.fromkeys(net.hosts.keys() - {source}, 1)


def test_metadata_fits_bit_limit_and_survives_restart():
    net = SimulatedNetwork(LINKS, LEAVES).start_network()
    assert max(get_metadata_values(net)) < 2**aliases.METADATA_BITS
    before = {dpid: dict(switch.rules) for dpid, switch in net.switches.items()}
    (alias,) = (
        flow.metadata
        for flow in net.switches[7].get_rules_of_type(FlowEntry)
        if flow.match == build_match(eth_dst=list(net.hosts)[-1])
    )
    net.offered = {(7, alias): 4.0}
    net.restart_controller()
    net.connect_switches()
    net.run_for(6)
    assert net.controller.traffic.get_demands()[7, LEAVES[-1]] == pytest.approx(4, rel=0.1)
    assert {dpid: switch.rules for dpid, switch in net.switches.items()} == before


def test_small_meter_table_is_shared_with_foreign_meters():
    net = SimulatedNetwork([(1, 2)], [1, 2], enforce_rates=True, demands={(1, 2): 5.0})
    foreign = frozenset(range(2049, 4090))
    net.switches[1].features = replace(FEATURES, max_meter_id=4096, foreign_meters=foreign)
    net.start_network()
    assert net.switches[1].lookup_flow(PipelineTable.PAIR, {"metadata": 2}).meter
    assert all(4090 <= meter.id <= 4096 for meter in net.switches[1].get_rules_of_type(MeterEntry))
    net.update_settings(meters=range(5000, 6000))
    net.run_until_converged()
    assert (
        f"{format_element(1)} has meter ids up to 4096 only"
        in net.controller.compiler.warnings[1][0].format_text()
    )


def test_label_range_change_is_lossless_and_removes_old_labels():
    net = SimulatedNetwork(LINKS[:6], LEAVES[:3], lag=0.2).start_network()
    for label_range in range(100, 200), range(100, 130):
        net.update_settings(labels=label_range)
        net.restart_controller()
        net.after_change = lambda: assert_full_connectivity(net)
        net.connect_switches()
        net.run_for(labels.LABEL_GRACE_PERIOD + 6)
        installed = (
            dict(flow.match)["vlan_vid"]
            for flow in get_all_flows(net)
            if flow.table == PipelineTable.LABEL and not DATA_PROBE.matches_flow(flow)
        )
        assert {vid - VLAN_PRESENT for vid in installed} <= set(label_range)


def test_failed_path_labeling_is_rolled_back():
    def build_path(*switches):
        return tuple(Arc(a, b, b, a) for a, b in pairwise(switches))

    allocator = labels.LabelAllocator(range(1, 3))
    allocator.label_path(build_path(1, 2, 9))
    with pytest.raises(labels.LabelsExhaustedError):
        allocator.label_path(build_path(1, 2, 3, 4, 5))
    with pytest.raises(labels.LabelsExhaustedError):
        allocator.label_path(build_path(1, 6, 7), reserved_labels=1)
    assert [switch for switch, installed in allocator.flows.items() if installed] == [2]
    assert allocator.label_path(build_path(8, 3, 4, 6)).hop.flow in allocator.flows[3].values()
