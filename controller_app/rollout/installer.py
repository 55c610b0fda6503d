"""Turns the routing intent into batches of changes, incrementally and with repairs first."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import chain, product

from controller_app.compiler.edge import PROBE_FLOW, build_fabric_flow
from controller_app.compiler.group_repair import build_heaviest_path_flow, prune_failed_paths
from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.route_decoder import decode_splits
from controller_app.compiler.rule_compiler import RuleCompiler
from controller_app.fast_reroute.alternates import AlternateStage
from controller_app.fast_reroute.failover import mark_backup, strip_failover
from controller_app.fast_reroute.stage import FastRerouteStage
from controller_app.hosts.host_table import HostTable
from controller_app.model import messages as m
from controller_app.model.rules import GroupEntry, Rule, RuleChange, RuleKey
from controller_app.model.settings import ControllerSettings
from controller_app.model.topology import NetworkTopology, Pair, Split
from controller_app.reconciler.batches import RuleReconciler
from controller_app.reconciler.ordering import RuleFactories
from controller_app.reconciler.states import ControllerPhase, SwitchSyncState
from controller_app.rollout.repairs import RepairQueue
from controller_app.rollout.takeover import TakeoverManager
from controller_app.topology.discovery import TopologyDiscovery

SWITCHES_PER_STEP = 4  # switches compiled or compared in a step, so that no step is long
# maximum seconds for which inherited rules with unknown labels delay freeing labels
INHERITED_RULES_TIMEOUT = 60.0
MAX_ROUTING_DELAY = 1.0  # maximum seconds for which routing all switches delays the first batches

RULE_FACTORIES = RuleFactories(
    PROBE_FLOW, build_fabric_flow, prune_failed_paths, build_heaviest_path_flow, strip_failover
)


class RuleInstaller:
    """Keeps the desired rules of `reconciler` equal to the output of `compiler` for the intent."""

    def __init__(
        self,
        discovery: TopologyDiscovery,
        hosts: HostTable,
        compiler: RuleCompiler,
        reconciler: RuleReconciler,
        takeover: TakeoverManager,
        totals: dict[str, float],
    ) -> None:
        self.intent = RoutingIntent(discovery.settings)
        self.busy = False  # another step should run immediately
        self.rebalancing: set[int] = set()  # switches with a batch from `modify_groups` in flight
        self.repairs = RepairQueue(compiler, reconciler)
        self.fast_reroute = FastRerouteStage(compiler, reconciler)
        compiler.add_stage(self.fast_reroute)
        compiler.add_stage(
            AlternateStage(compiler.labels, reconciler, self.fast_reroute.is_suspended)
        )
        self._discovery = discovery
        self._hosts = hosts
        self._compiler = compiler
        self._reconciler = reconciler
        self._takeover = takeover
        self._totals = totals
        self._primary_rules: dict[int, dict[RuleKey, Rule]] = {}
        self._to_compile: dict[int, None] = {}
        self._last_full_state_time = float("-inf")
        self._routing_since = float("-inf")
        self._sweep_due = False
        self._rollout_start_time: float | None = None

    @property
    def compiling(self) -> bool:
        """Whether some switch's desired rules still need recompiling for the current intent."""
        return bool(self._to_compile)

    def is_active(self, now: float) -> bool:
        """Return whether rules are being compiled or sent, ignoring stalled switches."""
        if self._takeover.phase is ControllerPhase.STANDING_BY:
            return False
        return self.compiling or self.fast_reroute.in_progress or not self._reconciler.is_idle(now)

    def schedule_recompile(self, switches: Iterable[int]) -> None:
        """Queue `switches` for recompilation."""
        self._to_compile.update(dict.fromkeys(switches))

    def handle_full_state(self, event: m.FullStateReply, now: float) -> None:
        """Reinitialize a switch from its full state reply."""
        rules = tuple(map(mark_backup, event.rules))
        self._reconciler.handle_full_state(replace(event, rules=rules))
        self.rebalancing.discard(event.switch)
        self._last_full_state_time = now
        self.schedule_recompile([event.switch])
        self.fast_reroute.invalidate_backups()

    def handle_batch_reply(self, event: m.BatchReply, now: float) -> list[RuleChange]:
        """Process a batch reply, and return the changes that took effect."""
        changes = self._reconciler.handle_batch_reply(event, now)
        for change in changes:
            self._totals[f"{change.rule.key.kind}_changes"] += 1
        if event.switch not in self.rebalancing:
            self._sweep_due |= bool(changes)
            self._handle_capacity_changes(event, changes, now)
        elif event.errors:  # Compile the groups again from the buckets that the switch holds.
            self._compiler.remove_switch(event.switch)
            self.schedule_recompile([event.switch])
        self.rebalancing.discard(event.switch)
        return changes

    def can_modify_groups(self, switch: int) -> bool:
        """Return whether `switch` holds all its desired rules, and no other change is waiting."""
        record = self._reconciler.switches[switch]
        return (
            not (self.busy or record.in_flight or switch in self._to_compile)
            and record.state is SwitchSyncState.IN_STEP
            and switch in self._compiler.ingress
        )

    def modify_groups(
        self, switch: int, groups: Collection[GroupEntry], now: float
    ) -> m.BatchRequest:
        """Return a batch that replaces groups by ones with the same splits and other buckets.

        They need no new label, so the switch is not compiled again, and stays confirmed.
        """
        primary_rules = self._primary_rules[switch]
        primary_rules.update((group.key, group) for group in groups)
        desired = self._compiler.finalize_rules(switch, primary_rules)
        self.rebalancing.add(switch)
        return self._reconciler.modify_rules(switch, [desired[group.key] for group in groups], now)

    def _handle_capacity_changes(
        self, event: m.BatchReply, changes: list[RuleChange], now: float
    ) -> None:
        """Suspend backups on a full switch, and reuse the group capacity that `changes` freed."""
        switch = event.switch
        if self._takeover.preserves_rules or switch not in self._primary_rules:
            return
        if self._reconciler.switches[switch].should_omit_optional_rules(event.errors):
            self.fast_reroute.suspend_fast_reroute(switch, now)
            self._update_desired_rules([switch])
        if any(verb == "delete" and rule.key.kind == "group" for verb, rule in changes):
            self.fast_reroute.handle_group_deleted(switch)
            if self._compiler.ungrouped_pair_counts[switch]:
                self.schedule_recompile([switch])
                self.fast_reroute.invalidate_backups()

    def remove_switch(self, switch: int) -> None:
        """Delete all state of a permanently removed switch."""
        self._reconciler.remove_switch(switch)
        self._primary_rules.pop(switch, None)
        self._compiler.remove_switch(switch)
        self.fast_reroute.remove_switch(switch)

    def apply_topology(
        self, settings: ControllerSettings, topology: NetworkTopology, now: float
    ) -> None:
        """Apply `settings` and `topology`, first repairing the rules that use failed arcs."""
        failed_arcs = self.intent.topology.capacity.keys() - topology.capacity.keys()
        if failed_arcs and not self._takeover.preserves_rules:
            self.repairs.find_broken_rules(failed_arcs, now)
        if not self.compiling:
            self._routing_since = now
        self.update_intent(settings=settings, topology=topology)
        if self._takeover.preserves_rules and self._takeover.update_broken_ports(
            self._discovery.get_failed_ports()
        ):
            self.schedule_recompile(self.intent.edge_switches)

    def update_intent(self, **changes: object) -> None:
        """Change some fields of the intent."""
        intent = replace(self.intent, **changes)  # type: ignore[arg-type]
        if intent != self.intent:
            self.intent = replace(intent, previous_splits=self._get_previous_splits(intent))
            self.schedule_recompile(intent.topology.roles)
            self.fast_reroute.invalidate_backups()

    def _get_previous_splits(self, intent: RoutingIntent) -> Mapping[Pair, Split]:
        if intent.settings.weights != "slots":
            return {}
        if not self._takeover.preserves_rules:
            return self._compiler.get_splits()
        rules = self._reconciler.get_installed_rules()
        pairs = set(product(intent.edge_switches, intent.edge_switches))
        return decode_splits(rules, intent.topology.capacity, pairs, intent.settings.p)

    def run_step(self, now: float, plan_pending: bool) -> list[m.BatchRequest]:
        """Compile and compare a few switches, and return the batches to send.

        While `plan_pending`, no backup computation starts, because the new plan would invalidate
        it.
        """
        if self._takeover.phase is ControllerPhase.STANDING_BY:
            self._to_compile.clear()
            return []
        if self.repairs.is_in_progress(now):
            self._advance_repairs()
            return self._build_batches(now, repairs_only=True)
        if self.compiling or not self._can_compute_backups(now, plan_pending):
            self._compile_switches(list(self._to_compile)[:SWITCHES_PER_STEP])
        else:
            self._advance_backups()
        # The solver needs the new routes. It then works while they are being installed.
        routing = self.compiling and now < self._routing_since + MAX_ROUTING_DELAY
        batches = self._build_batches(now, repairs_only=routing)
        self.busy |= self.compiling or self._can_compute_backups(now, plan_pending)
        return batches

    def _can_compute_backups(self, now: float, plan_pending: bool) -> bool:
        """Return whether to compute backups, which starts once the primary paths are installed."""
        if not self.fast_reroute.outdated or self._takeover.preserves_rules:
            return False
        if self.fast_reroute.in_progress:
            return True
        if plan_pending or not self._reconciler.is_idle(now):
            return False
        # Until a stalled switch has repaired its shared routes, they need the current backups.
        return not (self._reconciler.has_repairs_in_flight() and self.intent.destination_routes)

    def _advance_backups(self) -> None:
        if not self.fast_reroute.in_progress:
            features = {switch: view.features for switch, view in self._discovery.switches.items()}
            self.fast_reroute.start_computation(self.intent, self._primary_rules, features)
        changed = self.fast_reroute.run_step()
        if not self.fast_reroute.in_progress:
            self._update_desired_rules(changed)
            self._sweep_due = True

    def _advance_repairs(self) -> None:
        broken, to_route = self.repairs.process_next_repairs(self._primary_rules, self.intent)
        self._compile_switches(to_route, pruned=broken)
        for switch in broken.keys() & self._reconciler.switches.keys():
            self._reconciler.prioritize_rules(switch, broken[switch])

    def _compile_switches(self, switches: Collection[int], pruned: Collection[int] = ()) -> None:
        """Compile `switches` and update their desired rules, and those of the `pruned` switches."""
        compiled = set()
        for switch in switches:
            self._to_compile.pop(switch, None)
            if switch in self.intent.topology.roles and switch in self._discovery.switches:
                features = self._discovery.switches[switch].features
                record = self._reconciler.switches[switch]
                expected = {
                    **self.fast_reroute.get_backup_rules(switch),
                    **record.get_expected_rules(),
                }
                self._primary_rules[switch] = self._compiler.compile_rules(
                    switch,
                    features,
                    self.intent,
                    self._hosts.attachments,
                    record.get_all_flows(),
                    expected,
                    is_repair=switch in pruned,
                )
                if switch in self._compiler.partly_routed:
                    self._to_compile[switch] = None
                compiled.add(switch)
        if self._takeover.preserves_rules:
            compiled_rules = {switch: self._primary_rules[switch] for switch in compiled}
            self._takeover.repair_broken_rules(
                compiled_rules, self._reconciler, self.intent.topology.capacity
            )
        else:
            self._update_desired_rules([*compiled, *pruned])

    def _update_desired_rules(self, switches: Iterable[int]) -> None:
        """Update the desired rules of `switches`, and of all switches whose labels have changed."""
        labels = self._compiler.labels
        for switch in {*switches, *labels.pop_changed_switches()} & self._primary_rules.keys():
            rules = self._compiler.finalize_rules(switch, self._primary_rules[switch])
            self._reconciler.set_desired_rules(switch, rules)
            self._sweep_due = True

    def _build_batches(self, now: float, repairs_only: bool) -> list[m.BatchRequest]:
        records = self._reconciler.switches
        due = self._reconciler.get_due_switches(now)
        urgent = [switch for switch in due if records[switch].urgent]
        non_urgent = (
            [] if repairs_only else [switch for switch in due if not records[switch].urgent]
        )
        batches = []
        for switch in urgent + non_urgent[: 2 * SWITCHES_PER_STEP]:
            if batch := self._reconciler.build_next_batch(
                switch, self.intent.topology.capacity, now
            ):
                batches.append(batch)
        if batches and self._rollout_start_time is None:
            self._rollout_start_time = now
        self.busy = self.repairs.has_pending_repairs() or len(non_urgent) > 2 * SWITCHES_PER_STEP
        if (
            self._rollout_start_time is not None
            and not self.busy
            and not self.get_unsynced_switches()
        ):
            self._totals["installs"] += 1
            self._totals["install_seconds"] += now - self._rollout_start_time
            self._rollout_start_time = None
        return batches

    def collect_garbage(self, now: float) -> None:
        """Free the unused labels, and retry what failed for lack of labels or table capacity."""
        self.fast_reroute.expire_suspensions(now)
        labels = self._compiler.labels
        has_inherited_rules = any(rules.inherited for rules in self._reconciler.switches.values())
        if self._takeover.preserves_rules or (
            has_inherited_rules and now - self._last_full_state_time < INHERITED_RULES_TIMEOUT
        ):
            labels.reset_idle_timers()
        elif self._sweep_due and not self.is_active(now):
            self._sweep_due = labels.free_unused_labels(
                chain(
                    self._reconciler.iter_used_branches(),
                    self._compiler.iter_used_branches(),
                    self.fast_reroute.iter_used_branches(),
                ),
                now,
            )
            for switch, ingress in list(self._compiler.ingress.items()):
                if ingress.labels_exhausted and labels.changed:
                    self._compiler.remove_switch(switch)
                    self._to_compile[switch] = None
                    self.fast_reroute.invalidate_backups()

    def get_unsynced_switches(self) -> list[int]:
        """Return the switches that may lack desired rules. Disconnected transit switches are
        excluded.
        """
        return [
            switch
            for switch, view in self._discovery.switches.items()
            if view.connected or switch in self._compiler.ingress
            if self._reconciler.get_sync_state(switch) is not SwitchSyncState.IN_STEP
            or switch in self._to_compile
            or self._takeover.preserves_rules
            or self.fast_reroute.outdated
        ]
