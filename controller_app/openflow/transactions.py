"""Collects a switch's replies to one request. The core enforces the request's deadline."""

import struct
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Set
from dataclasses import dataclass, field
from typing import Any

BARRIER = "Barrier"  # name of a transaction's last message
FIRST_BARRIER = "First barrier"  # optional leading barrier, whose reply starts the timer


@dataclass
class MessageTransaction:
    """Named messages followed by a barrier, whose reply means that all other replies arrived."""

    on_complete: Callable[[MessageTransaction], None]
    sent_at: float
    names: dict[int, Any]  # message names, by xid
    started_at: float | None = None  # arrival time of the FIRST_BARRIER reply
    seconds: float = 0.0  # switch processing time: since `started_at`, or else minus the RTT
    replies: dict[Any, list[Any]] = field(default_factory=lambda: defaultdict(list))
    unparsed: dict[Any, bytes] = field(default_factory=lambda: defaultdict(bytes))
    errors: dict[Any, str] = field(default_factory=dict)  # OpenFlow error names
    completed_xids: set[int] = field(default_factory=set)  # xids whose last reply part has arrived
    # parts received but not yet stored
    pending_parts: Counter[Any] = field(default_factory=Counter)
    malformed: set[Any] = field(default_factory=set)

    def decode_reply[T](self, name: str, decode: Callable[[bytes], Iterable[T]]) -> list[T]:
        """Decode the unparsed reply `name`. If it is malformed, record that and return []."""
        try:
            return list(decode(self.unparsed[name]))
        except ValueError, IndexError, struct.error:
            self.malformed.add(name)
            return []

    def is_answered(self, name: str) -> bool:
        """Return True if all replies to the requests called `name` arrived and were parsed."""
        xids = {xid for xid, request_name in self.names.items() if request_name == name}
        received = bool(xids) and xids <= self.completed_xids and self.pending_parts[name] == 0
        return received and name not in self.malformed and name not in self.errors


class IncompleteReplyError(Exception):
    """A reply in a transaction was lost, truncated or malformed."""


class ReplySupportTracker:
    """Distinguishes a lost reply from a reply type that the switch does not support."""

    def __init__(self) -> None:
        self._answered: set[str] = set()
        self._missed: set[str] = set()

    def check_replies(self, transaction: MessageTransaction, required: Set[str]) -> None:
        """Raise IncompleteReplyError unless every reply arrived or is unsupported.

        A reply is unsupported if the switch has never sent it, and now returns an error or omits it
        for a second time. A reply in `required` counts as unsupported only after an error.
        """
        requested = set(transaction.names.values()) - {BARRIER}
        missing = {name for name in requested if not transaction.is_answered(name)}
        rejected = missing & transaction.errors.keys()
        unsupported = (rejected | (self._missed - required)) - self._answered
        self._answered |= requested - missing
        self._missed |= missing
        if lost := sorted(missing - unsupported):
            raise IncompleteReplyError(
                f"its {' and '.join(lost)} statistics were lost or malformed"
            )


class TransactionTable:
    """One connection's open transactions. One thread opens them, and others add the replies."""

    def __init__(self) -> None:
        self._pending: dict[int, tuple[MessageTransaction, Hashable]] = {}  # by xid
        self._open: dict[int, MessageTransaction] = {}  # by the barrier's xid, oldest first
        self._min_round_trip = float("inf")

    def open_transaction(
        self, names: dict[int, Hashable], on_complete: Callable[[MessageTransaction], None]
    ) -> None:
        """Register a transaction. `names` maps each xid to a name, and ends with the BARRIER."""
        transaction = MessageTransaction(on_complete, time.monotonic(), names)
        self._open[list(names)[-1]] = transaction
        for xid, name in names.items():
            self._pending[xid] = transaction, name

    def get_request_name(self, xid: int) -> Hashable | None:
        """Return the name of the request with `xid`, or None if it is not pending."""
        return self._pending.get(xid, (None, None))[1]

    def start_timer(self, xid: int) -> None:
        """Time the transaction from now, which excludes queueing delay in the controller."""
        if pending := self._pending.get(xid):
            transaction, _ = pending
            transaction.started_at = time.monotonic()

    def add_bytes(self, xid: int, body: bytes) -> None:
        """Store a reply part that bypasses the framework's parser."""
        if pending := self._pending.get(xid):
            transaction, name = pending
            transaction.unparsed[name] += body
            transaction.pending_parts[name] -= 1

    def add_reply(self, xid: int, body: Any) -> None:
        """Store a reply part that the framework has parsed."""
        if pending := self._pending.get(xid):
            transaction, name = pending
            transaction.replies[name] += body if isinstance(body, list) else [body]
            transaction.pending_parts[name] -= 1

    def record_reply_part(self, xid: int, last: bool) -> None:
        """Count a received reply part, which the framework may still fail to parse."""
        if pending := self._pending.get(xid):
            transaction, name = pending
            transaction.pending_parts[name] += 1
            if last:
                transaction.completed_xids.add(xid)

    def add_error(self, xid: int, text: str) -> None:
        """Store an OpenFlow error."""
        if pending := self._pending.get(xid):
            transaction, name = pending
            transaction.errors[name] = text

    def complete_transaction(self, barrier_xid: int) -> None:
        """Complete a transaction and discard older ones, since barriers are answered in order."""
        for xid in list(self._open):
            transaction = self._open.pop(xid)
            for request_xid in transaction.names:
                self._pending.pop(request_xid, None)
            if xid == barrier_xid:
                now = time.monotonic()
                self._min_round_trip = min(self._min_round_trip, now - transaction.sent_at)
                started_at = transaction.started_at or transaction.sent_at + self._min_round_trip
                transaction.seconds = max(0.0, now - started_at)
                transaction.on_complete(transaction)
                return
