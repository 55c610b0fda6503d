"""Compiles a topology, the host locations and a plan into each switch's desired rules."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from controller_app.compiler import (
    bucket_replication,
    group_table_limits,
    label_exhaustion,
    slots,
    weights,
)
from controller_app.compiler.intent import IngressRoutes, RoutingIntent
from controller_app.compiler.labels import LabelAllocator, LabelsExhaustedError
from controller_app.compiler.local_routes import ShortestPathRouter
from controller_app.compiler.pair_stage import PairStage
from controller_app.compiler.pairs import PairForwardingEntry, PairRuleBuilder, SharedEntry
from controller_app.compiler.route_decoder import find_pair_groups
from controller_app.compiler.shared_routes import SharedRouter, can_share_groups
from controller_app.compiler.stage import CompilerStage, SwitchContext
from controller_app.compiler.switching_stage import SwitchingStage
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import FlowEntry, GroupEntry, LabelBranch, Rule, RuleKey
from controller_app.model.topology import (
    AttachmentPoint,
    HostAddress,
    Pair,
    Split,
)
from controller_app.model.warnings import Severity, StatusWarning, make_warning


class RuleCompiler:
    """Compiles each switch's rules, and keeps the routes and labels that they were made from."""

    def __init__(self, labels: range) -> None:
        self._stages: list[CompilerStage] = [SwitchingStage(), PairStage()]
        self.labels = LabelAllocator(labels)
        self.shared = SharedRouter(self.labels)
        self.ingress: dict[int, IngressRoutes] = {}
        self.warnings: dict[int, tuple[StatusWarning, ...]] = {}
        # The keys of the path-selecting rules, by switch and target. The target equal to the switch
        # holds its flood rules.
        self.ingress_rule_keys: dict[int, dict[int, list[RuleKey]]] = {}
        # By switch, the number of pairs that get a group only after backups release group ids.
        self.ungrouped_pair_counts: Counter[int] = Counter()
        self.partly_routed: set[int] = set()  # switches whose shared entries may be outdated
        self._pair_builders: dict[int, PairRuleBuilder] = {}  # of each switch's last compilation
        self.slot_hints = slots.SlotHints()

    def add_stage(self, stage: CompilerStage) -> None:
        """Run `stage` after the stages that are already registered."""
        self._stages.append(stage)

    def get_splits(self) -> dict[Pair, Split]:
        """Return the split of every pair that shares no group, as last compiled."""
        return {
            (source, target): entry.split
            for source, ingress in self.ingress.items()
            for target, entry in ingress.pair_entries.items()
        }

    def get_split(self, pair: Pair) -> Split | None:
        """Return the split of `pair` as last compiled, or None if it has not been compiled."""
        source, target = pair
        if (ingress := self.ingress.get(source)) is None:
            return None
        entry = ingress.pair_entries.get(target) or ingress.shared_entries.get(target)
        return entry.split if entry else None

    def iter_used_branches(self) -> Iterator[tuple[LabelBranch, ...]]:
        """Yield the first branches of every tree and split."""
        for ingress in self.ingress.values():
            yield ingress.tree
            yield from (entry.branches for entry in ingress.pair_entries.values())
            yield from (entry.branches for entry in ingress.shared_entries.values())

    def set_layout(self, group: GroupEntry, layout: slots.SlotLayout) -> GroupEntry:
        """Set the path of each slot of a pair's `group`, and return it. () restores its weights."""
        source, target = group.pair
        ingress = self.ingress[source]
        entry = replace(ingress.pair_entries[target], slots=layout)
        self.ingress[source] = replace(
            ingress, pair_entries={**ingress.pair_entries, target: entry}
        )
        return entry.build_group(group.id)

    def remove_switch(self, switch: int) -> None:
        """Drop a switch's routes. They are made anew if it is compiled again."""
        self.ingress.pop(switch, None)
        self._pair_builders.pop(switch, None)
        self.partly_routed.discard(switch)
        self.warnings.pop(switch, None)
        self.ingress_rule_keys.pop(switch, None)
        self.ungrouped_pair_counts.pop(switch, None)

    def compile_rules(
        self,
        switch: int,
        features: SwitchFeatures,
        intent: RoutingIntent,
        hosts: Mapping[HostAddress, AttachmentPoint],
        known_flows: list[FlowEntry],
        installed: Mapping[RuleKey, Rule],
        is_repair: bool = False,
    ) -> dict[RuleKey, Rule]:
        """Run every stage for `switch`, and return the rules for `finalize_rules`.

        Groups and meters keep the ids that they have in `known_flows`, and hash slots keep their
        positions in the `installed` rules. With `is_repair`, the pairs that share groups keep their
        routes, and the switch stays in `partly_routed` until it is compiled again.
        """
        groups = (rule for rule in installed.values() if isinstance(rule, GroupEntry))
        pairs = PairRuleBuilder(features, intent.settings, known_flows, groups)
        ingress = self._update_ingress(switch, features, intent, installed, is_repair)
        context = SwitchContext(switch, features, intent, hosts, pairs, ingress)
        for stage in self._stages:
            context.add_rules(stage.compile_rules(context))
        if ingress:
            self._pair_builders[switch] = pairs
            self.ingress_rule_keys[switch] = context.ingress_rule_keys
            self.ungrouped_pair_counts[switch] = context.ungrouped_pair_count
            self.warnings[switch] = (*ingress.warnings, *context.warnings)
        return context.rules

    def reroute_shared_pairs(
        self,
        switch: int,
        targets: Collection[int],
        intent: RoutingIntent,
        rules: dict[RuleKey, Rule],
        used_group_ids: Iterable[int],
    ) -> tuple[set[RuleKey], set[RuleKey]]:
        """Update the compiled `rules` of the idle pairs from `switch` to `targets`.

        Return the keys of the updated flow entries, and of those that need a full compilation
        because they can no longer share a group.
        """
        ingress = self.ingress[switch]
        targets = ingress.shared_entries.keys() & targets
        entries = self.shared.build_entries(switch, targets, intent)
        kept = {t: entry for t, entry in ingress.shared_entries.items() if t not in targets}
        self.ingress[switch] = replace(ingress, shared_entries=kept | entries)
        self.partly_routed.add(switch)
        pairs = self._pair_builders[switch]
        pairs.reserve_group_ids(used_group_ids)
        for target, entry in entries.items():
            pair_rules = pairs.build_shared_rules(target, entry)
            rules.update((rule.key, rule) for rule in pair_rules if rule)
        keys = {target: pairs.get_flow_key(target) for target in targets}
        updated_keys = {keys[target] for target in entries}
        return updated_keys, set(keys.values()) - updated_keys

    def finalize_rules(self, switch: int, compiled: dict[RuleKey, Rule]) -> dict[RuleKey, Rule]:
        """Return the desired rules: `compiled` and the label flow entries, rewritten by stages."""
        self.shared.labeler.commit_routes()
        rules = compiled | self.labels.flows[switch]
        for stage in self._stages:
            rules = stage.rewrite_rules(switch, rules)
        return rules

    def _update_ingress(
        self,
        switch: int,
        features: SwitchFeatures,
        intent: RoutingIntent,
        installed: Mapping[RuleKey, Rule],
        is_repair: bool,
    ) -> IngressRoutes | None:
        """Return the routes from `switch`, recomputed if outdated, or None for a transit switch."""
        if switch not in intent.edge_switches:
            self.remove_switch(switch)
            return None
        ingress = self.ingress.get(switch)
        is_current = ingress and ingress.intent is intent and ingress.features == features
        if not is_current or switch in self.partly_routed:
            if is_repair and ingress and ingress.shared_entries:
                shared_entries = ingress.shared_entries
                self.partly_routed.add(switch)
            else:
                shared_entries = self._route_idle_pairs(switch, features, intent)
                self.partly_routed.discard(switch)
            router = _IngressRouter(
                switch, features, intent, self.labels, self.slot_hints, shared_entries
            )
            ingress = self.ingress[switch] = router.compute_routes(ingress, installed)
        return ingress

    def _route_idle_pairs(
        self, switch: int, features: SwitchFeatures, intent: RoutingIntent
    ) -> Mapping[int, SharedEntry]:
        """Return the entries of the pairs from `switch` that share groups, by target."""
        if not can_share_groups(switch, features, intent):
            return {}
        old = self.ingress.get(switch)
        if switch in self.partly_routed:
            old = None
        known = old.shared_entries if old and intent.has_same_default_routes(old.intent) else {}
        active_pairs = intent.active_pairs
        targets = [
            t for t in intent.edge_switches if t != switch and (switch, t) not in active_pairs
        ]
        new_targets = [target for target in targets if target not in known]
        entries = {target: known[target] for target in targets if target in known}
        return entries | self.shared.build_entries(switch, new_targets, intent)


