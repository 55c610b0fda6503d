"""After a restart, keeps the installed rules until the topology and demands are known again.

Switches reconnect one by one. Acting on a partial topology, or before demands are measured, would
replace working routes with worse ones. Only rules that are known to drop packets are changed.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

from controller_app.compiler.edge import PROBE_FLOW
from controller_app.compiler.group_repair import prune_buckets
from controller_app.compiler.route_decoder import LabelOutput, find_pair_groups, iter_label_outputs
from controller_app.fast_reroute.failover import strip_failover
from controller_app.model.event_log import EventLog
from controller_app.model.rules import FlowEntry, GroupEntry, Rule, RuleKey
from controller_app.model.state_machine import StateMachine
from controller_app.model.topology import Arc, Pair, SwitchPort
from controller_app.reconciler.batches import RuleReconciler
from controller_app.reconciler.states import PHASE_TRANSITIONS, ControllerPhase, LeadershipEvent
from controller_app.rollout.label_tracer import (
    LabelPathTracer,
    is_ingress_rule,
    iter_rule_outputs,
)

TAKEOVER_TIMEOUT = 12.0  # seconds; Open vSwitch waits up to 8 between attempts to reconnect
STARTUP_WINDOW = 15.0  # a switch that first appears after this is joining a running controller


class TakeoverManager:
    """Keeps the controller's phase, and the repairs that are made while it takes over."""

    def __init__(self, event_log: EventLog) -> None:
        self._event_log = event_log
        self._state_machine = StateMachine(PHASE_TRANSITIONS, ControllerPhase.STANDING_BY)
        self.begin_term(is_leader=False)

    @property
    def phase(self) -> ControllerPhase:
        """What the controller may now do to the switches."""
        return self._state_machine.state

    @property
    def preserves_rules(self) -> bool:
        """Whether the installed rules must be kept unchanged."""
        return self.phase is not ControllerPhase.LEADING

    def begin_term(self, is_leader: bool) -> None:
        """End the last term, and begin one as the leader or as a standby."""
        self._state_machine.fire_trigger(LeadershipEvent.LEADERSHIP_LOST)
        if is_leader:
            self._state_machine.fire_trigger(LeadershipEvent.ELECTED)
        self._broken_ports: frozenset[SwitchPort] = frozenset()
        self._first_switch_at: float | None = None
        self._deadline = 0.0
        self._repairs: dict[int, dict[RuleKey, Rule]] = defaultdict(dict)

    def handle_new_switch(self, has_our_rules: bool, now: float) -> None:
        """Record a new switch. `has_our_rules` means that it already forwards with our rules."""
        if self._first_switch_at is None:
            self._first_switch_at = now
        if has_our_rules and now - self._first_switch_at < STARTUP_WINDOW:
            self._state_machine.fire_trigger(LeadershipEvent.RULES_FOUND)
            self._deadline = now + TAKEOVER_TIMEOUT

    def is_timed_out(self, now: float) -> bool:
        """Return whether a takeover has waited TAKEOVER_TIMEOUT for the links and demands."""
        return self.phase is ControllerPhase.TAKING_OVER and now >= self._deadline

    def try_finish(self, is_complete: bool, now: float) -> bool:
        """End the takeover if `is_complete` or it has timed out, and return whether it ended."""
        if not (is_complete or self.is_timed_out(now)):
            return False
        self._state_machine.fire_trigger(LeadershipEvent.TAKEOVER_COMPLETE)
        self._repairs.clear()
        timeout_suffix = f", though the topology was incomplete after {TAKEOVER_TIMEOUT:g} s"
        text = "took over the rules found on the switches"
        self._event_log.log_event("restart", text if is_complete else text + timeout_suffix)
        return True

    def update_broken_ports(self, ports: frozenset[SwitchPort]) -> bool:
        """Store the fabric `ports` that are known to be down, and return whether the set
        changed."""
        changed = ports != self._broken_ports
        self._broken_ports = ports
        return changed

    def repair_broken_rules(
        self,
        compiled: Mapping[int, Mapping[RuleKey, Rule]],
        reconciler: RuleReconciler,
        arcs: Collection[Arc],
    ) -> None:
        """Repair the rules of the `compiled` switches that lead to a broken port, and change no
        others.

        A group keeps its other buckets. A rule with no other path is replaced by its `compiled`
        version, which uses the `arcs` discovered so far.
        """
        if not (self._broken_ports and compiled):
            return
        tracer = LabelPathTracer(reconciler.switches, arcs, self._broken_ports)
        touched = set()
        for switch, compiled_rules in compiled.items():
            installed = reconciler.switches[switch].installed
            targets = {
                group.key: target
                for target, group in find_pair_groups(installed, reconciler.switches).items()
            }
            for rule in filter(is_ingress_rule, installed.values()):
                pair = switch, targets.get(rule.key, 0)  # Its target may not have connected yet.
                failed_outputs = set(
                    filter(
                        tracer.drops_packets,
                        iter_rule_outputs(switch, strip_failover(rule, installed), installed),
                    )
                )
                # A rule compiled from a partial topology is updated as more links are discovered.
                provisional = getattr(self._repairs[switch].get(rule.key), "path_dependencies", ())
                repaired: Iterable[tuple[int, Rule]] = ()
                if (
                    failed_outputs
                    and not provisional
                    and (pruned := _prune_failed_outputs(pair, rule, failed_outputs))
                ):
                    repaired = [(switch, pruned)]
                elif failed_outputs or provisional:
                    repaired = _iter_rule_with_dependencies(switch, compiled_rules, rule.key)
                for rule_switch, new in repaired:
                    self._repairs[rule_switch][new.key] = new
                    touched.add(rule_switch)
        for switch in touched:
            installed = reconciler.switches[switch].installed
            reconciler.set_desired_rules(
                switch, {PROBE_FLOW.key: PROBE_FLOW} | installed | self._repairs[switch]
            )

    def annotate_splits(
        self, switch: int, reconciler: RuleReconciler, arcs: Collection[Arc], p: int
    ) -> None:
        """Annotate the installed rules of `switch` with their splits, for a standby's status."""
        tracer = LabelPathTracer(reconciler.switches, arcs)
        record = reconciler.switches[switch]
        record.annotate_installed(
            [tracer.annotate_rule(switch, rule, p) for rule in record.installed.values()]
        )


