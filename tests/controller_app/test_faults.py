"""Under any message fault, the controller does not claim to be confirmed and not critical while
pairs are broken."""

import random
from collections import deque
from dataclasses import replace
from functools import partial
from itertools import product

import pytest

from controller_app.api import documents, snapshot
from controller_app.api.routes import RouteSet
from controller_app.model import messages as m
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import COUNTER_UNSUPPORTED, FlowEntry, GroupEntry
from tests.controller_app.simulator import SimulatedNetwork, build_leaf_spine

# The time limits documented in docs/explanation/controller.md, in seconds.
CONFIRMATION_TIMEOUT = 8.0
RECOVERY_TIMEOUT = 30.0
EVENTS = m.FullStateReply, m.BatchReply, m.AuditReply, m.StatsReply, m.PortChanged, m.ProbeReceived
FAULTS = [
    *product((m.BatchRequest, *EVENTS), ["drop", "delay", "duplicate", "corrupt"]),
    # To the controller, any other fault of a command equals that fault of its reply.
    (m.FullStateRequest, "delay"),
    (m.FullStateRequest, "duplicate"),
    (m.SendProbe, "drop"),
]


def corrupt_rule(rule):
    if isinstance(rule, FlowEntry):
        return replace(rule, actions=(), goto=None, tag=rule.tag ^ 1)
    return replace(rule, buckets=()) if isinstance(rule, GroupEntry) else replace(rule, rate=1)


def corrupt_message(message, rng):
    """Return `message` with corrupted content, or the InvalidReply that an undecodable message
    produces.
    """
    match message:
        case m.ProbeReceived():
            return replace(message, token=message.token[:-1] + bytes([message.token[-1] ^ 1]))
        case m.PortChanged():
            return replace(message, port=replace(message.port, up=not message.port.up))
        case m.BatchRequest():
            changes = [
                change._replace(rule=corrupt_rule(change.rule)) for change in message.changes
            ]
            return replace(message, changes=tuple(changes))
        case m.FullStateReply() | m.AuditReply() if rng.random() < 0.5:
            return replace(message, rules=tuple(r for r in message.rules if rng.random() < 0.8))
        case m.StatsReply() if rng.random() < 0.5:
            return replace(message, flows=dict.fromkeys(message.flows, COUNTER_UNSUPPORTED))
    return m.InvalidReply(message.switch, "it is garbled", number=message.number)


def claims_to_be_working(net):
    state = snapshot.take_snapshot(net.controller)
    summary = documents.build_summary(state, RouteSet.from_snapshot(state))
    return summary["confirmed"] and summary["health"] != "critical"


class FaultInjectingNetwork(SimulatedNetwork):
    """Injects faults into one message type of one switch while `fault` is set."""

    fault = None
    fault_count = 0

    def inject_fault(self, switch, kind, fault_type, probability):
        self.fault, self._delayed = (switch, kind, fault_type, probability), deque()
        handle = self.controller.handle_event
        self.controller.handle_event = lambda event, now: self._filter_message(
            event, lambda delivered: handle(delivered, self.now)
        )

    def _execute_command(self, switch, command):
        self._filter_message(command, partial(super()._execute_command, switch))

    def _filter_message(self, message, deliver):
        switch, kind, fault_type, probability = self.fault or (None, None, None, 0)
        skip_fault = self.fault_count and self.rng.random() > probability
        if type(message) is not kind or message.switch != switch or skip_fault:
            deliver(message)
            return
        self.fault_count += 1
        if fault_type == "delay":
            self._delayed.append((self.now + self.rng.choice([0.3, 3, 20]), message, deliver))
        elif fault_type == "duplicate":
            deliver(message)
            deliver(message)
        elif fault_type == "corrupt":
            deliver(corrupt_message(message, self.rng))

    def _run_step(self):
        while getattr(self, "_delayed", None) and self._delayed[0][0] <= self.now:
            _, message, deliver = self._delayed.popleft()
            deliver(message)
        super()._run_step()


