"""Probe trains: probes that are sent together, and the tracking of their arrival."""

import os
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from controller_app.model.messages import ProbeReceived, SendProbe
from controller_app.model.topology import Arc

# Random, so that the arrival of a lost probe cannot be forged. A token is shorter than a beacon of
# `cluster.peers`, which is also looped back through a switch.
TOKEN_BYTES = 16
BACKLOG_MIN_PROBES = 10  # a shorter train causes no backlog on a switch
MINIMAL_PAYLOAD = 0  # payload size that means no padding


class TrainProbe(NamedTuple):
    """One probe of a train. Any payload except MINIMAL_PAYLOAD is sent in a labeled frame."""

    arc: Arc
    payload: int = MINIMAL_PAYLOAD
    is_data: bool = False  # an IPv4 frame instead of LLDP


@dataclass
class ProbeTrain:
    """Probes that test `arc`. `evaluate` is called with the train and the arc's utilization."""

    arc: Arc
    probes: list[TrainProbe]
    evaluate: Callable[[ProbeTrain, float], None]
    arrived: Counter[TrainProbe] = field(default_factory=Counter)

    @property
    def is_complete(self) -> bool:
        """Whether every probe has arrived."""
        return self.arrived.total() == len(self.probes)

    def count_lost(self, probe: TrainProbe) -> int:
        """Return how many probes equal to `probe` have not arrived."""
        return self.probes.count(probe) - self.arrived[probe]


class _PendingTrain(NamedTuple):
    """A train, its start time, and the tokens of its probes."""

    train: ProbeTrain
    started_at: float
    tokens: list[bytes]


class ProbeTrainTracker:
    """Tracks the trains that have been sent and not yet evaluated."""

    def __init__(self) -> None:
        self._pending: deque[_PendingTrain] = deque()
        self._probes_by_token: dict[bytes, tuple[ProbeTrain, TrainProbe]] = {}
        self.data_probe_times: dict[int, float] = {}  # when each switch last reported a data probe

    def start_train(
        self, train: ProbeTrain, get_source_mac: Callable[[Arc], str], label: int, now: float
    ) -> list[SendProbe]:
        """Return the probes of `train`. `get_source_mac` gives each arc's source address."""
        probes = [
            SendProbe(
                arc.src,
                arc.src_port,
                get_source_mac(arc),
                os.urandom(TOKEN_BYTES),
                payload,
                label,
                is_data,
            )
            for arc, payload, is_data in train.probes
        ]
        self.track_train(train, [probe.token for probe in probes], now)
        return probes

    def track_train(self, train: ProbeTrain, tokens: Iterable[bytes], now: float) -> None:
        """Track probes that were already sent, with one of `tokens` for each probe of `train`."""
        pending = _PendingTrain(train, now, list(tokens))
        self._pending.append(pending)
        for token, probe in zip(pending.tokens, train.probes, strict=True):
            self._probes_by_token[token] = train, probe

    def handle_probe(self, event: ProbeReceived, now: float) -> None:
        """Count a probe if it is pending and arrived at the expected port."""
        if entry := self._probes_by_token.get(event.token):
            train, probe = entry
            if (event.switch, event.port) == (probe.arc.dst, probe.arc.dst_port):
                del self._probes_by_token[event.token]
                train.arrived[probe] += 1
                if probe.is_data:
                    self.data_probe_times[event.switch] = now

    def get_backlogged_switches(self) -> set[int]:
        """Return the switches of trains in which most probes are still outstanding."""
        return {
            switch
            for train, _, tokens in self._pending
            if 2 * train.arrived.total() < len(tokens) and len(tokens) >= BACKLOG_MIN_PROBES
            for arc, *_ in set(train.probes)
            for switch in (arc.src, arc.dst)
        }

    def pop_finished_trains(
        self, cutoff: float, get_utilization: Callable[[Arc, float | None], float | None]
    ) -> Iterator[tuple[ProbeTrain, float]]:
        """Yield the trains started before `cutoff` whose arc's utilization is known, with that.

        A few probes that all arrived need no exact value, and so do not wait for the next counters.
        """
        deferred = []
        while self._pending and self._pending[0].started_at < cutoff:
            pending = self._pending.popleft()
            train = pending.train
            is_trivial = len(pending.tokens) < BACKLOG_MIN_PROBES and train.is_complete
            utilization = get_utilization(train.arc, None if is_trivial else pending.started_at)
            if utilization is None:
                deferred.append(pending)
                continue
            for token in pending.tokens:
                self._probes_by_token.pop(token, None)
            yield train, utilization
        self._pending.extendleft(reversed(deferred))
