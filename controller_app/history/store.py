"""The history's SQLite file. Every method blocks, and only one may run at a time."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import lru_cache
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

from controller_app.history.samples import Layout, NetworkSample, merge_samples
from controller_app.model.event_log import EventLogEntry
from splitcore import SplitcoreError

FORMAT_VERSION = 1  # stored as SQLite's user_version
SAMPLE_INTERVAL = 10  # seconds
# Seconds per sample, and for how many seconds such samples are kept. Each resolution is
# downsampled from the previous one.
RETENTION_BY_RESOLUTION = {SAMPLE_INTERVAL: 2 * 3600, 60: 2 * 86400, 1800: float("inf")}
# Old rows are deleted above this fraction of the size limit, which leaves room for the next write.
_PRUNE_THRESHOLD = 0.85
_PRUNED_FRACTION = 0.05  # of the largest table's rows, per deletion
_SCHEMA = f"""
    PRAGMA auto_vacuum = FULL;
    BEGIN;
    CREATE TABLE IF NOT EXISTS events (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT, text TEXT, switches TEXT
    );
    CREATE INDEX IF NOT EXISTS events_by_time ON events (time);
    CREATE TABLE IF NOT EXISTS layouts (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS samples (
        resolution INTEGER, time INTEGER, layout INTEGER NOT NULL, data BLOB NOT NULL,
        PRIMARY KEY (resolution, time)
    );
    CREATE INDEX IF NOT EXISTS samples_by_layout ON samples (layout);
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
_decode_layout = lru_cache(maxsize=8)(Layout.decode)
_encode_layout = lru_cache(maxsize=2)(Layout.encode)


class HistoryError(SplitcoreError):
    """The history file cannot be read or written."""


class HistoryLimits(NamedTuple):
    """The maximum size of the file, and the maximum age of its content."""

    max_bytes: int
    max_seconds: float


class HistoryStore:
    """Opens the file for each operation, so it may be deleted or replaced at any time."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def _open_transaction(self) -> Iterator[sqlite3.Connection]:
        """Yield a connection, and commit. A corrupt file is renamed, so that a new one starts."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(self.path, timeout=2)) as database:
                (version,) = database.execute("PRAGMA user_version").fetchone()
                if version > FORMAT_VERSION:
                    raise HistoryError(
                        f"{self.path} has format {version}, and this release reads up to"
                        f" {FORMAT_VERSION}; upgrade, or move the file away"
                    )
                if not version:
                    database.executescript(_SCHEMA)
                with database:
                    yield database
        except (OSError, sqlite3.OperationalError) as error:
            raise HistoryError(f"{self.path}: {error}") from None
        except (sqlite3.DatabaseError, zlib.error, json.JSONDecodeError) as error:
            raise HistoryError(f"{self.path} is corrupt ({error}); {self._rename_file()}") from None

    def _rename_file(self) -> str:
        try:
            return f"it was renamed to {self.path.replace(f'{self.path}.corrupt').name}"
        except OSError as error:
            return f"it cannot be renamed: {error.strerror}"

    def append_records(
        self,
        events: Sequence[EventLogEntry],
        sample: NetworkSample | None,
        limits: HistoryLimits,
        now: float,
    ) -> None:
        """Delete what exceeds `limits`, and then store `events` and `sample` in one transaction."""
        with self._open_transaction() as database:
            if sample:
                _downsample(database, sample.time)
            _delete_expired_rows(database, limits.max_seconds, now)
            _enforce_size_limit(database, limits.max_bytes)
            database.executemany(
                "INSERT INTO events VALUES (NULL, ?, ?, ?, ?)",
                ((e.time, e.kind, e.text, json.dumps(e.switches)) for e in events),
            )
            if sample:
                _insert_sample(database, sample)
            _enforce_size_limit(database, limits.max_bytes)

    def read_events(
        self, since: float, until: float, limit: int, newest: bool
    ) -> list[EventLogEntry]:
        """Return the oldest or the `newest` `limit` events of a period, in ascending order."""
        order = "DESC" if newest else "ASC"
        with self._open_transaction() as database:
            rows = database.execute(
                "SELECT * FROM events WHERE time BETWEEN ? AND ?"
                f" ORDER BY time {order}, id {order} LIMIT ?",
                (since, until, limit),
            )
            events = [EventLogEntry._make((*row[:4], tuple(json.loads(row[4])))) for row in rows]
        return events[::-1] if newest else events

    def find_sample_keys(
        self, since: float, until: float, min_step: float
    ) -> list[tuple[int, int]]:
        """Return the resolution and time of samples that cover a period once, oldest first.

        The finest resolution of at least `min_step` is preferred. Coarser samples cover the time
        before it, and finer ones the time that has not been downsampled yet.
        """
        *finer, coarsest = RETENTION_BY_RESOLUTION
        preferred = next((seconds for seconds in finer if seconds >= min_step), coarsest)
        keys: list[tuple[int, int]] = []
        with self._open_transaction() as database:
            for resolution in sorted(
                RETENTION_BY_RESOLUTION, key=lambda r: (r < preferred, abs(r - preferred))
            ):
                rows = database.execute(
                    "SELECT resolution, time FROM samples"
                    " WHERE resolution = ? AND time > ? AND time <= ? ORDER BY time",
                    (resolution, since - resolution, until),
                ).fetchall()
                if not keys:
                    keys = rows
                elif resolution > preferred:
                    keys = [row for row in rows if sum(row) <= keys[0][1]] + keys
                else:
                    keys += [row for row in rows if row[1] >= sum(keys[-1])]
        return keys

    def read_samples(self, keys: Sequence[tuple[int, int]]) -> list[NetworkSample]:
        """Return the samples with `keys`, except those that have expired since."""
        with self._open_transaction() as database:
            return [
                sample
                for resolution, time in keys
                for sample in _select_samples(database, resolution, time, time + 1)
            ]

    def read_last_sample(self) -> NetworkSample | None:
        """Return the newest sample, if there is one."""
        with self._open_transaction() as database:
            query = "SELECT resolution, time FROM samples ORDER BY time DESC LIMIT 1"
            keys = database.execute(query).fetchall()
        return next(iter(self.read_samples(keys)), None)


def _select_samples(
    database: sqlite3.Connection, resolution: int, start: int, end: int
) -> Iterator[NetworkSample]:
    rows = database.execute(
        "SELECT time, layouts.data, samples.data FROM samples JOIN layouts ON layout = id"
        " WHERE resolution = ? AND time >= ? AND time < ? ORDER BY time",
        (resolution, start, end),
    )
    for time, layout, data in rows:
        yield NetworkSample.decode(time, resolution, _decode_layout(layout), data)


def _insert_sample(database: sqlite3.Connection, sample: NetworkSample) -> None:
    layout = _encode_layout(sample.layout)
    row = database.execute("SELECT id FROM layouts WHERE data = ?", (layout,)).fetchone()
    row = row or (database.execute("INSERT INTO layouts VALUES (NULL, ?)", (layout,)).lastrowid,)
    database.execute(
        "INSERT OR REPLACE INTO samples VALUES (?, ?, ?, ?)",
        (sample.duration, sample.time, *row, sample.encode_values()),
    )


def _downsample(database: sqlite3.Connection, now: int) -> None:
    """Merge the samples of each period that has ended. No state is lost at a restart."""
    for fine, coarse in pairwise(RETENTION_BY_RESOLUTION):
        (last_time,) = database.execute(
            "SELECT max(time) FROM samples WHERE resolution = ? AND time < ?", (coarse, now)
        ).fetchone()
        start = 0 if last_time is None else last_time + coarse
        samples = _select_samples(database, fine, start, now - now % coarse)
        for time, group in groupby(samples, lambda s, size=coarse: s.time - s.time % size):  # type: ignore[misc]
            _insert_sample(database, merge_samples(list(group), time, coarse))


def _delete_expired_rows(database: sqlite3.Connection, max_seconds: float, now: float) -> None:
    database.execute("DELETE FROM events WHERE time < ?", (now - max_seconds,))
    for resolution, retention in RETENTION_BY_RESOLUTION.items():
        database.execute(
            "DELETE FROM samples WHERE resolution = ? AND time < ?",
            (resolution, now - min(retention, max_seconds)),
        )


def _enforce_size_limit(database: sqlite3.Connection, max_bytes: int) -> None:
    """Delete the oldest rows of the events or of one resolution, whichever takes the most space."""
    while True:
        database.execute("DELETE FROM layouts WHERE id NOT IN (SELECT layout FROM samples)")
        (used_bytes,) = database.execute(
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
        if used_bytes <= _PRUNE_THRESHOLD * max_bytes:
            return
        partitions = database.execute(
            "SELECT sum(length(data)), count(*), resolution FROM samples GROUP BY resolution"
        ).fetchall()
        # With its other columns and its index entry, an event takes about 64 bytes more.
        partitions += database.execute("SELECT total(length(text) + 64), count(*), 0 FROM events")
        _, row_count, resolution = max(partitions)
        if not row_count:
            return
        table, condition = (
            ("samples", f"resolution = {resolution:d}") if resolution else ("events", 1)
        )
        database.execute(
            f"DELETE FROM {table} WHERE rowid IN"
            f" (SELECT rowid FROM {table} WHERE {condition} ORDER BY time LIMIT ?)",
            (1 + int(_PRUNED_FRACTION * row_count),),
        )
