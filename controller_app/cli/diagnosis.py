"""`splitctl trace`, `ports`, `tables`, `events`, `problem` and `series`."""

import argparse
import json
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlencode

from controller_app.cli.client import ApiClient
from controller_app.cli.formatting import (
    CommandOutput,
    format_optional_rate,
    format_percent,
    get_switch_names,
    normalize_switch_id,
)
from controller_app.config import values
from controller_app.model.times import format_time, parse_time
from splitcore import SplitcoreError
from splitcore.text.table import escape_control_characters, format_table

DEFAULT_EVENT_COUNT = 50


def _build_time_query(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Parse the time options here, so that they are in the user's time zone."""
    return {
        name: f"{values.parse_field(f'--{name}', parse_time, text):.3f}"
        for name in names
        if (text := getattr(args, name)) is not None
    }


def _format_loss_rate(rate: float | None) -> str:
    return "-" if rate is None else f"{rate:,.1f}" if rate else "0"


def _format_hop(hop: Any) -> list[str]:
    return [
        hop["name"],
        hop["state"],
        *(format_optional_rate(hop[key]) for key in ("capacity", "load")),
        format_percent(hop["utilisation"]),
        *(_format_loss_rate(hop[key]) for key in ("drops", "errors")),
    ]


def _format_trace(trace: Any) -> Iterator[str]:
    for label, key in ("from", "src"), ("to", "dst"):
        if trace[key]:
            yield escape_control_characters(f"{label} {trace[key]['name']}")
    yield from map(escape_control_characters, trace["notes"])
    if not trace["reachable"]:
        yield escape_control_characters(trace["verdict"])
        return
    rows = [["source", "", *_format_hop(trace["first_hop"])]]
    for number, path in enumerate(trace["paths"], 1):
        for index, hop in enumerate(path["hops"]):
            head = ["", ""] if index else [f"path {number}", format_percent(path["share"])]
            rows.append([*head, *_format_hop(hop)])
    rows += (["destination", "", *_format_hop(hop)] for hop in trace["last_hops"])
    header = ["", "share", "hop", "state", "capacity", "load", "used", "drops/s", "errors/s"]
    yield f"\n{format_table(header, rows)}\n"
    yield escape_control_characters(trace["verdict"])


def run_trace(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    """Show the paths between two hosts, and the likely bottleneck."""
    query = {"src": args.src, "dst": args.dst} | ({"vlan": args.vlan} if args.vlan else {})
    trace = client.get_document(f"trace?{urlencode(query)}")
    return trace, _format_trace(trace)


def _build_switch_query(args: argparse.Namespace) -> str:
    return urlencode({"switch": normalize_switch_id("switch", args.switch)} if args.switch else {})


def run_ports(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    """List the host ports with their load, losses and hosts."""
    response = client.get_document(f"ports?{_build_switch_query(args)}")
    rows = [
        [
            port["name"],
            port["state"],
            *(format_optional_rate(port[key]) for key in ("capacity", "received", "sent")),
            *(_format_loss_rate(port[key]) for key in ("drops", "errors")),
            "; ".join(port["hosts"]),
        ]
        for port in response["ports"]
    ]
    header = ["port", "state", "capacity", "from host", "to host", "drops/s", "errors/s", "hosts"]
    return response, iter([format_table(header, rows) if rows else "there is no host port"])


def run_tables(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    """List how full each switch's tables are."""
    response = client.get_document(f"tables?{_build_switch_query(args)}")
    names = get_switch_names(client.get_document("names"))
    rows = [
        [
            names.get_display_name(switch["id"]),
            table["name"],
            table["used"],
            table["limit"] or "-",
            format_percent(table["used"] / table["limit"] if table["limit"] else None),
        ]
        for switch in response["switches"]
        for table in switch["tables"]
        if table["used"]
    ]
    return response, iter([format_table(["switch", "table", "entries", "limit", "full"], rows)])


def run_events(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    """List the events of a period, or else the latest."""
    query = _build_time_query(args, "since", "until")
    if "since" not in query:
        query["last"] = DEFAULT_EVENT_COUNT
    response = client.get_document(f"events?{urlencode(query)}")
    lines = [
        escape_control_characters(f"{format_time(e['time'])}  {e['kind']}: {e['text']}")
        for e in response["events"]
    ]
    if response["truncated"]:
        lines.append(f"only the first {len(lines)} events are shown; continue with a later --since")
    return response, iter(lines or ["there is no event in that period"])


def run_problem(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    """Print the current or a past problem file."""
    problem = client.get_document(f"problem?{urlencode(_build_time_query(args, 'at'))}")
    return problem, iter([json.dumps(problem, indent=2)])


def run_series(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    """Print a period's demands as CSV, with a row for each step and a column for each pair."""
    query = _build_time_query(args, "since", "until") | ({"step": args.step} if args.step else {})
    series = client.get_document(f"history/demands?{urlencode(query)}")
    if not series["pairs"]:
        raise SplitcoreError("no pair had a demand in that period")
    rows = [["time", *(f"{pair['src']}->{pair['dst']}" for pair in series["pairs"])]]
    for step in series["steps"]:
        start = datetime.fromtimestamp(step["time"], UTC).astimezone().isoformat()
        rows.append([start, *(f"{rate:.6g}" for rate in step["rates"])])
    return series, map(",".join, rows)
