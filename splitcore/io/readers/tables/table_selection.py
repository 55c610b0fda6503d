"""Selection of the table that holds the links or the demands, and of its reader."""

from collections.abc import Callable
from dataclasses import replace

from splitcore.errors import InputError
from splitcore.io.raw_model import RawNetwork, RawTraffic, normalize_name
from splitcore.io.readers.tables import (
    adjacency,
    csv_lists,
    edgelist,
    flat_series,
    matrix,
    wide_series,
)
from splitcore.io.readers.tables.columns import find_roles, make_missing_column_error
from splitcore.io.readers.tables.sheet import TableText, read_sheet
from splitcore.io.readers.tables.table_splitter import classify_table
from splitcore.text.hints import ParseHints
from splitcore.text.messages import format_truncated_list, log_note, quote_value

_HEADER_ROLES = {"src", "dst", "capacity", "rate", "cost", "id", "time"}


def read_network(pages: list[TableText], source: str, hints: ParseHints) -> RawNetwork:
    """Read the one table of links among a file's tables."""
    if len(pages) > 1:
        return _select_table(pages, source, hints, "links", _make_link_readers(hints))
    (page,) = pages
    if edgelist.has_attributes(page):
        return edgelist.read_attributes(page, hints)
    if network := adjacency.read_network(page, hints) or csv_lists.read_network(page, hints):
        return network
    if not any(name.isdecimal() for name in hints.fields.values()):
        _check_header_endpoints(page, hints)
    if network := edgelist.read_network(page, hints):
        return network
    raise _make_unrecognized_error(page, "src,dst,capacity")


def _make_link_readers(hints: ParseHints) -> list[Callable[[TableText], RawNetwork | None]]:
    """Return the link readers by priority. A matrix is the fallback, and only if its title
    indicates links.
    """
    return [
        lambda page: csv_lists.read_network(page, hints),
        lambda page: adjacency.read_network(page, hints) if classify_table(page, hints) else None,
    ]


def read_traffic(
    pages: list[TableText], source: str, hints: ParseHints, network: RawNetwork
) -> RawTraffic:
    """Read the one table of demands among a file's tables."""
    nodes = {*map(normalize_name, network.nodes), *network.aliases}

    def read_table(page: TableText) -> RawTraffic | None:
        return (
            csv_lists.read_traffic(page, hints, nodes)
            or edgelist.read_traffic(page, hints, network, nodes)
            or wide_series.read_traffic(page, hints, network)
            or matrix.read_traffic(page, hints, network)
            or flat_series.read_traffic(page, hints, network)
        )

    if len(pages) > 1:
        others = [page for page in pages if page.location != network.source]
        return _select_table(others, source, hints, "demands", [read_table])
    if traffic := read_table(pages[0]):
        return traffic
    _check_header_endpoints(pages[0], hints)
    example = "src,dst,rate, or a matrix with the nodes' names along both sides"
    raise _make_unrecognized_error(pages[0], example)


def _select_table[T: (RawNetwork, RawTraffic)](
    pages: list[TableText],
    source: str,
    hints: ParseHints,
    kind: str,
    readers: list[Callable[[TableText], T | None]],
) -> T:
    """Read the table that is classified as `kind`, or else the only unclassified table that parses.

    Each of `readers` is tried only if the previous ones parsed no table.
    """
    kinds = [classify_table(page, hints) for page in pages]
    expected_kind = kind if kind in kinds else None
    candidates = [
        page for page, table_kind in zip(pages, kinds, strict=True) if table_kind == expected_kind
    ]
    results: list[tuple[TableText, T]] = []
    for read in readers:
        results = results or [(page, result) for page in candidates if (result := read(page))]
    if len(results) > 1:
        hint = f"choose one, as in {source}:{results[0][0].name}" if candidates[0].name else ""
        raise InputError(
            f"{source}: several tables could hold the {kind} "
            f"({format_truncated_list([page.position_label for page, _ in results])}); "
            f"{hint or 'keep one in each file'}"
        )
    if not results:
        if expected_kind:
            _check_header_endpoints(candidates[0], hints)
        header = "src,dst,capacity" if kind == "links" else "src,dst,rate"
        raise InputError(
            f"{source}: none of its tables "
            f"({format_truncated_list([page.position_label for page in pages])}) holds the "
            f"{kind}, which need a header row such as {header}"
        )
    page, result = results[0]
    log_note(f"{source}: of its several tables, the {kind} are those of {page.position_label}")
    return replace(result, source=page.location)


def _check_header_endpoints(page: TableText, hints: ParseHints) -> None:
    """Raise an InputError that names the missing column, if a header lacks src or dst."""

    def get_header_roles(cells: list[str]) -> set[str | None]:
        if any(map(matrix.is_number, cells[:200])):
            return set()
        return find_roles([cell for cell in cells if len(cell) > 1], hints) & _HEADER_ROLES

    sheet = read_sheet(page, lambda row: len(row) > 1 and bool(get_header_roles(row)))
    if sheet and (
        missing := [end for end in ("src", "dst") if end not in get_header_roles(sheet.header[1])]
    ):
        raise make_missing_column_error(sheet, missing)


def _make_unrecognized_error(page: TableText, header: str) -> InputError:
    first = page.text.lstrip().partition("\n")[0]
    return InputError(
        f"{page.source}: the format is not recognised. It starts with {quote_value(first)}; "
        f"a table needs a header row, such as {header}"
    )
