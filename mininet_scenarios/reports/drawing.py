"""Helpers that all plots share: colors, panels and the legend."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
_METHOD_COLORS = {
    "ecmp": "#D55E00",
    "wcmp": "#E69F00",
    "nearest": "#CC79A7",
    "paper": "#009E73",
    "best": "#0072B2",
    "exact": "#56B4E9",
    "alpha": "#0072B2",
    "auto": "#009E73",
}
_SPARE_COLORS = "#009E73", "#CC79A7", "#56B4E9", "0.3", "0.6"


def assign_colors(methods: Iterable[str]) -> dict[str, str]:
    """Map each method to its fixed color, and each variant or user plan to an unused one."""
    names = dict.fromkeys(methods)
    used_colors = {_METHOD_COLORS.get(name) for name in names}
    spare = cycle(color for color in _SPARE_COLORS if color not in used_colors)
    return {name: _METHOD_COLORS.get(name) or next(spare) for name in names}


def group_by[Item, Key](items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Group `items` by `key`, in order of first occurrence."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def create_panels(
    titles: Sequence[str], height: float, max_columns: int
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a panel for each title, in rows of `max_columns` that are `height`
    inches high.
    """
    columns = min(len(titles), max_columns)
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(8.5, height * rows + 0.4), layout="constrained")
    panels = [figure.add_subplot(rows, columns, n + 1, title=t) for n, t in enumerate(titles)]
    return figure, panels


def add_legend(figure: Figure) -> Figure:
    """Add one legend for all panels."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=5)
    return figure