def _prune_failed_outputs(
    pair: Pair, group: Rule, failed_outputs: Collection[LabelOutput]
) -> GroupEntry | None:
    """Move the weight of the buckets that use `failed_outputs` to the other buckets, if any."""
    if not isinstance(group, GroupEntry):
        return None
    buckets = {
        bucket
        for bucket in group.buckets
        if any(
            output in failed_outputs
            for output in iter_label_outputs(pair[0], bucket.without_backup.actions)
        )
    }
    return prune_buckets(group, buckets, pair)


def _iter_rule_with_dependencies(
    switch: int, rules: Mapping[RuleKey, Rule], key: RuleKey
) -> Iterator[tuple[int, Rule]]:
    """Yield a rule, if it has a path, with its group, its meter and its labels downstream."""
    rule = rules.get(key)
    if not isinstance(rule, FlowEntry | GroupEntry):
        return
    local_rules: list[Rule] = [rule]
    for local_rule in local_rules:  # grows during iteration, because a group may use other groups
        local_rules += [rules[used] for used in local_rule.local_dependencies if used in rules]
    branches = [branch for local_rule in local_rules for branch in local_rule.path_dependencies]
    if branches:
        yield from ((switch, local_rule) for local_rule in local_rules)
    seen = set()
    while branches:
        if (hop := branches.pop().hop) in seen:
            continue
        seen.add(hop)
        branches += hop.flow.path_dependencies or hop.branches
        yield hop.switch, hop.flow
