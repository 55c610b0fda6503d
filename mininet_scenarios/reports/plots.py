"""A result's plots, as SVG. A `plot_` function's docstring is the caption, and the rest of its name
is the file name.
"""

import io
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mininet_scenarios.reports import completion_plots
from mininet_scenarios.reports.drawing import add_legend, assign_colors, create_panels, group_by
from mininet_scenarios.reports.results import CaseResult, ExperimentResult
from splitcore.text.table import escape_control_characters

_STYLE: Any = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "font.size": 9,
    "legend.frameon": False,
    "svg.hashsalt": "splitlab",
    "text.parse_math": False,
}
# Limits that keep a plot readable.
_MAX_LINKS = 10
_MAX_PANELS = 6
SIGNATURE = "drawn by splitlab"


@dataclass(frozen=True)
class RenderedPlot:
    """An SVG image, with its caption in the report."""

    name: str
    caption: str
    svg: bytes


def render_plots(result: ExperimentResult) -> list[RenderedPlot]:
    """Return every plot that the result has the data for."""
    plots = []
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a node's name may be in any script
        measured: Any = result.flow_trials or result.cases
        colors = assign_colors(each.method for each in measured)
        for plot in completion_plots.PLOTS if result.flow_trials else _PLOTS:
            if figure := plot(measured, colors):
                svg = io.BytesIO()
                figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": SIGNATURE})
                plots.append(
                    RenderedPlot(
                        plot.__name__.removeprefix("plot_"),
                        " ".join((plot.__doc__ or "").split()),
                        svg.getvalue(),
                    )
                )
    return plots


def _group_by_panel(cases: Sequence[CaseResult]) -> dict[str, list[CaseResult]]:
    """Group the cases that differ only in method. ECMP, which has no p, joins each group."""
    has_multiple_p = len({case.p for case in cases}) > 1
    panels = group_by(cases, lambda c: f"{c.workload}, p = {c.p}" if has_multiple_p else c.workload)
    for group in panels.values():
        ecmp = [c for c in cases if (c.method, c.workload) == ("ecmp", group[0].workload)]
        group[:0] = [case for case in ecmp if case not in group]
    return panels


def _wrap_label(method: str) -> str:
    """Wrap a user plan's name to fit under its bar."""
    return "\n".join(textwrap.wrap(escape_control_characters(method).removesuffix(".json"), 10))


def _is_sweep(cases: Sequence[CaseResult]) -> bool:
    return any(len({c.p for c in g}) > 2 for g in group_by(cases, lambda c: c.workload).values())


def plot_methods(cases: Sequence[CaseResult], colors: Mapping[str, str]) -> Figure | None:
    """Traffic delivered by each method. Bars are means, and dots are the repetitions."""
    if _is_sweep(cases) or cases[0].connections:
        return None
    groups = _group_by_panel(cases)
    figure, panels = create_panels(list(groups), 2.9, 4)
    top = 1.2 * max(max(c.planned, *(t.delivered for t in c.trials)) for c in cases) or 1
    for axes, group in zip(panels, groups.values(), strict=True):
        for x, case in enumerate(group):
            rates = [trial.delivered for trial in case.trials]
            axes.bar(x, fmean(rates), 0.66, color=colors[case.method])
            x_positions = [x + 0.3 * ((n + 0.5) / len(rates) - 0.5) for n in range(len(rates))]
            axes.plot(
                x_positions, rates, "o", color="black", mfc="white", ms=3.5, label="one repetition"
            )
            axes.hlines(case.planned, x - 0.4, x + 0.4, "black", lw=1, label="implied by the plan")
            loss = "" if case.metered else f"\n{case.compute_mean('loss'):.1%} lost"
            height = max(*rates, case.planned) + top * 0.025
            axes.text(x, height, f"{fmean(rates):.1f}{loss}", ha="center", va="bottom")
        axes.set_xticks(range(len(group)), [_wrap_label(case.method) for case in group])
        axes.set(xlim=(-0.7, len(group) - 0.3), ylim=(0, top))
    panels[0].set_ylabel("delivered (Mb/s)")
    return add_legend(figure)


def plot_granularity(cases: Sequence[CaseResult], colors: Mapping[str, str]) -> Figure | None:
    """Traffic delivered at each p: what the plan implies, and each repetition's measurement."""
    if not _is_sweep(cases):
        return None
    groups = group_by(cases, lambda case: case.workload)
    figure, panels = create_panels(list(groups) if len(groups) > 1 else [""], 3.4, 2)
    for axes, group in zip(panels, groups.values(), strict=True):
        lines = group_by(sorted(group, key=lambda case: case.p), lambda case: case.method)
        for method, line in lines.items():
            color = colors[method]
            ps = [case.p for case in line]
            axes.plot(ps, [c.planned for c in line], color=color, lw=1, label=f"{method}: planned")
            points = [(case.p, trial.delivered) for case in line for trial in case.trials]
            axes.plot(
                *zip(*points, strict=True), "o", color=color, ms=4, label=f"{method}: measured"
            )
        if bounded := [c for c in lines.get("paper", []) if c.objective == "throughput"]:
            ps = [case.p for case in bounded]
            lower_bounds = [max(0, case.bound - (case.guarantee or 0)) for case in bounded]
            axes.plot(ps, [c.bound for c in bounded], "k--", lw=1, label="relaxation's optimum")
            axes.plot(ps, lower_bounds, "k:", lw=1.2, label="the paper's guarantee")
        axes.xaxis.set_major_locator(MaxNLocator(16, integer=True))
        axes.set(xlabel="p", ylabel="delivered (Mb/s)", ylim=(0, None))
    return add_legend(figure)


