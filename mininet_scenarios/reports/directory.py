"""Writing a result to a directory: JSON, CSV, plots, and a self-contained HTML report."""

import base64
import json
import os
from collections.abc import Iterable
from pathlib import Path

from mininet_scenarios.errors import LabError
from mininet_scenarios.reports import completion, tables
from mininet_scenarios.reports.results import ExperimentResult
from splitcore import InputError
from splitcore.text.file_output import format_csv, write_atomically

_DATA_FILES = {
    "result.json": "everything on this page, as data",
    "trials.csv": "a row for each trial",
    "shares.csv": "a row for each path on which flows were traced",
    "links.csv": "a row for each direction of each link in each trial",
    "flows.csv": "a row for each flow",
    "completion.csv": "each figure of each workload and method, with its 95% interval",
    "ratios.csv": "each figure of one method divided by another's, with its 95% interval",
}
_PARAMETER_UNITS = {
    **dict.fromkeys(["duration", "warm_up", "drain", "planner_interval"], "s"),
    **dict.fromkeys(["delay", "bfd"], "ms"),
    **dict.fromkeys(["load", "loads"], "of the busiest link's capacity under the best routing"),
    "capacity": "Mb/s",
    "flow_size": "bytes",
    "flows": "for each pair",
    "p": "hash slots",
    "repeat": "trials of each case",
}


def check_directory(directory: Path, inputs: Iterable[str] = ()) -> None:
    """Raise `InputError` if `directory` is not writable, or if an output would overwrite one of
    `inputs`.
    """
    written = {os.path.realpath(directory / name) for name in _DATA_FILES}
    for path in inputs:
        if os.path.realpath(path) in written:
            raise InputError(f"--output would write over {path}; choose another directory")
    nearest = next(
        ancestor for ancestor in (directory, *directory.parents) if os.path.lexists(ancestor)
    )
    if not os.path.isdir(nearest):
        raise InputError(f"--output needs a directory, and {nearest} is not one")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"--output: {nearest} cannot be written to")


class ResultWriter:
    """Saves results incrementally, so that finished trials survive an interrupted run."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        # the header, then one chunk per trial
        self._flow_csv_chunks = [format_csv([completion.FLOW_COLUMNS])]

    @property
    def saved_trial_count(self) -> int:
        """The number of trials of flows that have been saved."""
        return len(self._flow_csv_chunks) - 1

    def save_result(self, result: ExperimentResult) -> None:
        """Write result.json and the CSV files."""
        directory = self._directory
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise LabError(f"cannot make {directory}: {error.strerror}") from None
        write_atomically(directory / "result.json", json.dumps(result.to_dict(), indent=1) + "\n")
        for name, rows in tables.build_csv_rows(result).items():
            write_atomically(directory / name, format_csv(rows))
        if result.flow_trials:
            for trial in result.flow_trials[self.saved_trial_count :]:
                self._flow_csv_chunks.append(format_csv(completion.iter_flow_rows(trial)))
            write_atomically(directory / "flows.csv", "".join(self._flow_csv_chunks))


def write_report(result: ExperimentResult, directory: Path) -> Path:
    """Write every file, the data first, and return the page's path."""
    import jinja2

    from mininet_scenarios.reports import plots

    ResultWriter(directory).save_result(result)
    rendered_plots = plots.render_plots(result)
    for name in set(plots.NAMES) - {plot.name for plot in rendered_plots}:
        # Remove an earlier run's plot, which could be mistaken for this run's.
        stale = directory / f"{name}.svg"
        if stale.is_file() and plots.SIGNATURE.encode() in stale.read_bytes():
            stale.unlink()
    for plot in rendered_plots:
        write_atomically(directory / f"{plot.name}.svg", plot.svg)
    template_environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True
    )
    written = {"result.json", *tables.build_csv_rows(result)}
    written |= {"flows.csv"} if result.flow_trials else set()
    page = template_environment.get_template("report.html").render(
        result=result,
        verdicts=tables.summarize_checks(result),
        tables=[*tables.build_metric_tables(result), tables.build_share_table(result.cases)],
        plots=[(plot, base64.b64encode(plot.svg).decode()) for plot in rendered_plots],
        files={name: text for name, text in _DATA_FILES.items() if name in written},
        units=_PARAMETER_UNITS,
    )
    write_atomically(directory / "report.html", page.encode(errors="backslashreplace"))
    return directory / "report.html"
