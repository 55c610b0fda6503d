"""Header detection and column-to-role mapping for link and demand lists."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from splitcore.errors import InputError
from splitcore.io.raw_model import RawName, normalize_name, parse_text_name
from splitcore.io.readers.tables.sheet import DASHES, ParsedTable
from splitcore.io.readers.tables.totals import is_sum_keyword, is_total
from splitcore.text.attributes import is_one_way
from splitcore.text.headings import (
    DEMAND_FIELDS,
    DEVICES,
    ENDPOINT_FIELDS,
    LINK_FIELDS,
    FieldSynonyms,
    find_unit_field,
    normalize_field_name,
    parse_heading,
)
from splitcore.text.hints import ParseHints
from splitcore.text.link_filter import is_status_field
from splitcore.text.messages import (
    format_count,
    format_truncated_list,
    log_note,
    parse_field,
    quote_value,
)
from splitcore.text.units import MEGABITS, RateUnit

_MAX_HEADER_COLUMNS = 200
# These roles are only link metadata, so the first matching column is used.
_METADATA_ROLES = "cable", "src_port", "dst_port", "src_type", "dst_type", "name", "direction"


class TableRecord(NamedTuple):
    """A row of a list: its source location, its cells by role, and all its cells."""

    location: str
    row: dict[str, str]
    cells: list[str]

    def parse_endpoints(self) -> tuple[RawName, RawName]:
        """Return the source and destination nodes."""
        location, row, cells = self
        if not (row["src"] and row["dst"]):
            first, end = next(filter(None, cells)), "dst" if row["src"] else "src"
            raise InputError(f"{location}: the row that starts {quote_value(first)} has no {end}")
        src = parse_field(location, "src", parse_text_name, row["src"])
        return src, parse_field(location, "dst", parse_text_name, row["dst"])


def find_roles(cells: list[str], hints: ParseHints) -> set[str | None]:
    """Return the link and demand roles that `cells` match as headings."""
    cells = cells[:_MAX_HEADER_COLUMNS]
    roles = {
        parse_heading(cell).get_role(fields)
        for cell in cells
        for fields in (LINK_FIELDS, DEMAND_FIELDS)
    }
    return (roles - {None}) | set(hints.find_explicit_fields(cells, LINK_FIELDS | DEMAND_FIELDS))


def is_header(cells: list[str], hints: ParseHints) -> bool:
    """Return whether a row has headings for both src and dst."""
    words = [parse_heading(cell).word for cell in cells[:_MAX_HEADER_COLUMNS]]
    if not any(word.startswith(("peer", "neighbo", "remote")) for word in words):
        # "Device" is an endpoint next to "Peer", but not in "Node to node traffic".
        generic_words = DEVICES - set(map(normalize_field_name, hints.fields.values()))
        cells = [
            cell for cell, word in zip(cells, words, strict=False) if word not in generic_words
        ]
    roles = find_roles(cells, hints)
    if (
        not roles & {"capacity", "rate"}
        and len(hints.find_explicit_fields(cells[:_MAX_HEADER_COLUMNS], ENDPOINT_FIELDS)) < 2
    ):
        # "a,b" and "source,sink,10" are data rows, although these words are also endpoint headings.
        roles = find_roles(
            [cell for cell in cells[:_MAX_HEADER_COLUMNS] if len(parse_heading(cell).word) > 1],
            hints,
        )
        if any(re.fullmatch(r"[0-9.,]+ ?[\w/]{0,6}", cell) for cell in cells[:4]):
            return False
    return roles >= {"src", "dst"}


class ColumnMapping:
    """A sheet whose columns are mapped to roles. `value_role` is "capacity" or "rate"."""

    def __init__(
        self, sheet: ParsedTable, fields: FieldSynonyms, value_role: str, hints: ParseHints
    ) -> None:
        self.sheet, self.value_role, self.hints = sheet, value_role, hints
        line, self.header = sheet.header
        self.location = sheet.format_location(line)
        self.indices = hints.match_roles(self.header, fields)
        for role, indices in self.indices.items():
            if len(indices) > 1 and role not in ("time", *_METADATA_ROLES):
                names = " and ".join(quote_value(self.header[index]) for index in indices[:2])
                raise InputError(
                    f"{self.location}: both {names} could be the {role}; rename one, or give "
                    f"--field {role}=NAME"
                )
        if missing := [end for end in ("src", "dst") if end not in self.indices]:
            raise make_missing_column_error(sheet, missing)
        if len(self.indices.get("src_port", ())) == 2 and "dst_port" not in self.indices:
            # Each end is followed by its own column "port".
            src_port_index, dst_port_index = sorted(
                self.indices["src_port"], reverse=self.indices["dst"] < self.indices["src"]
            )
            self.indices |= {"src_port": [src_port_index], "dst_port": [dst_port_index]}
        first = sheet.rows[0][1] if sheet.rows else []
        others = [
            "" if [index] in self.indices.values() else cell for index, cell in enumerate(first)
        ]
        self.value_heading = (
            parse_heading(self.header[self.indices[value_role][0]]).word
            if value_role in self.indices
            else ""
        )
        if (
            self.value_heading
            and (
                index := find_unit_field(
                    self.header, self.value_heading, fields[value_role], others
                )
            )
            is not None
        ):
            self.indices["unit"] = [index]
        self.unit = self._detect_unit() if self.value_heading else MEGABITS
        self.requires_row_unit = (
            self.unit == MEGABITS
            and value_role not in hints.units
            and not parse_heading(self.header[self.indices.get(value_role, [0])[0]]).unit
            and any(
                any(row[index : index + 1])
                for index in self.indices.get("unit", ())
                for _, row in sheet.rows
            )
        )
        self.one_way_by_value = self._parse_directions() if "direction" in self.indices else {}
        used = {index for indices in self.indices.values() for index in indices}
        if value_role == "capacity":
            used |= {index for index, cell in enumerate(self.header) if is_status_field(cell)}
        self.unused = [cell for index, cell in enumerate(self.header) if cell and index not in used]
        sheet.log_unused_columns(self.unused)

    def detect_decimal_mark(self, *roles: str) -> str | None:
        """Return the decimal mark of the columns for `roles`."""
        numeric = [index for role in roles for index in self.indices.get(role, ())]
        rows = self.sheet.rows
        cells = ((line, row[index]) for line, row in rows for index in numeric if index < len(row))
        return self.sheet.detect_decimal_mark(cells, self.hints.decimal)

    def get_row_unit(self, row: dict[str, str], location: str) -> RateUnit:
        """Return the unit that applies to the row's value if it is unitless."""
        if row.get("unit") and row[self.value_role][-1:].isdigit():
            return self.hints.resolve_unit(self.value_role, location, row["unit"])
        value = row.get(self.value_role, "")
        if self.requires_row_unit and value[-1:].isdigit() and value.strip("0.,"):
            raise InputError(
                f"{location}: the unit is empty, but other rows have one; add it, or give "
                f"--{self.value_role}-unit"
            )
        return self.unit

    def iter_records(self, nodes: Container[str] | None = None) -> Iterator[TableRecord]:
        """Yield the data rows, skipping totals. `nodes` are the network's node names, if known."""
        width, totals = len(self.header), []
        role_indices = [(role, index[0]) for role, index in self.indices.items()]
        for line, cells in self.sheet.rows:
            location = self.sheet.format_location(line)
            # Concatenated files repeat their header.
            if cells == self.header:
                continue
            if len(cells) > width:
                raise InputError(
                    f"{location}: {len(cells)} cells under {width} headings, with "
                    f"{quote_value(cells[width])} left over; put quotes around a value that holds "
                    f"{quote_value(self.sheet.separator)}"
                )
            cells = cells + [""] * (width - len(cells))
            row = {role: cells[index] for role, index in role_indices}
            for end in "src", "dst":
                if row[end] in DASHES and row[end] not in (nodes or ()):
                    row[end] = ""
            if self._is_total(row, cells, nodes):
                totals.append(location)
                continue
            if len(self.indices.get("time", ())) > 1:
                row["time"] = " ".join(cells[index] for index in self.indices["time"]).strip()
            yield TableRecord(location, row, cells)
        if totals:
            log_note(f"{totals[0]}: left out {format_count(len(totals), 'row')} of totals")

    def _is_total(
        self, row: dict[str, str], cells: list[str], nodes: Container[str] | None
    ) -> bool:
        src, dst = row["src"], row["dst"]
        if not (src and dst):
            return any(map(is_total, cells))
        if nodes is not None:
            return any(normalize_name(end) not in nodes and is_total(end) for end in (src, dst))
        # In "Total 30", the sum is in the dst column.
        shifted = not row.get(self.value_role) and self.value_role in row and dst[0].isdigit()
        return is_sum_keyword(src) and (shifted or is_total(dst))

    def _detect_unit(self) -> RateUnit:
        cell = self.header[index := self.indices[self.value_role][0]]
        first = self.sheet.rows[0][1] if self.sheet.rows else []
        if index < len(first) and not any(map(str.isdigit, first[index])):
            below = parse_heading(first[index])
            # A second row of headings holds the units.
            if below.unit and below.word == "mbps":
                self.sheet.rows.pop(0)
                cell = first[index]
        if declared_unit := parse_heading(cell).unit:
            return self.hints.resolve_unit(
                self.value_role, f"{self.location}: column {quote_value(cell)}", declared_unit
            )
        return self.sheet.detect_title_unit(self.value_role, self.hints)

    def _parse_directions(self) -> dict[str, bool | None]:
        """Map each value in the direction column to whether it means one-way."""
        name = self.header[index := self.indices["direction"][0]]
        values = {row[index] for _, row in self.sheet.rows if index < len(row)} - {"", name}
        one_way_by_value = {
            value: parse_field(self.location, name, is_one_way, name, value) for value in values
        }
        if None in one_way_by_value.values():
            # The column has another meaning, such as east and west.
            del self.indices["direction"]
        return one_way_by_value


def make_missing_column_error(sheet: ParsedTable, missing: list[str]) -> InputError:
    """Return the error for a header that lacks the `missing` endpoint columns."""
    line, cells = sheet.header
    headings = {cell.casefold() for cell in cells[1:]}
    if sum(row[0].casefold() in headings for _, row in sheet.rows) > 1:
        # With --field, two of its columns of numbers would be taken for nodes.
        return InputError(
            f"{sheet.format_location(line)}: this looks like a matrix, "
            f"which needs a row and a column for "
            "each node, under the same name, and no others"
        )
    return InputError(
        f"{sheet.format_location(line)}: no column for {' or '.join(missing)} among "
        f"{format_truncated_list([quote_value(cell) for cell in cells], 8)}; "
        f"call the two ends 'src' and 'dst', or give "
        f"--field {missing[0]}=NAME"
    )
