"""NetBox cable exports: cable status, and circuits between devices."""

import re
from collections import defaultdict
from dataclasses import replace

from splitcore.io.raw_model import RawLink
from splitcore.io.readers.tables.columns import ColumnMapping, TableRecord
from splitcore.text.headings import normalize_field_name
from splitcore.text.messages import format_count, format_truncated_list, log_note, quote_value

_HEADINGS = {"sideadevice", "sideaname", "terminationadevice", "terminationa"}
_NOT_CONNECTED = re.compile("planned|decommissioning", re.IGNORECASE)
# NetBox calls the end of a circuit "C7: Termination A". Before 3.2 it left the circuit out.
_TERMINATION = re.compile(r"(?:(.+): )?Termination [AZ](?::.*)?")
_CIRCUIT = "the circuit "


def filter_connected_cables(table: ColumnMapping, records: list[TableRecord]) -> list[TableRecord]:
    """Drop cables that are not connected, and use a circuit as the endpoint where there is no
    device.
    """
    words = [normalize_field_name(cell) for cell in table.header]
    if _HEADINGS.isdisjoint(words):
        return records
    status = [index for index, word in enumerate(words) if word == "status"]
    kept = [
        r for r in records if not any(_NOT_CONNECTED.search(r.cells[index]) for index in status)
    ]
    if unconnected_count := len(records) - len(kept):
        log_note(
            f"{table.sheet.source}: left out {format_count(unconnected_count, 'cable')} "
            f"that NetBox has as not in use"
        )
    for location, row, _ in kept:
        for end in "src", "dst":
            port = _TERMINATION.fullmatch(row.get(f"{end}_port", ""))
            if port and not row[end]:
                row[end] = _CIRCUIT + (port[1] or f"at {location.rpartition(', ')[2]}")
    return kept


def merge_circuits(edges: list[RawLink], source: str) -> list[RawLink]:
    """Merge the two cables at the ends of each circuit into one link."""
    cables: dict[str, list[RawLink]] = defaultdict(list)
    links = []
    for edge in edges:
        if str(edge.src).startswith(_CIRCUIT):
            edge = replace(edge, src=edge.dst, dst=edge.src, ports=edge.ports and edge.ports[::-1])
        if str(edge.dst).startswith(_CIRCUIT):
            cables[str(edge.dst).removeprefix(_CIRCUIT)].append(edge)
        else:
            links.append(edge)
    complete, incomplete = [], []
    for circuit, ends in cables.items():
        if len(ends) != 2 or any(str(end.src).startswith(_CIRCUIT) for end in ends):
            incomplete.append(quote_value(circuit))
            continue
        near, far = ends
        capacity = min((end.capacity for end in ends if end.capacity is not None), default=None)
        ports = (near.ports[0], far.ports[0]) if near.ports and far.ports else None
        links.append(replace(near, dst=far.src, capacity=capacity, ports=ports, key=circuit))
        complete.append(quote_value(circuit))
    if complete:
        log_note(
            f"{source}: each of these circuits is one link between its devices: "
            f"{format_truncated_list(complete)}"
        )
    if incomplete:
        log_note(
            f"{source}: left out circuits that lack a device at one end: "
            f"{format_truncated_list(incomplete)}"
        )
    return links
