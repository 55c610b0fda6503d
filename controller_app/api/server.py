"""The web application and its server. Neither ever runs in the event loop."""

import logging
import os
import select
import threading
import time
from collections.abc import Callable
from typing import Any

import waitress
from flask import Flask, Response
from prometheus_client import CONTENT_TYPE_LATEST
from waitress.server import BaseWSGIServer

import splitcore
from controller_app.api import documents, health, metrics, pins, security
from controller_app.api.changes import (
    WRITE_QUEUE_SIZE,
    ChangeHandlers,
    make_switch_parser,
    parse_query,
)
from controller_app.api.diagnosis import DiagnosisHandlers
from controller_app.api.history import TIME, HistoryHandlers
from controller_app.api.openapi import SWITCH, build_document, describe
from controller_app.api.preview import preview_settings
from controller_app.api.recorder import HistoryRecorder
from controller_app.api.worst_failure import WorstFailureCache
from controller_app.config import values
from controller_app.config.manager import ConfigManager
from controller_app.config.overrides import OPTIONS
from controller_app.event_loop import EventLoop
from controller_app.model.times import parse_time
from controller_app.planning.solver_process import SolverProcess

LOG = logging.getLogger("splitctl")
IDLE_TIMEOUT = 20  # seconds until an idle HTTP connection is closed
READER_THREADS = 4  # Server threads reserved for /healthz and other reads while changes are queued.


def make_app(
    loop: EventLoop,
    config_manager: ConfigManager,
    previewer: SolverProcess,
    about: dict[str, str],
    recorder: HistoryRecorder | None = None,
) -> Flask:
    """Build the Flask app that serves the page, the metrics and the API."""
    app = Flask(__name__)
    recorder = recorder or HistoryRecorder(loop, config_manager)
    read = recorder.read_state
    failure_cache = WorstFailureCache(previewer)
    app.json.sort_keys = False  # type: ignore[attr-defined]
    security.install_request_checks(app, config_manager.token)
    changes = ChangeHandlers(
        loop, config_manager, lambda new: preview_settings(loop, previewer, new, read()[1])
    )
    app.register_blueprint(changes.blueprint)
    app.register_blueprint(DiagnosisHandlers(loop, read).blueprint)
    history = HistoryHandlers(loop, recorder)
    app.register_blueprint(history.blueprint)

    @app.get("/")
    def get_page() -> Response:
        return app.send_static_file("index.html")

    @app.get("/healthz")
    def get_health() -> dict[str, Any]:
        """Return the role and the versions in use, if the event loop responds."""
        role = loop.call_in_loop(lambda controller: controller.leadership.role, timeout=2)
        return {"status": "ok", "role": role, "version": splitcore.__version__, **about}

    @app.get("/metrics")
    def get_metrics() -> Response:
        """Return the metrics in Prometheus's text format."""
        state, routing = read()
        failure = failure_cache(state, routing)["worst_failure"]
        text = metrics.render_metrics(state, routing, loop.max_stall_seconds, failure)
        return Response(text, content_type=CONTENT_TYPE_LATEST)

    @app.get("/api/v1/openapi.json")
    def get_openapi() -> Any:
        """Return this OpenAPI document."""
        return build_document(app)

    @app.get("/api/v1/status")
    @describe("Status")
    def get_status() -> dict[str, Any]:
        """Return the health and its causes, the plan without its routes, and counts."""
        state, routing = read()
        warnings = documents.collect_warnings(state, routing)
        onsets = recorder.onsets.update_onsets(warnings, time.time())
        causes = {"health_causes": health.build_causes(state, warnings, onsets)}
        return documents.build_status(state, routing) | causes | failure_cache(state, routing)

    @app.get("/api/v1/topology")
    @describe("Topology")
    def get_topology() -> dict[str, Any]:
        """Return the switches, the links (one entry for each direction) and the hosts."""
        return documents.build_topology(*read())

    @app.get("/api/v1/names")
    def get_names() -> dict[str, Any]:
        """Return the `id` and `label` of each of the `switches`, without the rest of `topology`."""
        names, switches = loop.call_in_loop(
            lambda controller: (controller.event_log.names, sorted(controller.discovery.switches))
        )
        return {"switches": [{"id": n, "label": names.get_display_name(n)} for n in switches]}

    @app.get("/api/v1/demands")
    @describe("Demands")
    def get_demands() -> dict[str, Any]:
        """Return each pair's demand."""
        return documents.build_demands(read()[0])

    @app.get("/api/v1/problem")
    @describe(at=TIME)
    def get_problem() -> dict[str, Any]:
        """Return the network as a problem file, now or `at` a time. Idle pairs have rate 0."""
        if query := parse_query(at=parse_time):
            return history.build_past_problem(query["at"])
        return documents.build_problem(*read())

    @app.get("/api/v1/plan")
    @describe("Plan", src=SWITCH, dst=SWITCH)
    def get_plan() -> Response:
        """Return the plan that the switches hold, as a plan file."""
        state, routing = read()
        switch = make_switch_parser(state.names)
        ends = parse_query(src=switch, dst=switch)
        routes = (
            documents.build_route(state, route)
            for route in routing.routes
            if route.pair == (ends.get("src", route.pair[0]), ends.get("dst", route.pair[1]))
        )
        text = documents.encode_plan(documents.build_summary(state, routing), routes)
        return Response(text, mimetype="application/json")

    @app.get("/api/v1/pins")
    @app.get("/api/v1/pins/<src>/<dst>")
    @describe("Splits")
    def get_pins(**ends: str) -> Response:
        """Return the pins, or that of one pair, as a plan that can be pinned again."""
        state, routing = read()
        switch = make_switch_parser(state.names)
        pair = tuple(values.parse_field(end, switch, ends[end]) for end in ("src", "dst") if ends)
        routes = (r for r in pins.list_pins(state, routing) if pair in ((), (r["src"], r["dst"])))
        header = {"p": state.settings.p}
        return Response(documents.encode_plan(header, routes), mimetype="application/json")

    @app.get("/api/v1/settings")
    def get_settings() -> dict[str, Any]:
        """Return p, objective and method in force, and under `changes` the stored state."""
        effective = {name: getattr(config_manager.settings, name) for name in OPTIONS}
        return effective | {"changes": config_manager.overrides.to_dict()}

    return app


