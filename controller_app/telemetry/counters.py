"""Estimates the byte counters that a switch does not support, which it reports as all ones."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from controller_app.model import aliases
from controller_app.model.messages import StatsReply
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import COUNTER_UNSUPPORTED, FlowEntry, Rule, RuleKey
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.telemetry.counter_history import CounterHistory

DEFAULT_FRAME_SIZE = 1000.0  # bytes, if no port counts bytes: between a TCP ACK and a full frame
STALE_ROUND_COUNT = 8  # polling rounds without a reply; more than a loaded machine misses
_MISSING_COUNTER_WARNINGS = {
    "flows by packet": "counts no bytes on its flows, so demands are estimated from packets",
    "flows by group": "counts no bytes on its flows, so demands are read from its groups",
    "ports by packet": "counts no bytes on its ports, so links' loads are estimated from packets",
    "ports": "has no counters on some ports, so their links' loads are unknown",
    "pairs": "has no counters for some pairs, so their demands are unknown; declare them",
    "hosts": "has no counters on its hosts' flows, so its hosts never expire",
    "buckets": "counts no bytes on its buckets, so their shares are unknown",
}


@dataclass
class _SwitchCounterState:
    read_at: float | None = None  # time of its last full stats reply
    mean_frame_size: float = DEFAULT_FRAME_SIZE  # of the frames that its ports sent recently
    # the "bytes" and "packets" that all its ports sent
    sent: CounterHistory[str] = field(default_factory=lambda: CounterHistory(2))
    # For each substituted packet counter: its last value, and the bytes estimated so far.
    estimates: dict[Hashable, tuple[int, float]] = field(default_factory=dict)
    missing_counters: set[str] = field(default_factory=set)  # keys of _MISSING_COUNTER_WARNINGS


class CounterEstimator:
    """Fills in unsupported counters in stats replies, and reports estimated or unknown values."""

    def __init__(self) -> None:
        self._switches: dict[int, _SwitchCounterState] = defaultdict(_SwitchCounterState)

    def remove_switch(self, switch: int) -> None:
        """Drop the state of a switch that was permanently removed."""
        self._switches.pop(switch, None)

    def get_unmetered_switches(self) -> set[int]:
        """Return the switches that have no counters for some pairs, whose traffic is unknown."""
        return {
            switch for switch, state in self._switches.items() if "pairs" in state.missing_counters
        }

    def fill_missing_counters(
        self, event: StatsReply, installed: Mapping[RuleKey, Rule], now: float
    ) -> StatsReply:
        """Return `event` with each unsupported counter estimated from another, or else omitted."""
        state = self._switches[event.switch]
        if event.ports:
            state.read_at = now
            _update_frame_size(state, event, now)
            state.missing_counters &= {"hosts"}  # Every full reply redetermines the others.
        groups = {
            n: counts for n, counts in event.groups.items() if COUNTER_UNSUPPORTED not in counts
        }
        if len(groups) < len(event.groups):
            state.missing_counters.add("buckets")
        ports = {}
        for number, octets in event.ports.items():
            if octets == COUNTER_UNSUPPORTED:
                octets = _estimate_bytes(
                    state, number, event.port_packets.get(number, COUNTER_UNSUPPORTED)
                )
                state.missing_counters.add(
                    "ports" if octets == COUNTER_UNSUPPORTED else "ports by packet"
                )
            if octets != COUNTER_UNSUPPORTED:
                ports[number] = octets
        flows = {}
        for key, octets in event.flows.items():
            if octets == COUNTER_UNSUPPORTED:
                packets = event.flow_packets.get(key, COUNTER_UNSUPPORTED)
                octets = _estimate_flow_bytes(state, key, installed.get(key), packets, groups)
            if octets != COUNTER_UNSUPPORTED:
                flows[key] = octets
        return replace(event, ports=ports, flows=flows, groups=groups)

    def get_warnings(
        self, polled: Iterable[int], interval: float, now: float
    ) -> Iterator[StatusWarning]:
        """Yield one warning for each kind of missing counter, and one for stale counters.

        The switches in `polled` are responsive, and are polled every `interval` seconds.
        """
        oldest = now - STALE_ROUND_COUNT * interval
        readings = ((switch, self._switches[switch].read_at) for switch in sorted(polled))
        if stale := [switch for switch, time in readings if time is not None and time < oldest]:
            yield (
                make_warning(
                    "counters_stale",
                    Severity.DEGRADED,
                    "switch {subjects} no longer reports its counters, so its loads are unknown "
                    "and its demands are planned as they were last measured",
                    stale,
                )
            )
        for counter_kind, effect in _MISSING_COUNTER_WARNINGS.items():
            if switches := [
                n for n, state in self._switches.items() if counter_kind in state.missing_counters
            ]:
                yield make_warning(
                    "counters_missing",
                    Severity.NOTICE,
                    "switch {subjects} {effect}",
                    sorted(switches),
                    effect=effect,
                )


def _update_frame_size(state: _SwitchCounterState, event: StatsReply, now: float) -> None:
    counted = [
        (event.ports[number], packets)
        for number, packets in event.port_packets.items()
        if COUNTER_UNSUPPORTED not in (event.ports[number], packets)
    ]
    if not state.sent.times:
        state.sent.add_sample({"bytes": 0, "packets": 0}, float("-inf"))
    totals = {"bytes": sum(n for n, _ in counted), "packets": sum(n for _, n in counted)}
    state.sent.add_sample(totals, now)
    octets, packets = map(state.sent.get_increase, totals)
    if octets and packets:
        state.mean_frame_size = octets / packets


def _estimate_flow_bytes(
    state: _SwitchCounterState,
    key: RuleKey,
    rule: Rule | None,
    packets: int,
    groups: Mapping[int, tuple[int, ...]],
) -> int:
    """Return the best substitute for a flow entry's byte count, or UNCOUNTED."""
    if key.number != PipelineTable.PAIR:
        if key.number == PipelineTable.SOURCE and packets == COUNTER_UNSUPPORTED:
            state.missing_counters.add("hosts")
        return packets  # For these flow entries, only a change in the count matters.
    if not (isinstance(rule, FlowEntry) and aliases.is_pair_flow(rule)):
        return COUNTER_UNSUPPORTED  # It floods, and measures no pair.
    if rule.group is not None and rule.group in groups:
        state.missing_counters.add("flows by group")
        return sum(groups[rule.group])
    state.missing_counters.add("pairs" if packets == COUNTER_UNSUPPORTED else "flows by packet")
    return _estimate_bytes(state, key, packets)


def _estimate_bytes(state: _SwitchCounterState, name: Hashable, packets: int) -> int:
    """Convert a packet count to bytes, using the mean frame size of each interval."""
    if packets == COUNTER_UNSUPPORTED:
        return COUNTER_UNSUPPORTED
    last, octets = state.estimates.get(name, (packets, 0.0))
    octets += max(0, packets - last) * state.mean_frame_size
    state.estimates[name] = packets, octets
    return round(octets)