def plot_connections(cases: Sequence[CaseResult], colors: Mapping[str, str]) -> Figure | None:
    """What a pair's TCP connections deliver together, and the segments that they send again.
    Lines are means, and dots are the trials."""
    if not cases[0].connections:
        return None
    figure, panels = create_panels(["delivered (Mb/s)", "retransmissions in a trial"], 3.2, 2)
    lines = group_by(cases, lambda case: case.method)
    best = {case.connections or 0: case.planned for case in cases}
    panels[0].plot(list(best), list(best.values()), "k:", lw=1, label="the most possible")
    for axes, name in zip(panels, ("delivered", "retransmissions"), strict=True):
        for n, (method, line) in enumerate(lines.items()):
            xs = [(c.connections or 0) * 1.07 ** (n - 1) for c in line]
            color = colors[method]
            axes.plot(
                xs,
                [case.compute_mean(name) for case in line],
                color=color,
                label=escape_control_characters(method),
            )
            dots = [(x, getattr(t, name)) for x, c in zip(xs, line, strict=True) for t in c.trials]
            axes.plot(*zip(*dots, strict=True), "o", color=color, ms=3.5, alpha=0.6, mew=0)
        axes.set(xscale="log", xlabel="connections", ylim=(0, None))
        axes.set_xticks(list(best), list(map(str, best)))
        axes.minorticks_off()
    return add_legend(figure)


def plot_timeline(cases: Sequence[CaseResult], colors: Mapping[str, str]) -> Figure | None:
    """Traffic sent and delivered around each event, one line for each repetition."""
    timed = [case for case in cases if case.trials[0].timeline]
    if not timed:
        return None
    groups = _group_by_panel(timed)
    figure, panels = create_panels(list(groups), 2.3, 2)
    for axes, group in zip(panels, groups.values(), strict=True):
        for case in group:
            for trial in case.trials:
                times, sent, arrived = zip(*trial.timeline, strict=True)
                color = colors[case.method]
                label = f"delivered by {case.method}"
                axes.step(times, sent, where="post", color="0.7", lw=1, label="sent", zorder=1)
                axes.step(times, arrived, where="post", color=color, lw=1, label=label)
        axes.axvline(0, color="black", lw=0.8, ls=":")
        axes.set(xlabel="seconds since the event", ylabel="Mb/s")
        axes.set_ylim(0, 1.25 * max(case.compute_mean("offered") for case in group))
    return add_legend(figure)


def plot_shares(cases: Sequence[CaseResult], colors: Mapping[str, str]) -> Figure | None:
    """Each path's measured share of flows against its planned share, and the difference between
    them within the range that the check allows (grey)."""
    if not any(case.shares for case in cases):
        return None
    figure, (share_axes, error_axes) = create_panels(["", ""], 3.2, 2)
    share_axes.axline((0, 0), slope=1, color="0.7", lw=1)
    for method, group in group_by(cases, lambda case: case.method).items():
        rows = [share for case in group for share in case.shares]
        planned = [s.planned for s in rows]
        tolerances = [s.tolerance for s in rows]
        dots: Any = {"s": 14, "color": colors[method], "alpha": 0.8, "zorder": 3, "linewidths": 0}
        share_axes.scatter(
            planned, [s.measured for s in rows], label=escape_control_characters(method), **dots
        )
        error_axes.vlines(planned, [-x for x in tolerances], tolerances, "0.87", lw=5)
        error_axes.scatter(planned, [s.measured - s.planned for s in rows], **dots)
    share_axes.set(xlabel="planned share", ylabel="measured share")
    error_axes.set(xlabel="planned share", ylabel="measured − planned", xlim=share_axes.get_xlim())
    return add_legend(figure)


def plot_links(cases: Sequence[CaseResult], colors: Mapping[str, str]) -> Figure | None:
    """The busiest links' utilisation, from the kernel's counters. A link at 100% drops the rest."""
    if not cases[0].trials[0].loads:
        return None
    groups = dict(list(_group_by_panel(cases).items())[-_MAX_PANELS:])
    figure, panels = create_panels(list(groups), 3.6, 2)
    for axes, group in zip(panels, groups.values(), strict=True):
        loads = group[0].trials[0].loads
        measured = [
            [
                fmean(t.loads[k].measured for t in c.trials) / load.capacity
                for k, load in enumerate(loads)
            ]
            for c in group
        ]
        peaks = [max(column) for column in zip(*measured, strict=True)]
        busiest = sorted(range(len(loads)), key=lambda k: -peaks[k])[:_MAX_LINKS]
        shown = sorted(k for k in busiest if peaks[k] >= 0.02 * max(peaks))
        thickness = 0.8 / len(group)
        for n, case in enumerate(group):
            ys = [y - 0.4 + thickness * (n + 0.5) for y in range(len(shown))]
            utilizations = [measured[n][k] for k in shown]
            planned = [case.trials[0].loads[k].planned / loads[k].capacity for k in shown]
            axes.barh(
                ys,
                utilizations,
                thickness,
                color=colors[case.method],
                label=escape_control_characters(case.method),
            )
            axes.plot(planned, ys, "|", color="black", ms=5, label="implied by the plan")
        names = [
            f"{escape_control_characters(loads[k].link)[:40]} ({loads[k].capacity:g} Mb/s)"
            for k in shown
        ]
        axes.set_yticks(range(len(shown)), names)
        axes.axvline(1, color="0.6", lw=0.8)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlim=(0, 1.06), ylim=(len(shown) - 0.5, -0.5))
    return add_legend(figure)


_PLOTS = plot_methods, plot_granularity, plot_connections, plot_timeline, plot_shares, plot_links
NAMES = [plot.__name__.removeprefix("plot_") for plot in (*_PLOTS, *completion_plots.PLOTS)]
