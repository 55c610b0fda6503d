"""The worst single failure of the installed routes, computed on demand in a child process."""

import threading
import time
from dataclasses import replace
from typing import Any

from controller_app.api.documents import get_usable_capacity
from controller_app.api.routes import RouteSet
from controller_app.api.snapshot import StateSnapshot
from controller_app.event_loop import start_daemon_thread
from controller_app.model.event_log import LOG
from controller_app.model.jobs import SolveJob
from controller_app.model.names import format_element
from controller_app.planning.solver_process import SolverProcess
from controller_app.planning.solving import compute_worst_failure
from splitcore import SplitcoreError

# Idle time as a multiple of the computation time, so that the solver is not starved.
COOLDOWN_FACTOR = 3


class WorstFailureCache:
    """Returns the latest result without blocking, and whether a newer one is pending."""

    def __init__(self, process: SolverProcess) -> None:
        self._process = process
        self._refresh_lock = threading.Lock()
        self._latest: tuple[RouteSet | None, dict[str, Any] | None] = None, None
        self._source: StateSnapshot | None = None  # from which `_latest` was computed

    def __call__(self, snapshot: StateSnapshot, routing: RouteSet) -> dict[str, Any]:
        """Return the cached result with its age, unless the topology has changed since, and start
        a refresh if it is stale.
        """
        if not routing.utilization:
            self._latest = routing, None
        cached_routing, failure = self._latest
        due = cached_routing is not routing and not snapshot.is_updating
        if due and self._refresh_lock.acquire(blocking=False):
            start_daemon_thread(lambda: self._refresh_result(snapshot, routing))
        pending = cached_routing is not routing
        if failure and (source := self._source):
            age = round(snapshot.now - source.now, 1) if pending else 0.0
            is_expired = pending and source.topology != snapshot.topology
            failure = None if is_expired else failure | {"age": age}
        return {"worst_failure": failure, "worst_failure_pending": pending}

    def _refresh_result(self, snapshot: StateSnapshot, routing: RouteSet) -> None:
        start_time = time.monotonic()
        document = None
        try:
            sending = [route for route in routing.routes if route.rate and route.split]
            settings = snapshot.solution.job.settings if snapshot.solution else snapshot.settings
            job = SolveJob(
                get_usable_capacity(snapshot, routing),
                {route.pair: route.rate for route in sending},
                {route.pair: route.split for route in sending},
                replace(settings, backups=snapshot.settings.backups),  # which needs no new plan
            )
            failure = self._process.run_in_child(compute_worst_failure, job)
            document = {
                "name": snapshot.names.substitute_names(_format_failure_name(failure, job)),
                **failure,
            }
        except SplitcoreError as error:
            LOG.warning("the worst failure is not known: %s", error)
        finally:
            self._source = snapshot
            self._latest = routing, document
            time.sleep(COOLDOWN_FACTOR * (time.monotonic() - start_time))
            self._refresh_lock.release()


def _format_failure_name(failure: dict[str, Any], job: SolveJob) -> str:
    if failure["switch"] is not None:
        return f"switch {format_element(failure['switch'])}"
    return f"link {format_element(min(arc for arc in job.capacity if arc.id in failure['links']))}"
