"""Leadership state and role requests, without etcd or sockets."""

from dataclasses import replace

import pytest

from controller_app.api import documents, snapshot
from controller_app.api.routes import RouteSet
from controller_app.cluster import peers
from controller_app.cluster.leadership import LeadershipState
from controller_app.cluster.mastership import CONFLICT_TIMEOUT, is_newer
from controller_app.controller import ControllerCore
from controller_app.model import messages as m
from controller_app.model.event_log import EventLog
from controller_app.model.settings import ClusterSettings, ControllerSettings, TcpAddress
from tests.controller_app.simulator import FEATURES, SimulatedNetwork, build_leaf_spine, make_mac

CLUSTERED = ControllerSettings(cluster=ClusterSettings(("http://127.0.0.1:2379",)))


def build_state_reply(kind, generation, switch=1):
    return m.FullStateReply(
        switch, 1, FEATURES, (), (), role=kind and m.ControllerRole(kind, generation)
    )


def build_elected_state(generation):
    leadership = LeadershipState(CLUSTERED, EventLog())
    leadership.handle_election_event(m.ElectionUpdate("me" if generation else "other", generation))
    return leadership


def get_warning_codes(leadership):
    return [warning.code for warning in leadership.get_warnings()]


def test_generation_comparison_wraps():
    assert is_newer(8, 7) and is_newer(1, 2**64 - 2)
    assert not is_newer(7, 7) and not is_newer(7, 8) and not is_newer(2**64 - 2, 1)


@pytest.mark.parametrize(
    ("generation", "held", "claim"),
    [
        (7, ("equal", None), ("master", 7)),
        (7, ("slave", 6), ("master", 7)),
        (7, ("master", 6), ("master", 7)),
        (7, ("master", 7), None),
        (7, ("equal", 8), ("slave", 8)),
        (7, ("slave", 8), None),
        (None, ("equal", None), ("slave", 0)),
        (None, ("master", 6), ("slave", 6)),
        (None, ("slave", 6), None),
    ],
)
def test_role_correction_depends_on_generation_and_current_role(generation, held, claim):
    assert build_elected_state(generation).get_role_correction(build_state_reply(*held)) == claim


def get_newer_generation(leadership):
    return leadership.build_report(None, 1).newer_generation


def test_leader_stands_by_until_generation_is_raised():
    leadership = build_elected_state(7)
    leadership.get_role_correction(build_state_reply("equal", 900))
    assert (leadership.role, get_newer_generation(leadership)) == ("standby", 900)
    assert "stale_generation_id" in get_warning_codes(leadership)
    leadership.handle_election_event(m.ElectionUpdate("me", 901))
    leadership.get_role_correction(build_state_reply("master", 901))
    assert (leadership.role, get_newer_generation(leadership)) == ("leader", None)


def test_master_role_is_reclaimed_with_exponential_backoff():
    leadership, now, waits = build_elected_state(7), 0.0, []
    for generation in range(7, 87, 10):
        leadership.get_role_correction(build_state_reply("master", generation))
        leadership.get_role_correction(build_state_reply("slave", generation + 9))
        lost_at = now
        while get_newer_generation(leadership) != generation + 9:
            assert leadership.role == "standby"
            leadership.get_due_beacons([1], now := now + 0.5)
        waits.append(now - lost_at)
        leadership.handle_election_event(m.ElectionUpdate("me", generation + 10))
        assert ("master_role_conflict" in get_warning_codes(leadership)) == (len(waits) > 1)
    assert waits == [0, 1, 2, 4, 8, 16, 30, 30]
    leadership.get_due_beacons([1], now + CONFLICT_TIMEOUT)
    assert not list(leadership.get_warnings())


def test_switch_without_roles_is_used_with_warning():
    leadership = build_elected_state(7)
    assert leadership.get_role_correction(build_state_reply(None, None)) is None
    assert "roles_unsupported" in get_warning_codes(leadership)


