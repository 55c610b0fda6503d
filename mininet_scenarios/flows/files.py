"""Parsers for flow size distributions and flow lists in their published formats."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import networkx as nx

from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.flows.sizes import PACKET_BYTES, SizeDistribution
from splitcore import InputError
from splitcore.text.encodings import read_text
from splitcore.text.messages import parse_field, quote_value
from splitcore.text.units import parse_number

SIZE_UNITS = {"bytes": 1, "kB": 10**3, "MB": 10**6, "packets": PACKET_BYTES}  # those of --size-unit
_UNIT_NAMES: dict[float, str] = {size: name for name, size in SIZE_UNITS.items()}
_BYTES = {
    **dict.fromkeys(["b", "byte", "bytes"], 1.0),
    **dict.fromkeys(["pkt", "pkts", "packet", "packets"], float(PACKET_BYTES)),
    "k": 1e3,
    "kb": 1e3,
    "m": 1e6,
    "mb": 1e6,
    "g": 1e9,
    "gb": 1e9,
    "kib": 2.0**10,
    "mib": 2.0**20,
    "gib": 2.0**30,
    "bit": 1 / 8,
    "bits": 1 / 8,
}
_SECONDS = {
    **dict.fromkeys(["s", "sec", "secs", "seconds"], 1.0),
    **dict.fromkeys(["ms", "msec", "milliseconds"], 1e-3),
    **dict.fromkeys(["us", "µs", "μs", "usec", "microseconds"], 1e-6),
    **dict.fromkeys(["ns", "nsec", "nanoseconds"], 1e-9),
}
# Header keywords of each column, in order of preference.
_HEADER_KEYWORDS = {
    "src": ("src", "source", "from", "sender"),
    "dst": ("dst", "dest", "destination", "to", "target", "receiver"),
    "start": ("start", "starttime", "arrival", "timestamp", "time", "t"),
    "size": ("size", "flowsize", "bytes", "packets", "length"),
    "after": ("after", "depends", "dependencies", "deps", "waits"),
}
_ID_HEADERS = ["id"], ["flow"], ["flow", "id"], ["flowid"], ["name"]  # as lists of words
# headers of per-size weights
_NON_CUMULATIVE_KEYWORDS = {"pdf", "pmf", "count", "counts", "frequency", "weight"}
# Column indices of src, dst, size and start in ns-3 flow lists: HPCC's, then ConWeave's.
_NS3_COLUMNS = {6: (0, 1, 4, 5), 5: (0, 1, 3, 4)}
_TRIAL_COLUMNS = "workload", "method", "seed"  # identify a trial in the lab's flows.csv
_MAX_PACKETS = 5e6  # 7 GB. A file in ns-2's form with larger sizes counts bytes.
_MAX_DEPENDENCIES = 1_000_000  # pairs of a flow and one that it waits for
_SHARE_TOLERANCE = 0.005  # maximum difference between the last cumulative share and 1
_MAX_CDF_DECREASE = 0.02  # Homa's web-search file has decreases of up to 0.011.


@dataclass(frozen=True)
class FlowList:
    """Flows between nodes as a file names them, in order of their start. The first is at 0.

    A flow always follows those that it waits for.
    """

    name: str
    flows: tuple[FlowArrival[str], ...]


@dataclass(frozen=True)
class _TableRow:
    source_location: str
    cells: list[str]

    def parse_quantity(
        self, column: int, field_name: str, units: Mapping[str, float], unit: float
    ) -> float:
        """Parse the number in `column`. Its unit is `unit`, unless it has a suffix in `units`."""
        number, suffix = _split_unit(self.cells[column])
        if suffix and suffix not in units:
            raise InputError(
                f"{self.source_location}: {field_name}: "
                f"{quote_value(self.cells[column])} is not understood"
            )
        decimal = None if "," in number else "."
        value = parse_field(self.source_location, field_name, parse_number, number, decimal)
        return value * units.get(suffix, unit)


def read_traffic(path: str, size_unit: str | None = None) -> SizeDistribution | FlowList:
    """Read a distribution or a flow list. `size_unit`, a key of SIZE_UNITS, overrides the file's
    unit.
    """
    header, rows = _read_table(path)
    unit = SIZE_UNITS[size_unit] if size_unit else None
    if len(rows[0].cells) <= 3 and _find_column(header, "src") is None:
        return _parse_distribution(path, header, rows, unit)
    return _parse_flow_list(path, header, rows, unit)


def parse_size(text: str) -> int:
    """Parse a size such as 2MB or 1500, in bytes."""
    return round(_TableRow("invalid value", [text.strip()]).parse_quantity(0, "size", _BYTES, 1))


def _split_unit(cell: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.*[\d.])\s*([^\W\d_]+|%)", cell)
    return (match[1], match[2].lower()) if match else (cell, "")


def _split_cells(line: str) -> list[str]:
    has_decimal_comma = re.fullmatch(r"[\d,]*\d( +\d[\d,]*)+", line)  # as in "1460 0,15"
    for separator in () if has_decimal_comma else ";\t,":
        if separator in line:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]
            if separator == "\t":  # tabs and spaces are mixed freely
                cells = [part for cell in cells if cell for part in _split_numbers(cell)]
            return cells
    return line.split()


def _split_fixed_cells(line: str, separator: str, column_count: int) -> list[str]:
    """Split at the header's `separator`, and pad with empty cells to `column_count`."""
    if separator:
        cells = [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    else:
        cells = line.split(maxsplit=column_count - 1)
    while len(cells) > column_count and not cells[-1]:
        cells.pop()
    return cells + [""] * (column_count - len(cells))


def _split_numbers(cell: str) -> list[str]:
    return cell.split() if re.fullmatch(r"[\d.eE+\- ]+", cell) else [cell]


def _read_table(path: str) -> tuple[list[str], list[_TableRow]]:
    """Return the header, which may be empty, and the rows, which all have the same width."""
    rows: list[_TableRow] = []
    comment = separator = ""
    column_count = 0  # set by a header with `after`, whose cells can be empty or hold separators
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if line.lstrip().startswith(("#", "//", "%")):
            comment = comment if rows else line.strip("#/% \t")
        elif (line := re.sub(r"\s#.*", "", line)).strip(" \t,;"):
            try:
                if not rows and _find_column([line], "after") is not None:
                    separator = next((mark for mark in ";\t," if mark in line), "")
                    column_count = len(_split_fixed_cells(line, separator, 0))
                cells = (
                    _split_fixed_cells(line, separator, column_count)
                    if column_count
                    else _split_cells(line.strip(" \t,;"))
                )
                rows.append(_TableRow(f"{path}, line {number}", cells))
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: {error}") from None
    header: list[str] = []
    if rows and not any(re.match(r"[-+.]?\d", cell) for cell in rows[0].cells):
        header = rows.pop(0).cells
    elif len(rows) > 1 and len(rows[0].cells) == 1 < len(rows[1].cells):
        del rows[0]  # Homa's distributions begin with their mean, and ns-3's lists with a count
    if not rows:
        raise InputError(f"{path}: it holds neither a distribution of sizes nor a list of flows")
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{row.source_location}: expected {width} columns, not {len(row.cells)}"
            )
    header = header or _split_cells(comment[:1000])
    if len(header) > width:  # "size (kB) cdf", with space-separated columns
        header = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", " ".join(header))
    return header if len(header) == width else [], rows


