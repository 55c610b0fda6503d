"""Handlers of mutating requests. Each is fully validated first, and can be previewed."""

import json
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NoReturn

from flask import Blueprint, Response, abort, jsonify, request

from controller_app.api.bodies import CapacityChange, DemandChange
from controller_app.api.openapi import QueryParameter, describe
from controller_app.api.pins import read_pins
from controller_app.config import values
from controller_app.config.manager import ConfigManager, OverridesEdit, ServiceUnavailableError
from controller_app.config.name_resolution import resolve_names
from controller_app.config.overrides import OPTIONS, ApiOverrides
from controller_app.config.state_schema import Options
from controller_app.config.validation import reject_unknown_key, validate_json_data
from controller_app.event_loop import EventLoop
from controller_app.model import scalars
from controller_app.model.names import SwitchNames, format_element, format_elements
from controller_app.model.settings import ControllerSettings, LinkName, find_link_name
from controller_app.model.topology import Arc, Pair
from splitcore import InputError

# Maximum number of changes waiting to be stored; each blocks one server thread.
WRITE_QUEUE_SIZE = 8
# Seconds without progress after which a full queue rejects further changes.
WRITE_QUEUE_STALL_TIMEOUT = 0.5
_PREVIEW = QueryParameter("boolean", "Change nothing, and return the plan that would follow.")
_PORT = QueryParameter("integer", "Only the link at this port of src.")


def parse_query(**parsers: scalars.ValueParser) -> dict[str, Any]:
    """Parse the query string. Reject unknown names, so a mistyped `preview` changes nothing."""
    for name in request.args:
        reject_unknown_key(name, parsers, "parameter")
    return {
        name: values.parse_field(name, parsers[name], value) for name, value in request.args.items()
    }


def make_switch_parser(names: SwitchNames) -> scalars.ValueParser:
    """Return a parser that turns a switch's name or datapath id into its datapath id."""
    return lambda value: names.resolve_switch(values.parse_switch(value))


def _read_json_body() -> Any:
    if not request.is_json:
        abort(415, "Content-Type: the body must be application/json")
    try:
        return json.loads(request.get_data())
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is not JSON: {error}") from None


def _omit_keys(table: Mapping[Any, Any], keys: Collection[Any]) -> dict[Any, Any]:
    return {key: value for key, value in table.items() if key not in keys}


class _WriteQueue:
    """Limits the server threads that can block on an unresponsive etcd or disk."""

    def __init__(self) -> None:
        self._slots = threading.Semaphore(WRITE_QUEUE_SIZE)
        self._last_progress_time = time.monotonic()

    @contextmanager
    def acquire_slot(self) -> Iterator[None]:
        """Hold a slot. If none is free, wait until `WRITE_QUEUE_STALL_TIMEOUT` without progress."""
        while not self._slots.acquire(blocking=False):
            if time.monotonic() - self._last_progress_time > WRITE_QUEUE_STALL_TIMEOUT:
                raise ServiceUnavailableError(
                    f"nothing was changed, as {WRITE_QUEUE_SIZE} earlier "
                    f"changes are still waiting to"
                    " be stored; try again"
                )
            time.sleep(WRITE_QUEUE_STALL_TIMEOUT / 50)
        self._last_progress_time = time.monotonic()
        try:
            yield
        finally:
            self._last_progress_time = time.monotonic()
            self._slots.release()


