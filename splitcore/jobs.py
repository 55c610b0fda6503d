"""Independent jobs, run sequentially or on an executor.

Callers partition their work without knowing the number of workers, and jobs share no state. Results
therefore do not depend on the executor.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from dataclasses import dataclass
from typing import Any

from splitcore.errors import InputError, SolverError, SplitcoreError

ProgressCallback = Callable[[str], None]


@dataclass(frozen=True)
class NamedJob:
    """`function` takes the keyword `progress`. It must be picklable, e.g. a `functools.partial`."""

    name: str
    function: Callable[..., Any]

    def run_job(self, progress: ProgressCallback | None = None) -> Any:
        """Call `function`, and prefix its progress messages with `name`."""
        if progress is None:
            return self.function(progress=None)
        progress(self.name)
        return self.function(progress=lambda text: progress(f"{self.name}: {text}"))


def run_jobs(
    jobs: Sequence[NamedJob], executor: Executor | None, progress: ProgressCallback | None = None
) -> list[Any]:
    """Return the result of each job, in order. Jobs start in order, so put long ones first.

    Raises:
        SolverError: A worker died, or could not run its job. Pending jobs are cancelled.
    """
    if executor is None:
        return [job.run_job(progress) for job in jobs]
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}; "
            "a Dask client gives one with get_executor()"
        )
    report = progress or (lambda _: None)
    submitted: dict[Future[Any], NamedJob] = {}
    try:
        for job in jobs:
            submitted[_submit_job(executor, job)] = job
        report(f"0 of {len(jobs):,} jobs done")
        for done, future in enumerate(as_completed(submitted), 1):
            _require_success(future, submitted[future])
            report(f"{done:,} of {len(jobs):,} jobs done")
        return [future.result() for future in submitted]
    except BaseException as error:
        # A broken pool fails its remaining futures itself, and raises if one was cancelled.
        if not isinstance(error.__cause__, BrokenExecutor):
            for future in submitted:
                future.cancel()
        raise


def run_job_groups[Key](
    groups: Mapping[Key, Sequence[NamedJob]],
    executor: Executor | None,
    progress: ProgressCallback | None = None,
) -> dict[Key, list[Any]]:
    """Run the jobs of all groups together. Each returns a list, and a group's lists are joined."""
    results = iter(run_jobs([job for jobs in groups.values() for job in jobs], executor, progress))
    return {key: [item for _ in jobs for item in next(results)] for key, jobs in groups.items()}


def _submit_job(executor: Executor, job: NamedJob) -> Future[Any]:
    try:
        return executor.submit(NamedJob.run_job, job)
    except Exception as error:
        raise _to_solver_error(error, job) from error


def _require_success(future: Future[Any], job: NamedJob) -> None:
    try:
        future.result()
    except SplitcoreError, MemoryError:
        raise
    except Exception as error:
        raise _to_solver_error(error, job) from error


def _to_solver_error(error: Exception, job: NamedJob) -> SolverError:
    # Dask's exception is matched by name, since Dask may not be installed.
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        return SolverError(
            f"a worker died before the job '{job.name}' was done; "
            "if it ran out of memory, use fewer workers on each machine"
        )
    if isinstance(error, CancelledError):
        return SolverError(f"the job '{job.name}' was cancelled before it was done")
    return SolverError(
        f"the workers could not run the job '{job.name}': {type(error).__name__}: {error}"
    )