def _split_words(header: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header).lower())


def _find_column(header: Sequence[str], role: str) -> int | None:
    """Return the index of the column whose header names `role` with the fewest other words."""
    for word in _HEADER_KEYWORDS[role]:
        matches = [index for index, text in enumerate(header) if word in _split_words(text)]
        if matches := [index for index in matches if "port" not in _split_words(header[index])]:
            return min(matches, key=lambda index: len(_split_words(header[index])))
    return None


def _find_unit(header: Sequence[str], column: int, units: Mapping[str, float]) -> float | None:
    words = _split_words(header[column]) if header else []
    return next((units[word] for word in reversed(words) if word in units), None)


def _parse_distribution(
    path: str, header: list[str], rows: list[_TableRow], unit: float | None
) -> SizeDistribution:
    """Read rows of a size and a share, in either order, or ns-2's rows of size, 1 and share."""
    last_column = len(rows[0].cells) - 1
    if not last_column:
        raise InputError(
            f"{rows[0].source_location}: expected a size and the share of flows up to it"
        )
    size_column = _find_column(header, "size")
    if size_column is None:
        size_column = (
            last_column
            if _ends_with_total_share(rows, 0) and not _ends_with_total_share(rows, last_column)
            else 0
        )
    share_column = 0 if size_column == last_column else last_column
    unit = unit or _find_unit(header, size_column, _BYTES)
    if not unit and last_column == 2:
        largest = max(row.parse_quantity(size_column, "size", _BYTES, 1) for row in rows)
        unit = PACKET_BYTES if largest < _MAX_PACKETS else 1
    sizes = [row.parse_quantity(size_column, "size", _BYTES, unit or 1) for row in rows]
    shares = [row.parse_quantity(share_column, "share", {"%": 1}, 1) for row in rows]
    name = f"{path}, read in {_UNIT_NAMES.get(unit or 1, f'units of {unit} bytes')}"
    named_per_size = header and _NON_CUMULATIVE_KEYWORDS.intersection(
        _split_words(header[share_column])
    )
    total = sum(shares)
    if total and not _is_total_share(shares[-1]) and (named_per_size or _is_total_share(total)):
        return _build_discrete_distribution(name, sizes, shares)
    _check_nondecreasing(rows, "size", sizes, 0)
    _check_nondecreasing(rows, "cumulative share", shares, _MAX_CDF_DECREASE * shares[-1])
    if not _is_total_share(shares[-1]):
        raise InputError(
            f"{rows[-1].source_location}: the last cumulative share "
            f"must be 1 or 100, not {shares[-1]:g}"
        )
    monotonic_shares = tuple(min(1, share / shares[-1]) for share in accumulate(shares, max))
    return _validate_distribution(SizeDistribution(name, tuple(sizes), monotonic_shares))


