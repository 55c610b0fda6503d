"""The fast reroute stage. It computes backups, and suspends them when paths need the resources.

Until new backups are ready, a switch keeps its current ones, including an earlier controller's.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from controller_app.compiler.edge import build_fabric_flow
from controller_app.compiler.intent import RoutingIntent
from controller_app.compiler.rule_compiler import RuleCompiler
from controller_app.compiler.stage import CompilerStage, SwitchContext
from controller_app.fast_reroute.bypasses import BypassCache
from controller_app.fast_reroute.computation import FastRerouteComputation
from controller_app.fast_reroute.overlay import BackupOverlay, FailoverGroupAllocator
from controller_app.model.backoff import BackoffPolicy
from controller_app.model.messages import SwitchFeatures
from controller_app.model.rules import FlowEntry, LabelBranch, Rule, RuleKey
from controller_app.model.topology import SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.reconciler.batches import RuleReconciler
from controller_app.reconciler.states import SwitchSyncState
from splitcore.dataplane.backups import get_lane

# in `FastRerouteComputation`'s cost units; a few milliseconds, the longest that a repair may wait
WORK_PER_STEP = 4000
# Seconds for which a switch has no backups after a rejected rule. It doubles, because the cause may
# persist.
SUSPENSION_BACKOFF = BackoffPolicy(initial=30.0, maximum=3600.0)


@lru_cache(maxsize=16384)
def _build_lane_flow(port: int, peer: SwitchPort) -> FlowEntry:
    """Return a fabric port's flow entry that also writes the backup lane to the metadata."""
    return replace(build_fabric_flow(port, peer), metadata=get_lane(peer.switch))


class _SuspensionBackoff(NamedTuple):
    until: float
    seconds: float


