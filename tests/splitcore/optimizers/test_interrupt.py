"""SIGINT interrupts `solve` inside HiGHS."""

import os
import signal
import threading
import time

import pytest

from splitcore import solve
from tests.splitcore.robust.failure_oracle import build_random_fabric


def test_sigint_raises_keyboard_interrupt_within_2_cpu_seconds():
    signal_times = []

    def send_sigint():
        signal_times.append(time.process_time())
        os.kill(os.getpid(), signal.SIGINT)

    timer = threading.Timer(0.3, send_sigint)

    def start_timer_on_branching(stage):
        if stage.startswith("branching") and timer.ident is None:
            timer.start()

    # No plan meets the bound on this fabric, so the integer program outlasts the time limit.
    problem = build_random_fabric(0, 6, 5)
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as raised:
            solve(problem, method="exact", time_limit=250, progress=start_timer_on_branching)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous_handler)
    assert time.process_time() - signal_times[0] < 2
    assert any(entry.name == "solve_integer" for entry in raised.traceback)
