"""Reads the controller's state for the API, without starving the event loop."""

import threading
import time

from controller_app.api import snapshot
from controller_app.api.routes import RouteSet
from controller_app.controller import TICK_INTERVAL, ControllerCore
from controller_app.event_loop import EventLoop

# Maximum age, in seconds, of cached routes during a rollout; about one large rollout.
MAX_STALENESS = 5.0
# Each snapshot delays later ones by COOLDOWN_FACTOR times its CPU time, up to MAX_COOLDOWN seconds.
COOLDOWN_FACTOR = 15
MAX_COOLDOWN = 1.0
BURST_COUNT = 2  # further snapshots that need not wait after an idle period, as for one command


class SnapshotReader:
    """Takes snapshots, and rebuilds the `RouteSet` only when it may have changed.

    Reads are rate-limited, so that clients cannot starve a rollout. During a large rollout, the
    routes may be up to `MAX_STALENESS` seconds old.
    """

    def __init__(self, loop: EventLoop) -> None:
        self._loop = loop
        self._cached: tuple[snapshot.StateSnapshot, RouteSet] | None = None
        self._latest: tuple[float, tuple[snapshot.StateSnapshot, RouteSet]] | None = None
        self._lock = threading.Lock()
        self._next_read_time = self._fresh_until = 0.0

    def __call__(self) -> tuple[snapshot.StateSnapshot, RouteSet]:
        """Return the current state and the installed routes. Concurrent calls share one read."""
        called_at = time.monotonic()
        with self._lock:
            if self._latest is None or self._latest[0] <= called_at:
                time.sleep(max(0.0, self._next_read_time - time.monotonic()))
                self._latest = time.monotonic(), self._read_state()
            return self._latest[1]

    def _take_snapshot(self, controller: ControllerCore) -> snapshot.StateSnapshot:
        start_time = time.thread_time()
        taken = snapshot.take_snapshot(controller)
        cooldown = min(COOLDOWN_FACTOR * (time.thread_time() - start_time), MAX_COOLDOWN)
        earliest = time.monotonic() - BURST_COUNT * cooldown
        self._next_read_time = max(self._next_read_time, earliest) + cooldown
        return taken

    def _read_state(self) -> tuple[snapshot.StateSnapshot, RouteSet]:
        new = self._loop.call_in_loop(self._take_snapshot)
        last = self._cached
        recent = not new.confirmed and time.monotonic() < self._fresh_until
        if (
            last
            and (recent or last[0].version == new.version)
            and last[0].solution is new.solution
            and last[0].topology is new.topology
        ):
            return new, last[1]
        start_time = time.monotonic()
        last = self._cached = new, RouteSet.from_snapshot(new)
        elapsed = (now := time.monotonic()) - start_time
        self._next_read_time = max(self._next_read_time, now + min(elapsed, 0.2))
        self._fresh_until = (
            now + min(10 * elapsed, MAX_STALENESS) if elapsed > TICK_INTERVAL else 0.0
        )
        return last
