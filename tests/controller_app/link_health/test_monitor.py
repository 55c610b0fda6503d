"""Lossy and small-MTU links, on model switches with frame loss and port counters."""

from collections import Counter
from dataclasses import replace

import pytest

from controller_app.compiler.edge import build_fabric_flow
from controller_app.controller import TICK_INTERVAL
from controller_app.model import messages as m
from controller_app.model.settings import LinkName
from controller_app.model.topology import SwitchPort
from tests.controller_app.simulator import BROADCAST, SimulatedNetwork, build_leaf_spine, make_mac

FRAME_SIZE = 1000  # bytes


class LossyNetwork(SimulatedNetwork):
    """Each mapping is keyed by the sending port. Links have a capacity of 10 Mb/s."""

    def __init__(self, seed=0, spines=2, leaves=2, **settings):
        self.wire_loss, self.max_payload = {}, {}
        self.loss_before_counter = {}  # as with netem, or a full queue
        self.data_loss = {}  # on the wire, of everything but LLDP
        self.host_data_loss = {}  # on the wire, of hosts' frames only
        self.data_loss_before_counter = {}
        self.megabits = {}
        self.sent, self.arrived = Counter(), Counter()
        self.channel_loss = 0.0
        super().__init__(
            build_leaf_spine(leaves, spines), [1, 2], seed=seed, measure=False, **settings
        )
        self.start_network()
        self.run_for(2)
        self.degraded_port = self.get_port(101, 2)

    def _run_step(self):
        for port, rate in self.megabits.items():
            frames = (rate() if callable(rate) else rate) * 1e6 / 8 / FRAME_SIZE * TICK_INTERVAL / 2
            self.sent[port] += frames
            losses = self.wire_loss, self.data_loss, self.host_data_loss
            self.arrived[self.peers[port]] += frames * (1 - sum(x.get(port, 0) for x in losses))
            far_end = self.peers[port]
            key = build_fabric_flow(far_end.number).key  # Its counter shows that the link is up.
            self.switches[far_end.switch].hits[key] += int(frames * FRAME_SIZE)
        super()._run_step()

    def _execute_command(self, switch, command):
        if isinstance(command, m.SendProbe):
            port = SwitchPort(switch.id, command.port)
            loss = self.wire_loss.get(port, 0) + self.loss_before_counter.get(port, 0)
            if command.is_data:
                loss += self.data_loss.get(port, 0) + self.data_loss_before_counter.get(port, 0)
            too_large = command.payload > self.max_payload.get(
                port, self.max_payload.get("all", 1500)
            )
            if too_large or self.rng.random() < loss + self.channel_loss:
                return
        super()._execute_command(switch, command)
        if isinstance(command, m.StatsRequest) and command.include_ports_and_groups:
            sent = {n: int(self.sent[switch.id, n]) for n in switch.up}
            switch.outbox[-1] = replace(
                switch.outbox[-1],
                ports={n: frames * FRAME_SIZE for n, frames in sent.items()},
                port_packets=sent,
                port_received_octets={
                    n: int(self.arrived[switch.id, n]) * FRAME_SIZE for n in switch.up
                },
                port_received={n: int(self.arrived[switch.id, n]) for n in switch.up},
            )

    def offer_traffic(self, rate):
        """Load `degraded_port` with its share, by the installed weights, of `rate` Mb/s."""
        self.megabits[self.degraded_port] = lambda: rate * self.get_weights(1, 2).get(101, 0) / 16

    def count_lossy_events(self):
        return sum("is lossy" in text for text in self.get_event_texts())

    def get_degraded_ports(self):
        links = self.controller.links.items()
        return {SwitchPort(*arc[:2]): link.state for arc, link in links if link.state != "up"}

    def get_warnings(self):
        warnings = self.controller.term.observer.inspector.degraded_links.get_warnings()
        return self.controller.event_log.names.substitute_names(
            "\n".join(warning.format_text() for warning in warnings)
        )


@pytest.mark.parametrize("seed", range(2))
def test_5_percent_loss_is_detected_within_30_seconds_and_avoided(seed):
    net = LossyNetwork(seed)
    net.loss_before_counter[net.degraded_port] = 0.05
    net.run_until(net.get_degraded_ports, 30)
    net.run_until_converged()
    assert net.get_degraded_ports() == {net.degraded_port: "lossy"}
    assert "101:2 - 2:1 (towards 2) is lossy" in net.get_warnings()
    assert (net.get_weights(1, 2), net.get_weights(2, 1)) == ({102: 16}, {101: 8, 102: 8})


