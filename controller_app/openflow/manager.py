"""The equivalent of `ryu-manager` for both frameworks, since os-ken 5 has no such command."""

import logging
import os
import socket
import ssl
import threading
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import oslo_config.cfg

from controller_app.model.settings import DEFAULT_LISTEN, TcpAddress
from controller_app.openflow import framework, tls_mismatch
from splitcore import InputError, SplitcoreError

LOG = logging.getLogger("splitctl")
LEGACY_PORT = 6633  # the OpenFlow port before 2013, which many setups still use
_PORT_OPTIONS = "ofp_tcp_listen_port", "ofp_ssl_listen_port"
_cfg = framework.import_submodule("cfg")
_hub = framework.import_submodule("lib.hub")
_apps = framework.import_submodule("base.app_manager").AppManager


def get_running_app(app_class: type) -> Any:
    """Return the framework's instance of an app class, or None if it is not loaded."""
    return _apps.get_instance().applications.get(app_class.__name__)


def run_apps(
    apps: list[str],
    arguments: list[str],
    listen: TcpAddress | None,
    report_refusal: tls_mismatch.RefusalCallback,
    is_stop_requested: Callable[[], bool],
) -> None:
    """Run apps until `is_stop_requested` returns True or the listener fails.

    `arguments` are the framework's options and more apps.
    """
    conf = _cfg.CONF
    wsgi = framework.import_submodule("app.wsgi") if framework.PACKAGE == "ryu" else None
    _read_options(conf, arguments, listen, has_wsgi=wsgi is not None)
    uses_default_port = not any(conf[option] for option in _PORT_OPTIONS)
    for option in _PORT_OPTIONS:
        conf.set_default(option, DEFAULT_LISTEN.port)
    address = _check_listener(conf, report_refusal)
    manager = _apps.get_instance()
    for name in conf.app_lists + conf.app:
        try:
            manager.load_app(name)
        except ImportError as error:
            raise InputError(f"cannot load the app {name!r} on {framework.NAME}: {error}") from None
    manager.load_apps(list(dict.fromkeys(apps + conf.app_lists + conf.app)))
    services = manager.instantiate_apps(**manager.create_contexts())
    if wsgi and (web := wsgi.start_service(manager)):
        _hub.spawn(web)
    listens_on_legacy_port = uses_default_port and _start_extra_listener(
        TcpAddress(address.host, LEGACY_PORT)
    )
    endpoints = f"{address} and {LEGACY_PORT}" if listens_on_legacy_port else address
    LOG.info("%s %s awaits switches on %s", framework.NAME, framework.VERSION, endpoints)
    join_thread = threading.Thread(target=_hub.joinall, args=(services,), daemon=True)
    join_thread.start()
    while join_thread.is_alive() and not is_stop_requested():
        time.sleep(0.1)


def _start_extra_listener(address: TcpAddress) -> bool:
    try:
        _check_bindable(address)
    except OSError as error:
        LOG.info("not listening on %s as well: %s", address, os.strerror(error.errno or 0))
        return False
    listener = (
        framework.import_submodule("base.app_manager").lookup_service_brick("ofp_event").controller
    )
    _hub.spawn(listener.server_loop, address.port, address.port)
    return True


def _check_bindable(address: TcpAddress) -> None:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    socket.create_server(address, family=family).close()


def _move_apps_last(conf: Any, arguments: list[str]) -> list[str]:
    """Move app names after the options: the frameworks' parser rejects an option between apps."""
    flags = [name.replace("_", "-") for name, value in conf.items() if isinstance(value, bool)]
    valueless = {f"--{no}{flag}" for flag in flags for no in ("", "no")}
    options: list[str] = []
    apps: list[str] = []
    for previous, argument in pairwise(["", *arguments]):
        is_value = previous.startswith("-") and "=" not in previous and previous not in valueless
        (options if is_value or argument.startswith("-") else apps).append(argument)
    return options + apps


