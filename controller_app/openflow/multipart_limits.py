"""Limits reply sizes for a switch that loses replies over 64 KB instead of splitting them.

No feature advertises multipart splitting, so it is inferred from which replies are lost.
"""

from collections import Counter
from collections.abc import Hashable, Iterable

from controller_app.model.rules import REPORTABLE_BUCKETS
from controller_app.openflow import readback

MAX_MESSAGE_SIZE = 65535  # bytes
LOST_REPLY_THRESHOLD = 2  # consecutive losses; a single one may be random
_BUCKET_COUNTER_SIZE = 16  # bytes per bucket in a group statistics reply
_GROUP_STATISTICS = ("Group", "Buckets")


def _is_truncated(body: bytes) -> bool:
    """Return True if `body` ends inside a record, as when its length field wraps at 64 KB."""
    try:
        list(readback.iter_records(body))
    except ValueError:
        return True
    return False


class MultipartSizeLimiter:
    """Tracks one connection's replies, by request name."""

    def __init__(self) -> None:
        self.per_table_requests = False  # request flow entries one table at a time
        self.max_buckets: int | None = None  # limit on the total over all groups
        self._unanswered: Counter[Hashable] = Counter()
        self._received_bytes: Counter[Hashable] = Counter()  # size so far of the current reply
        self._long_reply_names: set[Hashable] = set()
        self._many_buckets = True  # until its statistics show otherwise

    def record_requests(self, names: Iterable[Hashable]) -> None:
        """Count the requests in `names` as unanswered."""
        self._unanswered.update(set(names))

    def record_reply(self, name: Hashable, body: bytes, last: bool) -> None:
        """Record a reply part, or an error, for which `body` is empty."""
        if name in ("Flow", "GroupDesc") and _is_truncated(body):
            self._unanswered[name] = LOST_REPLY_THRESHOLD
            return
        self._received_bytes[name] += len(body)
        if not last:
            return
        size = self._received_bytes.pop(name)
        del self._unanswered[name]
        if size > MAX_MESSAGE_SIZE:
            self._long_reply_names.add(name)
        if name in _GROUP_STATISTICS:
            self._many_buckets = size > _BUCKET_COUNTER_SIZE * REPORTABLE_BUCKETS

    def is_reply_too_long(self, name: str) -> bool:
        """Return True if the reply `name` is repeatedly lost and its size may be the cause."""
        if name == "GroupDesc" and not self._many_buckets:
            return False
        return self._unanswered[name] >= LOST_REPLY_THRESHOLD and name not in self._long_reply_names

    def update_limits(self) -> bool:
        """Tighten the limits if replies are lost. Return True if `max_buckets` was just set.

        OpenFlow 1.3 cannot request a subset of group descriptions, so the groups must shrink.
        """
        self.per_table_requests |= self.is_reply_too_long("Flow")
        if self.max_buckets is None and self.is_reply_too_long("GroupDesc"):
            self.max_buckets = REPORTABLE_BUCKETS
            return True
        return False