def _check_nondecreasing(
    rows: list[_TableRow], field_name: str, values: list[float], tolerance: float
) -> None:
    for row, value, highest in zip(rows, values, accumulate(values, max), strict=True):
        if value < highest - tolerance:
            raise InputError(
                f"{row.source_location}: the {field_name} is below that of an earlier line"
            )


def _is_total_share(share: float) -> bool:
    return min(abs(share - 1), abs(share / 100 - 1)) <= _SHARE_TOLERANCE


def _ends_with_total_share(rows: list[_TableRow], column: int) -> bool:
    return _is_total_share(rows[-1].parse_quantity(column, "number", _BYTES | {"%": 1}, 1))


def _build_discrete_distribution(
    name: str, sizes: list[float], weights: list[float]
) -> SizeDistribution:
    """Build a step CDF from `sizes` and their non-cumulative `weights`."""
    ordered = sorted(zip(sizes, weights, strict=True))
    edges = [0.0, *accumulate(weight for _, weight in ordered)]
    steps = tuple(size for size, _ in ordered for _ in range(2))
    shares = tuple(edge / edges[-1] for step in pairwise(edges) for edge in step)
    return _validate_distribution(SizeDistribution(name, steps, shares))


def _validate_distribution(distribution: SizeDistribution) -> SizeDistribution:
    if distribution.mean < 1:
        raise InputError(
            f"{distribution.name}: its mean size is under one byte; give the unit by --size-unit"
        )
    return distribution


