"""Detects random frame loss on one direction of a link, as distinct from queue drops.

A queue can be full only while its link is sending. So at utilization u, at most a fraction u of
probe trains can see a queue drop. Random loss has no such limit: at 5%, over half of all trains of
16 probes lose one. Wald's sequential probability ratio test (SPRT) separates the two cases. Trains
are sent only after single probes have been lost, since they also load the queue.

A link may pass LLDP and drop data. So trains consist of data probes (labeled IPv4 frames) where the
receiving switch reports them, and LLDP never clears a loss that the port counters showed.
"""

import math
from collections import Counter
from enum import Enum
from functools import partial

from controller_app.link_health.probe_trains import ProbeTrain, TrainProbe
from controller_app.link_health.rate_limits import NEGLIGIBLE_RATE, RateLimitEstimator
from controller_app.model.rules import CONTROLLER
from controller_app.model.topology import Arc
from controller_app.telemetry.port_counters import PortCounterHistory

TRAIN_LENGTH = 16  # probes: half of the shortest queue in common use
SMALL_PAYLOAD = 64  # bytes in a data probe
LARGE_PAYLOAD = 1000  # bytes in every fourth one of a train, as bit errors hit large frames
MAX_TEST_UTILIZATION = 0.7  # above this, a train would cause drops and give little information
QUEUE_DROP_RATE = 0.1  # of single probes while a link is sending; more than TCP causes
MAX_LOSS_CREDIT = 3.0  # maximum number of lost probes attributed to earlier congestion
BASELINE_TRAIN_LOSS = 0.05  # fraction of trains that may lose a probe on a healthy, idle link
# Bounds on the log-likelihood ratio of random loss. A healthy link reaches SPRT_UPPER_BOUND in
# fewer than 1 of 20,000 tests.
SPRT_UPPER_BOUND = 10.0
SPRT_LOWER_BOUND = -3.0  # a suspect link is marked healthy at this value
VERDICT_RATE_WINDOW = 8.0  # seconds before a verdict in which a rate limit may have been reached
CHANNEL_LOSS_TRAINS = 10  # trains that are ignored after a control channel has lost a probe
MIN_COUNTER_DETECTIONS = 3  # consecutive, since a single stats reply may have been delayed
LOSSY_INTERVAL = 2.0  # seconds between trains on a link that may stay lossy for days
RECOVERY_PROBE_COUNT = 200  # consecutive; a link with 5% loss passes once in 30,000 attempts
RECOVERY_TRAFFIC_DURATION = 30.0  # seconds of hosts' traffic without loss that also clear a link
# Hold-down: seconds without loss before a link is reused. It doubles after each early recurrence.
INITIAL_HOLD_DOWN = 10.0
MAX_HOLD_DOWN = 320.0
RECURRENCE_WINDOW = 600.0  # seconds after recovery within which a recurrence is early


class LossState(Enum):
    """The loss classification of one direction."""

    HEALTHY = "healthy"
    SUSPECT = "suspect"  # frames were lost, and trains are testing it
    LOSSY = "lossy"  # trains continue, to detect recovery


class RecoveryEvidence(Enum):
    """The weakest evidence that clears a lossy direction. Hosts' traffic always does."""

    ANY_PROBE = "any probe"
    DATA_PROBE = "data probe"  # the port counters showed the loss
    HOST_TRAFFIC = "host traffic"  # they showed it again, and no data probe had reproduced it


