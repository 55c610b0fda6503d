"""The history file: downsampling, limits and the format version."""

import sqlite3
from contextlib import closing
from datetime import datetime

import numpy as np
import pytest

from controller_app.history import samples
from controller_app.history.samples import Layout, NetworkSample
from controller_app.history.store import RETENTION_BY_RESOLUTION, HistoryLimits, HistoryStore
from controller_app.model.event_log import EventLogEntry
from controller_app.model.settings import ControllerSettings
from controller_app.model.times import parse_time
from controller_app.model.topology import Arc
from splitcore import InputError

DAY = 86400
START = 20_000 * DAY
DEFAULT_LIMITS = HistoryLimits(
    ControllerSettings.history_megabytes * 10**6, ControllerSettings.history_days * DAY
)


def build_layout(leaf_count, spine_count):
    leaves = range(1, leaf_count + 1)
    arcs = [Arc(leaf, n, 100 + n, leaf) for leaf in leaves for n in range(1, spine_count + 1)]
    return Layout(tuple(sorted(arcs + [arc.reverse for arc in arcs])), tuple(leaves))


def build_sample(layout, time, draw_rates):
    links = np.ones((samples.LINK_ROW_COUNT, len(layout.arcs)), np.float32)
    pairs = np.full((samples.PAIR_ROW_COUNT, len(layout.get_pairs())), np.nan, np.float32)
    for rows in links[samples.LOAD :], pairs[samples.DEMAND :]:
        rows[:] = draw_rates(rows.shape)
    return NetworkSample(time, 10, layout, links, pairs)


def test_month_on_64_by_16_stays_within_size_and_age(tmp_path):
    layout, rng = build_layout(64, 16), np.random.default_rng(1)

    def draw_rates(shape):  # independent means and peaks over nine decades compress worst
        return 10 ** rng.uniform(-4, 5, shape)

    store, limits = HistoryStore(tmp_path / "h.sqlite"), HistoryLimits(4 * 10**6, 20 * DAY)
    end = START + 31 * DAY
    for now in range(START, end + 1, 6 * 3600):
        events = [EventLogEntry(0, now, "link", "x" * 200, (1, 101))] * 100
        store.append_records(events, build_sample(layout, now, draw_rates), limits, now)
        assert store.path.stat().st_size <= limits.max_bytes
    keys = store.find_sample_keys(0, end, 0)
    assert keys[-1] == (10, end) and end - limits.max_seconds <= keys[0][1] < end - 4 * DAY
    assert store.read_events(0, end, 1, newest=False)[0].time >= end - limits.max_seconds

    # At full sampling rate, the default size holds every row of the default age.
    row_count = sum(
        min(seconds, DEFAULT_LIMITS.max_seconds) / resolution
        for resolution, seconds in RETENTION_BY_RESOLUTION.items()
    )
    row_bytes = len(build_sample(layout, 0, draw_rates).encode_values())
    assert row_count * row_bytes < 0.8 * DEFAULT_LIMITS.max_bytes

    store.append_records([], None, HistoryLimits(10**6, DAY), end + 2 * DAY)
    assert store.find_sample_keys(0, end, 0) == [] and store.path.stat().st_size < 100_000


def test_downsampling_keeps_means_and_peaks_across_layout_changes(tmp_path):
    store = HistoryStore(tmp_path / "h.sqlite")
    for offset, leaf_count, rate in (
        (0, 2, 1),
        (10, 2, np.nan),
        (20, 3, 5),
        (60, 3, 7),
        (1800, 3, 0),
    ):
        sample = build_sample(build_layout(leaf_count, 1), START + offset, lambda _, r=rate: r)
        store.append_records([], sample, DEFAULT_LIMITS, sample.time)
    minute, half_hour = store.read_samples([(60, START), (1800, START)])
    demands = dict(zip(minute.layout.get_pairs(), minute.pairs[samples.DEMAND :].T, strict=True))
    assert (list(demands[2, 1]), list(demands[1, 3])) == ([3, 5], [5, 5])
    assert list(half_hour.links[samples.LOAD :, 0]) == [5, 7]
    assert store.find_sample_keys(START, START + 1800, 60) == [
        (60, START),
        (60, START + 60),
        (10, START + 1800),
    ]
    store.append_records([], None, DEFAULT_LIMITS, START + 3 * DAY)
    assert store.find_sample_keys(START + 100, START + 100, 0) == [(1800, START)]
    with closing(sqlite3.connect(store.path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3:00", "2027-01-10T03:00"),
        ("23:15:30", "2027-01-09T23:15:30"),
        ("Yesterday 03:00", "2027-01-09T03:00"),
        ("yesterday", "2027-01-09T00:00"),
        ("2h", "2027-01-10T06:00"),
        ("90 minutes ago", "2027-01-10T06:30"),
        ("2027-01-02", "2027-01-02T00:00"),
        ("2027-01-02 03:00+02:00", "2027-01-02T01:00Z"),
        ("1800000000", "2027-01-15T08:00Z"),
    ],
)
def test_parse_time(text, expected):
    now = datetime(2027, 1, 10, 8)
    assert parse_time(text, now) == datetime.fromisoformat(expected).timestamp()


@pytest.mark.parametrize("text", ["", "25:00", "5", "nan", "0001-01-01", "1/2/2027"])
def test_parse_time_rejects_invalid_text(text):
    with pytest.raises(InputError, match="is not a time"):
        parse_time(text)
