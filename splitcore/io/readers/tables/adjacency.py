"""A network as a square matrix, with the capacity from each row's node to each column's."""

import re
from dataclasses import replace

from splitcore.errors import InputError
from splitcore.io.raw_model import RawDemand, RawLink, RawName, RawNetwork, parse_text_name
from splitcore.io.readers.tables import matrix
from splitcore.io.readers.tables.columns import is_header
from splitcore.io.readers.tables.sheet import (
    NumberedRow,
    TableText,
    is_complete_table,
    iter_head_rows,
)
from splitcore.io.readers.tables.totals import is_sum, is_total
from splitcore.text.hints import ParseHints
from splitcore.text.messages import log_note, parse_field, quote_value

_OTHER_MEASURE = re.compile(
    r"(?i)\b(demands?|traffic|flows?|load|utili[sz]ation|costs?|weights?|metrics?|distances?"
    r"|lengths?|km|miles|latenc(y|ies)|delays?|rtt|ms)\b"
)


def read_network(page: TableText, hints: ParseHints) -> RawNetwork | None:
    """Read the matrix, or return None if the table is not one."""
    source = page.source
    for _, head_rows in iter_head_rows(page):
        if nodes_and_titles := _detect_labeled_matrix(head_rows, hints) or _detect_unlabeled_matrix(
            head_rows, hints
        ):
            break
    else:
        return None
    nodes, titles = nodes_and_titles
    title_text = " ".join([page.name, *titles]).replace("_", " ")
    other = _OTHER_MEASURE.search(title_text)
    if other and not re.search(r"(?i)capacit", title_text):
        raise InputError(
            f"{source}: this matrix is about {quote_value(other[0])}, and a network needs one of "
            "capacities or a list of links; a matrix of demands goes with --demands"
        )
    names = [parse_field(source, "node", parse_text_name, node) for node in nodes]
    traffic = matrix.read_traffic(page, hints, RawNetwork(source, [], nodes=names), "capacity")
    if traffic is None:
        return None
    nonzero_cells = [cell for cell in traffic.steps[""] if cell.rate]
    self_loop_nodes = {cell.src for cell in nonzero_cells if cell.src == cell.dst}
    if self_loop_nodes and all(isinstance(name, int) for name in names):
        # All names are numeric and the diagonal is not empty, so this could equally be an edge
        # list.
        return None
    # Where a row and a column of totals meet, the diagonal has the grand total.
    totals = {n for n in names if is_sum(str(n)) or (n in self_loop_nodes and is_total(str(n)))}
    names = [name for name in names if name not in totals]
    cells = [c for c in nonzero_cells if c.src != c.dst and totals.isdisjoint((c.src, c.dst))]
    edges = _build_edges(cells, names)
    if {cell.rate for cell in cells} == {1} and "capacity" not in hints.units:
        log_note(f"{source}: read as a matrix in which 1 only says that there is a link")
        edges = [replace(edge, capacity=None) for edge in edges]
    else:
        log_note(f"{source}: read as a matrix of capacities, with a row and a column for each node")
    return RawNetwork(source, edges, nodes=names, ordered=True)


def _build_edges(cells: list[RawDemand], names: list[RawName]) -> list[RawLink]:
    """A symmetric matrix, or half of one, has two-way links. Any other has one-way links."""
    rank = {name: index for index, name in enumerate(names)}
    rates = {(cell.src, cell.dst): cell.rate for cell in cells}
    upper = [cell for cell in cells if rank.get(cell.src, -1) < rank.get(cell.dst, -1)]
    one_way: bool | None = None if len(upper) in (0, len(cells)) else True
    if all(rates.get((dst, src)) == rate for (src, dst), rate in rates.items()):
        cells, one_way = upper, False
    return [
        RawLink(cell.location, cell.src, cell.dst, cell.rate, one_way=one_way) for cell in cells
    ]


def _detect_labeled_matrix(
    head_rows: list[NumberedRow], hints: ParseHints
) -> tuple[list[str], list[str]] | None:
    """Return the nodes and the titles, if one row's names are also the labels of the rows
    below it."""
    rows = [(cells[0], [cell for cell in cells if cell]) for _, cells in head_rows]
    starts = [row[0] if re.match(r"(?!#).*\w", row[0]) else "" for _, row in rows]
    for index, (first, header) in enumerate(rows[:-2]):
        above = rows[index - 1][1] if index else []
        if is_header(above, hints) or (len(above) > 2 and above[-1][0].isdigit()):
            # This is a row of a list.
            break
        labels = [name for name in starts[index + 1 :] if name in header or not is_total(name)]
        labels = list(filter(None, labels))
        corner = [] if header[0] in labels else header[:1]
        nodes = [name for name in header[len(corner) :] if name in labels or not is_total(name)]
        if len(labels) < 2 or sorted(labels) != sorted(
            nodes[: None if is_complete_table(head_rows) else len(labels)]
        ):
            continue
        below = [cell for _, cells in head_rows[index + 1 :] for cell in cells[1:]]
        # In a list of links, too, the cells of one row may happen to start the next rows.
        square = not first or max(len(cells) for _, cells in head_rows[index + 1 :]) > len(nodes)
        words = {cell.lower() for cell in below if not cell[:1].isdigit()}
        numeric = words <= {*matrix.EMPTY_DIAGONAL_VALUES} and any(c[:1].isdigit() for c in below)
        if square and numeric and _are_node_labels(nodes, first):
            return nodes, [*(cell for _, row in rows[:index] for cell in row), *corner]
    return None


def _are_node_labels(nodes: list[str], corner: str) -> bool:
    """Return whether `nodes` are labels. Numbers are weak evidence, since the first row and column
    of any symmetric matrix are equal.
    """
    if not all(map(matrix.is_number, nodes)) or any(map(str.isalpha, corner)):
        return not matrix.is_number(corner)
    index_sequences = [list(map(str, range(start, start + len(nodes)))) for start in (0, 1)]
    return not corner and nodes in index_sequences


def _detect_unlabeled_matrix(
    head_rows: list[NumberedRow], hints: ParseHints
) -> tuple[list[str], list[str]] | None:
    """Return the nodes' numbers and the titles, if rows of numbers have zeros on the diagonal."""
    rows = [cells for _, cells in head_rows if all(map(matrix.is_number, cells))]
    size = len(rows[0]) if rows else 0
    # Two rows of two numbers are a list of two links.
    if not 3 <= len(rows) <= size or any(len(row) != size for row in rows):
        return None
    if (is_complete_table(head_rows) and len(rows) < size) or not matrix.has_zero_diagonal(rows):
        return None
    symmetric = all(
        row[column] == rows[column][index]
        for index, row in enumerate(rows)
        for column in range(index)
    )
    if not symmetric and any(name.isdecimal() for name in hints.fields.values()):
        return None
    titles = [cell for _, cells in head_rows if cells not in rows for cell in cells]
    return list(map(str, range(size))), titles
