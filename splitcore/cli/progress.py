"""A progress line for long solves, shown when standard error is a terminal."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator

from splitcore.text.table import escape_control_characters

_INITIAL_DELAY_SECONDS = 0.5


class ProgressLine:
    """The progress text: the current stage, and the solver's latest message."""

    def __init__(self) -> None:
        self.stage = self.text = "solving"

    def __str__(self) -> str:
        return escape_control_characters(self.text)

    def begin_stage(self, stage: str) -> None:
        """Set the name of the current stage."""
        self.stage = self.text = stage

    def report_progress(self, text: str) -> None:
        """Append the solver's message; pass this to `solve` as `progress`."""
        self.text = f"{self.stage}: {text}"


@contextlib.contextmanager
def show_progress() -> Iterator[ProgressLine]:
    """Show a progress line while the block runs, if standard error is a terminal.

    Nothing is shown for the first `_INITIAL_DELAY_SECONDS`. The elapsed time updates even without
    messages, and the line is erased on exit. Inside the block, Ctrl-C kills the process
    immediately, so write files outside it.
    """
    line = ProgressLine()
    with contextlib.ExitStack() as stack:
        # Python would defer the interrupt until HiGHS returned, which can take minutes.
        in_main = threading.current_thread() is threading.main_thread()
        if in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        if sys.stderr and sys.stderr.isatty():
            from rich import console, progress

            display = progress.Progress(
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.fields[line]}", markup=False),
                console=console.Console(stderr=True),
                transient=True,
                redirect_stdout=False,
                refresh_per_second=5,
            )
            display.add_task("", total=None, line=line)
            # Ctrl-C would leave the cursor hidden, since it kills the process.
            display.console.show_cursor = lambda show=True: False  # type: ignore[method-assign]
            timer = threading.Timer(_INITIAL_DELAY_SECONDS, display.start)
            timer.start()
            for callback in display.live.stop, timer.join, timer.cancel:
                stack.callback(callback)
        yield line
