"""Tables with a row for each link, or for each demand."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import islice
from operator import itemgetter

from splitcore.errors import InputError
from splitcore.io.raw_model import RawDemand, RawLink, RawNetwork, RawTraffic, parse_text_name
from splitcore.io.readers.tables import netbox
from splitcore.io.readers.tables.columns import ColumnMapping, TableRecord, find_roles, is_header
from splitcore.io.readers.tables.sheet import DASHES, ParsedTable, TableText, read_sheet
from splitcore.io.readers.tables.totals import drop_footer, drop_subtotals, find_total_labels
from splitcore.text import limits
from splitcore.text.attributes import get_port_pair, is_host
from splitcore.text.headings import DEMAND_FIELDS, LINK_FIELDS
from splitcore.text.hints import ParseHints
from splitcore.text.link_filter import ConnectionEntry, filter_data_links, find_inactive_endpoints
from splitcore.text.messages import format_truncated_list, log_note, parse_field, quote_value
from splitcore.text.units import parse_number, parse_rate

_MISSING_VALUES = ("", *DASHES, "n/a", "na", "#n/a", "null", "none")
# A cost is often a length or a delay, with its unit, or a price.
_COST_WITH_UNIT = re.compile(r"(.*[0-9]) ?(km|m|mi|miles|[mµun]?s|hops?|[A-Z]{3})")


def read_network(page: TableText, hints: ParseHints) -> RawNetwork | None:
    """Read a table of links, or return None if no row has src and dst headings."""

    def check_size(_: list[str], rows: Iterator[list[str]]) -> None:
        size = sum(1 for _ in islice(rows, limits.LINKS + 1))
        limits.check_limit(limits.LINKS, size, "links", page.source)

    sheet = read_sheet(page, lambda row: is_header(row, hints), check_size)
    return None if sheet is None else parse_links(sheet, hints)


def parse_links(sheet: ParsedTable, hints: ParseHints) -> RawNetwork:
    """Read the links under a header."""
    source = sheet.source
    table = ColumnMapping(sheet, LINK_FIELDS, "capacity", hints)
    if table.value_heading in ("", "rate") and "rate" in find_roles(table.header, hints):
        _check_not_demand_table(table)
    decimal = table.detect_decimal_mark("capacity", "cost")
    records = netbox.filter_connected_cables(table, list(table.iter_records()))

    def iter_connections() -> Iterator[ConnectionEntry]:
        return (
            (r.row["src"], r.row["dst"], zip(table.header, r.cells, strict=True)) for r in records
        )

    kept = filter_data_links(list(iter_connections()), {}, source)[0]
    names = find_inactive_endpoints(iter_connections()) if len(kept) < len(records) else []
    nodes = [parse_field(source, "node", parse_text_name, name) for name in names if name]
    records = [records[index] for index in kept]
    _strip_cost_unit(records)
    edges = [_parse_link(record, table, decimal) for record in records]
    hosts = {
        node: None
        for edge, record in zip(edges, records, strict=True)
        for role, node in (("src_type", edge.src), ("dst_type", edge.dst))
        if role in record.row and is_host({"type": record.row[role]})
    }
    edges = drop_subtotals(netbox.merge_circuits(edges, source))
    excluded = frozenset(nodes) - {end for edge in edges for end in (edge.src, edge.dst)}
    return RawNetwork(
        source,
        edges,
        nodes=[node for node in nodes if node in excluded],
        hosts=list(hosts),
        unused=table.unused,
        excluded_nodes=excluded,
    )


def _parse_link(record: TableRecord, table: ColumnMapping, decimal: str | None) -> RawLink:
    location, row, _ = record
    src, dst = record.parse_endpoints()
    speed, cost, name = row.get("capacity", ""), row.get("cost"), row.get("id")
    capacity = None
    if speed.lower() not in _MISSING_VALUES:
        capacity = parse_field(
            location, "capacity", parse_rate, speed, table.get_row_unit(row, location), decimal
        )
    return RawLink(
        location,
        src,
        dst,
        capacity,
        id=parse_field(location, "id", parse_text_name, name) if name else None,
        cost=parse_field(location, "cost", parse_number, cost, decimal) if cost else None,
        key=row.get("cable") or None,
        ports=get_port_pair(row),
        one_way=table.one_way_by_value.get(row.get("direction", "")),
        name=row.get("name") or None,
    )


def _strip_cost_unit(records: list[TableRecord]) -> None:
    """Strip the unit from costs if all use the same one, since costs are only relative."""
    matches = [(row, _COST_WITH_UNIT.fullmatch(row.get("cost", ""))) for _, row, _ in records]
    measured = [(row, match) for row, match in matches if match]
    if len({match[2] for _, match in measured}) == 1:
        for row, match in measured:
            row["cost"] = match[1]


def _check_not_demand_table(table: ColumnMapping) -> None:
    """Check a link table that has a rate column. Reject it if the rows above it mention its
    nodes."""
    sheet, ends = table.sheet, (*table.indices["src"], *table.indices["dst"])
    nodes = {cell for _, row in sheet.rows for index, cell in enumerate(row) if index in ends}
    above = [cells for _, cells in sheet.titles if len(cells) > 1 and cells[0][:1] != "#"]

    def has_node_names(cells: list[str]) -> bool:
        matches = nodes.intersection(cells)
        # A single number late in a row may be a year or a version.
        return len(matches) > 1 or any(not cell.isdigit() or cell in cells[:2] for cell in matches)

    named = len(above) > 1 and any(map(has_node_names, above))
    if named and "capacity" not in table.hints.fields:
        raise InputError(
            f"{table.location}: this table looks like demands, "
            f"and the rows above it have no header "
            "for links, such as src,dst,capacity; if it holds the links, give --field capacity=NAME"
        )
    log_note(f"{sheet.source}: read as links; if these are demands, give the file with --demands")


def read_traffic(page: TableText, hints: ParseHints, nodes: set[str]) -> RawTraffic | None:
    """Read a table of demands, or return None if no row has src and dst headings."""

    def check_size(header: list[str], rows: Iterator[list[str]]) -> None:
        times, sizes = hints.match_roles(header, DEMAND_FIELDS).get("time"), Counter[object]()
        width = max(times or [0])
        steps = map(itemgetter(*times) if times else bool, (r for r in rows if len(r) > width))
        while chunk := Counter(islice(steps, 50_000)):
            sizes.update(chunk)
            max_demand_count = max(sizes[step] for step in chunk)
            limits.check_limit(limits.DEMANDS, max_demand_count, "demands", page.source)

    def is_header_with_rate(row: list[str]) -> bool:
        return "rate" in find_roles(row[1:], hints) and is_header(row, hints)

    # A matrix between nodes called "a" and "b" has what looks like a header.
    sheet = read_sheet(
        page, lambda row: is_header([c for c in row if c not in nodes], hints), check_size
    )
    sheet = sheet or read_sheet(page, is_header_with_rate, check_size)
    return None if sheet is None else parse_demands(sheet, hints, nodes)


def parse_demands(sheet: ParsedTable, hints: ParseHints, nodes: set[str]) -> RawTraffic:
    """Read the demands under a header."""
    table = ColumnMapping(sheet, DEMAND_FIELDS, "rate", hints)
    if "rate" not in table.indices and table.unused and hints.fields.get("rate") != "":
        raise InputError(
            f"{table.location}: no column of rates among "
            f"{format_truncated_list([*map(quote_value, table.unused)])}; call it "
            "'rate' or give --field rate=NAME, or keep only 'src' and 'dst' for elastic "
            "demands"
        )
    decimal = table.detect_decimal_mark("rate")
    steps: dict[str, list[RawDemand]] = {}
    for record in table.iter_records(nodes):
        location, row, _ = record
        src, dst = record.parse_endpoints()
        text, time = row.get("rate", "any"), row.get("time", "")
        if not text:
            raise InputError(f"{location}: the rate is empty; write 0, or 'any' for no limit")
        if not time and "time" in row:
            raise InputError(f"{location}: the time is empty")
        unit = table.get_row_unit(row, location)
        rate = (
            None
            if text == "any"
            else parse_field(location, "rate", parse_rate, text, unit, decimal)
        )
        steps.setdefault(time, []).append(RawDemand(location, src, dst, rate))
        if table.one_way_by_value.get(row.get("direction", "")) is False:
            steps[time].append(RawDemand(location, dst, src, rate))
    if not steps:
        raise InputError(f"{sheet.source}: there are no demands under the header")
    totals = find_total_labels(steps, sheet.source)
    steps = drop_footer({t: steps[t] for t in steps if t not in totals}, sheet.source)
    return RawTraffic(sheet.source, {time: steps[time] for time in _sort_times(list(steps))})


def _sort_times(times: list[str]) -> list[str]:
    """Sort numbers and ISO dates. Other times keep the file's order: 01/02 could be either day."""
    try:
        if all(re.fullmatch(r"-?[0-9]+([.,][0-9]+)?", time) for time in times):
            return sorted(times, key=lambda time: float(time.replace(",", ".")))
        return sorted(times, key=lambda time: datetime.fromisoformat(time.replace("Z", "+00:00")))
    except ValueError, TypeError:
        return times
