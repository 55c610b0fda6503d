"""A counter of all ones is unsupported, and carries no traffic information."""

from dataclasses import replace

import pytest

from controller_app.api import documents, snapshot
from controller_app.model import messages as m
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import COUNTER_UNSUPPORTED, GroupEntry
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine

FRAME_SIZE = 500


def disable_byte_counters(net, packets=False, groups=False):
    """Make switch 1 report no flow byte counts. `packets` and `groups` enable the substitutes."""
    handle, switch = net.controller.handle_event, net.switches[1]

    def rewrite_stats_reply(event, now):
        if isinstance(event, m.StatsReply) and event.switch == 1:
            sent = switch.octets[2]
            counts = {
                key: octets // FRAME_SIZE if key.number == PipelineTable.PAIR else octets
                for key, octets in event.flows.items()
            }
            event = replace(
                event,
                flows=dict.fromkeys(event.flows, COUNTER_UNSUPPORTED),
                flow_packets=counts if packets else {},
                ports=dict.fromkeys(event.ports, sent),
                port_packets=dict.fromkeys(event.ports, sent // FRAME_SIZE),
                groups={
                    g.id: (sent if groups else COUNTER_UNSUPPORTED, 0)
                    for g in switch.get_rules_of_type(GroupEntry)
                },
            )
        handle(event, now)

    net.controller.handle_event = rewrite_stats_reply


@pytest.mark.parametrize(("kept", "said"), [("packets", "from packets"), ("groups", "its groups")])
def test_missing_byte_counter_is_estimated_from_substitute(kept, said):
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    disable_byte_counters(net, **{kept: True})
    net.offered = {(1, 2): 6.0}
    net.run_for(12)
    state = snapshot.take_snapshot(net.controller)
    assert state.demands[1, 2] == pytest.approx(6, rel=0.03)
    assert said in "".join(state.warnings)


def test_missing_counters_give_unknown_demand():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2], host_timeout=15.0).start_network()
    disable_byte_counters(net)
    net.run_for(45)
    state = snapshot.take_snapshot(net.controller)
    assert [place.unicast_port.switch for place in state.hosts.values()] == [1]
    assert documents._get_demand_kind(state, (1, 2)) == "unknown"
    assert "demands are unknown" in "".join(state.warnings)
    assert "never expire" in "".join(state.warnings)