class FastRerouteStage(CompilerStage):
    """Keeps each switch's layer of backups, and works them out again when the routes change."""

    def __init__(self, compiler: RuleCompiler, reconciler: RuleReconciler) -> None:
        # share of the traffic that has backups; None if backups are disabled
        self.protected_share: float | None = None
        self.warnings: tuple[StatusWarning, ...] = ()
        self.outdated = False
        self._compiler = compiler
        self._reconciler = reconciler
        self._overlays: dict[int, BackupOverlay] = {}
        self._bypasses: BypassCache | None = None
        self._computation: Iterator[int] | None = None
        self._changed: list[int] = []  # switches whose overlay the last computation changed
        self._backoffs: dict[int, _SuspensionBackoff] = {}
        # switches whose backoff has not expired
        self._suspended_switches: frozenset[int] = frozenset()
        self._short_of_groups: Collection[int] = ()

    def compile_rules(self, context: SwitchContext) -> Iterator[Rule]:
        """Yield the fabric ports' flow entries, extended to write the backup lane."""
        roles = context.roles
        if context.intent.settings.backups:
            yield from (
                _build_lane_flow(n, roles.peers[n]) for n in roles.fabric if n in roles.peers
            )

    def rewrite_rules(self, switch: int, rules: dict[RuleKey, Rule]) -> dict[RuleKey, Rule]:
        """Return `rules` with the current backups of `switch` merged over them."""
        ingress_rule_keys = self._compiler.ingress_rule_keys.get(switch, {}).values()
        return self.get_overlay(switch).merge_over(rules, chain.from_iterable(ingress_rule_keys))

    @property
    def in_progress(self) -> bool:
        """Whether a backup computation is in progress."""
        return self._computation is not None

    def is_suspended(self, switch: int) -> bool:
        """Return whether `switch` has no backups because it rejected a rule."""
        return switch in self._suspended_switches

    def invalidate_backups(self) -> None:
        """Mark the backups as outdated and abort their computation, because the routes are
        changing.
        """
        self.outdated = True
        self._computation = None

    def get_overlay(self, switch: int) -> BackupOverlay:
        """Return the desired backup overlay of `switch`."""
        if switch not in self._overlays:
            self._overlays[switch] = BackupOverlay.from_installed(
                self._reconciler.switches[switch].installed
            )
        return self._overlays[switch]

    def get_backup_rules(self, switch: int) -> Mapping[RuleKey, Rule]:
        """Return the currently desired backup rules of `switch`."""
        return self._overlays[switch].rules if switch in self._overlays else {}

    def remove_switch(self, switch: int) -> None:
        """Delete all state of a permanently removed switch."""
        self._overlays.pop(switch, None)
        self._backoffs.pop(switch, None)
        self.invalidate_backups()

    def iter_used_branches(self) -> Iterator[tuple[LabelBranch, ...]]:
        """Yield the branches whose labels must stay, though no rule may need them yet."""
        yield from (overlay.protected for overlay in self._overlays.values())
        if self._bypasses:
            yield self._bypasses.get_used_branches()

    def suspend_fast_reroute(self, switch: int, now: float) -> None:
        """Remove the backups on and through `switch`, which has rejected a rule, and start its
        backoff.
        """
        previous = self._backoffs.get(switch)
        seconds = previous.seconds if previous else SUSPENSION_BACKOFF.initial
        if switch not in self._suspended_switches:
            seconds = SUSPENSION_BACKOFF.get_next_delay(seconds if previous else 0.0)
            self._suspended_switches |= {switch}
            self._overlays[switch] = BackupOverlay()
            self.invalidate_backups()
        self._backoffs[switch] = _SuspensionBackoff(now + seconds, seconds)

    def expire_suspensions(self, now: float) -> None:
        """Re-enable backups on the switches whose backoff has expired."""
        suspended = frozenset(
            switch for switch, backoff in self._backoffs.items() if now < backoff.until
        )
        if suspended != self._suspended_switches:
            self._suspended_switches = suspended
            self.invalidate_backups()

    def handle_group_deleted(self, switch: int) -> None:
        """Invalidate the backups if `switch`, which has freed a group, was short of groups."""
        if switch in self._short_of_groups:
            self.invalidate_backups()

    def start_computation(
        self,
        intent: RoutingIntent,
        primary_rules: Mapping[int, Mapping[RuleKey, Rule]],
        features: Mapping[int, SwitchFeatures],
    ) -> None:
        """Start computing backups for the compiled routes. `primary_rules` excludes backup
        rules."""
        self._computation = self._compute_overlays(intent, dict(primary_rules), features)

    def run_step(self) -> list[int]:
        """Do up to WORK_PER_STEP of the computation. When it ends, return the switches with a new
        overlay.
        """
        total_cost = 0
        for cost in self._computation or ():
            total_cost += cost
            if total_cost >= WORK_PER_STEP:
                return []
        self._computation = None
        self.outdated = False
        return self._changed

    def _compute_overlays(
        self,
        intent: RoutingIntent,
        primary_rules: Mapping[int, Mapping[RuleKey, Rule]],
        features: Mapping[int, SwitchFeatures],
    ) -> Iterator[int]:
        settings = intent.settings
        records = self._reconciler.switches
        # If primary paths are short of labels, all backups release theirs.
        labels_exhausted = any(
            ingress.labels_exhausted for ingress in self._compiler.ingress.values()
        )
        groups = {}
        for switch, rules in (
            primary_rules.items() if settings.backups and not labels_exhausted else ()
        ):
            if features[switch].supports_failover and switch not in self._suspended_switches:
                ungrouped_pair_count = self._compiler.ungrouped_pair_counts[switch]
                known_rules = records[switch].iter_all_rules()
                groups[switch] = FailoverGroupAllocator(
                    switch,
                    features[switch],
                    settings,
                    rules.values(),
                    ungrouped_pair_count,
                    known_rules,
                )
                yield len(rules)
        computation = FastRerouteComputation(
            intent, self._compiler, primary_rules, groups, self._get_bypass_cache(intent)
        )
        yield from computation.compute_incrementally() if settings.backups else ()
        self._changed = []
        for switch in primary_rules:
            overlay = computation.build_overlay(switch)
            # A partly installed overlay may depend on a path that no longer exists.
            if (
                overlay != self.get_overlay(switch)
                or self._reconciler.get_sync_state(switch) is not SwitchSyncState.IN_STEP
            ):
                self._overlays[switch] = overlay
                self._changed.append(switch)
        self._short_of_groups = computation.short_of_groups
        self.protected_share = computation.compute_protected_share() if settings.backups else None
        unsupported_switches = [
            switch for switch in sorted(primary_rules) if not features[switch].supports_failover
        ]
        reasons = *computation.get_warnings(), *self._get_switch_warnings(unsupported_switches)
        self.warnings = reasons if settings.backups else ()

    def _get_switch_warnings(
        self, unsupported_switches: Collection[int]
    ) -> Iterator[StatusWarning]:
        if unsupported_switches:
            yield (
                make_warning(
                    "backups_unsupported",
                    Severity.NOTICE,
                    "switch {subjects} lacks the groups or matches for backups, so only the "
                    "controller repairs a failure there; `backups: false` suppresses this warning",
                    unsupported_switches,
                )
            )
        if self._suspended_switches:
            yield (
                make_warning(
                    "backups_suspended",
                    Severity.DEGRADED,
                    "switch {subjects} has refused a rule, so its backups are suspended",
                    sorted(self._suspended_switches),
                )
            )

    def _get_bypass_cache(self, intent: RoutingIntent) -> BypassCache:
        old = self._bypasses
        same = old and (old.topology, old.suspended_switches) == (
            intent.topology,
            self._suspended_switches,
        )
        if not (self._bypasses and same and intent.settings.backups):
            self._bypasses = BypassCache(
                intent.topology, self._suspended_switches, self._compiler.labels
            )
        return self._bypasses
