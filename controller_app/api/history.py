"""Handlers that read the history: events, past problems, demand series and load curves."""

import math
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import batched, groupby
from operator import methodcaller
from typing import Any

import numpy as np
from flask import Blueprint, abort

from controller_app.api.changes import make_switch_parser, parse_query
from controller_app.api.openapi import SWITCH, QueryParameter, describe
from controller_app.api.recorder import HistoryRecorder
from controller_app.api.routes import yield_to_event_loop
from controller_app.config.manager import ServiceUnavailableError
from controller_app.event_loop import EventLoop
from controller_app.history import samples
from controller_app.history.samples import Layout, NetworkSample
from controller_app.history.store import RETENTION_BY_RESOLUTION, SAMPLE_INTERVAL
from controller_app.model import scalars
from controller_app.model.times import format_time, parse_duration, parse_time
from controller_app.model.topology import Pair
from controller_app.planning.translation import build_problem
from splitcore import InputError

MAX_EVENT_COUNT = 10_000  # per response
MAX_SERIES_VALUES = 1_000_000  # steps × pairs, per response
MAX_CURVE_POINTS = 1500  # selects the resolution of a load curve
_SAMPLES_PER_READ = 64  # bounds the memory of a request, and how long it holds the file
TIME = QueryParameter("string", "Unix time, ISO 8601, a time of day, or an age such as 2h.")


def _to_json_number(value: Any) -> float | None:
    """Drop the digits that float32 adds, and turn NaN into null."""
    return None if math.isnan(value) else float(f"{value:.6g}")


def _get_problem_rates(sample: NetworkSample) -> list[float]:
    """Return each pair's declared rate, or else its measured one."""
    declared = sample.pairs[samples.DECLARED]
    rates = np.where(np.isfinite(declared), declared, np.nan_to_num(sample.pairs[samples.DEMAND]))
    return [rate and float(f"{rate:.6g}") for rate in rates.tolist()]


@lru_cache(maxsize=4)
def _find_column(layout: Layout, key: str | Pair) -> int | None:
    keys: Sequence[object] = (
        [arc.id for arc in layout.arcs] if isinstance(key, str) else layout.get_pairs()
    )
    return keys.index(key) if key in keys else None


def _parse_period(query: dict[str, Any], default_seconds: float) -> tuple[float, float]:
    until = query.get("until", time.time())
    since = query.get("since", max(0.0, until - default_seconds))
    if since > until:
        raise InputError(f"since ({format_time(since)}) is after until ({format_time(until)})")
    return since, until


