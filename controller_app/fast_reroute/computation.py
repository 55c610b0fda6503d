"""Computes a backup for every hop of every path and broadcast tree, within the label and group
limits.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.labels import LabelsExhaustedError
from controller_app.compiler.rule_compiler import RuleCompiler
from controller_app.fast_reroute import failover
from controller_app.fast_reroute.bypasses import BypassCache
from controller_app.fast_reroute.overlay import BackupOverlay, FailoverGroupAllocator
from controller_app.model.rules import LabelBranch, LabelHop, Rule, RuleKey
from controller_app.model.topology import Arc
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from splitcore.dataplane.backups import get_lane

_BACKUP_SEARCH_COST = 30  # cost of protecting one branch, relative to traversing one


class FastRerouteComputation:
    """Single-use computation of the backups for the routes in `compiler`.

    Only the switches in `groups` get backups. `primary_rules` holds each switch's rules without
    them.
    """

    def __init__(
        self,
        intent: RoutingIntent,
        compiler: RuleCompiler,
        primary_rules: Mapping[int, Mapping[RuleKey, Rule]],
        groups: Mapping[int, FailoverGroupAllocator],
        bypasses: BypassCache,
    ) -> None:
        self.short_of_groups: set[int] = set()
        self._intent = intent
        self._ingress = {
            s: routes for s, routes in compiler.ingress.items() if routes.intent is intent
        }
        self._ingress_rule_keys = dict(compiler.ingress_rule_keys)
        self._primary_rules = primary_rules
        self._groups = groups
        self._bypasses = bypasses
        # Primary paths have priority: reserve the labels that the next plan needs.
        self._reserved_labels = sum(intent.settings.get_label_budgets(len(intent.edge_switches)))
        self._short_of_labels = False
        self._flows: dict[int, list[Rule]] = defaultdict(list)
        self._first_hops: dict[int, dict[LabelBranch, int]] = defaultdict(dict)
        self._unprotected_first_hops: set[LabelBranch] = set()  # first hops that have no backup
        self._unprotected_arrivals: set[LabelBranch] = set()  # arrivals whose next hop has none

    def compute_incrementally(self) -> Iterator[int]:
        """Protect the paths and then the trees, yielding the cost of each increment."""
        arrivals: dict[LabelHop, set[Arc]] = defaultdict(set)
        with_alternates: set[LabelHop] = set()  # `alternates` protects these
        for ingress in self._ingress.values():
            queue = [*ingress.tree]
            for entry in ingress.pair_entries.values():
                queue += entry.branches
            for shared_entry in ingress.shared_entries.values():
                queue += shared_entry.branches
            for arc, hop in queue:  # `queue` grows during iteration
                if hop in with_alternates:
                    continue
                if hop not in arrivals:
                    queue += hop.branches
                    if hop.has_alternate:
                        with_alternates.add(hop)
                        continue
                arrivals[hop].add(arc)
            yield len(queue)
        for trees in False, True:
            for switch in self._ingress:
                yield _BACKUP_SEARCH_COST * self._protect_ingress(switch, trees)
            for hop, arcs in arrivals.items():
                if hop.branches and trees == (len(hop.egress_switches) > 1):
                    yield _BACKUP_SEARCH_COST * self._protect_hop(hop, arcs) + len(arcs)
        self._bypasses.evict_unrequested()

    def _protect_ingress(self, switch: int, trees: bool) -> int:
        ingress_rule_keys = self._ingress_rule_keys[switch]
        rates = self._intent.rates
        targets = [target for target in ingress_rule_keys if trees == (target == switch)]
        targets.sort(key=lambda target: -rates.get((switch, target), 0.0))
        rules = [
            self._primary_rules[switch][key]
            for target in targets
            for key in ingress_rule_keys[target]
        ]
        first_branches = [
            b
            for rule in rules
            if failover.needs_ingress_backup(rule)
            for b in rule.path_dependencies
        ]
        for branch in dict.fromkeys(first_branches):
            group_id = self._allocate_group(branch, self._find_backup(branch, None))
            if group_id is None:
                self._unprotected_first_hops.add(branch)
            else:
                self._first_hops[switch][branch] = group_id
        return len(first_branches)

    def _protect_hop(self, hop: LabelHop, arcs: Collection[Arc]) -> int:
        lanes = defaultdict(list)
        for arc in sorted(arcs):
            lanes[get_lane(arc.src)].append(arc)
        for lane, in_lane in lanes.items():
            backups = {branch: self._find_backup(branch, lane) for branch in hop.branches}
            ports = {backup.arc.src_port for backup in backups.values() if backup}
            for arc in in_lane:
                if arc.dst_port in ports:
                    self._add_shadow_flow(hop, [arc], backups, arc.dst_port)
            if others := [arc for arc in in_lane if arc.dst_port not in ports]:
                self._add_shadow_flow(hop, others, backups, None)
        return len(lanes) * len(hop.branches)

    def _add_shadow_flow(
        self,
        hop: LabelHop,
        arcs: list[Arc],
        backups: Mapping[LabelBranch, LabelBranch | None],
        port: int | None,
    ) -> None:
        """Protect packets that arrive over `arcs`: a lane, or one `port` that is also a backup's
        output.
        """
        group_ids = {
            failover.get_output_key(branch): group_id
            for branch, backup in backups.items()
            if (group_id := self._allocate_group(branch, backup, port)) is not None
        }
        if group_ids:
            flow = failover.build_shadow_flow(
                LabelBranch(arcs[0], hop), group_ids, by_port=port is not None
            )
            self._flows[hop.switch].append(flow)
        if len(group_ids) < len(backups):
            self._unprotected_arrivals.update(LabelBranch(arc, hop) for arc in arcs)

    def _find_backup(self, branch: LabelBranch, lane: int | None) -> LabelBranch | None:
        if branch.arc.src not in self._groups:
            return None
        try:
            return self._bypasses.get_bypass(branch, lane, self._reserved_labels)
        except LabelsExhaustedError:
            self._short_of_labels = True
            return None

    def _allocate_group(
        self, branch: LabelBranch, backup: LabelBranch | None, in_port: int | None = None
    ) -> int | None:
        if backup is None:
            return None
        switch = branch.arc.src
        port = branch.arc.src_port
        group_id = self._groups[switch].allocate_group(port, backup, in_port == backup.arc.src_port)
        if group_id is None:
            self.short_of_groups.add(switch)
        return group_id

    def build_overlay(self, switch: int) -> BackupOverlay:
        """Return the backup rules of `switch`. Call this after the computation has finished."""
        if switch not in self._groups:
            return BackupOverlay()
        rules = [*self._groups[switch].allocated.values(), *self._flows[switch]]
        first_branches = self._first_hops[switch]
        first_hops = {
            failover.get_output_key(branch): group_id for branch, group_id in first_branches.items()
        }
        return BackupOverlay(
            {rule.key: failover.mark_backup(rule) for rule in rules},
            first_hops,
            tuple(first_branches),
        )

    def compute_protected_share(self) -> float:
        """Return the share of the planned traffic that has a backup on every hop.

        If no pair has a rate, all pairs have equal weight.
        """
        if not (self._unprotected_first_hops or self._unprotected_arrivals):
            return 1.0
        rates = {pair: rate for pair, rate in self._intent.rates.items() if rate > 0}
        traffic: dict[bool, float] = defaultdict(float)
        for switch, ingress in self._ingress.items():
            for target in *ingress.pair_entries, *ingress.shared_entries:
                if not (rate := rates.get((switch, target), 0.0) if rates else 1.0):
                    continue
                entry = ingress.pair_entries.get(target) or ingress.shared_entries[target]
                split = entry.split
                p = sum(weight for _, weight in split)
                for (_, weight), branch in zip(split, entry.branches, strict=True):
                    traffic[self._is_protected(branch)] += rate * weight / p
        return traffic[True] / (traffic[True] + traffic[False]) if traffic else 1.0

    def _is_protected(self, branch: LabelBranch) -> bool:
        if branch in self._unprotected_first_hops:
            return False
        while branch.hop.branches:
            if branch in self._unprotected_arrivals:
                return False
            branch = branch.hop.branches[0]
        return True

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield a warning for each resource limit that left a hop without an available backup."""
        if self._short_of_labels:
            yield make_warning(
                "labels_limit_backups",
                Severity.DEGRADED,
                "there are too few labels, so some hops have no backup; widen `labels`",
            )
        if self.short_of_groups:
            yield make_warning(
                "groups_limit_backups",
                Severity.DEGRADED,
                "switch {subjects} has too few groups or buckets for all its backups",
                sorted(self.short_of_groups),
            )
