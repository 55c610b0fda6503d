"""Lost and delayed probes."""

from collections import deque

from controller_app.model import messages as m
from controller_app.topology.states import INITIAL_PROBE_COUNT
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine


def find_events(net, substring):
    return [text for text in net.get_event_texts() if substring in text]


def test_link_with_lost_initial_probes_is_not_blocked_as_loop():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2], probe_interval=5.0)
    deliver, sent = net.deliver_probe, []

    def drop_initial_probes(port, token):
        sent.append(port)
        if sent.count(port) > INITIAL_PROBE_COUNT:
            deliver(port, token)

    net.deliver_probe = drop_initial_probes
    net.connect_switches()
    net.run_until(lambda: len(find_events(net, "is up")) == 4)
    assert not find_events(net, "blocked")


def test_overloaded_controller_probes_less_and_fails_no_link():
    net = SimulatedNetwork(build_leaf_spine(4, 5), [1, 2, 3, 4]).start_network()
    backlog, handle, lengths = deque(), net.controller.handle_event, []
    net.controller.handle_event = lambda event, now: (
        backlog.append(event) if isinstance(event, m.ProbeReceived) else handle(event, now)
    )
    for _ in range(2400):  # The controller processes 40 of the 80 probes per second.
        net.run_for(0.02)
        if backlog:
            handle(backlog.popleft(), net.now)
        lengths.append(len(backlog))
    assert max(lengths[1200:]) < 3 * len(net.peers)
    assert not find_events(net, "is down")

    del net.controller.handle_event
    net.run_for(20)
    assert not find_events(net, "is down")
    net.set_link(net.get_port(101, 2), False, silently=True)
    assert net.run_until(lambda: find_events(net, "is down")) < 2.5


def collect_host_ports(net, seconds):
    """Run for `seconds`, and return every port that was classified as a host port at any time."""
    seen = set()
    for _ in range(round(seconds / 0.05)):
        net.run_for(0.05)
        seen |= {
            port_id
            for port_id, port in net.controller.discovery.iter_ports()
            if port.role == "host"
        }
    return seen


def test_link_is_not_classified_as_host_while_switches_connect():
    net = SimulatedNetwork(build_leaf_spine(2, 4), [1, 2])
    seen = set()
    for switch in sorted(net.switches):
        net.connect_switches(switch)
        seen |= collect_host_ports(net, 0.3)
    assert seen | collect_host_ports(net, 2) == set(net.hosts.values())


def test_link_is_not_classified_as_host_while_probes_are_queued():
    net = SimulatedNetwork(build_leaf_spine(4, 5), [1, 2, 3, 4])
    backlog, handle = deque(), net.controller.handle_event
    net.controller.handle_event = lambda event, now: (
        backlog.append(event) if isinstance(event, m.ProbeReceived) else handle(event, now)
    )
    net.connect_switches(1, 101, 2, 102, 3, 103, 4, 104, 105)
    seen = set()
    for _ in range(200):  # At 40 probes per second, those of 40 ports are queued for up to 1 s.
        seen |= collect_host_ports(net, 0.05)
        for _ in range(min(2, len(backlog))):
            handle(backlog.popleft(), net.now)
    assert seen == set(net.hosts.values())
