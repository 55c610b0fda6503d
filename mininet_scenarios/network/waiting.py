"""Waiting for a condition rather than for a fixed time."""

import os
import time
from collections.abc import Callable

from mininet_scenarios.errors import LabError

# Multiplier of timeouts on an emulated CPU, as under scripts/kernel-vm.
SLOWNESS = float(os.environ.get("SPLITLAB_SLOWNESS", 1))
_BACKOFF_FACTOR = 0.1  # the polling interval, as a fraction of the time waited
_MAX_BACKOFF = 0.5  # seconds


def wait_until[T](
    condition: Callable[[], T | None],
    description: str = "a condition",
    timeout: float = 90,
    interval: float = 0.05,
) -> T:
    """Return the first truthy value of `condition`, or raise `LabError` with `description` on
    timeout.

    The polling `interval` is a minimum. It grows with the time waited, so that polling does not
    starve a busy machine.
    """
    timeout = timeout * SLOWNESS
    interval = interval * SLOWNESS
    start_time = time.monotonic()
    while not (value := condition()):
        elapsed = time.monotonic() - start_time
        if elapsed > timeout:
            raise LabError(f"timed out after {timeout:g} s waiting for {description}")
        time.sleep(max(interval, min(_BACKOFF_FACTOR * elapsed, _MAX_BACKOFF * SLOWNESS)))
    return value