def _parse_flow_list(
    path: str, header: list[str], rows: list[_TableRow], unit: float | None
) -> FlowList:
    after_column = _find_column(header, "after")
    if after_column is not None and _find_column(header, "start") is None:
        header = [*header, "start"]
        rows = [replace(row, cells=[*row.cells, "0"]) for row in rows]
    roles = "src", "dst", "size", "start"
    columns = [index for role in roles if (index := _find_column(header, role)) is not None]
    if not columns and all(cell[:1].isdigit() for cell in rows[0].cells):
        columns = list(_NS3_COLUMNS.get(len(rows[0].cells), ()))
    if len(set(columns)) < len(roles):
        raise InputError(
            f"{path}: a list of flows needs a first line that names the columns start, src, dst "
            "and size, and a distribution has only a size and a cumulative share on each line"
        )
    src, dst, size_column, start_column = columns
    if set(_TRIAL_COLUMNS) <= set(header):
        trials = {tuple(row.cells[header.index(name)] for name in _TRIAL_COLUMNS) for row in rows}
        if len(trials) > 1:
            raise InputError(f"{path}: it holds the flows of {len(trials)} trials; keep one's rows")
    unit = unit or _find_unit(header, size_column, _BYTES) or 1
    time_unit = _find_unit(header, start_column, _SECONDS) or 1
    starts = [
        row.parse_quantity(start_column, "start", _SECONDS, time_unit)
        if row.cells[start_column] or after_column is None
        else None
        for row in rows
    ]
    first_start = min((start for start in starts if start is not None), default=0.0)
    flows = []
    for row, start in zip(rows, starts, strict=True):
        size = round(row.parse_quantity(size_column, "size", _BYTES, unit))
        if not size:
            raise InputError(f"{row.source_location}: a flow needs at least one byte")
        if row.cells[src] == row.cells[dst]:
            raise InputError(
                f"{row.source_location}: src and dst are both {quote_value(row.cells[src])}"
            )
        offset = 0.0 if start is None else start - first_start
        flows.append(FlowArrival(offset, row.cells[src], row.cells[dst], size))
    if after_column is None:
        return FlowList(path, tuple(sorted(flows, key=lambda flow: flow.start)))
    return FlowList(
        path, _sort_by_dependency(flows, _parse_after(header, rows, after_column), rows)
    )


def _parse_after(header: list[str], rows: list[_TableRow], column: int) -> list[list[int]]:
    """Return the row indices that each row waits for.

    A flow's id is in the id column, where several flows may share one, or is its number from 1.
    """
    id_column = next(
        (n for n, text in enumerate(header) if _split_words(text) in _ID_HEADERS), None
    )
    indices: dict[str, list[int]] = {}
    for index, row in enumerate(rows):
        flow_id = str(index + 1) if id_column is None else row.cells[id_column]
        indices.setdefault(flow_id, []).append(index)
    dependencies = []
    dependency_count = 0
    for row in rows:
        cell = row.cells[column]
        flow_ids = [cell] if cell and cell in indices else re.findall(r"[^\s,;|+\[\]']+", cell)
        flow_ids = [flow_id for flow_id in flow_ids if flow_id != "-"]
        for flow_id in flow_ids:
            if flow_id not in indices:
                hint = "; without an id column, flows are numbered from 1" * (id_column is None)
                raise InputError(
                    f"{row.source_location}: after: no flow has the id {quote_value(flow_id)}{hint}"
                )
        dependencies.append([index for flow_id in flow_ids for index in indices[flow_id]])
        dependency_count += len(dependencies[-1])
        if dependency_count > _MAX_DEPENDENCIES:
            raise InputError(
                f"{row.source_location}: a list has at most {_MAX_DEPENDENCIES:,} dependencies"
            )
    return dependencies


def _sort_by_dependency(
    flows: list[FlowArrival[str]], dependencies: list[list[int]], rows: list[_TableRow]
) -> tuple[FlowArrival[str], ...]:
    """Return `flows` in topological order, with `after` set to indices in that order."""
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(flows)))
    graph.add_edges_from((other, n) for n, others in enumerate(dependencies) for other in others)
    try:
        order = list(nx.lexicographical_topological_sort(graph, key=lambda n: flows[n].start))
    except nx.NetworkXUnfeasible:
        location = rows[nx.find_cycle(graph)[0][0]].source_location
        raise InputError(f"{location}: after: this flow is in a dependency cycle") from None
    new_index = {old_index: index for index, old_index in enumerate(order)}
    return tuple(
        replace(flows[n], after=tuple(sorted({new_index[other] for other in dependencies[n]})))
        for n in order
    )
