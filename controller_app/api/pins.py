"""Parsing and listing of pins for the API."""

import re
from collections.abc import Collection, Iterable
from functools import cache, lru_cache
from typing import Any

from controller_app.api.routes import RouteSet, yield_to_event_loop
from controller_app.api.snapshot import StateSnapshot
from controller_app.config import values
from controller_app.model.names import SwitchNames
from controller_app.model.pins import Pin, PinHop
from controller_app.model.topology import Arc, Pair
from splitcore import InputError
from splitcore.io.splits import PlanResolver, read_splits
from splitcore.text.messages import quote_value


def read_pins(
    plan: Any, names: SwitchNames, switches: Collection[int], links: Iterable[Arc]
) -> dict[Pair, Pin]:
    """Parse `plan`, and validate it against the known `switches` and `links`, up or down."""
    arcs_by_pair: dict[Pair, list[Arc]] = {}
    for arc in sorted(links):
        arcs_by_pair.setdefault((arc.src, arc.dst), []).append(arc)

    @lru_cache(maxsize=None, typed=True)
    def find_switch(node: object) -> int:
        datapath_id = names.resolve_switch(values.parse_switch(node))
        if datapath_id not in switches:
            raise InputError(f"no switch has the datapath id {datapath_id}")
        return datapath_id

    def parse_switch(node: Any) -> int:
        if isinstance(node, list | dict):
            raise InputError(f"a switch is its name or its datapath id, not {quote_value(node)}")
        return find_switch(node)

    @cache
    def resolve_hop(src: int, dst: int, link: str) -> PinHop:
        arcs = arcs_by_pair.get((src, dst), [])
        ends = f"from {names.get_display_name(src)} to {names.get_display_name(dst)}"
        if not arcs:
            raise InputError(f"there is no link {ends}")
        # Any other id comes from the user's topology file, which the controller has not read.
        match = re.fullmatch(r"(.+):([0-9]{1,10})", link)
        chosen = arcs
        if match and match[1] in (str(src), names.get_display_name(src)):
            chosen = [arc for arc in arcs if arc.src_port == int(match[2])]
        if len(chosen) != 1:
            message = f"{len(arcs)} links lead" if chosen else f"there is no link {link}"
            raise InputError(
                f"{message} {ends}; in `links`, write {' or '.join(a.id for a in arcs)}"
            )
        return PinHop(src, chosen[0].src_port if len(arcs) > 1 else None, dst)

    def parse_hop(src: int, dst: int, link: Any) -> PinHop:
        yield_to_event_loop()
        return resolve_hop(src, dst, link if isinstance(link, str) else "")

    return read_splits(plan, PlanResolver(parse_switch, parse_hop))


def list_pins(snapshot: StateSnapshot, routing: RouteSet) -> Iterable[dict[str, Any]]:
    """Yield each pin as a route of a plan, with its state on the switch."""
    states = {route.pair: route.pin for route in routing.routes}
    for (src, dst), pin in snapshot.settings.pins.items():
        paths = [
            {
                "nodes": [src, *(hop.dst for hop in hops)],
                "links": [hop.port and f"{hop.src}:{hop.port}" for hop in hops],
                "weight": weight,
            }
            for hops, weight in pin
        ]
        state = states.get((src, dst)) or "suspended"
        p = sum(weight for _, weight in pin)
        yield {"src": src, "dst": dst, "state": state, "p": p, "paths": paths}
