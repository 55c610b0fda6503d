"""Externally modified rules are detected, repaired and reported."""

import random
from dataclasses import replace

import pytest

from controller_app.audit import auditor
from controller_app.model import messages as m
from controller_app.model.rules import FlowEntry, GroupEntry, MeterEntry, build_match
from tests.controller_app.simulator import FEATURES, SimulatedNetwork, build_leaf_spine


def start_metered_network(seed=0, lag=0.0):
    demands = {(1, 2): 5.0}
    net = SimulatedNetwork(
        build_leaf_spine(3, 2), [1, 2, 3], seed, lag, enforce_rates=True, demands=demands
    )
    return net.start_network()


def corrupt_rule(rule):
    if isinstance(rule, FlowEntry):
        return replace(rule, actions=(), goto=None, tag=rule.tag ^ 1)
    return replace(rule, buckets=()) if isinstance(rule, GroupEntry) else replace(rule, rate=1)


def spy_on_commands(net, record):
    execute_command = net._execute_command
    net._execute_command = lambda switch, command: (
        record(command),
        execute_command(switch, command),
    )


@pytest.mark.parametrize("seed", range(6))
def test_unreported_rule_changes_are_reverted(seed):
    net, rng = start_metered_network(seed, lag=0.3), random.Random(seed)
    before = {switch.id: dict(switch.rules) for switch in net.switches.values()}
    for switch in net.switches.values():
        for rule in rng.sample(list(switch.rules.values()), 4):
            if isinstance(rule, FlowEntry) and rng.random() < 0.5:
                del switch.rules[rule.key]
            else:
                switch.rules[rule.key] = corrupt_rule(rule)
        extra_flow = FlowEntry(2, 999, build_match(eth_type=0x800))
        switch.rules[extra_flow.key] = extra_flow
    net.run_until(lambda: before == {s.id: s.rules for s in net.switches.values()}, 4)
    net.run_until_converged()
    assert net.controller.totals["drifted_rules"] == 25
    assert sum("the audit of switch" in text for text in net.get_event_texts()) == 5


def test_in_flight_changes_are_not_drift(monkeypatch):
    monkeypatch.setattr(auditor, "MIN_AUDIT_INTERVAL", 0)
    net = start_metered_network(lag=0.5)
    for iteration in range(12):
        net.update_settings(
            drained_switches=frozenset({101 + iteration % 3}), demands={(1, 2): iteration + 1.0}
        )
        net.run_for(net.rng.choice([0.1, 0.4, 4]))
    assert net.controller.totals["drifted_rules"] == 0


def test_add_of_existing_rule_is_retried_as_modify(monkeypatch):
    monkeypatch.setattr(auditor, "MIN_AUDIT_INTERVAL", 1000)
    net = start_metered_network()
    switch = net.switches[1]
    (meter,) = (meter for meter in switch.get_rules_of_type(MeterEntry) if not meter.packets)
    net.update_settings(enforce_rates=False)
    net.run_until_converged()
    switch.rules[meter.key] = MeterEntry(meter.id, 1)
    switch.foreign_keys.add(meter.key)
    net.changes.clear()
    net.update_settings(enforce_rates=True)
    net.run_until_converged()
    assert [c.verb for _, c in net.changes if c.rule == meter] == ["add", "modify"]


def test_repeated_drift_leaves_switch_unconfirmed():
    net = start_metered_network()
    switch = net.switches[1]
    group = switch.get_rules_of_type(GroupEntry)[0]
    net.after_change = lambda: switch.rules.update({group.key: corrupt_rule(group)})
    net.after_change()
    net.run_for(3 * auditor.MIN_AUDIT_INTERVAL)
    assert net.controller.get_unconfirmed_switches() == [1]
    assert "rules_overwritten" in [w.code for w in net.controller.auditor.get_warnings()]
    assert sum("the audit" in text for text in net.get_event_texts()) == 1
    net.after_change = lambda: None
    net.run_until_converged()
    assert not list(net.controller.auditor.get_warnings())


def test_rounded_meters_and_unreported_groups_are_not_drift():
    net = SimulatedNetwork(build_leaf_spine(2, 2), [1, 2])
    switch = net.switches[1]
    switch.features = replace(FEATURES, ovs=None)
    net.start_network().changes.clear()
    rules = [replace(k, rate=k.rate - 1, burst=128) for k in switch.get_rules_of_type(MeterEntry)]
    rules += switch.get_rules_of_type(FlowEntry)
    net.controller.handle_event(
        m.AuditReply(1, switch.epoch, (*rules,), unreported_kinds={"group"}), net.now
    )
    assert "does not report its groups" in "".join(
        w.format_text() for w in net.controller.auditor.get_warnings()
    )
    assert net.controller.totals["drifted_rules"] == 0


def test_audit_rate_is_bounded_and_fair(monkeypatch):
    net, audited_switches = start_metered_network(), []
    monkeypatch.setattr(auditor, "RULES_PER_SECOND", 10)
    spy_on_commands(
        net,
        lambda command: (
            isinstance(command, m.AuditRequest) and audited_switches.append(command.switch)
        ),
    )
    net.run_for(60)
    sizes = [len(net.switches[switch].rules) for switch in audited_switches]
    assert 500 < sum(sizes) <= 600 + max(sizes)
    assert min(map(audited_switches.count, net.switches)) >= len(audited_switches) // 5
