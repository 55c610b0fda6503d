"""The network with its link loads, as a weather map."""

import io
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from splitcore.errors import InputError
from splitcore.io.raw_model import NodePosition
from splitcore.loads import LinkLoad, link_loads
from splitcore.plan import Plan
from splitcore.plotting.layout import MAX_LABELED_NODES, compute_layout
from splitcore.problem import Node, Problem, list_nodes
from splitcore.text.file_output import write_atomically

_MAX_NODES, _MAX_LINKS = 5_000, 50_000
# With more bands than this, percentage labels would hide the network.
_MAX_LABELED_BANDS = 50
_LOAD_COLORMAP = LinearSegmentedColormap.from_list(
    "load", ["#c6dbef", "#6baed6", "#f2d060", "#f08a3c", "#c81e1e"]
).with_extremes(over="#5b0a63")
_LOW_LOAD_COLORMAP = LinearSegmentedColormap.from_list("quiet", ["#c6dbef", "#08306b"])
_IDLE_COLOR = "#dddddd"


def require_drawable(problem: Problem) -> None:
    """Reject a network above `_MAX_NODES` or `_MAX_LINKS`: it is illegible and slow to lay out."""
    nodes = list_nodes(problem)
    if len(nodes) > _MAX_NODES or len(problem.links) > _MAX_LINKS:
        raise InputError(
            f"too large to draw; the limits are {_MAX_NODES:,} nodes and {_MAX_LINKS:,} links"
        )