@pytest.mark.parametrize(("loss", "limit"), [(0.05, 30), (0.2, 12)])
def test_loss_on_saturated_link_is_detected_by_counters(loss, limit):
    net = LossyNetwork()
    net.megabits[net.degraded_port] = 10
    net.wire_loss[net.degraded_port] = loss
    net.run_until(net.get_degraded_ports, limit)
    assert "by the ports' counters" in net.get_warnings()


def test_recovered_link_is_reused_with_doubling_hold_down():
    net, waits = LossyNetwork(), []
    for _ in range(3):
        net.wire_loss[net.degraded_port] = 0.2
        net.run_until(net.get_degraded_ports, 15)
        net.run_for(15)
        net.wire_loss.clear()
        waits.append(net.run_until(lambda: not net.get_degraded_ports(), 60))
    assert waits == pytest.approx([12, 21, 41], abs=3)
    assert sum("is lossy" in text for text in net.get_event_texts()) == 3
    net.run_until_converged()
    assert net.get_weights(1, 2) == {101: 8, 102: 8}


def test_lossy_link_stays_in_use_without_spare_capacity():
    net = LossyNetwork(demands={(1, 2): 16.0})
    net.wire_loss[net.degraded_port] = 0.2
    net.run_until(lambda: "stays in use" in net.get_warnings(), 15)
    net.run_until_converged()
    assert net.get_weights(1, 2) == {101: 8, 102: 8}
    assert all(
        len(group.buckets) == 2 for _, (_, group) in net.changes if hasattr(group, "buckets")
    )
    net.update_settings(demands={(1, 2): 8.0})
    net.run_until(lambda: net.get_weights(1, 2) == {102: 16}, 5)


def test_bursty_queue_drops_do_not_degrade_links():
    net = LossyNetwork()
    for port in net.peers:
        net.megabits[port] = lambda port=port: 10 * (port in net.loss_before_counter)
    shares = dict(zip(net.peers, [0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9, 1.0], strict=True))
    for _ in range(900):
        full = [port for port, share in shares.items() if net.rng.random() < share]
        net.loss_before_counter = dict.fromkeys(full, 0.4)
        net.run_for(0.1)
    assert [text for text in net.get_event_texts() if "lossy" in text or "narrow" in text] == []


def test_control_channel_loss_does_not_degrade_links():
    net = LossyNetwork()
    execute_command = net._execute_command

    def drop_in_bursts(switch, command):
        net.channel_loss = 0.5 * (net.now % 1.7 < 0.8)
        execute_command(switch, command)

    net._execute_command = drop_in_bursts
    net.run_for(60)
    assert [text for text in net.get_event_texts() if "lossy" in text or "narrow" in text] == []


@pytest.mark.parametrize(
    ("others", "own", "lost", "mtu"), [(1500, 1400, 1518, 1504), (9000, 1500, 1522, 9004)]
)
def test_small_mtu_link_is_reported_and_avoided_until_raised(others, own, lost, mtu):
    net = LossyNetwork()
    net.max_payload = {"all": others}
    net.run_for(25 * (others > 1500))
    net.max_payload |= dict.fromkeys([net.degraded_port, net.peers[net.degraded_port]], own)
    net.run_until(lambda: len(net.get_degraded_ports()) == 2, 15)
    net.run_until_converged()
    assert set(net.get_degraded_ports().values()) == {"narrow"}
    assert net.get_weights(1, 2) == net.get_weights(2, 1) == {102: 16}
    net.run_until(
        lambda: f"2:1 - 101:2 is narrow: it loses frames of {lost} bytes" in net.get_warnings(), 45
    )
    assert f"to {mtu} or more" in net.get_warnings()
    net.max_payload = {"all": others}
    net.run_until(lambda: not net.get_degraded_ports(), 10)


def test_uniformly_small_mtu_is_reported_and_only_lossy_links_are_avoided():
    net = LossyNetwork()
    net.max_payload = {"all": 1400}
    net.run_until(lambda: len(net.get_degraded_ports()) == 8, 20)
    net.run_until_converged()
    assert net.get_warnings().count("narrow") == 1
    assert not net.controller.intent.topology.avoided
    net.loss_before_counter[net.degraded_port] = 0.2
    net.run_until(lambda: net.get_degraded_ports()[net.degraded_port] == "lossy")
    net.run_until_converged()
    assert net.get_weights(1, 2) == {102: 16}


