"""`splitctl run` as a process on loopback: startup, signals, thread failures and listeners."""

import http.client
import json
import os
import signal
import socket
import ssl
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest

from mininet_scenarios.network.system import run_command
from mininet_scenarios.network.waiting import wait_until

ROOT = Path(__file__).parents[2]
OFPT_HELLO = b"\x04\x00\x00\x08\x00\x00\x00\x01"
# Runs `patch` after eventlet's monkey patching and before the app is instantiated.
PROGRAM = """
import os, signal, sys
from controller_app.cli import launch, main
load = launch._load_framework
def load_and_patch(package):
    load(package)
    from controller_app.api import server
    {patch}
launch._load_framework = load_and_patch
sys.exit(main.main())
"""


class ControllerProcess:
    def __init__(self, directory, framework, patch, arguments):
        with (
            socket.create_server(("127.0.0.1", 0)) as first,
            socket.create_server(("127.0.0.1", 0)) as second,
        ):
            self.listen_address, self.api_address = first.getsockname(), second.getsockname()
        self.log_file = directory / "controller.log"
        command = [sys.executable, "-c", PROGRAM.format(patch=patch), "run", *arguments]
        command += ["--framework", framework, "--state", directory / "state.json"]
        command += ["--listen", f"127.0.0.1:{self.listen_address[1]}"]
        command += ["--api", f"127.0.0.1:{self.api_address[1]}"]
        environment = dict(os.environ)
        del environment["PYTEST_CURRENT_TEST"]  # It suppresses eventlet's RLock warning.
        with self.log_file.open("w") as log:
            self.process = subprocess.Popen(command, stderr=log, env=environment, cwd=ROOT)

    def wait_for_log(self, text):
        def is_logged():
            assert self.process.poll() is None, self.log_file.read_text()
            return text in self.log_file.read_text()

        wait_until(is_logged, f"{text!r} in the log")

    def connect_switch(self):
        def try_connecting():
            with suppress(ConnectionRefusedError):
                return socket.create_connection(self.listen_address, timeout=60)

        return wait_until(try_connecting, "the OpenFlow listener")

    def get_json(self, path):
        with closing(http.client.HTTPConnection(*self.api_address, timeout=60)) as connection:
            connection.request("GET", path)
            return json.load(connection.getresponse())

    def wait_for_warning(self, text):
        def is_reported():
            return any(text in warning for warning in self.get_json("/api/v1/status")["warnings"])

        wait_until(is_reported, f"{text!r} in the status")


@contextmanager
def start_controller(directory, framework="ryu", patch="pass", arguments=()):
    controller = ControllerProcess(directory, framework, patch, arguments)
    try:
        yield controller
    finally:
        controller.process.kill()
        controller.process.wait()


@pytest.fixture(scope="module", params=["ryu", "os-ken"])
def controller(request, tmp_path_factory):
    directory = tmp_path_factory.mktemp("controller")
    config_file = directory / "config.yaml"
    config_file.write_text("p: 4\n")
    patch = f"server.IDLE_TIMEOUT = 1; os.kill(os.getpid(), {signal.SIGHUP:d})"
    with start_controller(directory, request.param, patch, ("--config", config_file)) as started:
        started.wait_for_log("the page and the API")
        yield started


def test_startup_logs_no_eventlet_warning(controller):
    assert "eventlet" not in controller.log_file.read_text().lower()


def test_api_survives_idle_connection_timeout(controller):
    with closing(http.client.HTTPConnection(*controller.api_address, timeout=60)) as connection:
        connection.request("GET", "/healthz")
        connection.getresponse().read()
        assert connection.sock.recv(1) == b""
    assert controller.get_json("/healthz")["status"] == "ok"


def test_hello_is_ascii(controller):
    with controller.connect_switch() as connection:
        connection.sendall(b"A\n")  # Mininet's probe
        assert connection.recv(8)[1:] == OFPT_HELLO[1:]


def test_status_reports_tls_switch_on_plain_listener(controller):
    with controller.connect_switch() as connection, pytest.raises(OSError):
        ssl.create_default_context().wrap_socket(connection, server_hostname="localhost")
    controller.wait_for_warning("switch at 127.0.0.1 uses TLS, but the controller has no cert")
    assert "Traceback" not in controller.log_file.read_text()


def test_status_reports_plain_switch_on_tls_listener(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test"
    run_command("openssl", *request, "-keyout", key, "-out", certificate)
    arguments = f"--ctl-privkey={key}", f"--ctl-cert={certificate}"
    with start_controller(tmp_path, arguments=arguments) as controller:
        controller.wait_for_log("the page and the API")
        with controller.connect_switch() as connection:
            connection.sendall(OFPT_HELLO)
            controller.wait_for_warning("uses plain TCP, but the controller requires TLS")
        context = ssl.create_default_context(cafile=certificate)
        context.check_hostname = False
        with context.wrap_socket(controller.connect_switch()) as connection:
            assert connection.recv(8)[1:] == OFPT_HELLO[1:]


def test_sighup_during_startup_causes_reload(controller):
    controller.wait_for_log("reload")


@pytest.mark.parametrize(
    ("framework", "patch"),
    [
        ("ryu", "server.ApiServer.serve_forever = lambda self: 1 / 0"),
        ("os-ken", "server.ApiServer.serve_forever = lambda self: None"),
        ("ryu", "sys.modules['ryu.base.app_manager'].RyuApp._event_loop = lambda self: 1 / 0"),
    ],
    ids=["api-raises", "api-returns", "dispatcher-raises"],
)
def test_essential_thread_exit_ends_process_with_status_1(tmp_path, framework, patch):
    with start_controller(tmp_path, framework, patch) as controller:
        assert controller.process.wait(120) == 1
        assert "essential thread" in controller.log_file.read_text()
