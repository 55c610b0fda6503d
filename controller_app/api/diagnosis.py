"""Handlers that help to find why a flow is slow: traces, host ports and table occupancy."""

import time
from collections.abc import Callable
from typing import Any

from flask import Blueprint, abort

from controller_app.api import ports, tables, trace
from controller_app.api.changes import make_switch_parser, parse_query
from controller_app.api.openapi import SWITCH, QueryParameter, describe
from controller_app.api.routes import RouteSet, yield_to_event_loop
from controller_app.api.snapshot import StateSnapshot
from controller_app.controller import ControllerCore
from controller_app.event_loop import EventLoop
from controller_app.model import scalars
from controller_app.model.gateways import IpAddress
from splitcore import InputError

PROBE_TIMEOUT = 2.0  # seconds to wait for the replies to address probes
_PROBE_POLL_INTERVAL = 0.2  # seconds
_HOST = QueryParameter("string", "A host's IP or MAC address.")


def _parse_switch_filter(snapshot: StateSnapshot) -> int | None:
    switch: int | None = parse_query(switch=make_switch_parser(snapshot.names)).get("switch")
    if switch is not None and switch not in snapshot.switches:
        abort(404, f"switch: no switch has the datapath id {switch}")
    return switch


def _request_probes(controller: ControllerCore, ips: list[IpAddress]) -> bool:
    """Queue probes for `ips`. Return False on a standby, which may send no packets."""
    host_ports = {switch: roles.hosts for switch, roles in controller.intent.topology.roles.items()}
    for ip in ips if controller.leadership.is_leader else ():
        controller.term.ip_addresses.request_probes(ip, host_ports, controller.settings)
    return controller.leadership.is_leader


class DiagnosisHandlers:
    """The HTTP routes `trace`, `ports` and `tables`."""

    def __init__(
        self, loop: EventLoop, read_state: Callable[[], tuple[StateSnapshot, RouteSet]]
    ) -> None:
        self._loop = loop
        self._read_state = read_state
        self.blueprint = routes = Blueprint("diagnosis", __name__, url_prefix="/api/v1")
        routes.add_url_rule("/trace", view_func=self.get_trace)
        routes.add_url_rule("/ports", view_func=self.get_host_ports)
        routes.add_url_rule("/tables", view_func=self.get_tables)

    @describe(
        "Trace",
        src=_HOST,
        dst=_HOST,
        vlan=QueryParameter("integer", "The VLAN of src, if several have that address."),
        probe=QueryParameter("boolean", "False sends no ARP or ND probe for an unknown address."),
    )
    def get_trace(self) -> dict[str, Any]:
        """Return the paths between two hosts and the likely bottleneck, or why there is no path."""
        query = parse_query(
            src=trace.parse_host_address,
            dst=trace.parse_host_address,
            vlan=scalars.make_int_parser(0, 4094),
            probe=scalars.parse_bool,
        )
        if not query.keys() >= {"src", "dst"}:
            raise InputError("give src and dst, each a host's IP or MAC address")

        def build_trace() -> tuple[dict[str, Any], list[IpAddress]]:
            snapshot, routing = self._read_state()
            addresses = query["src"], query["dst"]
            unknown = [
                a for a in addresses if not (isinstance(a, str) or trace.find_hosts(snapshot, a))
            ]
            document = trace.build_trace(snapshot, routing, *addresses, query.get("vlan"))
            return document, [] if document["reachable"] else unknown

        document, unknown = build_trace()
        if (
            unknown
            and query.get("probe", True)
            and self._loop.call_in_loop(lambda controller: _request_probes(controller, unknown))
        ):
            deadline = time.monotonic() + PROBE_TIMEOUT
            while unknown and time.monotonic() < deadline:
                time.sleep(_PROBE_POLL_INTERVAL)
                document, unknown = build_trace()
        return document

    @describe("HostPorts", switch=SWITCH)
    def get_host_ports(self) -> dict[str, Any]:
        """Return the host ports, with their capacity, load, drops, errors and hosts."""
        snapshot, _ = self._read_state()
        return {"ports": ports.build_host_ports(snapshot, _parse_switch_filter(snapshot))}

    @describe("Tables", switch=SWITCH)
    def get_tables(self) -> dict[str, Any]:
        """Return how many entries the controller has in each table of each switch."""
        snapshot, _ = self._read_state()
        selected = _parse_switch_filter(snapshot)
        switches = []
        for switch, view in snapshot.switches.items():
            if selected in (None, switch):
                yield_to_event_loop()
                rules = view.installed.values()
                usage = tables.build_table_usage(switch, view.features, rules, snapshot.settings)
                switches.append({"id": switch, "tables": usage})
        return {"switches": switches}
