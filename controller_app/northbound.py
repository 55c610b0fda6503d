"""The public interface for other Ryu or os-ken apps in the controller's process.

docs/guides/other-apps.md describes it. `App` and `set_ev_cls` are those of the running framework.
"""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from controller_app.cli.client import ApiClient
from controller_app.controller import TICK_INTERVAL, ControllerCore
from controller_app.event_loop import EventLoop
from controller_app.model.topology import Arc, Pair, Split
from controller_app.openflow import framework
from splitcore import SplitcoreError

__all__ = [
    "App",
    "Controller",
    "EventPlanChanged",
    "EventTopologyChanged",
    "get_controller",
    "set_ev_cls",
]

App = framework.App
set_ev_cls = framework.handler.set_ev_cls
_EventBase: Any = framework.import_submodule("controller.event").EventBase

type Switch = int | str  # a datapath id or a name
type PathWeights = Mapping[tuple[int, ...], int]  # by the path's datapath ids


@dataclass
class EventTopologyChanged(_EventBase):
    """The `switches`, and the capacity in Mb/s of each direction of the usable `links`."""

    switches: list[int]
    links: dict[Arc, float]


@dataclass
class EventPlanChanged(_EventBase):
    """The `splits` that the switches have confirmed, and the pairs whose split has `changed`."""

    splits: dict[Pair, PathWeights]
    changed: list[Pair]


class Controller:
    """Reads and changes the controller's state, with the validation and storage of the HTTP API.

    A method raises InputError for a bad argument, and SplitcoreError for any other failure.
    """

    def __init__(self, client: ApiClient) -> None:
        self._client = client

    def get_status(self) -> Any:
        """Return the document of `GET /api/v1/status`."""
        return self._client.get_document("status")

    def get_topology(self) -> Any:
        """Return the document of `GET /api/v1/topology`."""
        return self._client.get_document("topology")

    def get_demands(self) -> Any:
        """Return the document of `GET /api/v1/demands`."""
        return self._client.get_document("demands")

    def get_plan(self) -> Any:
        """Return the document of `GET /api/v1/plan`."""
        return self._client.get_document("plan")

    def declare_demand(self, src: Switch, dst: Switch, rate: float | None) -> None:
        """Plan for `rate` Mb/s from `src` to `dst`. None declares an elastic demand."""
        self._client.send_request("PUT", _build_path("demands", src, dst), {"rate": rate})

    def withdraw_demand(self, src: Switch, dst: Switch) -> None:
        """Go back to measuring the pair's demand."""
        self._client.send_request("DELETE", _build_path("demands", src, dst))

    def add_drain(self, switch: Switch, peer: Switch | None = None) -> None:
        """Move traffic off `switch`, or off its links to `peer`."""
        self._client.send_request("PUT", _build_drain_path(switch, peer))

    def remove_drain(self, switch: Switch, peer: Switch | None = None) -> None:
        """Put `switch`, or its links to `peer`, back in service."""
        self._client.send_request("DELETE", _build_drain_path(switch, peer))

    def add_pin(self, src: Switch, dst: Switch, weights: Mapping[tuple[Switch, ...], int]) -> None:
        """Install exactly these integer `weights`, by path, for the pair."""
        paths = [{"nodes": list(path), "weight": weight} for path, weight in weights.items()]
        routes = [{"src": src, "dst": dst, "paths": paths}]
        self._client.send_request("POST", "pins", {"p": sum(weights.values()), "routes": routes})

    def remove_pin(self, src: Switch, dst: Switch) -> None:
        """Let the controller plan the pair again."""
        self._client.send_request("DELETE", _build_path("pins", src, dst))


def _build_path(prefix: str, *switches: Switch) -> str:
    # An id is written in hex, since 16 decimal digits would be parsed as Open vSwitch's hex form.
    segments = (quote(s, safe="") if isinstance(s, str) else hex(s) for s in switches)
    return "/".join((prefix, *segments))


def _build_drain_path(switch: Switch, peer: Switch | None) -> str:
    if peer is None:
        return _build_path("drains/switches", switch)
    return _build_path("drains/links", switch, peer)


def get_controller() -> Controller:
    """Return the interface to the controller in this process. Call it from an event handler."""
    app = framework.import_submodule("base.app_manager").lookup_service_brick("SplitController")
    if app is None:
        raise SplitcoreError("the controller is not loaded; start this app with `splitctl run APP`")
    controller: Controller = app.northbound
    return controller


class EventPublisher:
    """Sends the events to the apps that observe them.

    It has its own thread, because sending blocks while an observer's queue is full. So a slow app
    delays no repair, and gets the changes that it missed as one event.
    """

    def __init__(self, app: Any, event_loop: EventLoop) -> None:
        self._app = app
        self._event_loop = event_loop
        self._topology_event = EventTopologyChanged([], {})
        self._splits: Mapping[Pair, Split] = {}
        self._topology: object = None  # the last that was compared
        self._intent: object = None  # the last whose splits were compared

    def run_forever(self) -> None:
        """Publish changes until the event loop stops."""
        while self._event_loop.running:
            time.sleep(TICK_INTERVAL)
            # Without a timeout, as the event loop may be busy for long on a large fabric.
            for event in self._event_loop.call_in_loop(self._collect_events, timeout=None):
                self._app.send_event_to_observers(event)

    def _collect_events(self, controller: ControllerCore) -> list[object]:
        events: list[object] = []
        intent = controller.intent
        if (topology := intent.topology) is not self._topology:
            self._topology = topology
            event = EventTopologyChanged(sorted(topology.roles), topology.get_preferred_arcs())
            if event != self._topology_event:
                self._topology_event = event
                events.append(EventTopologyChanged(list(event.switches), dict(event.links)))
        if intent is self._intent or not _is_installed(controller):
            return events
        previous, self._splits = self._splits, controller.compiler.get_splits()
        self._intent = intent
        pairs = previous.keys() | self._splits.keys()
        if changed := sorted(
            pair for pair in pairs if previous.get(pair) != self._splits.get(pair)
        ):
            splits = {pair: _sum_path_weights(split) for pair, split in self._splits.items()}
            events.append(EventPlanChanged(splits, changed))
        return events


def _is_installed(controller: ControllerCore) -> bool:
    """Return True if every switch that can be written to has confirmed the compiled splits."""
    if controller.takeover.preserves_rules:
        return False
    switches = controller.discovery.switches
    unconfirmed = controller.get_unconfirmed_switches()
    return not any(s in switches and switches[s].responsive for s in unconfirmed)


def _sum_path_weights(split: Split) -> PathWeights:
    weights: Counter[tuple[int, ...]] = Counter()
    for path, weight in split:
        weights[path[0].src, *(arc.dst for arc in path)] += weight
    return dict(weights)
