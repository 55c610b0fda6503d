"""Converts loss and MTU results into the links to avoid, and into operator warnings."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from controller_app.link_health import spare_capacity
from controller_app.link_health.loss import LossDetector, LossState, RecoveryEvidence
from controller_app.link_health.mtu import LABEL_BYTES, NO_MTU_INDEX, PAYLOAD_SIZES, MtuDetector
from controller_app.model.event_log import EventLog
from controller_app.model.names import format_element, format_elements
from controller_app.model.topology import Arc, Pair
from controller_app.model.warnings import Severity, StatusWarning, make_warning
from controller_app.topology.capacities import (
    DOWN_STATES,
    LinkDegradation,
    LinkFindings,
    LinkStatus,
)

CAPACITY_CHECK_INTERVAL = 2.0  # seconds; demands are averaged over a longer time
# Thresholds on the fraction of a switch's demands that does not fit without the degraded links.
SHORTFALL_HIGH_THRESHOLD = 0.1  # above this they are used; it exceeds a TCP sender's overshoot
SHORTFALL_LOW_THRESHOLD = 1e-6  # above this they stay in use (hysteresis)


class ArcHealth(NamedTuple):
    """The loss and MTU detectors of one arc."""

    loss: LossDetector
    mtu: MtuDetector


class DegradedLinks:
    """Tracks each degraded arc. `demands` returns each pair's rate in Mb/s."""

    def __init__(self, event_log: EventLog, demands: Callable[[], Mapping[Pair, float]]) -> None:
        self._degradations: dict[Arc, LinkDegradation] = {}
        self.seen_at: dict[Arc, float] = {}  # when each working arc's degradation was last observed
        self._rate_limits: dict[Arc, float] = {}  # estimated, in Mb/s
        self._awaiting_traffic: set[Arc] = set()  # lossy arcs that no probe can clear
        self._event_log = event_log
        self._demands = demands
        self._median_mtu_index = NO_MTU_INDEX
        self._usable: set[Arc] = set()  # degraded, but able to carry full-size frames
        self._capacity_needed = False
        self._capacity_checked_at = float("-inf")

    @property
    def by_arc(self) -> dict[Arc, LinkFindings]:
        """The findings for each arc that is degraded or rate-limited."""
        return {
            arc: LinkFindings(self._degradations.get(arc), self._rate_limits.get(arc))
            for arc in (*self._degradations, *self._rate_limits)
        }

    def update_degradations(
        self,
        health_by_arc: Mapping[Arc, ArcHealth],
        links: Mapping[Arc, LinkStatus],
        median_index: int,
        now: float,
    ) -> bool:
        """Update `by_arc` from the detectors. Return True if it changed."""
        self._median_mtu_index = median_index
        lossy = {
            arc: loss for arc, (loss, _) in health_by_arc.items() if loss.state is LossState.LOSSY
        }
        # An MTU that most links share is no reason to avoid a link, so it must not hide a loss.
        narrow = {
            arc: detector
            for arc, (_, detector) in health_by_arc.items()
            if detector.is_undersized(median_index)
            and (arc not in lossy or detector.mtu_index < median_index)
        }
        working = {arc for arc in (*narrow, *lossy) if links[arc].state not in DOWN_STATES}
        self.seen_at = {a: narrow[a].tried_at if a in narrow else lossy[a].lost_at for a in working}
        usable = {
            arc for arc in working if arc not in narrow or narrow[arc].mtu_index != NO_MTU_INDEX
        }
        self._check_spare_capacity(usable, links, now)
        needed = usable if self._capacity_needed else set()
        degradations = {
            arc: LinkDegradation("lossy", arc not in needed, f"it lost {loss.evidence}")
            for arc, loss in lossy.items()
        }
        for arc, detector in narrow.items():
            # If most links have a small MTU, the hosts must be using smaller frames.
            avoided = detector.mtu_index < median_index and arc not in needed
            degradations[arc] = LinkDegradation(
                "narrow", avoided, f"it loses frames of {detector.lost_frame_size} bytes"
            )
        self._awaiting_traffic = {
            arc
            for arc, loss in lossy.items()
            if loss.required_evidence is RecoveryEvidence.HOST_TRAFFIC
        }
        rate_limits = {
            arc: limit
            for arc, (loss, _) in health_by_arc.items()
            if (limit := loss.rate_limit.limit)
        }
        if (degradations, rate_limits) == (self._degradations, self._rate_limits):
            return False
        self._rate_limits = rate_limits
        for arc, degradation in degradations.items():
            if arc not in self._degradations or self._degradations[arc].state != degradation.state:
                self._event_log.log_event(
                    "warning",
                    f"link {_format_direction(arc)} is {degradation.state}: {degradation.evidence}",
                )
        for arc in (self._degradations.keys() - degradations.keys()) & health_by_arc.keys():
            self._event_log.log_event(
                "link", f"{_format_direction(arc)} is no longer {self._degradations[arc].state}"
            )
        self._degradations = degradations
        return True

    def _check_spare_capacity(
        self, usable: set[Arc], links: Mapping[Arc, LinkStatus], now: float
    ) -> None:
        if usable == self._usable and now - self._capacity_checked_at < CAPACITY_CHECK_INTERVAL:
            return
        self._usable = usable
        self._capacity_checked_at = now
        if not usable:
            self._capacity_needed = False
            return
        capacity = {a: k.capacity for a, k in links.items() if k.state == "up" or a in usable}
        healthy = [
            arc
            for arc, link in links.items()
            if link.state not in DOWN_STATES and not link.degraded and arc not in usable
        ]
        demands = spare_capacity.exclude_last_resort_pairs(self._demands(), healthy, capacity)
        shortfall = spare_capacity.compute_shortfall(capacity, usable, demands)
        capacity_needed = shortfall > (
            SHORTFALL_LOW_THRESHOLD if self._capacity_needed else SHORTFALL_HIGH_THRESHOLD
        )
        if capacity_needed != self._capacity_needed:
            use = (
                "is used, as the others have no spare capacity"
                if capacity_needed
                else "is avoided again"
            )
            self._event_log.log_event("link", f"{format_elements(sorted(usable))} {use}")
        self._capacity_needed = capacity_needed

    def get_warnings(self) -> Iterator[StatusWarning]:
        """Yield one warning per rate-limited or lossy direction, and one per lost frame size."""
        for arc, limit in sorted(self._rate_limits.items()):
            yield make_warning(
                "link_rate_limited",
                Severity.NOTICE,
                "link {subjects} (towards {receiver}) seems to be congested at {limit:,.1f} Mb/s,"
                " below its port's speed, and is planned at that rate; give its capacity under"
                " `links`",
                [arc],
                receiver=format_element(arc.dst),
                limit=limit,
            )
        narrow: dict[LinkDegradation, set[Arc]] = defaultdict(set)
        for arc in sorted(self.seen_at):
            degradation = self._degradations[arc]
            if degradation.state == "narrow":
                narrow[degradation].add(min(arc, arc.reverse))
                continue
            use = "is avoided until it recovers"
            if arc in self._awaiting_traffic:
                use = "passes all probes, so it is avoided until its port goes down and up"
            if not degradation.avoided:
                use = "stays in use, as the others have no spare capacity"
            yield make_warning(
                "link_lossy",
                Severity.DEGRADED,
                "link {subjects} (towards {receiver}) is lossy: {evidence}; it {use}; check "
                "its cable",
                [arc],
                receiver=format_element(arc.dst),
                evidence=degradation.evidence,
                use=use,
            )
        mtu = PAYLOAD_SIZES[max(self._median_mtu_index, 0)] + LABEL_BYTES
        for degradation, links in narrow.items():
            others = (
                "" if self._median_mtu_index == NO_MTU_INDEX else ", which the other links carry"
            )
            use = ", so it is avoided" if degradation.avoided else ""
            yield make_warning(
                "link_mtu_low",
                Severity.DEGRADED,
                "link {subjects} is narrow: {evidence}; raise the MTU at both ends to {mtu} "
                "or more, unless the hosts send smaller frames",
                sorted(links),
                evidence=degradation.evidence + others + use,
                mtu=mtu,
            )


def _format_direction(arc: Arc) -> str:
    return f"{format_element(arc)} (towards {format_element(arc.dst)})"
