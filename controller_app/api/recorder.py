"""Writes the history from a thread of its own, so that a slow or full disk delays no switch."""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from controller_app.api import documents, health
from controller_app.api.reader import SnapshotReader
from controller_app.api.routes import RouteSet
from controller_app.api.snapshot import StateSnapshot
from controller_app.config.manager import ConfigManager, ServiceUnavailableError
from controller_app.event_loop import EventLoop
from controller_app.history import samples
from controller_app.history.samples import Layout, NetworkSample
from controller_app.history.store import SAMPLE_INTERVAL, HistoryError, HistoryLimits, HistoryStore
from controller_app.model.event_log import LOG, MAX_UNSAVED_EVENTS, EventLogEntry
from controller_app.model.messages import OperatorNotice
from controller_app.model.topology import SwitchPort
from controller_app.model.warnings import Severity, make_warning
from controller_app.topology.capacities import LinkStatus

FLUSH_INTERVAL = 1.0  # seconds; a crash loses at most the events of this interval
MAX_LOGGED_CAUSES = 10  # in one health event; a large fabric can have thousands
STORE_TIMEOUT = 5.0  # seconds to wait for another operation on the file


def _run_in_native_thread[T](function: Callable[[], T]) -> T:
    """Run `function` so that its blocking system calls do not stop eventlet's green threads."""
    patcher = sys.modules.get("eventlet.patcher")
    if not (patcher and patcher.is_monkey_patched("thread")):
        return function()
    thread_pool = import_module("eventlet.tpool")
    thread_pool.set_num_threads(1)
    result: T = thread_pool.execute(function)
    return result


def get_history_path(state_file: Path) -> Path:
    """Return NAME.history.sqlite for the state file NAME.state.json or NAME.json."""
    return state_file.with_name(f"{state_file.stem.removesuffix('.state')}.history.sqlite")


def build_sample(snapshot: StateSnapshot, routing: RouteSet, now: float) -> NetworkSample:
    """Return the sample of the interval that contains Unix time `now`."""
    settings = snapshot.settings
    edge_switches = {switch for switch, view in snapshot.switches.items() if view.is_edge}
    edge_switches.update(*(pair for pair in settings.demands))
    layout = Layout(
        tuple(sorted(snapshot.links)), tuple(sorted(edge_switches & snapshot.switches.keys()))
    )
    usable = documents.get_usable_capacity(snapshot, routing)
    loads = [snapshot.loads.get(SwitchPort(arc.src, arc.src_port)) for arc in layout.arcs]
    links = [
        [snapshot.links[arc].capacity for arc in layout.arcs],
        [settings.get_link_cost(arc) for arc in layout.arcs],
        [arc in usable for arc in layout.arcs],
        loads,
        loads,
    ]
    pairs = layout.get_pairs()
    declared = {pair: math.inf if rate is None else rate for pair, rate in settings.demands.items()}
    demands = list(map(snapshot.demands.get, pairs))
    return NetworkSample(
        int(now - now % SAMPLE_INTERVAL),
        SAMPLE_INTERVAL,
        layout,
        np.array(links, np.float32),  # None becomes NaN
        np.array([list(map(declared.get, pairs)), demands, demands], np.float32),
    )


