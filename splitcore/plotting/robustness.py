"""Charts of a plan's performance on the next matrix and under each single failure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from splitcore.plotting.charts import format_rate_axis, label_times
from splitcore.plotting.drawing import format_label
from splitcore.resilience import Failure

_MAX_BARS = 40
_SUMMARY = {"mean_ratio": "mean", "p95_ratio": "95th percentile", "worst_ratio": "worst"}


@dataclass(frozen=True)
class FailureProfile:
    """A plan's peak with no failure, and its failures with the worst first."""

    title: str
    peak: float
    failures: Sequence[Failure]


def draw_replay(
    times: Sequence[str],
    peaks: Mapping[str, Sequence[float]],
    optima: Sequence[float],
    summary: Sequence[Mapping[str, Any]],
    p: int,
) -> Figure:
    """Draw each method's peak over time, and its `summary` against the optimum in hindsight."""
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    above, below = figure.subplots(2, 1, height_ratios=(2, 1))
    marker, width = "o" if len(times) == 1 else "", 0.8 / len(peaks)
    for index, ((name, values), row) in enumerate(zip(peaks.items(), summary, strict=True)):
        above.plot(values, linewidth=1, marker=marker, label=name, zorder=3 - index / len(peaks))
        positions = np.arange(len(_SUMMARY)) + (index + 0.5) * width - 0.4
        bars = below.bar(positions, [row[key] - 1 for key in _SUMMARY], width, bottom=1)
        below.bar_label(bars, [f"{row[key]:.2f}" for key in _SUMMARY], fontsize=8)
    above.plot(optima, "k--", linewidth=0.8, marker=marker, label="optimum in hindsight", zorder=4)
    above.set(title=f"Each step planned from earlier steps alone, p = {p}", xlabel="time")
    above.set(ylabel="peak utilisation", ylim=(0, 1.08 * above.get_ylim()[1]))
    above.yaxis.set_major_formatter(PercentFormatter(1))
    above.grid(alpha=0.3)
    above.legend()
    label_times(above, times)
    below.set_xticks(range(len(_SUMMARY)), _SUMMARY.values())
    below.set(ylabel="peak over the optimum", ylim=(1, 1 + 1.15 * (below.get_ylim()[1] - 1) + 1e-3))
    return figure


def draw_failures(
    profiles: Sequence[FailureProfile], noun: str, max_shown: int, by_loss: bool
) -> Figure:
    """Draw each plan's worst failures as bars of the peak, or `by_loss` of the traffic lost."""
    bars = max(1, min(max_shown, _MAX_BARS, len(profiles[0].failures)))
    figure = Figure(figsize=(9, 1 + len(profiles) * (0.7 + 0.25 * bars)), layout="constrained")
    panels = figure.subplots(len(profiles), 1, sharex=True, squeeze=False)[:, 0]
    field = "lost" if by_loss else "peak"
    for axes, profile in zip(panels, profiles, strict=True):
        worst = profile.failures[:bars]
        rows = range(len(worst))
        axes.barh(rows, [getattr(f, field) for f in worst], label="straight after")
        replanned = [getattr(failure, f"replanned_{field}") for failure in worst]
        if None not in replanned:
            axes.scatter(replanned, rows, marker="D", color="C1", zorder=3, label="after a re-plan")
        if not by_loss:
            axes.axvline(profile.peak, color="black", linestyle="dashed", label="no failure")
        names = [format_label(f.name) + " (cuts pairs off)" * bool(f.cut_off) for f in worst]
        axes.set_yticks(rows, names, parse_math=False)
        axes.set_ylim(bars - 0.4, -0.6)
        axes.set_title(
            f"The worst {noun} failures: {format_label(profile.title)}", parse_math=False
        )
        axes.grid(axis="x", alpha=0.3)
    panels[-1].set_xlabel("traffic lost" if by_loss else "peak utilisation")
    if by_loss:
        format_rate_axis(panels[-1].xaxis)
    else:
        panels[-1].xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
