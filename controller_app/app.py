"""The Ryu or os-ken app: glue between the framework, the event loop and the API.

A stock manager can load it too, and it then reads the file named in $SPLITCTL_CONFIG.
"""

import gc
import logging
import os
import signal
import time
from collections.abc import Callable
from typing import Any, ClassVar

from controller_app import northbound
from controller_app.api.server import ApiServer
from controller_app.cli.client import ApiClient
from controller_app.cluster.election import EtcdElection
from controller_app.config.manager import ConfigManager
from controller_app.config.overrides import ApiOverrides
from controller_app.controller import ControllerCore
from controller_app.event_loop import EventLoop, start_daemon_thread
from controller_app.model.messages import OperatorNotice, SwitchCommand
from controller_app.openflow import colocated_apps, framework, manager
from controller_app.openflow.connections import ConnectionManager
from controller_app.openflow.framework import events, handler
from controller_app.ovsdb.client import OvsdbClient, get_default_address
from splitcore import InputError, SplitcoreError

_STATS_REPLY_TYPES = "Desc PortDesc Port Group GroupFeatures Meter MeterFeatures"
_REPLY_EVENTS = [
    getattr(events, f"EventOFP{kind}StatsReply") for kind in _STATS_REPLY_TYPES.split()
]
_REPLY_EVENTS += [events.EventOFPErrorMsg, events.EventOFPBarrierReply, events.EventOFPRoleReply]
_MAIN = handler.MAIN_DISPATCHER


