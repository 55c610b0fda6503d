"""Retry of a measurement after CPU overload."""

import time
from collections.abc import Callable

from mininet_scenarios.errors import CpuOverloadError
from mininet_scenarios.reports.results import ExperimentResult

_MAX_ATTEMPTS = 3  # including the first


def retry_on_overload[T](
    result: ExperimentResult,
    log_progress: Callable[[str], None],
    measure: Callable[..., T],
    *arguments: object,
) -> T:
    """Call `measure(*arguments)`, and retry on `CpuOverloadError`, which may be transient."""
    for _ in range(_MAX_ATTEMPTS - 1):
        try:
            return measure(*arguments)
        except CpuOverloadError as error:
            result.add_note(f"A measurement was discarded and made again: {error}.")
            log_progress(f"measuring again, because {error}")
            time.sleep(1)
    return measure(*arguments)
