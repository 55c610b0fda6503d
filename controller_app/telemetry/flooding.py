"""Measures flooded traffic, which belongs to no pair and follows its ingress switch's tree."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from controller_app.model.rules import LabelBranch, RuleKey
from controller_app.model.topology import Arc
from controller_app.telemetry.counter_history import CounterHistory
from controller_app.telemetry.port_counters import MEGABITS_PER_BYTE

MIN_SAMPLE_INTERVAL = 1.5  # seconds; Open vSwitch updates flow counters only twice a second
MAX_SAMPLES = 3  # the rate is averaged over the intervals between them


class FloodEstimator:
    """The rate at which each edge switch floods broadcast, multicast and unknown unicast.

    The counters come from the audit, which reads every flow entry anyway.
    """

    def __init__(self) -> None:
        self._counters: dict[int, CounterHistory[RuleKey]] = defaultdict(
            lambda: CounterHistory(MAX_SAMPLES)
        )

    def record_sample(
        self,
        switch: int,
        octets: Mapping[RuleKey, int],
        flood_keys: Collection[RuleKey],
        now: float,
    ) -> None:
        """Add the byte counters of the flow entries in `flood_keys`."""
        history = self._counters[switch]
        if not history.times or now - history.times[-1] >= MIN_SAMPLE_INTERVAL:
            history.add_sample({key: octets[key] for key in flood_keys if key in octets}, now)

    def remove_switch(self, switch: int) -> None:
        """Drop the samples of `switch`."""
        self._counters.pop(switch, None)

    def get_rate(self, switch: int) -> float:
        """Return the rate, in Mb/s, at which `switch` floods."""
        return sum(self._counters[switch].get_mean_rates().values()) * MEGABITS_PER_BYTE

    def get_arc_loads(self, trees: Mapping[int, tuple[LabelBranch, ...]]) -> dict[Arc, float]:
        """Return the flooded Mb/s on each arc. `trees` holds each switch's first branches."""
        loads: dict[Arc, float] = defaultdict(float)
        for switch, tree in trees.items():
            rate = self.get_rate(switch)
            branches = list(tree) if rate else []
            for arc, hop in branches:  # `branches` grows during iteration
                loads[arc] += rate
                branches += hop.branches
        return dict(loads)
