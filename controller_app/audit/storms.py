"""Detects broadcast storms from a switch's counters.

Our rules cannot loop, so looping frames either bypass them, or re-enter through host ports and are
flooded again. The first kind is a port's received count minus our flow entries' count for that
port.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from controller_app.audit.foreign import is_discarding, is_flooding
from controller_app.model.messages import AuditReply
from controller_app.model.pipeline import PipelineTable
from controller_app.model.rules import FlowEntry, RuleKey
from controller_app.model.topology import SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.telemetry.counter_history import CounterHistory

# Frames a second on a port. No port's flow entry counts probes, or BFD's frames, of which its usual
# shortest interval of 3.3 ms brings up to 400.
UNMATCHED_RATE_THRESHOLD = 450
UNMATCHED_BYTE_RATE_THRESHOLD = 60_000  # per second; a storm of large frames on a slow link
# Of the port's frames, and of its bytes. With receive offload (GRO), a flow entry counts many TCP
# segments as one frame, but misses only their headers' bytes.
UNMATCHED_SHARE_THRESHOLD = 0.25
FLOOD_RATE_THRESHOLD = 1000  # frames a second; hosts flood some frames in ordinary use
MIN_WINDOW = 1.5  # seconds
# Flow counters lag behind port counters, in hardware by seconds, so a storm must persist for
# several windows.
OVS_WINDOWS = 3
OTHER_WINDOWS = 8


# A counter's name and port. "received" and "matched" (by our flow entries) are per port;
# "discarded" (by foreign flow entries, such as a firewall's) and "flooded" have port 0.
type _CounterKey = tuple[str, int]


@dataclass(frozen=True)
class _StormRates:
    unmatched: Mapping[int, float]
    flooded: float


class StormDetector:
    """One switch's counter samples, and the rates sustained through its latest windows."""

    def __init__(self) -> None:
        self._frames = CounterHistory[_CounterKey](OTHER_WINDOWS + 1)
        self._octets = CounterHistory[_CounterKey](OTHER_WINDOWS + 1)
        self._sustained = _StormRates({}, 0.0)

    def add_sample(self, event: AuditReply, fabric: Collection[int], ovs: bool, now: float) -> None:
        """Add an audit's counters, and update the storm rates that persist for several windows."""
        frames = self._frames
        if frames.times and now - frames.times[-1] < MIN_WINDOW:
            return
        frames.add_sample(_sum_counters(event, event.received, event.packets), now)
        self._octets.add_sample(_sum_counters(event, event.received_octets, event.octets), now)
        first = -1 - (OVS_WINDOWS if ovs else OTHER_WINDOWS)
        if len(frames.times) < -first:
            return
        windows = [(start, start + 1, start + 1) for start in range(first, -1)]
        # Hosts' frames may be dropped for good reasons, unless something else floods them on.
        monitored_ports = event.received if any(map(is_flooding, event.foreign)) else fabric
        unmatched = {}
        for port in sorted(monitored_ports):
            # A burst just before each sample is unmatched in every window, but is matched one
            # window later.
            if all(self._get_unmatched_rate(port, *span) for span in ((first, -2, -1), *windows)):
                unmatched[port] = self._get_unmatched_rate(port, *windows[-1])
        flooded = [frames.get_rate(("flooded", 0), start, end) or 0.0 for start, end, _ in windows]
        is_flooding_heavily = min(flooded) > FLOOD_RATE_THRESHOLD
        self._sustained = _StormRates(unmatched, flooded[-1] if is_flooding_heavily else 0.0)

    def _get_unmatched_rate(self, port: int, start: int, received_end: int, end: int) -> float:
        """Return the frames per second that bypass our rules at `port`, or 0 below the thresholds.

        The arguments are sample indices. The port's own counter is taken up to `received_end`.
        """
        seconds = self._frames.times[end] - self._frames.times[start]
        frames = _count_unmatched(self._frames, port, start, received_end, end) or 0
        octets = _count_unmatched(self._octets, port, start, received_end, end)
        is_fast = (
            frames > UNMATCHED_RATE_THRESHOLD * seconds
            or (octets or 0) > UNMATCHED_BYTE_RATE_THRESHOLD * seconds
        )
        return frames / seconds if is_fast and octets != 0 else 0.0

    def has_storm(self, has_host_loop: bool) -> bool:
        """Return True if traffic bypasses our rules, or if heavy flooding `has_host_loop` too."""
        return bool(self._sustained.unmatched or (self._sustained.flooded and has_host_loop))

    @staticmethod
    def get_warnings(switches: Mapping[int, StormDetector]) -> Iterator[StatusWarning]:
        """Yield one warning for traffic that bypasses our rules, and one for heavy flooding."""
        sustained = {switch: detector._sustained for switch, detector in switches.items()}
        if unmatched := {
            SwitchPort(s, n): r
            for s, rates in sustained.items()
            for n, r in rates.unmatched.items()
        }:
            yield (
                make_warning(
                    "unmatched_traffic",
                    Severity.CRITICAL,
                    "a storm, or other traffic that bypasses our rules, brings up to {rate:,.0f} "
                    "frames a second to port {subjects}; turn off in-band mode with `ovs-vsctl "
                    "set bridge NAME other-config:disable-in-band=true`, and remove foreign flows"
                    " that flood",
                    unmatched,
                    rate=max(unmatched.values()),
                )
            )
        if flooded := {
            switch: rates.flooded for switch, rates in sustained.items() if rates.flooded
        }:
            yield (
                make_warning(
                    "heavy_flooding",
                    Severity.DEGRADED,
                    "switch {subjects} floods up to {rate:,.0f} frames a second from its hosts; "
                    "unless that much broadcast, multicast or unknown unicast is intended, it is "
                    "a storm: look for a loop behind its host ports",
                    flooded,
                    rate=max(flooded.values()),
                )
            )


def _sum_counters(
    event: AuditReply, received: Mapping[int, int], flow_counts: Mapping[RuleKey, int]
) -> Mapping[_CounterKey, int]:
    totals = Counter({("received", port): count for port, count in received.items()})
    totals.update(dict.fromkeys([("flooded", 0), *(("matched", port) for port in received)], 0))
    for flow in event.rules:
        if not isinstance(flow, FlowEntry) or flow.table not in (
            PipelineTable.PORT,
            PipelineTable.DESTINATION,
        ):
            continue
        fields = dict(flow.match)
        if flow.table == PipelineTable.PORT and fields.get("in_port") in received:
            totals["matched", fields["in_port"]] += flow_counts.get(flow.key, 0)
        elif flow.table == PipelineTable.DESTINATION and not isinstance(fields.get("eth_dst"), str):
            totals["flooded", 0] += flow_counts.get(flow.key, 0)
    discarding = filter(is_discarding, event.foreign)
    totals["discarded", 0] = sum(flow_counts.get(flow.key, 0) for flow in discarding)
    return totals


def _count_unmatched(
    history: CounterHistory[_CounterKey], port: int, start: int, received_end: int, end: int
) -> int | None:
    """Return what `port` received and no flow entry counted: 0 if little, None if unknown."""
    received = history.get_increase(("received", port), start, received_end)
    matched = history.get_increase(("matched", port), start, end)
    if received is None or matched is None:
        return None
    unmatched = received - matched - (history.get_increase(("discarded", 0), start, end) or 0)
    return unmatched if unmatched > UNMATCHED_SHARE_THRESHOLD * received else 0