def test_single_jumbo_link_does_not_degrade_others():
    net = LossyNetwork()
    net.max_payload = dict.fromkeys([net.degraded_port, net.peers[net.degraded_port]], 9000)
    net.run_for(60)
    assert not net.get_degraded_ports()


@pytest.mark.parametrize("fault", ["narrow", "lossy"])
@pytest.mark.parametrize("drained", ["leaf", "link"])
def test_faulty_link_ranks_below_drained_link(fault, drained):
    net = LossyNetwork(demands={(1, 2): 4.0})
    port = net.get_port(1, 101)
    if fault == "narrow":
        net.max_payload[port] = 1400
    else:
        net.wire_loss[port] = 0.2
    net.run_until(net.get_degraded_ports)
    if drained == "leaf":
        net.update_settings(drained_switches=frozenset({1}))
    else:
        net.update_settings(drained_links=frozenset({LinkName(1, 102)}))
    net.run_for(5)
    assert net.get_weights(1, 2) == {102: 16}
    net.tx_counts.clear()
    net.trace_frame(make_mac(1), BROADCAST)
    assert not net.tx_counts[port]


@pytest.mark.parametrize(("loss", "links"), [(1.0, {}), (0.3, {LinkName(101, 2): 10.0})])
def test_link_that_drops_only_data_is_avoided_until_data_passes(loss, links):
    net = LossyNetwork(links=links)
    net.offer_traffic(8)
    net.data_loss[net.degraded_port] = loss
    net.run_until(net.count_lossy_events, 40)
    net.run_for(40)
    assert not any("no longer" in text for text in net.get_event_texts())
    assert net.get_weights(1, 2) == {102: 16}
    net.data_loss.clear()
    net.run_until(lambda: net.get_weights(1, 2) == {101: 8, 102: 8})


def test_data_loss_before_the_counter_is_detected():
    net = LossyNetwork()
    net.data_loss_before_counter[net.degraded_port] = 1.0
    net.run_until(lambda: net.get_degraded_ports() == {net.degraded_port: "lossy"}, 20)


def test_loss_that_no_probe_reproduces_is_retried_once_and_after_port_reset():
    net = LossyNetwork()
    net.offer_traffic(8)
    net.host_data_loss[net.degraded_port] = 1.0
    net.run_for(100)
    assert net.count_lossy_events() == 2
    assert net.get_weights(1, 2) == {102: 16}
    net.host_data_loss.clear()
    for working in False, True:
        net.set_link(net.degraded_port, working)
        net.run_for(1)
    net.run_until(lambda: not net.get_degraded_ports())


@pytest.mark.parametrize("queue", ["at the port", "on the wire"])
def test_overload_of_unseen_rate_limit_is_not_a_fault(queue):
    net = LossyNetwork()
    port = net.degraded_port
    if queue == "at the port":
        net.megabits[port], net.loss_before_counter[port] = 2, 0.85
    else:
        net.megabits[port], net.wire_loss[port] = 4, 0.5
    net.run_for(40)
    assert not net.count_lossy_events()
    (link,) = (link for arc, link in net.controller.links.items() if arc[:2] == port)
    assert (link.source, link.capacity) == ("measured", pytest.approx(2, rel=0.15))
    net.loss_before_counter, net.wire_loss, net.megabits[port] = {}, {}, 6
    net.run_until(lambda: net.controller.intent.topology.capacity[port + net.peers[port]] > 5)


def test_loss_under_steady_load_is_detected_after_traffic_moves():
    net = LossyNetwork()
    net.offer_traffic(1)
    net.loss_before_counter[net.degraded_port] = 0.15
    net.run_until(lambda: net.get_degraded_ports() == {net.degraded_port: "lossy"})


def test_uniform_loss_on_every_link_is_detected():
    net = LossyNetwork(leaves=4)
    net.loss_before_counter = dict.fromkeys(net.peers, 0.1)
    net.run_until(lambda: net.count_lossy_events() == len(net.peers), 60)


def test_uniform_control_channel_loss_does_not_degrade_links():
    net = LossyNetwork()
    net.channel_loss = 0.1
    net.run_for(90)
    assert not net.count_lossy_events()