def _read_options(
    conf: Any, arguments: list[str], listen: TcpAddress | None, has_wsgi: bool
) -> None:
    conf.register_cli_opts(
        [
            _cfg.ListOpt("app-lists", default=[], help="more apps"),
            _cfg.MultiStrOpt("app", positional=True, required=False, default=[], help="more apps"),
            _cfg.StrOpt("pid-file", help="a file to write the process id to"),
        ]
    )
    # By default, the frameworks listen on all addresses.
    conf.set_default("ofp_listen_host", DEFAULT_LISTEN.host)
    if listen:
        conf.set_override("ofp_listen_host", listen.host)
        for option in _PORT_OPTIONS:
            conf.set_override(option, listen.port)
    if has_wsgi:
        conf.set_default("wsapi_host", "127.0.0.1")
    try:
        conf(args=_move_apps_last(conf, arguments), project=framework.PACKAGE, prog="splitctl run")
        framework.import_submodule("log").init_log()
        if conf.pid_file:
            with open(conf.pid_file, "w") as file:
                file.write(str(os.getpid()))
    except (OSError, oslo_config.cfg.Error) as error:
        raise InputError(str(error)) from None
    if not conf.log_config_file:
        for output in logging.getLogger().handlers:
            output.setFormatter(logging.Formatter("%(asctime)s %(message)s"))


def get_listen_address(conf: Any) -> TcpAddress:
    """Return the address on which the framework with the options `conf` accepts switches."""
    protocol = "ssl" if conf.ctl_privkey or conf.ctl_cert else "tcp"
    return TcpAddress(
        conf.ofp_listen_host, conf[f"ofp_{protocol}_listen_port"] or DEFAULT_LISTEN.port
    )


def _check_listener(conf: Any, report_refusal: tls_mismatch.RefusalCallback) -> TcpAddress:
    """Fail early with a clear error, where the framework would fail later or share the port."""
    tls = conf.ctl_privkey or conf.ctl_cert
    address = get_listen_address(conf)
    try:
        _check_bindable(address)
    except OSError as error:
        raise SplitcoreError(
            f"cannot listen for switches on {address}: {os.strerror(error.errno or 0)};"
            " is another controller running? --listen chooses another address"
        ) from None
    create_server = _make_tls_server_factory(conf) if tls else _create_server

    def create_checked_server(*args: Any, **kwargs: Any) -> Any:
        server = create_server(*args, **kwargs)
        server.handle = tls_mismatch.wrap_handler(server.handle, bool(tls), report_refusal)
        return server

    framework.import_submodule("controller.controller").StreamServer = create_checked_server
    return address


def _create_server(address: Any, handle: Callable[[Any, Any], None]) -> Any:
    """Create a server with a full listen backlog. The default of 50 delays further switches."""
    server = _hub.StreamServer(address, handle)
    server.server.listen(socket.SOMAXCONN)
    return server


def build_tls_context(conf: Any) -> ssl.SSLContext:
    """Return the server context for the certificates in the framework's options `conf`."""
    if not (conf.ctl_privkey and conf.ctl_cert):
        raise InputError("TLS needs both --ctl-privkey and --ctl-cert")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(conf.ctl_cert, conf.ctl_privkey)
        if conf.ca_certs:
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(conf.ca_certs)
        if "ciphers" in conf and conf.ciphers:  # only os-ken has the option
            context.set_ciphers(conf.ciphers)
    except OSError as error:
        raise InputError(f"--ctl-cert, --ctl-privkey or --ca-certs: {error}") from None
    return context


def _make_tls_server_factory(conf: Any) -> Callable[..., Any]:
    """Return a TLS server factory. Ryu 4.34's loses its certificate after one connection."""
    context = build_tls_context(conf)

    def create_tls_server(address: Any, handle: Callable[[Any, Any], None], **_: object) -> Any:
        def handle_tls_connection(connection: Any, peer: Any) -> None:
            try:
                connection.settimeout(conf.socket_timeout)
                connection = context.wrap_socket(connection, server_side=True)
            except OSError as error:
                LOG.warning("no TLS connection with %s: %s", peer[0], error)
                connection.close()
            else:
                handle(connection, peer)

        return _create_server(address, handle_tls_connection)

    return create_tls_server