class SplitController(framework.App):
    """Passes the framework's events to the switches' sessions, and starts the threads."""

    OFP_VERSIONS: ClassVar = list(framework.WIRE_VERSIONS.values())
    _EVENTS: ClassVar = [northbound.EventTopologyChanged, northbound.EventPlanChanged]
    config_manager: ClassVar[ConfigManager | None] = None  # `splitctl run` sets this

    @classmethod
    def set_config_manager(cls, config_manager: ConfigManager) -> None:
        """Set the ConfigManager of the app instance that the framework will create."""
        cls.config_manager = config_manager

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._reload_requested = False
        try:
            self._config_manager = self.config_manager or ConfigManager()
            warnings = colocated_apps.configure_colocated_apps(self._config_manager.settings)
            controller = ControllerCore(self._config_manager.settings)
            self._controller_loop = EventLoop(controller, self._send_command)
            self._leadership = controller.leadership
            self._api = ApiServer(
                self._controller_loop, self._config_manager, framework.NAME, framework.VERSION
            )
            self._election = self._config_manager.settings.cluster and EtcdElection(
                self._config_manager,
                self._controller_loop.post_event,
                lambda: self._controller_loop.call_in_loop(ControllerCore.build_election_report),
            )
        except SplitcoreError as error:
            self.logger.error("splitctl: %s", error)
            raise SystemExit(2 if isinstance(error, InputError) else 1) from None
        self.northbound = northbound.Controller(
            ApiClient(self._config_manager.settings.api, self._config_manager.token)
        )
        self._config_manager.set_event_sink(self._controller_loop.post_event)
        self._connections = ConnectionManager(
            self._config_manager.settings, self._controller_loop.post_event, warnings
        )
        self._get_session = self._connections.get_session
        framework.install_message_hook(self._connections.intercept_message)
        framework.use_ascii_hello()

    def start(self) -> None:
        """Start the election if there is one, the event loop, the API and reloading on SIGHUP."""
        super().start()
        if self._election:
            self._election.start_threads(self._start_essential_thread)
        elif self._config_manager.overrides != ApiOverrides():
            message = f"the changes kept in {self._config_manager.state_file} apply"
            self._controller_loop.post_event(OperatorNotice("settings", message))
        OvsdbClient(self._controller_loop.post_event, start_daemon_thread).start_threads(
            self._config_manager.settings.ovsdb_listen
            or get_default_address(manager.get_listen_address(self.CONF)),
            manager.build_tls_context(self.CONF) if self.CONF.ctl_cert else None,
        )
        # A full garbage collection stalls the event loop and frees little, because rules contain no
        # reference cycles.
        gc.freeze()
        gc.set_threshold(10_000, 5, 1000)
        gc.enable()  # disabled by `splitctl run`
        signal.signal(signal.SIGHUP, self._request_reload)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})  # blocked by `splitctl run`
        for target in (
            self._controller_loop.run_forever,
            self._api.serve_forever,
            self._run_reload_loop,
            self._run_connection_checks,
        ):
            self._start_essential_thread(target)
        start_daemon_thread(self._api.recorder.run_forever)
        if self.observers:
            start_daemon_thread(northbound.EventPublisher(self, self._controller_loop).run_forever)

    def close(self) -> None:
        """Stop without deleting the installed rules, so that forwarding between known hosts
        continues.
        """
        self._controller_loop.stop_loop()
        self._api.previewer.kill_child()
        if self._election:
            self._election.resign_leadership()
        self._api.recorder.save_records(time.time())

    def report_refusal(self, host: str, reason: str) -> None:
        """Show in the status that the listener refused a switch at `host`."""
        self._connections.report_refusal(host, reason)

    def _event_loop(self) -> None:
        """Dispatch the framework's events. The framework runs this in the app's own thread."""
        self._run_or_exit(super()._event_loop)

    def _start_essential_thread(self, target: Callable[[], object]) -> None:
        start_daemon_thread(lambda: self._run_or_exit(target))

    def _run_or_exit(self, target: Callable[[], object]) -> None:
        """Call `target`. If it returns or raises before `close`, exit with status 1."""
        try:
            target()
        except BaseException:
            self.logger.exception("unhandled exception in %s", target.__qualname__)
        if self.is_active and self._controller_loop.running:
            try:
                self.logger.error("essential thread %s ended; exiting", target.__qualname__)
                self.close()
                logging.shutdown()
            finally:
                os._exit(1)

    def _request_reload(self, *_: object) -> None:
        self._reload_requested = True  # A signal handler must not acquire a lock.

    def _run_reload_loop(self) -> None:
        while self._controller_loop.running:
            time.sleep(0.1)
            if self._reload_requested:
                self._reload_requested = False
                self._config_manager.reload_config()
            if not (self._election or self._leadership.is_leader):
                self._config_manager.sync_from_state_file()

    def _run_connection_checks(self) -> None:
        while self._controller_loop.running:
            time.sleep(0.25)
            self._connections.check_connections(time.monotonic())

    def _send_command(self, command: SwitchCommand) -> None:
        if session := self._connections.sessions.get(command.switch):
            session.enqueue_command(command)

    @handler.set_ev_cls(events.EventOFPStateChange, [_MAIN, handler.DEAD_DISPATCHER])
    def _on_state_change(self, event: Any) -> None:
        if event.state == _MAIN:
            self._connections.add_connection(event.datapath)
        else:
            self._connections.remove_connection(event.datapath)

    @handler.set_ev_cls(_REPLY_EVENTS, _MAIN)
    def _on_reply(self, event: Any) -> None:
        if session := self._get_session(event.msg.datapath):
            session.receiver.handle_reply(event.msg)

    # An auxiliary connection may never complete the framework's handshake, so it can stay in
    # CONFIG_DISPATCHER.
    @handler.set_ev_cls(events.EventOFPPacketIn, [_MAIN, handler.CONFIG_DISPATCHER])
    def _on_packet_in(self, event: Any) -> None:
        if session := self._get_session(event.msg.datapath, auxiliary=True):
            session.receiver.handle_packet_in(event.msg)

    @handler.set_ev_cls(events.EventOFPPortStatus, _MAIN)
    def _on_port_status(self, event: Any) -> None:
        if session := self._get_session(event.msg.datapath):
            session.receiver.handle_port_status(event.msg)

    @handler.set_ev_cls(events.EventOFPFlowRemoved, _MAIN)
    def _on_flow_removed(self, event: Any) -> None:
        if session := self._get_session(event.msg.datapath):
            session.receiver.handle_flow_removed(event.msg)
