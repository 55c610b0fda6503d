"""Progress reporting during a run."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from splitcore.text.table import escape_control_characters

if TYPE_CHECKING:  # It loads numpy, and the command starts before that.
    from mininet_scenarios.reports.results import ExperimentResult


@dataclass(frozen=True)
class ProgressUpdate:
    """The current step, and the finished and total trial counts.

    `partial_result` is set when a flow completion trial has just been added to the result.
    """

    text: str
    done: int
    total: int
    partial_result: ExperimentResult | None = None


ProgressCallback = Callable[[ProgressUpdate], None]


def print_status(text: str) -> None:
    """Print `text` to standard error, with control characters escaped."""
    print("\n".join(map(escape_control_characters, text.splitlines())), file=sys.stderr)


@contextmanager
def open_progress_display() -> Iterator[ProgressCallback]:
    """Show a bar in a terminal, and elsewhere a line for each step."""
    if not sys.stderr.isatty():
        yield lambda step: print_status(f"[{step.done}/{step.total}] {step.text}")
        return
    from rich import console, progress

    columns = (
        progress.BarColumn(20),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(
        *columns, console=console.Console(stderr=True), transient=True, refresh_per_second=2
    ) as bar:
        task = bar.add_task("opening the sandbox", total=None)
        yield lambda step: bar.update(
            task,
            description=escape_control_characters(step.text),
            completed=step.done,
            total=step.total,
        )
