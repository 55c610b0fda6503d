"""MTU discovery for one direction of a link, by probing with increasing payload sizes.

Each large probe is paired with a small one. A loss is attributed to size only if the small probes
arrive and the large ones do not.
"""

from collections.abc import Collection

from controller_app.link_health.loss import MAX_TEST_UTILIZATION
from controller_app.link_health.probe_trains import ProbeTrain, TrainProbe
from controller_app.model.topology import Arc

# Payload sizes, in bytes, of a labeled host frame: standard Ethernet, the same with a host's VLAN
# tag, common tunnel allowances, and jumbo frames.
PAYLOAD_SIZES = (1500, 1504, 1550, 1600, 2000, 4000, 8000, 8996, 9000)
NO_MTU_INDEX = -1  # as an index into PAYLOAD_SIZES: not even the smallest size passes
LABEL_BYTES = 4  # a label is one VLAN tag
HEADER_BYTES = 14  # Ethernet's
MTU_LOSS_THRESHOLD = 6  # consecutive losses; 20% random loss causes that once in 15,000 attempts
CHECK_INTERVAL = 5.0  # seconds; one full frame in that time is 0.1% of a link of 2 Mb/s


class MtuDetector:
    """Tracks the largest payload that one direction carries."""

    def __init__(self, arc: Arc) -> None:
        self.mtu_index = NO_MTU_INDEX  # index of the largest size last seen to pass
        self._arc = arc
        self._next_size_losses = 0  # consecutive, at `mtu_index` + 1
        self._current_size_losses = 0  # consecutive, at `mtu_index`
        self._running = False
        self.tried_at = float("-inf")

    def is_undersized(self, median_index: int) -> bool:
        """Return True if the arc is confirmed to drop standard frames or the fabric's
        median size."""
        return (
            self.mtu_index < max(median_index, 0) and self._next_size_losses >= MTU_LOSS_THRESHOLD
        )

    @property
    def lost_frame_size(self) -> int:
        """The size, in bytes, of the smallest frame that was lost."""
        return HEADER_BYTES + LABEL_BYTES + PAYLOAD_SIZES[self.mtu_index + 1]

    def retry_next_size(self, median_index: int) -> None:
        """Probe the next size again, in case the link's MTU has been raised."""
        if self.mtu_index >= max(median_index, 0):  # Otherwise it is already being probed.
            self._next_size_losses = 0

    def get_overdue_time(self, median_index: int, now: float) -> float:
        """Return the seconds since the next test became due; negative if it is not yet due."""
        if self._running:
            return -1.0
        is_urgent = self._current_size_losses or self._should_probe_next_size(median_index)
        return now - self.tried_at - (0 if is_urgent else CHECK_INTERVAL)

    def _should_probe_next_size(self, median_index: int) -> bool:
        # Oversized frames increment a port's error counters, so send as few as possible.
        max_losses = MTU_LOSS_THRESHOLD if self.mtu_index < max(median_index, 0) else 1
        return self.mtu_index + 1 < len(PAYLOAD_SIZES) and self._next_size_losses < max_losses

    def build_train(self, median_index: int, now: float) -> ProbeTrain:
        """Return probes of the current size, and of the next size if that is being tested."""
        self._running = True
        self.tried_at = now
        mtu_indices = [self.mtu_index] if self.mtu_index != NO_MTU_INDEX else []
        if not self._current_size_losses and (
            self._should_probe_next_size(median_index) or self.is_undersized(median_index)
        ):
            mtu_indices.append(self.mtu_index + 1)
        needs_confirmation = self._current_size_losses or (
            self._next_size_losses and self._should_probe_next_size(median_index)
        )
        probes = [
            *(TrainProbe(self._arc, PAYLOAD_SIZES[mtu_index]) for mtu_index in mtu_indices),
            TrainProbe(self._arc),
        ]
        return ProbeTrain(
            self._arc,
            probes * (MTU_LOSS_THRESHOLD // 2 if needs_confirmation else 1),
            self._evaluate_train,
        )

    def _evaluate_train(self, train: ProbeTrain, utilization: float) -> None:
        self._running = False
        # A queue that is limited in bytes drops large frames first.
        loss_count = (
            train.arrived[TrainProbe(self._arc)] if utilization < MAX_TEST_UTILIZATION else 0
        )
        tried = {PAYLOAD_SIZES.index(probe.payload) for probe in train.probes if probe.payload}
        passed = {PAYLOAD_SIZES.index(probe.payload) for probe in +train.arrived if probe.payload}
        if self.mtu_index + 1 in passed:
            self.mtu_index += 1
            self._next_size_losses = self._current_size_losses = 0
            return
        if self.mtu_index + 1 in tried:
            self._next_size_losses += loss_count
        if self.mtu_index in tried:
            self._current_size_losses = (
                0 if self.mtu_index in passed else self._current_size_losses + loss_count
            )
        if self._current_size_losses >= MTU_LOSS_THRESHOLD:
            self.mtu_index -= 1
            self._next_size_losses = MTU_LOSS_THRESHOLD
            # The lower size is unconfirmed too.
            self._current_size_losses = int(self.mtu_index != NO_MTU_INDEX)


def get_median_mtu_index(detectors: Collection[MtuDetector]) -> int:
    """Return the largest MTU index that at least half of the fabric's links support."""
    mtu_indices = sorted(detector.mtu_index for detector in detectors)
    return mtu_indices[len(mtu_indices) // 2] if mtu_indices else NO_MTU_INDEX