class _IngressRouter:
    """Single-use builder of one switch's `IngressRoutes`: fits the splits to its limits and labels
    them.
    """

    def __init__(
        self,
        switch: int,
        features: SwitchFeatures,
        intent: RoutingIntent,
        labels: LabelAllocator,
        hints: slots.SlotHints,
        shared_entries: Mapping[int, SharedEntry],
    ) -> None:
        self._switch = switch
        self._features = features
        self._intent = intent
        self._settings = intent.settings
        self._budget = group_table_limits.BucketBudget(switch, features, intent.settings)
        self._replicate_buckets = bucket_replication.is_required(features, intent.settings)
        self._labels = labels
        self._hints = hints
        self._routes = ShortestPathRouter(switch, intent.topology, intent.graph)
        self._shared_entries = shared_entries
        self._targets = [
            target
            for target in intent.edge_switches
            if target != switch and target not in shared_entries
        ]
        self._rates = {
            target: intent.rates[switch, target]
            for target in self._targets
            if (switch, target) in intent.rates
        }
        self._warnings: list[StatusWarning] = []
        self._label_error = ""  # why a tree or a pair got no label at all
        self._narrowed_pair_count = 0  # pairs that got labels for only some of their paths

    def compute_routes(
        self, previous: IngressRoutes | None, installed: Mapping[RuleKey, Rule]
    ) -> IngressRoutes:
        """Compute the routes. A pair whose split equals that in `previous` keeps its labels and
        slots.
        """
        previous_entries = previous.pair_entries if previous else {}
        settings = self._settings
        splits, grouped = self._fit_splits()
        min_bucket_counts = (
            bucket_replication.get_min_bucket_count(splits[target], self._features, settings)
            for target in grouped
        )
        self._budget.reserve_buckets(sum(min_bucket_counts))
        may_have_slots = settings.weights == "slots" or slots.can_promote(self._features, settings)
        installed_groups = find_pair_groups(installed, splits) if may_have_slots else {}
        slot_counts = self._compute_slot_counts(splits, grouped, installed_groups)
        tree = self._label_broadcast_tree(previous)
        pair_entries = {}
        for target, fitted in splits.items():
            old = previous_entries.get(target)
            try:
                split, branches = self._label_split(target, fitted, old)
            except LabelsExhaustedError as error:
                self._label_error = str(error)
                continue
            precise = self._needs_precise_weights(split) and (
                target in slot_counts or self._budget.try_resize_group(len(split), len(split) + 1)
            )
            layout = old.slots if old and old.split == split else ()
            if len(layout) != (count := slot_counts.get(target, 0)):
                hints = self._hints.get_hints((self._switch, target))
                ovs = self._features.ovs
                layout = slots.compute_layout(
                    split, branches, count, installed_groups.get(target), *hints, ovs
                )
            limit = self._get_rate_limit(target)
            entry = PairForwardingEntry(
                split, branches, target in grouped, precise, limit, layout, self._replicate_buckets
            )
            # Reuse the cached buckets.
            pair_entries[target] = old if old and old == entry else entry
        warnings = (*self._warnings, *self._get_label_warnings())
        labels_exhausted = bool(self._label_error or self._narrowed_pair_count)
        return IngressRoutes(
            self._intent,
            self._features,
            pair_entries,
            tree,
            warnings,
            labels_exhausted,
            self._shared_entries,
        )

    def _fit_splits(self) -> tuple[dict[int, Split], set[int]]:
        """Return the splits by target, and the targets that get a group."""
        ideal = {
            target: self._intent.select_split(self._routes, target) for target in self._targets
        }
        groups = min(self._features.max_groups, len(self._settings.groups))
        splits, grouped = group_table_limits.fit_splits(
            ideal, self._rates, groups, self._budget.total
        )
        if reduced_count := sum(splits[target] != ideal[target] for target in splits):
            self._warnings.append(
                make_warning(
                    "groups_exhausted",
                    Severity.DEGRADED,
                    "switch {subjects} has too few groups or buckets: {pair_count} pairs use "
                    "fewer paths than planned",
                    [self._switch],
                    pair_count=reduced_count,
                )
            )
        if self._replicate_buckets:
            splits |= self._coarsen_splits({target: splits[target] for target in grouped})
        return splits, grouped

    def _coarsen_splits(self, splits: Mapping[int, Split]) -> dict[int, Split]:
        """Fit replicated buckets to the limits. A plan respects them already, but pins and repairs
        do not.
        """
        fitted = bucket_replication.fit_splits(
            splits, self._rates, self._budget.per_group, self._budget.total
        )
        active_targets = self._rates.keys() & splits
        if coarsened_count := sum(fitted[target] != splits[target] for target in active_targets):
            self._warnings.append(
                make_warning(
                    "replication_limited",
                    Severity.DEGRADED,
                    "switch {subjects} has too few buckets to repeat α, so {pair_count} pairs "
                    "split more coarsely than planned; give it more buckets, or lower `p`",
                    [self._switch],
                    pair_count=coarsened_count,
                )
            )
        return fitted

    def _compute_slot_counts(
        self,
        splits: Mapping[int, Split],
        grouped: Collection[int],
        installed_groups: Mapping[int, GroupEntry],
    ) -> dict[int, int]:
        grouped_splits = {target: splits[target] for target in grouped}
        if self._settings.weights != "slots":
            return slots.keep_promoted_slots(grouped_splits, installed_groups, self._budget)
        counts = slots.allocate_slot_counts(
            grouped_splits,
            self._rates,
            installed_groups,
            self._settings,
            self._features,
            self._budget,
        )
        if slotless_count := sum(
            len(grouped_splits[target]) > 1 for target in grouped_splits.keys() - counts.keys()
        ):
            self._warnings.append(
                make_warning(
                    "slots_limited",
                    Severity.NOTICE,
                    "switch {subjects} has too few buckets for slots, so its {pair_count} "
                    "lightest pairs use weights; raise `max_buckets` or lower `slots`",
                    [self._switch],
                    pair_count=slotless_count,
                )
            )
        return counts

    def _label_broadcast_tree(self, previous: IngressRoutes | None) -> tuple[LabelBranch, ...]:
        if previous and previous.tree and self._intent.has_same_default_routes(previous.intent):
            return previous.tree
        with_hosts = {s for s, roles in self._intent.topology.roles.items() if roles.hosts}
        try:
            return self._labels.label_tree(self._routes.build_broadcast_tree(), with_hosts)
        except LabelsExhaustedError as error:
            self._label_error = str(error)
            return ()

    def _label_split(
        self, target: int, split: Split, old: PairForwardingEntry | None
    ) -> tuple[Split, tuple[LabelBranch, ...]]:
        """Return the part of `split` that can be labeled. An idle pair may not use the plans' label
        budget.
        """
        if old and old.split == split:
            return split, old.branches
        reserve, plan_budget = self._settings.get_label_budgets(len(self._intent.edge_switches))
        reserved_labels = reserve if target in self._rates else reserve + plan_budget
        kept, branches = label_exhaustion.label_split(
            self._labels, split, reserved_labels, self._intent.fallback_router
        )
        if kept == split:
            return kept, branches
        self._narrowed_pair_count += 1
        if self._replicate_buckets:  # Fewer paths can take more buckets: 4:4:4:4 becomes 6:5:5.
            kept = bucket_replication.coarsen_split(kept, bucket_replication.count_buckets(split))
            branches = tuple(self._labels.label_path(path) for path, _ in kept)
        return kept, branches

    def _needs_precise_weights(self, split: Split) -> bool:
        settings = self._settings
        is_auto = settings.weights == "auto" and settings.method != "ecmp"  # ECMP has no α
        if not (is_auto or settings.weights == "precise"):
            return False
        if self._replicate_buckets or len(split) < 2:
            return False
        return not weights.has_exact_shares(
            tuple(weight for _, weight in split), self._features.ovs
        )

    def _get_rate_limit(self, target: int) -> float | None:
        if self._settings.enforce_rates and target in self._rates:
            return max(self._rates[target], self._settings.min_rate)
        return None

    def _get_label_warnings(self) -> Iterator[StatusWarning]:
        if self._label_error:
            yield make_warning(
                "labels_exhausted",
                Severity.CRITICAL,
                "{error}, so some pairs are flooded; widen `labels`",
                error=self._label_error,
            )
        elif self._narrowed_pair_count:
            yield (
                make_warning(
                    "labels_limit_paths",
                    Severity.DEGRADED,
                    "there are too few labels, so {pair_count} pairs from switch {subjects} use "
                    "fewer paths than they could; widen `labels`",
                    [self._switch],
                    pair_count=self._narrowed_pair_count,
                )
            )
