"""`splitctl status`, `plan`, `demand`, `drain` and `pin`: call the API and print the response."""

import argparse
import json
import time
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote, urlencode

from controller_app.cli import diagnosis, plan_metrics
from controller_app.cli.client import ApiClient
from controller_app.cli.formatting import (
    CommandOutput,
    format_optional_rate,
    format_percent,
    get_switch_names,
    normalize_switch_id,
)
from controller_app.config import values
from controller_app.model import scalars
from controller_app.model.names import SwitchNames, format_element
from controller_app.model.settings import LinkName, parse_address
from controller_app.model.times import format_time
from splitcore import InputError, SplitcoreError
from splitcore.io.splits import load_splits
from splitcore.text.table import escape_control_characters, format_table

_PIN_MARKS = {"exact": "pinned", "repaired": "pin repaired", "suspended": "pin suspended"}


def run_command(args: argparse.Namespace) -> None:
    """Run a command against the API, and print the response as text or JSON."""
    client = ApiClient(values.parse_field("--api", parse_address, args.api))
    commands = {
        "status": _run_status,
        "plan": _run_plan,
        "demand": _run_demand,
        "drain": _run_drain,
        "pin": _run_pin,
        "trace": diagnosis.run_trace,
        "ports": diagnosis.run_ports,
        "tables": diagnosis.run_tables,
        "events": diagnosis.run_events,
        "problem": diagnosis.run_problem,
        "series": diagnosis.run_series,
    }
    document, lines = commands[args.command](client, args)
    print(json.dumps(document, indent=2) if args.json else "\n".join(lines))


def _to_url_segment(name: str, text: str) -> str:
    return quote(normalize_switch_id(name, text), safe="")


def _format_plan_summary(plan: Any, names: SwitchNames) -> Iterator[str]:
    yield f"{plan['objective']} by {plan['method']} at p = {plan['p']}"
    yield from plan_metrics.format_metrics(plan)
    if plan.get("role") == "standby":
        yield f"standby; the leader is {escape_control_characters(plan['leader'] or 'not known')}"
    elif "confirmed" in plan:
        if plan.get("role") == "leader":
            yield "leader"
        waiting = ", ".join(map(names.get_display_name, plan["unconfirmed"]))
        pending = f"waiting for switch {waiting}" if waiting else "not yet up to date"
        yield "confirmed by every switch" if plan["confirmed"] else pending
    causes = {cause["text"] for cause in plan.get("health_causes", ())}
    yield from _format_warnings(text for text in plan["warnings"] if text not in causes)


def _format_warnings(texts: Iterable[str]) -> Iterator[str]:
    return (f"warning: {escape_control_characters(text)}" for text in texts)


def _format_evidence(link: Any) -> str:
    description = link["evidence"]
    age = link["evidence_age"]
    return str(description if age is None else f"{description}, {age:.1f} s ago")


