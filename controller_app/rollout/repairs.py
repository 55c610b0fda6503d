"""Moves traffic off failed paths, with priority over all other work.

Rerouting every switch takes most of a second on a large fabric, and follows later. The affected
pairs are found from the labels, so the cost here is proportional to their number, not to all pairs.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import chain

from controller_app.compiler.group_repair import prune_failed_paths
from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.rule_compiler import RuleCompiler
from controller_app.model.rules import GroupEntry, LabelBranch, LabelHop, Rule, RuleKey
from controller_app.model.topology import Arc
from controller_app.reconciler.batches import RuleReconciler

# maximum seconds for which a repair on a slow switch blocks other work
REPAIR_PRIORITY_TIMEOUT = 0.3
# Steps are short, so that the first repairs are sent while the others are computed.
GROUPS_PRUNED_PER_STEP = 256  # groups
SWITCHES_ROUTED_PER_STEP = 2  # switches


class RepairQueue:
    """Finds the rules that a link failure has broken, and repairs them incrementally."""

    def __init__(self, compiler: RuleCompiler, reconciler: RuleReconciler) -> None:
        self._compiler = compiler
        self._reconciler = reconciler
        self._broken: dict[int, set[RuleKey]] = defaultdict(set)  # by switch, not yet processed
        self._pathless: dict[int, set[RuleKey]] = defaultdict(set)  # to be routed again
        self._broken_targets: dict[int, set[int]] = defaultdict(set)  # of pairs that share groups
        self._priority_deadline = float("-inf")

    def find_broken_rules(self, failed_arcs: Collection[Arc], now: float) -> None:
        """Queue the rules whose paths use `failed_arcs`."""
        broken_pairs = self._compiler.shared.find_broken_pairs(self._compiler.ingress, failed_arcs)
        for switch, broken_targets in broken_pairs.items():
            self._broken_targets[switch] |= broken_targets
            self._broken.setdefault(switch, set())
            self._priority_deadline = now + REPAIR_PRIORITY_TIMEOUT
        failed_hops: set[LabelHop] = set()

        def has_failed_branch(branches: tuple[LabelBranch, ...]) -> bool:
            return any(hop in failed_hops or arc in failed_arcs for arc, hop in branches)

        for hop in self._compiler.labels.get_hops():
            if has_failed_branch(hop.branches):
                failed_hops.add(hop)
        sources = {arc.src for arc in failed_arcs}
        targets = set(map(_get_egress_switch, failed_hops))
        for switch, ingress_rule_keys in self._compiler.ingress_rule_keys.items():
            record = self._reconciler.switches[switch]
            ends = (
                ingress_rule_keys.keys()
                if switch in sources
                else ingress_rule_keys.keys() & {*targets, switch}
            )
            for key in (key for end in ends for key in ingress_rule_keys[end]):
                in_flight_rule = record.in_flight[key].rule if key in record.in_flight else None
                versions = (
                    record.installed.get(key),
                    in_flight_rule,
                    (record.desired or {}).get(key),
                )
                if any(has_failed_branch(rule.path_dependencies) for rule in versions if rule):
                    self._broken[switch].add(key)
                    self._priority_deadline = now + REPAIR_PRIORITY_TIMEOUT

    def process_next_repairs(
        self, compiled: Mapping[int, dict[RuleKey, Rule]], intent: RoutingIntent
    ) -> tuple[dict[int, set[RuleKey]], list[int]]:
        """Return the rules to prioritize, by switch, and the switches to reroute first.

        The weight of failed paths first moves to the other paths, in the `compiled` rules of all
        switches. Then a few switches per step are rerouted, starting with those where a pair has no
        path left.
        """
        working = intent.topology.capacity
        broken: dict[int, set[RuleKey]] = defaultdict(set)
        while self._broken and sum(map(len, broken.values())) < GROUPS_PRUNED_PER_STEP:
            switch = next(iter(self._broken))
            rules = compiled.get(switch, {})
            broken[switch] = self._broken.pop(switch)
            for rule in filter(None, map(rules.get, broken[switch])):
                if isinstance(rule, GroupEntry) and (pruned := prune_failed_paths(rule, working)):
                    rules[rule.key] = pruned
                elif not (isinstance(rule, GroupEntry) and _all_paths_work(rule, working)):
                    self._pathless[switch].add(rule.key)
            if targets := self._broken_targets.pop(switch, None):
                broken[switch] |= self._reroute_shared_pairs(switch, targets, rules, intent)
        if self._broken or len(broken) > SWITCHES_ROUTED_PER_STEP + len(self._pathless):
            return broken, []  # These need not wait for any routing.
        to_route = sorted(self._pathless, key=self._has_only_flood_repairs)[
            :SWITCHES_ROUTED_PER_STEP
        ]
        for switch in to_route:
            broken[switch] |= self._pathless.pop(switch)
        return broken, to_route

    def _reroute_shared_pairs(
        self, switch: int, targets: set[int], rules: dict[RuleKey, Rule], intent: RoutingIntent
    ) -> set[RuleKey]:
        """Replace the `rules` of the idle pairs to `targets`, and return their flow keys."""
        if switch not in self._compiler.ingress:
            return set()
        record = self._reconciler.switches[switch]
        known_keys = chain(record.installed, record.in_flight, record.desired or ())
        group_ids = [key.number for key in known_keys if key.kind == "group"]
        keys, unshared_keys = self._compiler.reroute_shared_pairs(
            switch, targets, intent, rules, group_ids
        )
        if unshared_keys:
            self._pathless[switch] |= unshared_keys
        return keys

    def _has_only_flood_repairs(self, switch: int) -> bool:
        floods = self._compiler.ingress_rule_keys.get(switch, {}).get(switch, ())
        return self._pathless[switch].issubset(floods)

    def has_pending_repairs(self) -> bool:
        """Return whether `process_next_repairs` has work to do."""
        return bool(self._broken or self._pathless)

    def is_in_progress(self, now: float) -> bool:
        """Return whether other work should wait for repairs."""
        return self.has_pending_repairs() or (
            now < self._priority_deadline and self._reconciler.has_urgent_rules()
        )


def _all_paths_work(group: GroupEntry, working: Collection[Arc]) -> bool:
    return all(arc in working for path, _ in group.split for arc in path)


def _get_egress_switch(hop: LabelHop) -> int:
    """Return the switch at which a path ends."""
    while hop.branches:
        hop = hop.branches[0].hop
    return hop.switch
