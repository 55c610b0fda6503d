"""Finds the skewed pairs whose flows are hidden in an encapsulation, and names it.

Classifying a pair takes flow entries, so only a few skewed pairs per switch are examined at a time.
A pair stays classified while it carries encapsulated traffic.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from controller_app.compiler.encapsulation_stage import EncapsulationStage
from controller_app.compiler.intent import IngressRoutes
from controller_app.model.rules import RuleKey
from controller_app.model.topology import Pair
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.rebalancing import skew_metrics
from controller_app.telemetry.traffic import BucketCounts

MIN_RATE = 0.1  # Mb/s; a slower pair or encapsulation is ignored
TRIGGER_DURATION = 6.0  # seconds of skew before a pair is classified; most TCP flows end sooner
TRIAL_DURATION = 10.0  # seconds for which it is classified if no encapsulation shows
RETRY_INTERVAL = 60.0  # seconds between trials; also the idle timeout after an encapsulation
MAX_TRIALS = 4  # at a time on one switch
_TUNNEL_ADVICE = (
    "hashes only the outer IP addresses; use more tunnel addresses, or a tunnel whose UDP source"
    " port varies, such as VXLAN"
)
_NON_IP_ADVICE = "hashes only the MAC addresses; those of one pair of hosts cannot be split"
# vlan-limit=2 is no remedy for two tags: a switch with that setting drops double-tagged frames.
_ADVICE = dict.fromkeys(("two VLAN tags", "MPLS", "PPPoE"), _NON_IP_ADVICE)


@dataclass
class _PairState:
    skewed_since: float = math.inf
    classified_until: float = -math.inf
    causes: list[str] = field(default_factory=list)  # encapsulations with a significant share
    is_reported: bool = False


class EncapsulationMonitor:
    """Chooses the pairs that `stage` classifies, and reads the result from their counters."""

    def __init__(self) -> None:
        self.stage = EncapsulationStage()
        self._states: dict[int, dict[int, _PairState]] = defaultdict(dict)  # by switch and target

    def update_switch(
        self,
        switch: int,
        ingress: IngressRoutes,
        readings: Iterable[BucketCounts],
        flow_rates: Mapping[RuleKey, float],
        now: float,
    ) -> bool:
        """Process new counters and `flow_rates` (Mb/s). Return True if `switch` must recompile."""
        class_rates: dict[int, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for key, (target, name) in self.stage.flow_classes[switch].items():
            class_rates[target][name] += flow_rates.get(key, 0.0)
        previous = self._states[switch]
        trial_count = sum(now < s.classified_until and not s.causes for s in previous.values())
        states = self._states[switch] = {}
        for counts in readings:
            if len(counts.group.split) < 2:
                continue
            target = counts.group.pair[1]
            state = states[target] = previous.get(target) or _PairState()
            # Without `rates` the group has just changed, so there is no new evidence.
            if (rates := counts.get_rates()) is not None:
                _update_pair(state, counts, rates, class_rates[target], ingress, now)
            is_due = now >= max(
                state.skewed_since + TRIGGER_DURATION, state.classified_until + RETRY_INTERVAL
            )
            if sum(class_rates[target].values()) >= MIN_RATE:
                state.classified_until = now + RETRY_INTERVAL
            elif is_due and trial_count < MAX_TRIALS:
                state.classified_until = now + TRIAL_DURATION
                trial_count += 1
        targets = frozenset(t for t, state in states.items() if now < state.classified_until)
        return self.stage.set_targets(switch, targets)

    def get_explained_pairs(self) -> set[Pair]:
        """Return the pairs that carry a significant share of encapsulated traffic."""
        return {
            (switch, target)
            for switch, states in self._states.items()
            for target, state in states.items()
            if state.causes
        }

    def get_warnings(self, switches: Iterable[int]) -> Iterator[StatusWarning]:
        """Yield a warning for each pair from `switches` and each encapsulation that skews it."""
        for switch in sorted(switches):
            for target, state in self._states[switch].items():
                for name in state.causes if state.is_reported else ():
                    yield make_warning(
                        "traffic_encapsulated",
                        Severity.NOTICE,
                        "traffic in {encapsulation} keeps {subjects} far from α, as the switch"
                        " {advice}",
                        [(switch, target)],
                        encapsulation=name,
                        advice=_ADVICE.get(name, _TUNNEL_ADVICE),
                    )


def _update_pair(
    state: _PairState,
    counts: BucketCounts,
    rates: tuple[float, ...],
    class_rates: Mapping[str, float],
    ingress: IngressRoutes,
    now: float,
) -> None:
    total_rate = sum(rates)
    was_skewed = state.skewed_since <= now
    threshold = (
        skew_metrics.SKEW_CLEAR_THRESHOLD if was_skewed else skew_metrics.SKEW_RAISE_THRESHOLD
    )
    excess_rates = skew_metrics.get_excess_rates(counts, rates, ingress.features.ovs)
    excess = sum(rate for rate in excess_rates if rate > 0)
    is_skewed = total_rate >= MIN_RATE and excess >= threshold * total_rate
    state.skewed_since = min(state.skewed_since, now) if is_skewed else math.inf
    min_rate = max(MIN_RATE, skew_metrics.SKEW_RAISE_THRESHOLD * total_rate)
    state.causes = [name for name, rate in class_rates.items() if rate >= min_rate]
    state.is_reported = (
        now - state.skewed_since >= skew_metrics.MIN_DURATION
        and skew_metrics.is_excess_significant(
            counts, excess_rates, ingress.intent.topology.capacity
        )
    )
