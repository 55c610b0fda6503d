"""Overload slows the controller down, and has no other effect."""

import pytest

from controller_app.api.snapshot import take_snapshot
from controller_app.telemetry import polling
from controller_app.topology import probe_timer
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine


class OverloadedNetwork(SimulatedNetwork):
    """Each step takes `step_delay` extra seconds, and `stalled` switches process no message."""

    step_delay = 0.0
    stalled = ()

    def _run_step(self):
        self.now += self.step_delay
        for dpid in self.stalled:
            self.switches[dpid].connected = False
        super()._run_step()
        for dpid in self.stalled:
            self.switches[dpid].connected = True


def assert_stays_confirmed(net, seconds):
    end = net.now + seconds
    while net.now < end:
        net.run_for(0.5)
        state = take_snapshot(net.controller)
        assert state.confirmed and not state.warnings, (state.warnings, net.get_event_texts()[-3:])


@pytest.mark.parametrize("step_delay", [0.2, 3.0])
def test_starved_controller_converges_and_stays_confirmed(step_delay, monkeypatch):
    monkeypatch.setattr("controller_app.audit.auditor.RULES_PER_SECOND", 400)
    net = OverloadedNetwork(build_leaf_spine(5, 3), [1, 2, 3, 4, 5]).start_network()
    event_count = len(net.get_event_texts())
    net.step_delay = step_delay
    assert_stays_confirmed(net, 40)
    assert net.get_event_texts()[event_count:] == []
    net.set_link(net.get_port(1, 101), False, silently=True)
    net.run_until(lambda: "is down" in "".join(net.get_event_texts()), 300)
    net.run_for(1)
    net.run_until(lambda: take_snapshot(net.controller).confirmed, 300)
    assert "".join(net.get_event_texts()).count("is down") == 1
    assert not net.find_broken_pairs()


def test_stall_of_all_switches_changes_nothing_until_it_persists():
    net = OverloadedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    event_count = len(net.get_event_texts())
    for stall_seconds in 2, 6, 3:
        net.stalled = list(net.switches)
        assert_stays_confirmed(net, stall_seconds)
        net.stalled = ()
        assert_stays_confirmed(net, 1)
    assert net.get_event_texts()[event_count:] == []
    net.stalled = list(net.switches)
    net.run_until(lambda: "no switch responds" in str(take_snapshot(net.controller).warnings), 11)
    assert "is down" not in "".join(net.get_event_texts())


def test_slow_switch_times_out_once_and_keeps_its_links():
    net = OverloadedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    for _ in range(3):
        net.stalled = [101]
        net.run_for(3)
        net.stalled = ()
        net.run_for(2)
    events = "".join(net.get_event_texts())
    assert (events.count("does not answer"), events.count("is down")) == (1, 0)


def test_large_fabric_finds_silent_cut_and_reads_counters_within_ten_seconds(monkeypatch):
    # These rates make the fabric as large as one of a thousand switches.
    monkeypatch.setattr(probe_timer, "MAX_PROBE_RATE", 0.2)
    monkeypatch.setattr(polling, "MAX_PAIRS_PER_SECOND", 0.02)
    net = OverloadedNetwork(build_leaf_spine(3, 2), [1, 2, 3]).start_network()
    source = net.get_port(1, 101)
    source_state = net.controller.discovery.get_port(source)
    net.run_until(lambda: source_state.probed_at == net.now)
    net.run_for(0.1)
    net.failed_ports.add(source)  # in one direction, just after its probe
    net.offered[2, 3] = 5.0
    assert 8 < net.run_until(lambda: "is down" in "".join(net.get_event_texts())) < 10
    net.run_for(1)
    assert net.controller.traffic.get_demands()[2, 3] > 0
    net.stalled = [102]
    net.run_until(lambda: "102 does not answer" in "".join(net.get_event_texts()), 10)
    assert "".join(net.get_event_texts()).count("is down") == 1
