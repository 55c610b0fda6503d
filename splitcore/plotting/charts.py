"""Charts of many plans: a replay over time, and a sweep over p."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from splitcore.plan import ALL_PATHS, CANDIDATE_PATHS, Plan
from splitcore.plotting.drawing import format_label
from splitcore.text.plan_formatting import VALUE_NAMES
from splitcore.tradeoff import Sweep

_TIME_TICKS, _P_TICKS, _MAX_MARKED_POINTS = 6, 16, 40


def draw_timeline(steps: Sequence[tuple[str, Plan, int | None]]) -> Figure:
    """Draw each step's time, plan and number of changed routes. Steps are evenly spaced."""
    times = list(dict.fromkeys(time for time, _, _ in steps))
    plans = [plan for _, plan, _ in steps]
    figure, values, changes = _create_panels(
        plans, range(len(times)), f"over time, p = {plans[0].p}"
    )
    for method in _group_by_method(plans):
        method_series = [changed or 0 for _, plan, changed in steps if plan.method == method]
        changes.plot(method_series, drawstyle="steps-mid")
    if plans[0].objective != "fair":
        values.set_ylim(0, 1.08 * values.get_ylim()[1])
    values.legend()
    changes.set(xlabel="time", ylabel="routes changed", ylim=(0, max(1, changes.get_ylim()[1])))
    label_times(changes, times)
    return figure


def label_times(axes: Axes, times: Sequence[str]) -> None:
    """Label up to `_TIME_TICKS` evenly spaced steps on the x axis."""
    ticks = range(0, len(times), -(-len(times) // _TIME_TICKS))
    axes.set_xticks(ticks, [format_label(times[index]) for index in ticks], parse_math=False)


def format_rate_axis(axis: Axis) -> None:
    """Format an axis of Mb/s values with unit prefixes."""
    in_bits = EngFormatter("b/s")
    axis.set_major_formatter(lambda rate, _: in_bits(rate * 1e6))


def draw_sweep(sweeps: Sequence[Sweep], loss: float) -> Figure:
    """Plot value and table entries against p, and circle each sweep's first p within `loss`."""
    plans, ps = [k for result in sweeps for k in result.plans], [k.p for k in sweeps[0].plans]
    figure, values, entries = _create_panels(plans, ps, "for each number of hash slots")
    ideal = (min if plans[0].objective == "balance" else max)(result.ideal for result in sweeps)
    values.axhline(ideal, color="#777777", linestyle="dotted", label="any ratio")
    if firsts := [s.plans[ps.index(p)] for s in sweeps if (p := s.smallest_p(loss))]:
        xs, ys = [plan.p for plan in firsts], [plan.value for plan in firsts]
        values.scatter(xs, ys, 150, fc="none", ec="black", label=f"first within {100 * loss:g}%")
    values.legend()
    for result in sweeps:
        entries.plot(
            ps, [plan.entries for plan in result.plans], marker=_choose_marker(ps), markersize=4
        )
    if ps[-1] > 2 * len(ps) and ps[-1] >= 8 * ps[0]:
        entries.set_xscale("log", base=2)
        entries.minorticks_off()
    ticks = ps
    if len(ps) > _P_TICKS:
        ticks = [int(tick) for tick in entries.get_xticks() if ps[0] <= tick <= ps[-1]]
    entries.set_xticks(ticks, map(str, ticks))
    entries.set(xlabel="p", ylabel="table entries", ylim=(0, 1.15 * entries.get_ylim()[1]))
    return figure


def _create_panels(
    plans: Sequence[Plan], xs: Sequence[int], title: str
) -> tuple[Figure, Axes, Axes]:
    """Return a figure with the plans' values and bound above, and a panel for a count below."""
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    values, counts = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    objective, lines = plans[0].objective, _group_by_method(plans)
    for method, method_series in lines.items():
        values.plot(
            xs,
            [k.value for k in method_series],
            marker=_choose_marker(xs),
            markersize=4,
            label=method,
        )
    # Each method's bound holds for every method constrained by p, which excludes ECMP.
    comparable = [method_series for method, method_series in lines.items() if method != "ecmp"] or [
        *lines.values()
    ]
    # A bound over candidate paths does not hold for a method that may take any.
    comparable = [
        method_series
        for method_series in comparable
        if all(k.bound_scope == ALL_PATHS for k in method_series)
    ] or comparable
    covers_all_paths = all(plan.bound_scope == ALL_PATHS for plan in comparable[0])
    label = f"bound over {ALL_PATHS if covers_all_paths else CANDIDATE_PATHS}"
    tightest = max if objective == "balance" else min
    bound = [
        tightest(plan.bound for plan in step_plans) for step_plans in zip(*comparable, strict=True)
    ]
    values.plot(xs, bound, color="black", linestyle="dashed", linewidth=0.8, label=label)
    name = VALUE_NAMES[objective]
    values.set(ylabel=name, title=f"{name.capitalize()} {title}")
    if objective == "balance":
        values.yaxis.set_major_formatter(PercentFormatter(1))
    elif objective == "throughput":
        format_rate_axis(values.yaxis)
    counts.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    for axes in values, counts:
        axes.grid(alpha=0.3)
    return figure, values, counts


def _group_by_method(plans: Sequence[Plan]) -> dict[str, list[Plan]]:
    methods = dict.fromkeys(plan.method for plan in plans)
    return {method: [plan for plan in plans if plan.method == method] for method in methods}


def _choose_marker(xs: Sequence[int]) -> str:
    return "o" if len(xs) <= _MAX_MARKED_POINTS else ""
