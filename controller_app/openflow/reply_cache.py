"""Decodes a repeated reply only if more than its counters have changed."""

import struct
from collections.abc import Callable, Iterable
from typing import Any

from controller_app.model.rules import FlowEntry, Rule
from controller_app.openflow import readback
from controller_app.openflow.readback import FlowStatsEntry


class FlowStatsCache:
    """Decodes the successive replies to one flow statistics request."""

    def __init__(self, ofp: Any, first_table: int) -> None:
        self._ofp = ofp
        self._first_table = first_table
        self._flows: list[FlowEntry] = []
        self._is_owned: list[bool] = []
        self._mask = 0  # the bits of the last reply that are not statistics
        self._digest: tuple[int, int] | None = None  # its length, and the hash of those bits
        self._counters = struct.Struct("")  # unpacks each entry's packet and byte count

    def decode_flows(self, data: bytes) -> list[FlowStatsEntry]:
        """Return what `readback.parse_flows` yields for `data`."""
        if self._digest == self._compute_digest(data):
            counts = self._counters.unpack_from(data)
            columns = self._flows, self._is_owned, counts[::2], counts[1::2]
            return list(map(FlowStatsEntry, *columns, strict=True))
        entries = list(readback.parse_flows(self._ofp, data, self._first_table))
        self._flows = [entry.flow for entry in entries]
        self._is_owned = [entry.is_owned for entry in entries]
        self._index_statistics(data)
        return entries

    def _compute_digest(self, data: bytes) -> tuple[int, int]:
        return len(data), hash((int.from_bytes(data) & self._mask).to_bytes(len(data)))

    def _index_statistics(self, data: bytes) -> None:
        mask = bytearray(b"\xff" * len(data))
        fields = []
        end = 0
        for start, size, is_counter in readback.iter_flow_statistics(self._ofp, data):
            mask[start : start + size] = bytes(size)
            if is_counter:
                fields.append(f"{start - end}xQ")
                end = start + size
        self._mask = int.from_bytes(mask)
        self._counters = struct.Struct("!" + "".join(fields))
        has_all_counters = len(fields) == 2 * len(self._flows)
        self._digest = self._compute_digest(data) if has_all_counters else None


class DescriptionCache:
    """Decodes the successive replies to one request for rules without counters."""

    def __init__(self) -> None:
        self._digest: int | None = None
        self._rules: list[Rule] = []

    def decode_rules(self, data: bytes, parse: Callable[[bytes], Iterable[Rule]]) -> list[Rule]:
        """Return what `parse` yields for `data`. `parse` must be equivalent on every call."""
        if hash(data) != self._digest:
            self._rules = list(parse(data))
            self._digest = hash(data)
        return self._rules