@pytest.mark.parametrize(("generation", "kind"), [(7, "equal"), (7, "slave"), (None, "slave")])
def test_no_writes_before_master_role_is_granted(generation, kind):
    def has_writes(*replies):
        controller = ControllerCore(CLUSTERED)
        controller.handle_event(m.ElectionUpdate("someone", generation), 0)
        for event in replies:
            controller.handle_event(event, 0)
        commands = [command for tick in range(300) for command in controller.run_step(tick / 10)]
        return any(isinstance(command, m.BatchRequest) for command in commands)

    assert not has_writes(build_state_reply(kind, 3))
    assert has_writes(build_state_reply(kind, 3), build_state_reply("master", 7)) == bool(
        generation
    )


def create_instance(port, settings=None):
    return LeadershipState(
        settings or ControllerSettings(api=TcpAddress("10.0.0.1", port)), EventLog()
    )


def exchange_beacons(instances, start, seconds):
    for tick in range(round(seconds * 20)):
        now = start + tick / 20
        beacons = [beacon for each in instances for beacon in each.get_due_beacons([1], now)]
        while beacons:
            token = beacons.pop(0).token
            beacons += [
                answer for each in instances for answer in each.handle_beacon(1, token, now)
            ]
    return [each.role for each in instances]


def test_one_of_three_instances_leads_and_resumed_leader_stands_by():
    a, b, c = map(create_instance, (1, 2, 3))
    assert exchange_beacons([a, b, c], 0, 1) == ["leader", "standby", "standby"]
    assert "http://10.0.0.1:1" in c.get_read_only_reason()
    assert exchange_beacons([b, c], 1, peers.PEER_TIMEOUT - 0.5) == ["standby", "standby"]
    assert exchange_beacons([b, c], 2.5, 2) == ["leader", "standby"]
    a.compensate_pause(3.5)
    assert exchange_beacons([a, b, c], 4.5, 1) == ["standby", "leader", "standby"]
    assert exchange_beacons([c], 5.5, 3) == ["single"]
    assert not list(c.get_warnings())


def test_unclustered_instance_yields_to_elected_leader():
    old, leader = create_instance(1), build_elected_state(7)
    assert exchange_beacons([old, leader], 0, 1) == ["standby", "leader"]
    assert "second_instance" in get_warning_codes(leader)


def test_beacon_from_data_port_is_ignored():
    competitor = create_instance(1)
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    token = competitor.peers.build_beacon(1).token
    for port in net.hosts[make_mac(1)], net.get_port(1, 101):
        net.controller.handle_event(m.ProbeReceived(*port, token), net.now)
    assert net.controller.leadership.role == "single"


def test_standby_writes_nothing_until_takeover():
    competitor = create_instance(1)
    net = SimulatedNetwork(build_leaf_spine(3, 2), [1, 2, 3], demands={(1, 2): 5.0}).start_network()
    beacon = competitor.peers.build_beacon(1)
    net.changes.clear()
    net.set_link(net.get_port(101, 2), False)
    for _ in range(60):
        net.controller.handle_event(m.ProbeReceived(1, beacon.port, beacon.token), net.now)
        net.run_for(0.25)
    assert not net.changes
    assert net.run_until(lambda: net.get_weights(1, 2) == {102: 16}) < peers.PEER_TIMEOUT + 0.5
    net.run_until_converged()
    assert net.get_weights(1, 2) == {102: 16}


@pytest.mark.parametrize("settings", [{}, {"weights": "slots"}, {"weights": "precise", "p": 5}])
def test_standby_reports_installed_routes(settings):
    def get_routes():
        state = snapshot.take_snapshot(net.controller)
        shown = (
            documents.build_route(state, route) for route in RouteSet.from_snapshot(state).routes
        )
        return {
            (r["src"], r["dst"]): sorted((k["links"], k["weight"]) for k in r["paths"])
            for r in shown
        }

    net = SimulatedNetwork(
        [*build_leaf_spine(2, 3), (3, 101)], [1, 2, 3], demands={(1, 2): 9.0}, **settings
    ).start_network()
    expected_routes, links = get_routes(), frozenset(net.controller.links)
    net.restart_controller()
    net.controller = ControllerCore(replace(net.controller.settings, cluster=CLUSTERED.cluster))
    net.controller.handle_event(m.ElectionUpdate("other", links=links), net.now)
    net.changes.clear()
    net.connect_switches()
    net.run_for(5)
    assert get_routes() == expected_routes and len(expected_routes) == 6
    assert len(net.controller.hosts.attachments) == 3
    assert not net.changes and not any("plan" in text for text in net.get_event_texts())