class ChangeHandlers:
    """The HTTP routes that change settings, demands, capacities, drains and pins."""

    def __init__(
        self,
        loop: EventLoop,
        config_manager: ConfigManager,
        preview: Callable[[ControllerSettings], str],
    ) -> None:
        self._loop = loop
        self._config_manager = config_manager
        self._preview = preview
        self._write_queue = _WriteQueue()
        self.blueprint = routes = Blueprint("changes", __name__, url_prefix="/api/v1")
        routes.before_request(self._require_leader)
        routes.add_url_rule("/settings", view_func=self.update_settings, methods=["PATCH", "PUT"])
        for path, view in (
            ("/demands/<src>/<dst>", self.update_demand),
            ("/capacities/<src>/<dst>", self.update_capacity),
            ("/drains/switches/<switch>", self.drain_switch),
            ("/drains/links/<src>/<dst>", self.drain_link),
        ):
            routes.add_url_rule(path, view_func=view, methods=["PUT", "DELETE"])
        for path in "/pins", "/pins/<src>/<dst>":
            routes.add_url_rule(path, view_func=self.add_pins, methods=["POST"])
            routes.add_url_rule(path, view_func=self.remove_pins, methods=["DELETE"])

    def _require_leader(self) -> None:
        previewed = parse_query(preview=scalars.parse_bool, port=values.parse_port_number).get(
            "preview"
        )
        if not previewed and (
            rejection := self._loop.call_in_loop(lambda c: c.leadership.get_read_only_reason())
        ):
            raise ServiceUnavailableError(rejection)

    def _apply_edit(self, edit: OverridesEdit, reason: str) -> Response:
        if parse_query(preview=scalars.parse_bool, port=values.parse_port_number).get("preview"):
            return Response(
                self._preview(self._config_manager.preview_edit(edit)), mimetype="application/json"
            )
        with self._write_queue.acquire_slot():
            self._config_manager.apply_edit(edit, reason)
        return jsonify(changed=self._get_names().substitute_names(reason))

    def _get_names(self) -> SwitchNames:
        return self._loop.call_in_loop(lambda controller: controller.event_log.names)

    def _abort_not_found(self, description: str) -> NoReturn:
        abort(404, self._get_names().substitute_names(description))

    def _parse_switch(self, name: str, text: str) -> int:
        """Parse a switch name or id. PUT requires a known switch; other methods accept any."""
        switch: int = values.parse_field(name, make_switch_parser(self._get_names()), text)
        if request.method == "PUT" and not self._loop.call_in_loop(
            lambda c: switch in c.discovery.switches or switch in c.discovery.lost_switches
        ):
            abort(404, f"{name}: no switch has the datapath id {switch}")
        return switch

    def _parse_link(self, src: str, dst: str) -> tuple[LinkName, set[LinkName]]:
        """Return the link name in the request, and the set of all equivalent names."""
        port = parse_query(preview=scalars.parse_bool, port=values.parse_port_number).get("port")
        name = LinkName(self._parse_switch("src", src), self._parse_switch("dst", dst), port)
        known: Collection[Arc] = self._loop.call_in_loop(lambda controller: controller.links)
        arcs = [arc for arc in known if arc.src == name.dst and find_link_name(arc, [name])]
        if request.method == "PUT" and not arcs:
            self._abort_not_found(
                f"{'dst' if port is None else 'port'}: there is no link {format_element(name)}"
            )
        if port is None:
            return name, {name, LinkName(name.dst, name.src)}
        return name, {name, *(LinkName(arc.src, arc.dst, arc.src_port) for arc in arcs)}

    @describe("Changed", "Options", preview=_PREVIEW)
    def update_settings(self) -> Response:
        """Set p, the objective or the method. A null restores the configured value."""
        body = validate_json_data(Options, _read_json_body()).model_dump(exclude_unset=True)
        if not body:
            raise InputError(f"the body must set one of {', '.join(OPTIONS)}")
        given = {name: value for name, value in body.items() if value is not None}
        return self._apply_edit(
            lambda old: replace(old, options=_omit_keys(old.options, body) | given),
            ", ".join(f"{name} is {value or 'as configured'}" for name, value in body.items()),
        )

    @describe("Changed", "DemandChange", preview=_PREVIEW)
    def update_demand(self, src: str, dst: str) -> Response:
        """Declare a pair's demand (PUT), or withdraw it (DELETE)."""
        pair = self._parse_switch("src", src), self._parse_switch("dst", dst)
        description = f"demand {format_element(pair)}"
        if pair[0] == pair[1]:
            raise InputError("dst: a demand joins two different switches")
        if request.method == "PUT":
            rate = validate_json_data(DemandChange, _read_json_body()).rate
            return self._apply_edit(
                lambda old: replace(old, demands={**old.demands, pair: rate}),
                f"{description} is {'elastic' if rate is None else f'{rate:g} Mb/s'}",
            )

        names = self._get_names()

        def delete_demand(old: ApiOverrides) -> ApiOverrides:
            if pair not in resolve_names(self._config_manager.settings, names).demands:
                abort(404, names.substitute_names(f"no {description} is declared"))
            configured = resolve_names(self._config_manager.base, names).demands
            withdrawn = old.withdrawn | ({pair} & configured.keys())
            return replace(old, demands=_omit_keys(old.demands, [pair]), withdrawn=withdrawn)

        return self._apply_edit(delete_demand, f"{description} is no longer declared")

    @describe("Changed", "Splits", preview=_PREVIEW)
    def add_pins(self, **ends: str) -> Response:
        """Pin a plan's routes, or that of one pair. Other pairs keep the pins that they have."""
        switches, links = self._loop.call_in_loop(
            lambda c: (set(c.discovery.switches), list(c.links))
        )
        pins = read_pins(_read_json_body(), self._get_names(), switches, links)
        if pair := self._parse_pair(ends):
            if pair not in pins:
                self._abort_not_found(f"the plan has no route for {format_element(pair)}")
            pins = {pair: pins[pair]}
        return self._apply_edit(
            lambda old: replace(old, pins={**old.pins, **pins}), f"pinned {format_elements(pins)}"
        )

    @describe("Changed", preview=_PREVIEW)
    def remove_pins(self, **ends: str) -> Response:
        """Remove the pin of one pair, or all pins."""
        pair = self._parse_pair(ends)
        if pair is None:
            return self._apply_edit(lambda old: replace(old, pins={}), "no pair is pinned")
        if pair not in self._config_manager.overrides.pins:
            self._abort_not_found(f"{format_element(pair)} is not pinned")
        return self._apply_edit(
            lambda old: replace(old, pins=_omit_keys(old.pins, [pair])),
            f"{format_element(pair)} is no longer pinned",
        )

    def _parse_pair(self, ends: Mapping[str, str]) -> Pair | None:
        if not ends:
            return None
        return self._parse_switch("src", ends["src"]), self._parse_switch("dst", ends["dst"])

    @describe("Changed", "CapacityChange", port=_PORT, preview=_PREVIEW)
    def update_capacity(self, src: str, dst: str) -> Response:
        """Override a link's capacity (PUT), or remove the override (DELETE)."""
        name, aliases = self._parse_link(src, dst)
        if request.method == "PUT":
            capacity = validate_json_data(CapacityChange, _read_json_body()).capacity
            return self._apply_edit(
                lambda old: replace(
                    old, capacities=_omit_keys(old.capacities, aliases) | {name: capacity}
                ),
                f"link {format_element(name)} has {capacity:g} Mb/s",
            )
        if not aliases & self._config_manager.overrides.capacities.keys():
            self._abort_not_found(f"no capacity was set for link {format_element(name)}")
        return self._apply_edit(
            lambda old: replace(old, capacities=_omit_keys(old.capacities, aliases)),
            f"link {format_element(name)} has its own capacity again",
        )

    @describe("Changed", preview=_PREVIEW)
    def drain_switch(self, switch: str) -> Response:
        """Move traffic off a switch (PUT), or let it carry traffic again (DELETE)."""
        datapath_id = self._parse_switch("switch", switch)
        return self._update_drain(
            "drained_switches", datapath_id, {datapath_id}, f"switch {format_element(datapath_id)}"
        )

    @describe("Changed", port=_PORT, preview=_PREVIEW)
    def drain_link(self, src: str, dst: str) -> Response:
        """Move traffic off a link (PUT), or let it carry traffic again (DELETE)."""
        name, aliases = self._parse_link(src, dst)
        return self._update_drain("drained_links", name, aliases, f"link {format_element(name)}")

    def _update_drain(
        self, kind: str, item: object, aliases: set[Any], description: str
    ) -> Response:
        draining = request.method == "PUT"
        names = self._get_names()

        def edit_drains(old: ApiOverrides) -> ApiOverrides:
            drained = getattr(old, kind)
            if not draining and not drained & aliases:
                abort(404, names.substitute_names(f"{description} is not drained"))
            return replace(old, **{kind: drained - aliases | ({item} if draining else set())})

        return self._apply_edit(
            edit_drains, f"{description} is {'drained' if draining else 'back in service'}"
        )