class HistoryRecorder:
    """Saves events and samples, tracks the onset of warnings, and serializes access to the file."""

    def __init__(
        self,
        loop: EventLoop,
        config_manager: ConfigManager,
    ) -> None:
        self.onsets = health.OnsetTracker()
        self._loop = loop
        self._config_manager = config_manager
        self._read_snapshot = SnapshotReader(loop)
        self._store = HistoryStore(get_history_path(config_manager.state_file))
        self._store_lock = threading.Lock()
        self._unsaved_events: deque[EventLogEntry] = deque()
        self._previous_run_sample: NetworkSample | None = None
        self._last_error = ""
        self._last_health = ""

    def access_store[T](self, operation: Callable[[HistoryStore], T]) -> T:
        """Run `operation`. Raises ServiceUnavailableError if the history is off or unusable."""
        if not self._config_manager.settings.history_days:
            raise ServiceUnavailableError("no history is kept, as history_days is 0")
        if not self._store_lock.acquire(timeout=STORE_TIMEOUT):
            raise ServiceUnavailableError(f"timed out waiting for {self._store.path}")
        try:
            return _run_in_native_thread(lambda: operation(self._store))
        except HistoryError as error:
            if str(error) != self._last_error:
                self._loop.post_event(OperatorNotice("error", f"the history failed: {error}"))
            self._last_error = str(error)
            raise ServiceUnavailableError(str(error)) from None
        finally:
            self._store_lock.release()

    def read_state(self) -> tuple[StateSnapshot, RouteSet]:
        """Return a snapshot, completed with what only the history knows, and the routes."""
        snapshot, routing = self._read_snapshot()
        if self._last_error and snapshot.settings.history_days:
            warning = make_warning(
                "history_unavailable",
                Severity.NOTICE,
                "the history is not being saved, which does not affect forwarding: {error}",
                error=self._last_error,
            )
            snapshot = replace(snapshot, active_warnings=(*snapshot.active_warnings, warning))
        if sample := self._previous_run_sample:
            snapshot = _restore_down_elements(snapshot, sample)
        return snapshot, routing

    def load_previous_run(self) -> None:
        """Attach to the event log, and read the last sample from before the restart."""
        self._unsaved_events = self._loop.call_in_loop(lambda c: c.event_log.unsaved_entries)
        try:
            self._previous_run_sample = self.access_store(HistoryStore.read_last_sample)
        except ServiceUnavailableError:
            self._previous_run_sample = None

    def record_sample(self, now: float) -> None:
        """Log a change of health, and save a sample with the unsaved events."""
        snapshot, routing = self.read_state()
        warnings = documents.collect_warnings(snapshot, routing)
        causes = health.build_causes(snapshot, warnings, self.onsets.update_onsets(warnings, now))
        state = health.get_health(warnings)
        signature = " ".join([state, *sorted({cause["code"] for cause in causes})])
        if signature != self._last_health:
            self._last_health = signature
            texts = [cause["text"] for cause in causes[:MAX_LOGGED_CAUSES]]
            if omitted_count := len(causes) - len(texts):
                texts.append(f"and {omitted_count:,} more")
            text = "; ".join([f"health is {state}", *texts])
            self._loop.post_event(OperatorNotice("health", text))
        self.save_records(now, build_sample(snapshot, routing, now) if snapshot.links else None)

    def save_records(self, now: float, sample: NetworkSample | None = None) -> None:
        """Save `sample` and the unsaved events. After a failure, the events stay queued."""
        events = []
        with suppress(IndexError):
            while True:
                events.append(self._unsaved_events.popleft())
        if not (events or sample):
            return
        settings = self._config_manager.settings
        limits = HistoryLimits(settings.history_megabytes * 10**6, settings.history_days * 86400)
        try:
            self.access_store(lambda store: store.append_records(events, sample, limits, now))
            self._last_error = ""
        except ServiceUnavailableError:
            if settings.history_days:
                self._unsaved_events.extendleft(reversed(events[-MAX_UNSAVED_EVENTS // 2 :]))

    def run_forever(self) -> None:
        """Record until the event loop stops. This blocks, so it needs a dedicated thread."""
        self.load_previous_run()
        sample_index = time.time() // SAMPLE_INTERVAL
        while self._loop.running:
            time.sleep(FLUSH_INTERVAL)
            now = time.time()
            try:
                if now // SAMPLE_INTERVAL != sample_index:
                    sample_index = now // SAMPLE_INTERVAL
                    self.record_sample(now)
                elif not self._last_error:
                    self.save_records(now)
            except Exception:
                LOG.exception("internal error in the history; the controller continues")


def _restore_down_elements(snapshot: StateSnapshot, sample: NetworkSample) -> StateSnapshot:
    """Add what has been down since before a restart, and so cannot be discovered: links, and the
    edge role of a switch with no working host port.
    """
    switches = dict(snapshot.switches)
    for switch in switches.keys() & sample.layout.edge_switches:
        if switches[switch].has_unclassified_ports:
            switches[switch] = replace(switches[switch], is_edge=True)
    unlinked = snapshot.unlinked_ports
    capacities = zip(sample.layout.arcs, sample.links[samples.CAPACITY], strict=True)
    links = {
        arc: LinkStatus(float(capacity), "history", "down", avoided=False)
        for arc, capacity in (capacities if unlinked else ())
        if unlinked.issuperset([arc[:2], arc[2:]])
    }
    return replace(
        snapshot,
        switches=switches,
        links={**snapshot.links, **links},
        unlinked_ports=unlinked.difference(arc[:2] for arc in links),
    )