class HistoryHandlers:
    """The HTTP routes that read the past."""

    def __init__(self, loop: EventLoop, recorder: HistoryRecorder) -> None:
        self._loop = loop
        self._recorder = recorder
        self.blueprint = routes = Blueprint("history", __name__, url_prefix="/api/v1")
        routes.add_url_rule("/events", view_func=self.get_events)
        routes.add_url_rule("/history/demands", view_func=self.get_demand_series)
        routes.add_url_rule("/history/load", view_func=self.get_load_curve)

    def _find_keys(self, since: float, until: float, min_step: float) -> list[tuple[int, int]]:
        return self._recorder.access_store(lambda s: s.find_sample_keys(since, until, min_step))

    def _iter_samples(self, keys: Sequence[tuple[int, int]]) -> Iterator[NetworkSample]:
        for batch in batched(keys, _SAMPLES_PER_READ, strict=False):
            for sample in self._recorder.access_store(methodcaller("read_samples", batch)):
                yield_to_event_loop()
                yield sample

    @describe(
        "Events",
        after=QueryParameter("integer", "Only this run's events with a higher id."),
        since=TIME,
        until=TIME,
        last=QueryParameter("integer", "Only this many of the newest events."),
    )
    def get_events(self) -> dict[str, Any]:
        """Return events, oldest first: this run's last 500, or with `since`, `until` or `last`
        those of the history.
        """
        query = parse_query(
            after=scalars.make_int_parser(0, 2**63),
            since=parse_time,
            until=parse_time,
            last=scalars.make_int_parser(1, MAX_EVENT_COUNT),
        )
        recent = self._loop.call_in_loop(lambda controller: list(controller.event_log.entries))
        if query.keys() <= {"after"}:
            entries = [entry for entry in recent if entry.id > query.get("after", 0)]
        elif "after" in query:
            raise InputError("after cannot be combined with since, until or last")
        else:
            self._recorder.save_records(time.time())
            since, until = _parse_period(query, math.inf)
            limit = query.get("last", MAX_EVENT_COUNT + 1)
            try:
                entries = self._recorder.access_store(
                    lambda store: store.read_events(since, until, limit, "last" in query)
                )
            except ServiceUnavailableError:
                if query.keys() != {"last"}:
                    raise
                entries = recent[-limit:]
        return {
            "events": [entry._asdict() for entry in entries[:MAX_EVENT_COUNT]],
            "truncated": len(entries) > MAX_EVENT_COUNT,
        }

    def build_past_problem(self, timestamp: float) -> dict[str, Any]:
        """Return the problem file of the finest sample that covers `timestamp`."""
        # The current interval may not be sampled yet, so the previous one counts too.
        keys = self._find_keys(timestamp - SAMPLE_INTERVAL, timestamp, 0)
        sample = next(self._iter_samples(keys[-1:]), None)
        if sample is None:
            abort(404, f"at: the history has no sample for {format_time(timestamp)}")
        arcs = sample.layout.arcs
        capacities, costs, usable = (
            dict(zip(arcs, (_to_json_number(v) or 0.0 for v in sample.links[row]), strict=True))
            for row in (samples.CAPACITY, samples.COST, samples.IS_USABLE)
        )
        is_elastic = np.isinf(sample.pairs[samples.DECLARED])
        columns = sample.layout.get_pairs(), _get_problem_rates(sample), is_elastic
        rates = {pair: None if flag else rate for pair, rate, flag in zip(*columns, strict=True)}
        return build_problem(
            {arc: capacities[arc] for arc in arcs if usable[arc]},
            rates,
            {arc.src for arc in arcs}.union(sample.layout.edge_switches),
            costs.__getitem__,
        ).to_dict()

    @describe(
        "DemandSeries",
        since=TIME,
        until=TIME,
        step=QueryParameter("string", "Average over this duration, such as 15m."),
    )
    def get_demand_series(self) -> dict[str, Any]:
        """Return the demands of a period (default: the last hour), without the idle pairs."""
        query = parse_query(since=parse_time, until=parse_time, step=parse_duration)
        since, until = _parse_period(query, 3600)
        step = max(1, round(query.get("step", 1)))
        # A resolution that does not divide the step would put its samples in the wrong steps.
        resolution = max(r for r in (0, *RETENTION_BY_RESOLUTION) if not r or not step % r)
        keys = self._find_keys(since, until, resolution)
        if not keys:
            abort(
                404, f"the history has no sample from {format_time(since)} to {format_time(until)}"
            )
        step_count = len({start // step for _, start in keys})
        steps: dict[int, dict[Pair, float]] = {}
        active_pairs: set[Pair] = set()
        for start, group in groupby(self._iter_samples(keys), lambda s: s.time - s.time % step):
            sample = samples.merge_samples(list(group), start, step)
            rates = zip(sample.layout.get_pairs(), _get_problem_rates(sample), strict=True)
            steps[start] = {pair: rate for pair, rate in rates if rate}
            active_pairs.update(steps[start])
            if step_count * len(active_pairs) > MAX_SERIES_VALUES:
                raise InputError(
                    f"{step_count} steps of {len(active_pairs)} pairs exceed {MAX_SERIES_VALUES}"
                    " values; choose a longer step or a shorter period"
                )
        pairs = sorted(active_pairs)
        return {
            "pairs": [{"src": src, "dst": dst} for src, dst in pairs],
            "steps": [
                {"time": start, "rates": [step_rates.get(pair, 0.0) for pair in pairs]}
                for start, step_rates in steps.items()
            ],
        }

    @describe(
        "LoadCurve",
        link=QueryParameter("string", "A link's `id`."),
        src=SWITCH,
        dst=SWITCH,
        since=TIME,
        until=TIME,
    )
    def get_load_curve(self) -> dict[str, Any]:
        """Return the measured load of a link or a pair over a period (default: the last hour)."""
        switch = make_switch_parser(self._loop.call_in_loop(lambda c: c.event_log.names))
        query = parse_query(link=str, src=switch, dst=switch, since=parse_time, until=parse_time)
        if query.keys() - {"since", "until"} not in ({"link"}, {"src", "dst"}):
            raise InputError("give either link, or src and dst")
        since, until = _parse_period(query, 3600)
        key = query["link"] if "link" in query else (query["src"], query["dst"])
        points = []
        for sample in self._iter_samples(
            self._find_keys(since, until, (until - since) / MAX_CURVE_POINTS)
        ):
            if (column := _find_column(sample.layout, key)) is None:
                continue
            values = (
                sample.links[[samples.LOAD, samples.PEAK_LOAD, samples.CAPACITY], column]
                if "link" in query
                else [*sample.pairs[samples.DEMAND :, column], math.nan]
            )
            point = dict(
                zip(("mean", "peak", "capacity"), map(_to_json_number, values), strict=True)
            )
            points.append({"time": sample.time, "duration": sample.duration} | point)
        return {"since": since, "until": until, "points": points}
