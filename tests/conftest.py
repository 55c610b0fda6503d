"""Runs each test marked `live` in its own sandbox, in a nested pytest process."""

import json
import os
import re
import socket
import subprocess
import sys
from functools import cache

import pytest

from mininet_scenarios.network import sandbox
from mininet_scenarios.network.waiting import SLOWNESS
from tests import fork_server

# Pytest shows the values of a failed assertion only in tests, and in the helpers named here.
pytest.register_assert_rewrite("tests.controller_app.live", "tests.controller_app.simulator")

# Set for the inner pytest, which exits with SKIPPED_EXIT_CODE if its test was skipped.
INNER_PYTEST_ENV = "SPLITLAB_INNER_PYTEST"
SKIPPED_EXIT_CODE = 77
BENIGN_LOG_PATTERN = re.compile(r"\|INFO\||Network is down|No such device|Dropped \d+ log")
TIME_LIMIT = pytest.StashKey[float]()


@pytest.fixture(autouse=True, scope="session")
def hide_local_ovsdb(tmp_path_factory):
    """Keep controllers outside a sandbox from monitoring this machine's own Open vSwitch."""
    if INNER_PYTEST_ENV not in os.environ:
        os.environ["OVS_RUNDIR"] = str(tmp_path_factory.mktemp("ovs"))


@pytest.fixture(autouse=True)
def fork_controllers(monkeypatch):
    """In a live test, let a fork server start each `Controller`."""
    if fork_server.SERVERS_ENV not in os.environ:
        return

    def fork_splitctl(arguments, env, log):
        program = "os_ken" if "os-ken" in arguments else "ryu"
        return fork_server.ForkedProcess(program, arguments, env, log.fileno(), new_session=True)

    monkeypatch.setattr("mininet_scenarios.network.controller.start_splitctl", fork_splitctl)


@cache
def start_fork_servers():
    """Start a fork server for each program, and return their client sockets by program."""
    client_fds = {}
    for program in "solver", "ryu", "os_ken", "pytest":  # Each may call those before it.
        client, server = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with server:
            subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    fork_server.__file__,
                    "serve",
                    program,
                    str(server.fileno()),
                ],
                pass_fds=[server.fileno(), *client_fds.values()],
                stdin=subprocess.DEVNULL,
            )
        client_fds[program] = client.detach()
    return client_fds


def needs_sandbox(item):
    return item.get_closest_marker("live") and INNER_PYTEST_ENV not in os.environ


def pytest_make_parametrize_id(val, argname):
    """Omit bytes from test ids: archives embed a timestamp, and xdist workers need equal ids."""
    return argname if isinstance(val, bytes) else None


def pytest_collection_modifyitems(config, items):
    for item in items:
        marker = item.get_closest_marker("timeout")
        limit = SLOWNESS * float(marker.args[0] if marker else config.getini("timeout"))
        if needs_sandbox(item):
            # Fixtures and the time limit apply inside, where a failure has a useful traceback.
            item.fixturenames, item.stash[TIME_LIMIT], limit = [], limit, 0
        item.add_marker(pytest.mark.timeout(limit), append=False)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if not needs_sandbox(pyfuncitem):
        return None
    if reason := sandbox.find_unmet_requirements("ping", "iperf3"):
        if os.environ.get("CI"):
            pytest.fail(reason, pytrace=False)
        pytest.skip(reason)
    test = f"{pyfuncitem.path}::{pyfuncitem.nodeid.partition('::')[2]}"
    options = ["-qq", "-s", "-rs", "--runxfail", "--tb=short", "--disable-warnings"]
    options += ["-p", "no:cacheprovider"]
    options += ["-p", "pytest_timeout", "--disable-plugin-autoload"]
    client_fds = start_fork_servers()
    with sandbox.start(
        [sys.executable, "-IS", fork_server.__file__, "call", "pytest", *options, test],
        env={
            INNER_PYTEST_ENV: "1",
            fork_server.SERVERS_ENV: json.dumps(client_fds),
            "PYTEST_ADDOPTS": "",
        },
        pass_fds=[client_fds["pytest"]],
        cwd=pyfuncitem.config.rootpath,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as inner:
        output, _ = inner.communicate(timeout=pyfuncitem.stash[TIME_LIMIT] + 30)
    if inner.returncode == SKIPPED_EXIT_CODE:
        pytest.skip(output.rpartition("SKIPPED [1] ")[2].strip())
    if inner.returncode:
        pytest.fail(output, pytrace=False)
    print(output)
    return True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed and INNER_PYTEST_ENV in os.environ:
        for log in sandbox.get_directory().glob("controller-*/controller.log"):
            log_tail = log.read_text(errors="replace").splitlines()[-80:]
            report.sections.append(("the controller's log", "\n".join(log_tail)))
        switch_log = (sandbox.get_directory() / "ovs/ovs-vswitchd.log").read_text(errors="replace")
        warnings = [line for line in switch_log.splitlines() if not BENIGN_LOG_PATTERN.search(line)]
        report.sections.append(("ovs-vswitchd's warnings", "\n".join(warnings[-15:])))
    return report


def pytest_sessionfinish(session):
    if INNER_PYTEST_ENV in os.environ and session.exitstatus == 0:
        reporter = session.config.pluginmanager.get_plugin("terminalreporter")
        if reporter.stats.get("skipped"):
            session.exitstatus = SKIPPED_EXIT_CODE