@pytest.mark.parametrize(("kind", "fault_type"), FAULTS)
def test_message_fault_never_confirms_wrong_rules_and_recovers(kind, fault_type):
    rng = random.Random(f"{kind.__name__} {fault_type}")
    net = FaultInjectingNetwork(
        build_leaf_spine(2, 2), [1, 2], rng.random(), measure=False
    ).start_network()
    faulty_switch = net.switches[rng.choice([1, 101])]
    faulty_switch.strict = False
    link = net.get_port(faulty_switch.id, 102 if faulty_switch.id == 1 else 2)
    wrong_seconds = 0.0

    def run_and_check(seconds, stop_if_repaired=False):
        nonlocal wrong_seconds
        for _ in range(round(2 * seconds)):
            net.run_for(0.49)
            broken_pairs = net.find_broken_pairs()
            if stop_if_repaired and not broken_pairs:
                return
            wrong = broken_pairs and claims_to_be_working(net)
            wrong_seconds = wrong_seconds + 0.5 if wrong else 0.0
            assert wrong_seconds <= CONFIRMATION_TIMEOUT, net.get_event_texts()[-8:]

    def corrupt_label_flows():
        for flow in faulty_switch.get_rules_of_type(FlowEntry):
            if flow.table == PipelineTable.LABEL:
                faulty_switch.rules[flow.key] = corrupt_rule(flow)

    net.inject_fault(faulty_switch.id, kind, fault_type, probability=rng.choice([1, 1, 0.5]))
    steps = [
        (corrupt_label_flows, 10),
        (lambda: net.set_link(link, False), 3),
        (lambda: net.set_link(link, True), 3),
        (lambda: net.reconnect_switch(faulty_switch.id), 1),
    ]
    for step, seconds in steps:
        step()
        run_and_check(seconds)
    corrupt_label_flows()
    run_and_check(10, stop_if_repaired=True)
    assert net.fault_count
    net.fault = None

    def is_recovered():
        if net._delayed or net.get_weights(1, 2) != {101: 8, 102: 8}:
            return False
        state = snapshot.take_snapshot(net.controller)
        return state.confirmed and not state.warnings and not net.find_broken_pairs()

    net.run_until(
        lambda: not net._delayed and GroupEntry in map(type, net.switches[1].rules.values()), 60
    )
    net.run_until(is_recovered, RECOVERY_TIMEOUT)


def test_lost_audit_replies_unconfirm_switch_and_force_reconnect():
    net = FaultInjectingNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.inject_fault(101, m.AuditReply, "drop", 1)
    assert (
        net.run_until(lambda: net.controller.get_unconfirmed_switches() == [101])
        <= CONFIRMATION_TIMEOUT + 0.1
    )
    (warning,) = net.controller.auditor.get_warnings()
    assert (warning.code, warning.subjects) == ("audit_overdue", (101,))
    assert "its reply was lost" in warning.format_text()
    net.run_until(lambda: "switch 101 is made to reconnect" in "".join(net.get_event_texts()), 12)


def test_missing_first_full_state_reply_is_reported():
    net = FaultInjectingNetwork(build_leaf_spine(2, 2), [1, 2])
    net.inject_fault(102, m.FullStateReply, "drop", 1)
    net.connect_switches()
    net.run_for(CONFIRMATION_TIMEOUT + 1)
    assert net.controller.get_unconfirmed_switches() == [102]
    assert "switch 102 is unconfirmed" in "".join(net.get_event_texts())


def test_disconnected_switch_is_unconfirmed_while_route_uses_it():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.disconnect_switch(101)
    net.run_until_converged()
    net.set_link(net.get_port(1, 102), False)
    net.run_for(3)
    assert not net.find_broken_pairs()
    assert net.controller.get_unconfirmed_switches() == [101]


def test_increased_timeout_does_not_slow_recovery():
    net = FaultInjectingNetwork([(1, 2)], [1, 2]).start_network()
    net.inject_fault(1, m.FullStateReply, "drop", 1)
    net.reconnect_switch(1)
    net.run_until(lambda: "".join(net.get_event_texts()).count("made to reconnect") == 2, 60)
    net.run_for(1)
    net.fault = None
    net.run_until(lambda: snapshot.take_snapshot(net.controller).confirmed, 5)


def test_missing_stats_replies_are_reported():
    net = FaultInjectingNetwork([(1, 2)], [1, 2]).start_network()
    net.run_for(2)
    net.inject_fault(1, m.StatsReply, "drop", 1)
    net.run_until(
        lambda: "reports its counters" in "".join(snapshot.take_snapshot(net.controller).warnings),
        10,
    )


def test_lost_probe_packet_ins_do_not_disconnect_leaf():
    net = FaultInjectingNetwork(build_leaf_spine(2, 2), [1, 2]).start_network()
    net.inject_fault(1, m.ProbeReceived, "drop", 1)
    net.run_for(10)
    assert net.get_weights(1, 2) == {101: 8, 102: 8} and not net.find_broken_pairs()
    warnings = snapshot.take_snapshot(net.controller).active_warnings
    assert [(warning.code, warning.subjects) for warning in warnings] == [
        ("probes_unreported", (1,))
    ]
    net.set_link(net.get_port(1, 101), False, silently=True)
    net.run_for(4)
    assert net.get_weights(1, 2) == {102: 16} and not net.find_broken_pairs()