def _wrap_with_lock(function: Callable[[], None]) -> Callable[[], None]:
    lock = threading.Lock()

    def call_locked() -> None:
        with lock:
            function()

    return call_locked


class ApiServer:
    """The waitress server for the API. The constructor binds the address."""

    def __init__(
        self, loop: EventLoop, config_manager: ConfigManager, framework: str, version: str
    ) -> None:
        self.previewer = SolverProcess()  # its own process, so that a preview delays no plan
        self.recorder = HistoryRecorder(loop, config_manager)
        self._address = address = config_manager.settings.api
        about = {"framework": framework, "framework_version": version}
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)
        sockets: dict[int, Any] = {}
        try:
            # Waitress reads a whole request before a worker sees it, and buffers the answer.
            self._server = waitress.create_server(
                make_app(loop, config_manager, self.previewer, about, self.recorder),
                map=sockets,
                listen=str(address),
                ident="splitctl",
                threads=WRITE_QUEUE_SIZE + READER_THREADS,
                max_request_body_size=security.MAX_PLAN_BYTES + security.MAX_BODY_BYTES,
                connection_limit=500,
                channel_timeout=IDLE_TIMEOUT,
                cleanup_interval=IDLE_TIMEOUT // 4,
                asyncore_use_poll=hasattr(select, "poll"),  # eventlet removes it
            )
        except OSError as error:
            raise splitcore.SplitcoreError(
                f"cannot serve the API on {address}: {os.strerror(error.errno or 0)};"
                " is another controller running? --api chooses another address"
            ) from None
        # Workers wake a listener through a pipe, to which eventlet allows one writer at a time.
        for listener in sockets.values():
            if isinstance(listener, BaseWSGIServer):
                listener.pull_trigger = _wrap_with_lock(listener.pull_trigger)

    def serve_forever(self) -> None:
        """Serve requests. This blocks, so it needs a dedicated thread."""
        LOG.info("the page and the API are at http://%s/", self._address)
        self._server.run()