def _run_status(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    status = plan_metrics.wait_for_worst_failure(lambda: client.get_document("status"))
    topology = client.get_document("topology")
    names = get_switch_names(topology)

    def format_lines() -> Iterator[str]:
        yield f"health: {status['health']}"
        for cause in status["health_causes"]:
            text = escape_control_characters(cause["text"])
            yield f"  {cause['severity']} since {format_time(cause['since'])}: {text}"
        yield (
            f"{status['switches']} switches, {status['links']} links ({status['links_down']} down),"
            f" {status['hosts']} hosts, {status['pairs']} pairs"
        )
        yield from _format_plan_summary(status, names)
        if (covered := status.get("backup_coverage")) is not None:
            yield f"backups cover {covered:.1%} of the traffic"
        busiest = sorted(
            topology["links"],
            key=lambda k: (
                k["state"] == "up",
                -max(k["planned"], k["measured"] or 0) / k["capacity"],
            ),
        )[:10]
        rows = [
            [
                f"{names.get_display_name(k['src'])}:{k['src_port']} -> "
                f"{names.get_display_name(k['dst'])}",
                k["state"],
            ]
            + [format_optional_rate(k["capacity"]), k["capacity_source"]]
            + [format_percent(k[n] and k[n] / k["capacity"]) for n in ("planned", "measured")]
            + [_format_evidence(k)]
            for k in busiest
        ]
        if rows:
            header = [
                "busiest links",
                "state",
                "capacity",
                "from",
                "planned",
                "measured",
                "evidence",
            ]
            yield "\n" + format_table(header, rows)
        if events := client.get_document("events")["events"][-5:]:
            rows = [[format_time(e["time"]), e["text"]] for e in events]
            yield "\n" + format_table(["time", "latest events"], rows)

    return status, format_lines()


def _format_pair(entry: Any, names: SwitchNames) -> str:
    return names.substitute_names(format_element((entry["src"], entry["dst"])))


def _format_slots(route: Any, k: int) -> list[str]:
    path = route["paths"][k]
    slot_share = f"{path['slots']}/{len(route['slots'])}" if route["slots"] else "-"
    large = " ".join(str(slot["slot"]) for slot in route["large_slots"] if slot["path"] == k)
    return [slot_share, format_optional_rate(path["load"]), large]


def _format_routes(routes: list[Any], names: SwitchNames) -> str:
    rows = []
    slotted = any(route.get("slots") for route in routes)
    for route in routes:
        marks = route.get("demand"), _PIN_MARKS.get(route.get("pin_state"))
        pair = [
            _format_pair(route, names),
            ", ".join(filter(None, marks)),
            format_optional_rate(route["rate"]),
        ]
        for k, path in enumerate(route["paths"]):
            shares = [format_percent(path[name]) for name in ("share", "realised", "measured")]
            shares += _format_slots(route, k) if slotted else []
            ports = [f":{link.partition(':')[2]}" for link in path["links"]]
            hops = zip(map(names.get_display_name, path["nodes"]), [*ports, ""], strict=True)
            rows.append([*pair, " ".join(map("".join, hops)), path["weight"], *shares])
            pair = ["", "", ""]
        if not route["paths"]:
            rows.append([*pair, "no path"])
    header = [
        "pair",
        "demand",
        "rate",
        "path (switch:port)",
        "α",
        "planned",
        "realised",
        "measured",
        *(["slots", "load", "large flows in"] if slotted else []),
    ]
    return "\n" + format_table(header, rows)


def _run_plan(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    ends = {
        name: normalize_switch_id(name, text)
        for name in ("src", "dst")
        if (text := getattr(args, name))
    }
    plan = client.get_document(f"plan?{urlencode(ends)}")
    names = get_switch_names(client.get_document("names"))
    table = _format_routes(plan["routes"], names) if plan["routes"] else "no pair to show"
    return plan, iter([*_format_plan_summary(plan, names), table])


def _send_change(
    client: ApiClient, args: argparse.Namespace, method: str, path: str, body: object = None
) -> CommandOutput:
    options = {"port": getattr(args, "port", None), "preview": args.preview or None}
    query = urlencode({name: value for name, value in options.items() if value is not None})
    response = client.send_request(method, f"{path}?{query}", body)
    if not args.preview:
        return response, iter([response["changed"]])
    changed = {(pair["src"], pair["dst"]) for pair in response["changes"]}
    routes = [route for route in response["routes"] if (route["src"], route["dst"]) in changed]
    effect = (
        f"nothing was changed; {len(routes)} of {len(response['routes'])} pairs would move, and the"
        f" busiest link go from {response['utilisation_now']:.1%} to {response['utilisation']:.1%}"
    )
    names = get_switch_names(client.get_document("names"))
    table = [_format_routes(routes, names)] if routes else []
    return response, iter([effect, *_format_plan_summary(response, names), *table])


def _run_demand(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    if args.src is None and not (args.delete or args.preview):
        response = client.get_document("demands")
        names = get_switch_names(client.get_document("names"))
        rows = [
            [
                _format_pair(d, names),
                d["kind"],
                *(format_optional_rate(d[n]) for n in ("rate", "measured", "planned")),
            ]
            for d in response["demands"]
            if d["kind"] != "idle"
        ]
        header = ["pair", "kind", "demand", "measured", "planned"]
        return response, iter([format_table(header, rows) if rows else "no pair has a demand"])
    if args.dst is None or (args.rate is None) != args.delete:
        raise InputError("write `demand SRC DST RATE`, or `demand SRC DST --delete`")
    path = f"demands/{_to_url_segment('src', args.src)}/{_to_url_segment('dst', args.dst)}"
    if args.delete:
        return _send_change(client, args, "DELETE", path)
    elastic = args.rate.lower() == "elastic"
    rate = None if elastic else values.parse_field("rate", scalars.parse_bounded_rate, args.rate)
    return _send_change(client, args, "PUT", path, {"rate": rate})


def _run_drain(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    if args.switch is None and not (args.undo or args.preview or args.port):
        changes = client.get_document("settings")["changes"]
        drains = {name: changes[name] for name in ("drained_switches", "drained_links")}
        names = [f"switch {format_element(switch)}" for switch in drains["drained_switches"]]
        names += [f"link {format_element(LinkName(**link))}" for link in drains["drained_links"]]
        return drains, map(
            get_switch_names(client.get_document("names")).substitute_names,
            names or ["nothing is drained"],
        )
    if args.switch is None or (args.port and args.peer is None):
        raise InputError("write `drain SWITCH`, or `drain SWITCH PEER [--port PORT]`")
    switch = _to_url_segment("switch", args.switch)
    resource = (
        f"links/{switch}/{_to_url_segment('peer', args.peer)}"
        if args.peer
        else f"switches/{switch}"
    )
    if args.wait and args.preview:
        raise InputError("--wait cannot be used with --preview, which changes nothing")
    timeout = args.wait and values.parse_field(
        "--wait", scalars.make_float_parser(0, 86400), args.wait
    )
    path = f"drains/{resource}"
    response, lines = _send_change(client, args, "DELETE" if args.undo else "PUT", path)
    if args.wait:
        warnings = _wait_for_confirmation(client, timeout)["warnings"]
        lines = iter([*lines, "confirmed by every switch"])
    elif args.preview or args.undo:
        return response, lines
    else:
        warnings = _predict_warnings(client, path, args.port)
    return response | {"warnings": warnings}, iter([*lines, *_format_warnings(warnings)])


def _predict_warnings(client: ApiClient, path: str, port: str | None) -> Any:
    """Return the warnings of the plan that will follow the stored drain at `path`."""
    query = urlencode({"preview": True} | ({"port": port} if port else {}))
    try:
        return client.send_request("PUT", f"{path}?{query}")["warnings"]
    except SplitcoreError as error:
        return [f"the drain is stored, but its effect on the load is unknown: {error}"]


def _wait_for_confirmation(client: ApiClient, timeout: float) -> Any:
    """Return the first status that is confirmed. Raises SplitcoreError after `timeout` seconds."""
    deadline = time.monotonic() + timeout
    while not (status := client.get_document("status"))["confirmed"]:
        if time.monotonic() >= deadline:
            raise SplitcoreError(
                f"the change is stored, but timed out after {timeout:g} s waiting for the switches"
                " to confirm it; `splitctl status` shows why"
            )
        time.sleep(0.2)
    return status


def _run_pin(client: ApiClient, args: argparse.Namespace) -> CommandOutput:
    words = list(args.words)
    file = words.pop(0) if len(words) % 2 else None
    if len(words) > 2 or (file and args.undo) or (args.preview and not (file or args.undo)):
        raise InputError("write `pin [PLAN.json] [SRC DST]`, or `pin --undo [SRC DST]`")
    path = "/".join(["pins", *map(_to_url_segment, ("src", "dst"), words, strict=False)])
    if args.undo:
        return _send_change(client, args, "DELETE", path)
    if not file:
        response = client.get_document(path)
        return response, iter(
            [_format_pins(response["routes"], get_switch_names(client.get_document("names")))]
        )
    plan = load_splits(file)
    try:
        return _send_change(client, args, "POST", path, plan or {})
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _format_pins(routes: list[Any], names: SwitchNames) -> str:
    rows = []
    for route in routes:
        head = [_format_pair(route, names), route["state"]]
        for path in route["paths"]:
            ports = [f":{link.partition(':')[2]}" if link else "" for link in path["links"]]
            hops = zip(map(names.get_display_name, path["nodes"]), [*ports, ""], strict=True)
            rows.append([*head, " ".join(map("".join, hops)), path["weight"]])
            head = ["", ""]
    return format_table(["pair", "state", "path", "α"], rows) if rows else "nothing is pinned"