def draw_loads(
    problem: Problem, plans: Mapping[str, Plan], known_positions: Mapping[Any, NodePosition]
) -> Figure:
    """Draw a titled panel for each plan. `known_positions` holds the input file's coordinates."""
    require_drawable(problem)
    positions = compute_layout(problem, known_positions)
    x_extent, y_extent = (
        max((p[axis] for p in positions.values()), default=0.0) for axis in (0, 1)
    )
    side = min(16.0, max(7.0, 2.0 * math.sqrt(len(positions))))
    columns = 1 if len(plans) == 1 else 2
    rows = math.ceil(len(plans) / columns)
    size = (
        columns * side * max(x_extent, 0.6) + 1.6,
        rows * (side * max(y_extent, 0.25) + 0.9) + 0.4,
    )
    figure = Figure(figsize=size, layout="constrained")
    loads = {title: link_loads(problem, plan) for title, plan in plans.items()}
    peak = max(
        (load.utilisation for plan_loads in loads.values() for load in plan_loads), default=0.0
    )
    scale = ScalarMappable(Normalize(0, 1 + 1e-6), _LOAD_COLORMAP)
    if 0 < peak < 0.3:
        # A lightly loaded network would be all one colour on the full scale.
        scale = ScalarMappable(Normalize(0, peak), _LOW_LOAD_COLORMAP)
    for index, (title, plan_loads) in enumerate(loads.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.set_title(title, fontsize=12)
        _draw_links(axes, plan_loads, positions, scale)
        _draw_nodes(axes, positions)
        axes.set(xlim=(-0.08, x_extent + 0.08), ylim=(-0.05, y_extent + 0.05), aspect="equal")
        axes.set_axis_off()
    bar = figure.colorbar(
        scale,
        ax=figure.axes,
        format=PercentFormatter(1),
        extend="max" if peak > 1 + 1e-6 else "neither",
        shrink=0.7,
        aspect=30,
    )
    bar.set_label("utilisation")
    figure.supxlabel(
        "One band for each direction. Wider bands have more capacity; grey ones are idle.",
        fontsize=8,
        color="#555555",
    )
    return figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write `figure` atomically, as PNG if `path` ends in .png, else as SVG with text elements."""
    kind = "png" if os.fspath(path).lower().endswith(".png") else "svg"
    content = io.BytesIO()
    # A fixed hash salt and no date make the output reproducible.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "splitcore"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format=kind, dpi=130, metadata={"Date": None})
    write_atomically(path, content.getvalue())


def format_label(name: object) -> str:
    """Return a name short enough to draw, without the characters that SVG cannot hold."""
    text = "".join(c if c.isprintable() else "?" for c in str(name))
    return text if len(text) <= 24 else text[:23] + "…"


def _draw_links(
    axes: Axes, loads: tuple[LinkLoad, ...], positions: dict[Node, NodePosition], scale: Any
) -> None:
    """Draw each direction as a band on its right-hand side, with parallel links further out."""
    loads = tuple(load for load in loads if load.src != load.dst)
    max_capacity = max((load.capacity for load in loads), default=0.0) or 1.0
    max_width = min(0.009, 0.04 / math.sqrt(len(loads) or 1))
    used: dict[tuple[Node, Node], float] = {}
    bands = []
    for load in loads:
        width = max_width * (0.25 + 0.75 * math.sqrt(load.capacity / max_capacity))
        offset = used.get((load.src, load.dst), max_width / 10)
        used[load.src, load.dst] = offset + 2 * width
        bands.append(
            _LinkBand(
                load, complex(*positions[load.src]), complex(*positions[load.dst]), offset, width
            )
        )
    bands.sort(key=lambda band: band.load.utilisation)
    colors = [
        scale.to_rgba(band.load.utilisation) if band.load.load else _IDLE_COLOR for band in bands
    ]
    axes.add_collection(PolyCollection([band.get_outline() for band in bands], fc=colors, lw=0))
    if len(bands) <= _MAX_LABELED_BANDS:
        _label_bands(axes, [band for band in reversed(bands) if band.load.load], positions)


@dataclass(frozen=True)
class _LinkBand:
    """One direction of a link. Points are complex numbers, so a right turn is a product with -i."""

    load: LinkLoad
    start: complex
    end: complex
    offset: float
    width: float

    def get_point(self, along: float, ahead: float = 0.0, aside: float = 0.0) -> NodePosition:
        """Return the point at fraction `along`, offset by `ahead` and `aside` (rightward)
        widths."""
        direction = self.end - self.start
        step = complex(ahead * self.width, -self.offset - aside * self.width)
        point = self.start + along * direction + step * direction / (abs(direction) or 1)
        return point.real, point.imag

    def get_outline(self) -> list[NodePosition]:
        arrowhead = (0.72, 1.5, 1), (0.72, -1.5, 2.3), (0.72, -1.5, 1)
        return [
            self.get_point(*vertex)
            for vertex in ((0, 0, 0), (1, 0, 0), (1, 0, 1), *arrowhead, (0, 0, 1))
        ]


def _label_bands(axes: Axes, bands: list[_LinkBand], positions: dict[Node, NodePosition]) -> None:
    """Draw percentage labels in the order of `bands`, avoiding other labels and nodes."""
    occupied = list(positions.values())
    for band in bands:
        for along in 0.4, 0.5, 0.2, 0.6:
            x, y = band.get_point(along, aside=1.5)
            if all(abs(x - a) > 0.055 or abs(y - b) > 0.03 for a, b in occupied):
                occupied.append((x, y))
                box = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.85}
                used = 100 * band.load.utilisation
                label = f"{used:.0f}%" if 0.95 <= used < 1e5 else f"{used:.1g}%"
                axes.text(x, y, label, ha="center", va="center", size=7.5, bbox=box)
                break


def _draw_nodes(axes: Axes, positions: dict[Node, NodePosition]) -> None:
    if len(positions) > MAX_LABELED_NODES:
        xs, ys = zip(*positions.values(), strict=True)
        axes.scatter(xs, ys, s=9, color="#333333", zorder=3)
        return
    box = {"boxstyle": "round,pad=0.3", "fc": "white", "ec": "#444444", "lw": 0.7}
    size = 9 if len(positions) <= 20 else 7
    for node, (x, y) in positions.items():
        name = format_label(node)
        axes.text(x, y, name, ha="center", va="center", size=size, bbox=box, parse_math=False)
