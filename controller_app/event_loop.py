"""The one thread that owns the controller's state. All others post events to it."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from controller_app.controller import TICK_INTERVAL, ControllerCore
from controller_app.model import messages as m
from controller_app.model.jobs import SolveJob
from controller_app.planning.solver_process import SolverProcess
from controller_app.topology import shapers

LOG = logging.getLogger("splitctl")
EVENT_TIME_BUDGET = 0.02  # Seconds spent on events before the next step.
# Events queued for longer than this many seconds are processed regardless of the budget, because a
# step only adds to the backlog.
MAX_QUEUE_DELAY = 0.25


def start_daemon_thread(target: Callable[[], object]) -> None:
    """Start a thread: a green one under eventlet, else a real one."""
    threading.Thread(target=target, daemon=True).start()


class EventLoop:
    """Passes events and the current time to the core, and executes the commands that it returns."""

    def __init__(
        self, controller: ControllerCore, send_command: Callable[[m.SwitchCommand], None]
    ) -> None:
        self.solver = SolverProcess()
        self._user_worker = SolverProcess()  # separate, so that no solve delays a user's planner
        self.running = True
        self.max_stall_seconds = 0.0
        self._controller = controller
        self._send_command = send_command
        self._event_queue: queue.Queue[tuple[float, m.Event | Callable[[], None]]] = queue.Queue()

    def stop_loop(self) -> None:
        """Stop `run_forever` and kill the worker processes."""
        self.running = False
        self.solver.kill_child()
        self._user_worker.kill_child()

    def post_event(self, event: m.Event) -> None:
        """Queue an event for the core. Any thread may call this."""
        self._event_queue.put((time.monotonic(), event))

    def call_in_loop[T](
        self, function: Callable[[ControllerCore], T], timeout: float | None = 10
    ) -> T:
        """Run the short `function` on the controller in the loop thread, after all queued
        events."""
        future: Future[T] = Future()

        def run_and_set_result() -> None:
            try:
                future.set_result(function(self._controller))
            except Exception as error:
                future.set_exception(error)

        self._event_queue.put((time.monotonic(), run_and_set_result))
        return future.result(timeout)

    def run_forever(self) -> None:
        """Alternate between processing events and running steps until `stop_loop` is called."""
        self.solver.start_child()
        last_step_time = time.monotonic()
        while self.running:
            try:
                self._process_events()
                for command in self._controller.run_step(time.monotonic()):
                    self._execute_command(command)
            except Exception:
                LOG.exception("internal error; the controller continues")
                time.sleep(TICK_INTERVAL)
            time.sleep(0)  # Under eventlet, this lets the other threads run.
            now = time.monotonic()
            self.max_stall_seconds = max(self.max_stall_seconds, now - last_step_time)
            last_step_time = now

    def _process_events(self) -> None:
        try:
            can_wait = not self._controller.busy
            deadline = time.monotonic() + TICK_INTERVAL / 2
            posted_at, item = self._event_queue.get(can_wait, TICK_INTERVAL / 2)
            start_time = time.monotonic()
            while True:
                can_wait &= isinstance(item, m.ProbeReceived)  # It needs no immediate step.
                if callable(item):
                    item()
                else:
                    self._controller.handle_event(item, time.monotonic())
                if (
                    time.monotonic() > start_time + EVENT_TIME_BUDGET
                    and posted_at > start_time - MAX_QUEUE_DELAY
                ):
                    return
                posted_at, item = self._event_queue.get(
                    can_wait, max(0.0, deadline - time.monotonic())
                )
        except queue.Empty:
            return

    def _execute_command(self, command: m.Command) -> None:
        if isinstance(command, SolveJob):
            worker = self._user_worker if command.user_call else self.solver
            start_daemon_thread(lambda: self.post_event(worker.solve_job(command)))
        elif isinstance(command, m.ReadShapers):
            start_daemon_thread(lambda: self._read_shapers(command))
        else:
            self._send_command(command)

    def _read_shapers(self, command: m.ReadShapers) -> None:
        event = m.ShaperRates(self._controller.shaper_rates)
        try:
            event = shapers.read_shapers(command.ports)
        except (OSError, ValueError) as error:
            LOG.warning("could not read the ports' tc rates: %s", error)
        self.post_event(event)