class LossDetector:
    """The loss statistics and classification of one direction."""

    def __init__(self, arc: Arc, port_counters: PortCounterHistory) -> None:
        self.state = LossState.HEALTHY
        self.evidence = ""  # description of the measured loss, if lossy
        self.required_evidence = RecoveryEvidence.ANY_PROBE
        self.rate_limit = RateLimitEstimator()
        self.last_train_time = -math.inf
        self.lost_at = -math.inf  # when a loss was last noticed
        self._arc = arc
        self._port_counters = port_counters
        # Earlier counters are already evaluated, or invalid.
        self._counted_since: float | None = None
        self._loss_credit = 0.0
        self._log_likelihood_ratio = 0.0
        self._tested_since = -math.inf
        self._sent = 0  # in the trains since it became suspect
        self._lost = 0
        self._trains_to_ignore = 0
        self._counter_detections = 0
        self._clean_probes = 0
        self._idle_at = -math.inf  # when it last carried no host traffic while lossy
        self._hold_down = INITIAL_HOLD_DOWN
        self._updated_at = -math.inf
        self._recovered_at = -math.inf

    def build_single_probes(self, count: int) -> ProbeTrain:
        """Return `count` single probes, whose loss can only mark the arc as suspect."""
        return ProbeTrain(self._arc, [TrainProbe(self._arc)] * count, self._evaluate_single_probes)

    def build_single_data_probe(self, is_expected: bool) -> ProbeTrain:
        """Return one data probe. Its loss is ignored unless it `is_expected` to be reported."""
        evaluate = self._evaluate_single_probes if is_expected else lambda *_: None
        return ProbeTrain(self._arc, [TrainProbe(self._arc, SMALL_PAYLOAD, is_data=True)], evaluate)

    def is_train_due(self, now: float) -> bool:
        """Return True if a train is needed. A persistently lossy arc gets one per
        LOSSY_INTERVAL."""
        if self.state is LossState.LOSSY:
            return self.required_evidence is not RecoveryEvidence.HOST_TRAFFIC and (
                3 * TRAIN_LENGTH <= self._clean_probes < RECOVERY_PROBE_COUNT
                or now - self.last_train_time >= LOSSY_INTERVAL
            )
        return self.state is LossState.SUSPECT

    def get_train_priority(self) -> tuple[bool, bool, float]:
        """Return a sort key: suspect arcs first, the probably lossy ones before the others."""
        is_suspect = self.state is LossState.SUSPECT
        is_probable = is_suspect and self._log_likelihood_ratio > 0
        return not is_probable, not is_suspect and not self._clean_probes, self.last_train_time

    def build_train(
        self, control_arc: Arc | None, use_data: bool, has_shared_congestion: bool, now: float
    ) -> ProbeTrain:
        """Return a train, with control probes that reveal losses that the link did not cause.

        Loopback probes test the control channels of both switches. Those on `control_arc` show
        that the switches report such probes and, with `has_shared_congestion`, have buffers left.
        """
        self.last_train_time = now
        arc = self._arc
        small, large = (SMALL_PAYLOAD, LARGE_PAYLOAD) if use_data else (0, 0)
        loopbacks = [Arc(switch, CONTROLLER, switch, CONTROLLER) for switch in (arc.src, arc.dst)]
        controls = [TrainProbe(loopback) for loopback in loopbacks]
        controls += [TrainProbe(control_arc, small, use_data)] if control_arc else []
        probes = [TrainProbe(arc)] if use_data else []  # shows that the link is not dead
        for payload in (small, small, small, large) * (TRAIN_LENGTH // 4):
            probes += TrainProbe(arc, payload, use_data), *controls
        evaluate = partial(self._evaluate_train, controls, use_data, has_shared_congestion)
        return ProbeTrain(arc, probes, evaluate)

    def _evaluate_single_probes(self, train: ProbeTrain, utilization: float) -> None:
        lost = train.count_lost(train.probes[0])
        if lost:
            self._record_probe_loss()
        expected_queue_drops = len(train.probes) * utilization * QUEUE_DROP_RATE
        max_credit = MAX_LOSS_CREDIT * utilization / MAX_TEST_UTILIZATION
        self._loss_credit = min(self._loss_credit + expected_queue_drops, max_credit) - lost
        if self._loss_credit >= 0:
            return
        self._loss_credit = 0.0
        if self.state is LossState.HEALTHY and utilization < MAX_TEST_UTILIZATION:
            self._start_test()

    def _start_test(self) -> None:
        self.state = LossState.SUSPECT
        self._tested_since = self._updated_at
        self._log_likelihood_ratio = 0.0
        self._sent = self._lost = 0

    def _evaluate_train(
        self,
        controls: list[TrainProbe],
        is_data: bool,
        has_shared_congestion: bool,
        train: ProbeTrain,
        utilization: float,
    ) -> None:
        lost_at_source, lost_at_receiver, *lost_on_control_arc = map(train.count_lost, controls)
        # A switch that returns no loopback probe at all does not support them.
        if lost_at_source % TRAIN_LENGTH or lost_at_receiver % TRAIN_LENGTH:
            self._trains_to_ignore = CHANNEL_LOSS_TRAINS
            self._log_likelihood_ratio = min(self._log_likelihood_ratio, 0.0)
            return
        arrived = Counter({p: n for p, n in train.arrived.items() if p.arc == self._arc})
        lost = TRAIN_LENGTH - sum(n for probe, n in arrived.items() if probe.is_data == is_data)
        max_control_loss = 0 if has_shared_congestion else TRAIN_LENGTH - 1
        # Discovery handles a dead link, on which nothing arrives.
        if not arrived or sum(lost_on_control_arc) > max_control_loss:
            return
        if self._trains_to_ignore:
            self._trains_to_ignore -= 1
            if lost:
                return
        if utilization >= MAX_TEST_UTILIZATION:
            return
        if lost:
            self._record_probe_loss()
        elif is_data or self.required_evidence is RecoveryEvidence.ANY_PROBE:
            self._clean_probes += TRAIN_LENGTH
        self._sent += TRAIN_LENGTH
        self._lost += lost
        if self.state is LossState.SUSPECT:
            p_healthy = utilization + BASELINE_TRAIN_LOSS  # probability that a train loses a probe
            p_lossy = (1 + p_healthy) / 2
            ratio = p_lossy / p_healthy if lost else (1 - p_lossy) / (1 - p_healthy)
            self._log_likelihood_ratio += math.log(ratio)

    def _record_probe_loss(self) -> None:
        self._clean_probes = 0
        self.lost_at = self._updated_at

    def check_counters(self, lag: float, now: float) -> None:
        """Compare the counters of both ends, after a new sample from the source switch."""
        get_rate_since = partial(self._port_counters.get_peak_delivered_rate, self._arc)
        if self.rate_limit.limit:
            self.rate_limit.update_limit(get_rate_since(now), now)
        if self.state is LossState.LOSSY and get_rate_since(now) < NEGLIGIBLE_RATE:
            self._idle_at = now
        if self._counted_since is None:
            self._counted_since = self._idle_at = now
        loss_rate = self._port_counters.compute_loss_rate(self._arc, self._counted_since, lag)
        self._counter_detections = 0 if loss_rate is None else self._counter_detections + 1
        if loss_rate is None or self._counter_detections < MIN_COUNTER_DETECTIONS:
            return
        if self.state is not LossState.LOSSY and self.rate_limit.explain_counter_loss(
            get_rate_since(now), loss_rate
        ):
            self._counted_since = now
            self._counter_detections = 0
            if self.state is LossState.HEALTHY:
                self._start_test()
            return
        if self._was_cleared_in_error(now):
            self.required_evidence = RecoveryEvidence.HOST_TRAFFIC
        elif self.required_evidence is RecoveryEvidence.ANY_PROBE:
            self.required_evidence = RecoveryEvidence.DATA_PROBE
        self._mark_lossy(f"at least {loss_rate:.0%} of its frames, by the ports' counters", now)

    def _was_cleared_in_error(self, now: float) -> bool:
        """Return True if data probes recently cleared a loss that they have never shown."""
        return (
            self.state is not LossState.LOSSY
            and self.required_evidence is RecoveryEvidence.DATA_PROBE
            and now - self._recovered_at < RECURRENCE_WINDOW
            and not self._lost
        )

    def update_state(self, now: float) -> None:
        """Update `state` from the trains evaluated so far."""
        self._updated_at = now
        if self.state is LossState.SUSPECT and self._log_likelihood_ratio >= SPRT_UPPER_BOUND:
            since = max(self._tested_since, now - VERDICT_RATE_WINDOW)
            rate = self._port_counters.get_peak_delivered_rate(self._arc, since)
            if self.rate_limit.explain_probe_loss(rate, now):
                self._start_test()
            else:
                evidence = f"about {self._lost / self._sent:.0%} of its frames, by probes"
                self._mark_lossy(evidence, now)
        elif self.state is LossState.SUSPECT and self._log_likelihood_ratio <= SPRT_LOWER_BOUND:
            self.state = LossState.HEALTHY
        elif self.state is LossState.LOSSY and self._has_recovered(now):
            self.state = LossState.HEALTHY
            self._recovered_at = self._counted_since = now
            if self.required_evidence is RecoveryEvidence.HOST_TRAFFIC:
                self.required_evidence = RecoveryEvidence.DATA_PROBE

    def _has_recovered(self, now: float) -> bool:
        has_clean_traffic = (
            self._counted_since is not None
            and now - max(self._idle_at, self.lost_at) >= RECOVERY_TRAFFIC_DURATION
        )
        has_clean_probes = self._clean_probes >= RECOVERY_PROBE_COUNT
        return now - self.lost_at >= self._hold_down and (has_clean_traffic or has_clean_probes)

    def _mark_lossy(self, evidence: str, now: float) -> None:
        if self.state is not LossState.LOSSY:
            is_recurrence = now - self._recovered_at < RECURRENCE_WINDOW
            self._hold_down = (
                min(2 * self._hold_down, MAX_HOLD_DOWN) if is_recurrence else INITIAL_HOLD_DOWN
            )
            self.evidence = evidence
        self.state = LossState.LOSSY
        self.rate_limit.clear_limit()
        self._counted_since = now
        self._counter_detections = 0
        self._clean_probes = 0
        self.lost_at = now

    def suspend_detection(self, is_port_down: bool) -> None:
        """Discard pending evidence, because the link is down or not monitored.

        After `is_port_down` the cable may be another, so probes can clear the link again.
        """
        self._counted_since = None
        self._counter_detections = 0
        if self.state is LossState.SUSPECT:
            self.state = LossState.HEALTHY
        if is_port_down:
            self.required_evidence = RecoveryEvidence.ANY_PROBE
            self.rate_limit.clear_limit()
