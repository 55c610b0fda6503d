"""Plots of completion times. A function's docstring is its plot's caption, and its name without
`plot_` is the file name.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from mininet_scenarios.flows.estimates import TrialSummary, compare_methods, summarize_trials
from mininet_scenarios.flows.outcomes import (
    JOB_TIME,
    SIZE_CLASSES,
    STATISTICS,
    FlowMetric,
    FlowTrial,
)
from mininet_scenarios.reports.drawing import add_legend, create_panels, group_by
from splitcore.text.table import escape_control_characters

_MAX_PANEL_ROWS = 6  # With more workloads, a plot shows the last ones.
_QUANTILE_LEVELS = np.linspace(0, 1, 501)  # the points at which a CDF is drawn


def _get_line_style(method: str, colors: Mapping[str, str]) -> dict[str, Any]:
    return {"color": colors[method], "label": escape_control_characters(method), "lw": 1.2}


def _plot_cdfs(
    trials: Sequence[FlowTrial], colors: Mapping[str, str], quantity: str, label: str
) -> Figure:
    workloads = list(group_by(trials, lambda trial: trial.workload).items())[-_MAX_PANEL_ROWS:]
    panels = [(name, group, size_class) for name, group in workloads for size_class in SIZE_CLASSES]
    figure, grid = create_panels(
        [f"{name}: {size_class} flows" for name, _, size_class in panels], 2.5, 3
    )
    for axes, (_, group, size_class) in zip(grid, panels, strict=True):
        for method, repetitions in group_by(group, lambda trial: trial.method).items():
            values = np.concatenate(
                [
                    getattr(t.outcomes, quantity)[t.outcomes.get_class_mask(size_class)]
                    for t in repetitions
                ]
            )
            if len(values):
                steps = np.quantile(values, _QUANTILE_LEVELS, method="inverted_cdf")
                axes.semilogx(steps, _QUANTILE_LEVELS, **_get_line_style(method, colors))
        axes.set(xlabel=label, ylim=(0, 1.01))
        _format_log_axis(axes)
    for axes in grid[:: len(SIZE_CLASSES)]:
        axes.set_ylabel("share of flows")
    return add_legend(figure)


def _format_log_axis(axes: Axes) -> None:
    """Label a logarithmic x axis with plain numbers, because mathtext is disabled."""
    x_min, x_max = axes.get_xlim()
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    if 0 < x_max < 30 * x_min:  # Powers of ten alone would give one label or none.
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def plot_ratios(trials: Sequence[FlowTrial], colors: Mapping[str, str]) -> Figure | None:
    """Each method's completion time divided by the first method's, on the same flows. Bars are 95%
    intervals over the repetitions. Below 1 is sooner."""
    reference = trials[0].method
    comparisons = [c for c in compare_methods(trials) if c.against == reference]
    if not comparisons:
        return None
    # The last workload is the only one, or the one that pools all.
    comparisons = [c for c in comparisons if c.workload == comparisons[-1].workload]
    metrics = {
        "job": JOB_TIME,
        "mean over flows": FlowMetric("all", "mean", "time"),
        "99th percentile": FlowMetric("all", "p99", "time"),
    }
    metrics = {title: m for title, m in metrics.items() if m in comparisons[0].ratios}
    figure, panels = create_panels(list(metrics), 0.9 + 0.3 * len(comparisons), len(metrics))
    labels = [escape_control_characters(m) for m in (reference, *(c.method for c in comparisons))]
    for axes, metric in zip(panels, metrics.values(), strict=True):
        axes.axvline(1, color="0.6", lw=0.8)
        axes.plot(1, 0, "o", color=colors[reference])
        for row, comparison in enumerate(comparisons, 1):
            ratio = comparison.ratios[metric]
            color = colors[comparison.method]
            if ratio.low and ratio.high:
                axes.plot([ratio.low, ratio.high], [row, row], "|-", color=color)
            axes.plot(ratio.value, row, "o", color=color)
            axes.text(ratio.value, row - 0.2, f"{ratio.value:.2f}", ha="center", va="bottom")
        axes.set_yticks(range(len(labels)), labels if axes is panels[0] else [""] * len(labels))
        axes.set(xlabel=f"time / that of {labels[0]}", xscale="log", ylim=(len(labels) - 0.5, -0.5))
        x_min, x_max = axes.get_xlim()
        axes.set_xlim(min(x_min, 0.45), max(x_max, 1.2))  # includes the ticks at 0.5 and 1
        _format_log_axis(axes)
    return figure


def plot_times(trials: Sequence[FlowTrial], colors: Mapping[str, str]) -> Figure | None:
    """The distribution of completion times, over all repetitions. An unfinished flow counts with
    its time so far."""
    return _plot_cdfs(trials, colors, "time", "completion time (s)")


def plot_slowdowns(trials: Sequence[FlowTrial], colors: Mapping[str, str]) -> Figure | None:
    """The distribution of each flow's time over its time on an idle network."""
    return _plot_cdfs(trials, colors, "slowdown", "slowdown")


def plot_load(trials: Sequence[FlowTrial], colors: Mapping[str, str]) -> Figure | None:
    """Completion time against load. Bars are 95% intervals over the repetitions."""
    loads = sorted({trial.load for trial in trials if trial.load})
    if len(loads) < 2:
        return None
    networks = group_by(summarize_trials(trials), lambda summary: summary.trials[0].network)
    panels = [
        (network, FlowMetric(size_class, statistic, "time"))
        for network in networks
        for statistic in STATISTICS
        for size_class in SIZE_CLASSES
    ][-_MAX_PANEL_ROWS * len(SIZE_CLASSES) :]
    titles = [f"{name}: {m.flows} flows".removeprefix(": ") for name, m in panels]
    figure, grid = create_panels(titles, 2.5, len(SIZE_CLASSES))
    series_spacing = 0.012 * (loads[-1] - loads[0])  # keeps the methods' bars apart
    for axes, (network, metric) in zip(grid, panels, strict=True):
        lines = group_by(networks[network], lambda summary: summary.trials[0].method)
        for index, (method, line) in enumerate(lines.items()):
            shift = series_spacing * (index - (len(lines) - 1) / 2)
            _draw_load_series(axes, line, metric, shift, _get_line_style(method, colors))
        axes.set(xlabel="load", xticks=loads, ylim=(0, None))
        if metric.flows == SIZE_CLASSES[0]:
            axes.set_ylabel("mean (s)" if metric.statistic == "mean" else "99th percentile (s)")
    return add_legend(figure)


def _draw_load_series(
    axes: Axes,
    line: Sequence[TrialSummary],
    metric: FlowMetric,
    shift: float,
    style: dict[str, Any],
) -> None:
    points = sorted(
        ((summary.trials[0].load or 0) + shift, mean.value, (mean.high or mean.value) - mean.value)
        for summary in line
        if (mean := summary.estimates.get(metric))
    )
    if points:
        loads, values, margins = zip(*points, strict=True)
        axes.errorbar(loads, values, margins, marker="o", ms=3, capsize=2, **style)


PLOTS = plot_ratios, plot_load, plot_times, plot_slowdowns
