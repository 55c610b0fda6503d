"""The fast loop: poll the switches whose large flows cross congested links, and swap slots.

The regular counter readings show where there are such flows. Under `weights: auto`, their pairs
are promoted to one bucket for each slot, and demoted to weighted buckets when the flows have ended.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import NamedTuple

from controller_app.compiler import slots
from controller_app.compiler.rule_compiler import RuleCompiler
from controller_app.model import messages as m
from controller_app.model.event_log import EventLog
from controller_app.model.rules import GroupEntry, Rule, RuleChange, RuleKey
from controller_app.model.topology import Pair, SwitchPort
from controller_app.rebalancing.large_flows import has_large_flows
from controller_app.rebalancing.placement import CONGESTED_UTILIZATION, PairLoad, place_large_flows
from controller_app.rebalancing.polling import BucketPoller
from controller_app.rebalancing.reporting import SlotMoveReporter
from controller_app.rebalancing.sampling import BucketSampler, GroupSample
from controller_app.rebalancing.skew import SkewMonitor
from controller_app.rebalancing.traffic_map import TrafficMap
from controller_app.rebalancing.weight_trials import WeightTrials
from controller_app.reconciler.batches import RuleReconciler
from controller_app.rollout.installer import RuleInstaller
from controller_app.telemetry.traffic import TrafficEstimator
from splitcore.dataplane.hash_table import MIN_SLOTS

POLL_TIMEOUT = 10.0  # seconds that a switch is polled after its last large flow on a congested link
IDLE_TIMEOUT = 30.0  # seconds without a large flow, after which a pair is demoted
MAX_GROUP_MODS = 4  # for each switch and counter reading
REJECTION_BACKOFF = 60.0  # seconds without group mods after a switch has rejected one


class _WatchedGroup(NamedTuple):
    key: RuleKey
    large_flow_at: float


@dataclass
class _SwitchState:
    sampler: BucketSampler = field(default_factory=BucketSampler)
    poll_until: float = float("-inf")
    suspended_until: float = float("-inf")
    watched: dict[Pair, _WatchedGroup] = field(default_factory=dict)  # sampled by each poll
    # The work that the last readings have left for `run_step`.
    to_place: list[GroupEntry] = field(default_factory=list)
    to_convert: list[GroupEntry] = field(default_factory=list)  # to slots, or back to weights


class SlotRebalancer:
    """Keeps large flows apart by swapping the paths of hash slots. It never changes α."""

    def __init__(
        self,
        compiler: RuleCompiler,
        reconciler: RuleReconciler,
        installer: RuleInstaller,
        traffic: TrafficEstimator,
        event_log: EventLog,
    ) -> None:
        self.skew = SkewMonitor()
        compiler.add_stage(self.skew.encapsulation.stage)
        self.reporter = SlotMoveReporter(event_log)
        self.traffic_map = TrafficMap()
        self.weight_trials = WeightTrials()
        self._trial_groups: dict[int, GroupEntry] = {}  # to convert in `run_step`, by switch
        self._compiler = compiler
        self._reconciler = reconciler
        self._installer = installer
        self._traffic = traffic
        self._poller = BucketPoller()
        self._switches: dict[int, _SwitchState] = defaultdict(_SwitchState)
        self._pending: set[int] = set()  # the switches with work for `run_step`
        compiler.slot_hints.set_large_slot_source(self.traffic_map.get_large_slots)

    def remove_switch(self, switch: int) -> None:
        """Discard all the state of `switch`."""
        self.weight_trials.remove_switch(switch)
        self._stop_polling(switch)

    def _stop_polling(self, switch: int) -> None:
        self._switches.pop(switch, None)
        self._pending.discard(switch)
        self.traffic_map.retain_pairs(switch, ())

    def handle_stats_reply(self, switch: int, now: float) -> None:
        """Find the pairs to poll, promote and demote from a switch's regular counter reading."""
        intent = self._installer.intent
        settings = intent.settings
        ingress = self._compiler.ingress.get(switch)
        readings = [c for c in self._traffic.buckets[switch].values() if c.group.split]
        ovs = ingress.features.ovs if ingress else None
        can_promote = ingress is not None and slots.can_promote(ingress.features, settings)
        is_auto = settings.weights == "auto"
        capacity = intent.topology.capacity
        self.skew.update_switch(switch, readings, capacity, ovs, can_promote, not is_auto, now)
        if is_auto and (trial := self.weight_trials.update_switch(switch, readings, ovs, now)):
            self._trial_groups[switch] = trial
        if ingress and ovs is not None:
            flow_rates = self._traffic.get_encapsulated_rates(switch)
            if self.skew.encapsulation.update_switch(switch, ingress, readings, flow_rates, now):
                self._installer.schedule_recompile([switch])
        if ingress is None or not (can_promote or settings.weights == "slots"):
            self._stop_polling(switch)
            return
        state = self._switches[switch]
        previously_watched = state.watched
        state.watched = {
            pair: watched
            for pair, watched in previously_watched.items()
            if now - watched.large_flow_at <= IDLE_TIMEOUT
        }
        state.to_convert = []
        self.traffic_map.retain_pairs(switch, {counts.group.pair for counts in readings})
        for counts in readings:
            group = counts.group
            is_polled = now < state.poll_until and group.slots and group.pair in state.watched
            if counts.intervals and not is_polled:
                since, until, rates = counts.intervals[-1]
                self._add_regular_sample(GroupSample(group, rates, until - since), can_promote, now)
            if can_promote and group.slots and group.pair not in state.watched:
                if group.pair in previously_watched:
                    state.to_convert.append(group)
                # This starts the timer of a group that an earlier controller promoted.
                new_timer = _WatchedGroup(group.key, now)
                state.watched[group.pair] = previously_watched.get(group.pair, new_timer)
        if state.to_convert:
            self._pending.add(switch)

    def _add_regular_sample(self, sample: GroupSample, can_promote: bool, now: float) -> None:
        group = sample.group
        capacity = self._installer.intent.topology.capacity
        load = self.traffic_map.add_sample(sample, capacity, now)
        if load is None or len(load.paths) < 2:
            return
        state = self._switches[group.pair[0]]
        if load.large_flows:
            state.watched[group.pair] = _WatchedGroup(group.key, now)
        elif group.slots or not has_large_flows(group, load.path_rates, sample.duration, capacity):
            return
        # Port counters also show the traffic that passes through no group.
        is_congested = any(
            self._traffic.get_latest_load(SwitchPort(arc.src, arc.src_port))
            >= CONGESTED_UTILIZATION * capacity[arc]
            for path, rate in zip(load.paths, load.path_rates, strict=True)
            if rate
            for arc in path
        )
        if is_congested and group.slots:
            state.poll_until = now + POLL_TIMEOUT
        elif is_congested and can_promote:
            state.to_convert.append(group)

    def handle_bucket_stats_reply(self, reply: m.BucketStatsReply, now: float) -> None:
        """Sample the watched groups of a switch from the reply to a poll."""
        switch = reply.switch
        sampled_at = self._poller.record_reply(switch)
        self._poller.record_service_time(switch, reply.seconds)
        if switch not in self._switches or switch not in self._compiler.ingress:
            return
        state = self._switches[switch]
        installed = self._reconciler.switches[switch].installed
        rules = (installed.get(watched.key) for watched in state.watched.values())
        groups = [r for r in rules if isinstance(r, GroupEntry) and r.slots and r.split]
        is_ovs = self._compiler.ingress[switch].features.ovs is not None
        samples = state.sampler.add_reading(groups, reply.groups, sampled_at, is_ovs)
        if state.sampler.are_counters_slow:
            self._poller.back_off(switch)
        state.to_place = []
        capacity = self._installer.intent.topology.capacity
        for sample in samples:
            load = self.traffic_map.add_sample(sample, capacity, now)
            if load and load.large_flows:
                state.watched[sample.group.pair] = _WatchedGroup(sample.group.key, now)
                if self._is_congested(load):
                    state.poll_until = now + POLL_TIMEOUT
                    state.to_place.append(sample.group)
                    self._pending.add(switch)

    def _is_congested(self, load: PairLoad) -> bool:
        arcs = (arc for slot in load.large_flows for arc in load.paths[load.layout[slot]])
        return self.traffic_map.links.get_utilization(arcs) >= CONGESTED_UTILIZATION

    def run_step(self, now: float) -> list[m.Command]:
        """Return the group mods that new readings call for, and the polls that are due."""
        commands: list[m.Command] = []
        while self._trial_groups:
            commands += self._convert_trial_group(*self._trial_groups.popitem(), now)
        if self._pending and not self._poller.awaits_replies(now):
            for switch in sorted(self._pending):
                commands += self._rebalance_switch(switch, now)
            self._pending.clear()
        ingress = self._compiler.ingress
        polled = [
            s for s, state in self._switches.items() if now < state.poll_until and s in ingress
        ]
        ovs_switches = {switch for switch in polled if ingress[switch].features.ovs is not None}
        commands += self._poller.get_due_requests(polled, ovs_switches, now)
        self.reporter.log_due_summary(now)
        return commands

    def _convert_trial_group(
        self, switch: int, group: GroupEntry, now: float
    ) -> list[m.BatchRequest]:
        """Start a weight trial on a weighted `group`, or end the trial of one with slots."""
        if switch not in self._compiler.ingress or not self._installer.can_modify_groups(switch):
            return []  # The next counter reading asks again.
        installed = self._reconciler.switches[switch].installed
        if installed.get(group.key) != group:
            return []
        layout: slots.SlotLayout = ()
        if not group.slots:
            ingress = self._compiler.ingress[switch]
            settings = replace(ingress.intent.settings, slots=MIN_SLOTS)
            layout = slots.compute_promoted_layout(group, installed, ingress.features, settings)
            if not layout:
                return []
            self.weight_trials.record_trial_start(group.pair, now)
        new_group = self._compiler.set_layout(group, layout)
        return [self._installer.modify_groups(switch, [new_group], now)]

    def _rebalance_switch(self, switch: int, now: float) -> list[m.BatchRequest]:
        state = self._switches[switch]
        to_place, to_convert = state.to_place, state.to_convert
        state.to_place, state.to_convert = [], []
        if now < state.suspended_until or not self._installer.can_modify_groups(switch):
            return []
        # The generators are lazy, so no layout changes beyond the MAX_GROUP_MODS that are sent.
        rules = dict(self._reconciler.switches[switch].installed)
        new_groups = chain(
            self._swap_slots(to_place, rules, now), self._convert_groups(to_convert, rules, now)
        )
        groups = list(islice(new_groups, MAX_GROUP_MODS))
        return [self._installer.modify_groups(switch, groups, now)] if groups else []

    def _swap_slots(
        self, groups: Iterable[GroupEntry], rules: dict[RuleKey, Rule], now: float
    ) -> Iterator[GroupEntry]:
        """Yield those `groups` in which slots are swapped, and update `rules` with them."""
        for group in groups:
            load = self.traffic_map.get_load(group.pair)
            if load is None or rules.get(group.key) is not group or not load.large_flows:
                continue  # It has changed since it was sampled.
            if place_large_flows(load, self.traffic_map.links, now):
                new_group = self._compiler.set_layout(group, tuple(load.layout))
                rules[group.key] = new_group
                yield new_group

    def _convert_groups(
        self, groups: Iterable[GroupEntry], rules: dict[RuleKey, Rule], now: float
    ) -> Iterator[GroupEntry]:
        """Yield weighted `groups` with slots and the others with weights, and update `rules`."""
        for group in groups:
            if rules.get(group.key) != group:
                continue
            state = self._switches[group.pair[0]]
            layout: slots.SlotLayout = ()
            if group.slots:
                state.watched.pop(group.pair, None)
            else:
                ingress = self._compiler.ingress[group.pair[0]]
                settings = ingress.intent.settings
                layout = slots.compute_promoted_layout(group, rules, ingress.features, settings)
                if not layout:
                    continue
                state.watched[group.pair] = _WatchedGroup(group.key, now)
                state.poll_until = now + POLL_TIMEOUT
            new_group = self._compiler.set_layout(group, layout)
            rules[group.key] = new_group
            yield new_group

    def handle_own_batch_reply(self, reply: m.BatchReply, now: float) -> None:
        """Back off on a switch that was slow to apply this class's group mods, or rejected one."""
        self._poller.record_service_time(reply.switch, reply.seconds)
        if reply.errors:
            self._switches[reply.switch].suspended_until = now + REJECTION_BACKOFF

    def record_changes(
        self, switch: int, previous_rules: Mapping[RuleKey, Rule], changes: Iterable[RuleChange]
    ) -> None:
        """Report the slots that any batch has moved, and mark those that moved for new routes."""
        ingress = self._compiler.ingress.get(switch)
        ovs = ingress.features.ovs if ingress else None
        for pair, moved in self.reporter.record_changes(
            switch, previous_rules, changes, ovs
        ).items():
            self._compiler.slot_hints.record_displaced_slots(pair, moved)
