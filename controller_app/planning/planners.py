"""The planner interface, which the solver and a user's function both implement in a worker."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller_app.model.jobs import SolveJob, SolveResult
from controller_app.model.topology import Arc, Split
from controller_app.planning.solving import solve_job
from controller_app.planning.translation import build_routes, extract_split
from splitcore import LinkLoad, SolverError
from splitcore.planner_spec import PlannerSpec

if TYPE_CHECKING:
    from splitcore.planners import UserPlanner

# Returns the splits to change. Raises SplitcoreError if it cannot.
type Planner = Callable[[SolveJob], SolveResult]


def select_planner(job: SolveJob) -> Planner:
    """Return the planner that `job` is for."""
    return run_user_planner if job.user_call else solve_job


def run_user_planner(job: SolveJob) -> SolveResult:
    """Call the user's planner. The result's `changes` holds every split that it returned."""
    settings, call = job.settings, job.user_call
    assert settings.planner and call
    started = time.monotonic()
    links = [
        LinkLoad(arc.id, arc.src, arc.dst, capacity, call.loads[arc])
        for arc, capacity in sorted(job.capacity.items())
    ]
    arcs: dict[object, Arc] = {arc.id: arc for arc in job.capacity}
    modified_at = None
    if settings.planner.is_file:
        with suppress(OSError):  # Loading reports it.
            modified_at = Path(settings.planner.source).stat().st_mtime_ns
    with _interrupt_after(settings.solver_timeout):
        routes = _load_planner(settings.planner, modified_at).plan_routes(
            links,
            {pair: rate or 0.0 for pair, rate in job.demands.items()},
            build_routes(job, job.current, job.current),
            job.demand_samples,
            settings.p,
            call.time,
        )
    changes: dict[Any, Split] = {(r.src, r.dst): extract_split(r, arcs) for r in routes}
    return SolveResult(changes, seconds=time.monotonic() - started)


@lru_cache(maxsize=1)
def _load_planner(spec: PlannerSpec, modified_at: int | None) -> UserPlanner:
    """Load the planner, unless `spec` and the file's `modified_at` are those of the last call."""
    # Deferred, so that only the worker process loads scipy.
    from splitcore.planners import UserPlanner

    return UserPlanner(spec)


@contextmanager
def _interrupt_after(timeout: float) -> Iterator[None]:
    """Raise in the running code after `timeout` seconds, so that the error can name its line."""
    from splitcore.planners import PlannerTimeout

    def raise_timeout(*_: object) -> None:
        raise PlannerTimeout(f"no result within solver_timeout ({timeout:g} s)")

    previous_handler = signal.signal(signal.SIGALRM, raise_timeout)
    signal.setitimer(signal.ITIMER_REAL, timeout)
    try:
        yield
    except PlannerTimeout as error:  # It was raised outside the user's code.
        raise SolverError(str(error)) from None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous_handler)
