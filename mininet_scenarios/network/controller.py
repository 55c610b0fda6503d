"""The controller's external interfaces: its process, log and HTTP API."""

import json
import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from mininet_scenarios.errors import LabError
from mininet_scenarios.network import sandbox
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.network.system import build_python_command
from mininet_scenarios.network.waiting import SLOWNESS, wait_until
from splitcore.http_client import HttpResponse, send_request

API = "http://127.0.0.1:8653"
LOG_NAME = "controller.log"
_EXIT_BAD_INPUT = 2  # the controller's exit status


class ApiResponseError(LabError):
    """The API returned an HTTP error status."""

    def __init__(self, request: str, status: int, body: str) -> None:
        super().__init__(f"the controller answered {request} with {status}: {body.strip()}")
        self.request = request
        self.status = status
        self.body = body

    def __reduce__(self) -> tuple[type, tuple[str, int, str]]:
        return ApiResponseError, (self.request, self.status, self.body)


def start_splitctl(
    arguments: Sequence[str], env: Mapping[str, str], log: BinaryIO
) -> subprocess.Popen[bytes]:
    """Start ``splitctl ARGUMENTS`` with its output in `log`."""
    return subprocess.Popen(
        [*build_python_command("controller_app.cli.main"), *arguments],
        env=env,
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        start_new_session=True,  # ignore Ctrl-C at the Mininet CLI
    )


class Controller:
    """Starts ``splitctl run`` in the sandbox, on its default addresses.

    `arguments` are appended to the command line, and `env` extends the environment.
    `number` is added to the OpenFlow and API ports, to run several controllers.
    """

    def __init__(
        self,
        config: Mapping[str, Any] | None = None,
        *,
        framework: str | None = None,
        arguments: Sequence[str] = (),
        env: Mapping[str, str] | None = None,
        number: int = 0,
    ) -> None:
        self.api = f"http://127.0.0.1:{8653 + number}"
        self.target = f"tcp:127.0.0.1:{6653 + number}"
        if number:
            addresses = "--listen", self.target[4:], "--api", self.api[7:]
            arguments = [*addresses, *arguments]
        self.directory = Path(tempfile.mkdtemp(prefix="controller-", dir=sandbox.get_directory()))
        self.config_file = self.directory / "config.yaml"
        self.state_file = self.directory / "state.json"
        self.write_config(config or {})
        self._arguments = ["run", "--config", str(self.config_file)]
        self._arguments += ["--state", str(self.state_file)]
        self._arguments += [*(["--framework", framework] if framework else []), *arguments]
        self._env = os.environ | dict(env or {})
        self.start()

    def __enter__(self) -> Controller:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def write_config(self, config: Mapping[str, Any]) -> None:
        """Write the configuration file, which is read at the next start or SIGHUP."""
        if SLOWNESS > 1:  # The solver's imports alone can exceed the default timeout.
            config = {"solver_timeout": 30 * SLOWNESS, **config}
        self.config_file.write_text(json.dumps(config, indent=2))

    def get_last_event_id(self) -> int:
        """Return the id of the newest entry of the event log."""
        return int(self.get("/api/v1/events")["events"][-1]["id"])

    def reload_config(self, config: Mapping[str, Any]) -> None:
        """Reload the running controller with `config`, or raise `LabError` if it is rejected."""
        last_event_id = self.get_last_event_id()
        self.write_config(config)
        self.process.send_signal(signal.SIGHUP)

        def get_reload_events() -> list[dict[str, Any]]:
            events = self.get(f"/api/v1/events?after={last_event_id}")["events"]
            return [event for event in events if "reload" in event["text"]]

        if (event := wait_until(get_reload_events, "the reload")[0])["kind"] == "error":
            raise LabError(event["text"])

    def start(self) -> None:
        """Start the process, or start it again with the same files. This does not wait."""
        with open(self.directory / LOG_NAME, "ab") as log:
            self.process = start_splitctl(self._arguments, self._env, log)

    def stop(self, stop_signal: signal.Signals = signal.SIGTERM) -> int:
        """Send `stop_signal` to the process, wait for it to exit, and return its exit status."""
        self.process.send_signal(stop_signal)
        timeout = 10 * SLOWNESS
        try:
            return self.process.wait(timeout)
        except subprocess.TimeoutExpired:
            self.process.kill()
            raise LabError(
                f"the controller still ran {timeout:g} s after {stop_signal.name}"
            ) from None

    def read_log(self) -> str:
        """Return all that the controller has logged so far."""
        return (self.directory / LOG_NAME).read_text(errors="replace")

    def get_config_error(self) -> str | None:
        """Wait for the controller to start, and return why it rejected its configuration, if so."""
        with suppress(LabError):  # Any other error recurs at the next request.
            self.get("/healthz")
        if self.process.poll() != _EXIT_BAD_INPUT:
            return None
        # The user did not write this file, so its name and line number are omitted.
        return re.sub(r"(?s).*config\.yaml[^:]*: ", "", self.read_log().strip())

    def send_request(self, method: str, path: str, body: object = None) -> Any:
        """Return the response body, decoded if it is JSON. Retry until the API is listening."""
        response = wait_until(
            lambda: self._try_request(method, path, body), "the controller's API", 60
        )
        if response.status >= 300:
            raise ApiResponseError(f"{method} {path}", response.status, response.text)
        is_json = response.content_type == "application/json"
        return json.loads(response.text) if is_json and response.text else response.text

    def _try_request(self, method: str, path: str, body: object) -> HttpResponse | None:
        if (status := self.process.poll()) is not None:
            log_tail = "\n".join(self.read_log().splitlines()[-15:])
            raise LabError(f"the controller exited with status {status}:\n{log_tail}")
        try:
            return send_request(self.api.removeprefix("http://"), method, path, body, timeout=30)
        except ConnectionError:
            return None
        except OSError as error:
            raise LabError(f"the controller did not answer {method} {path}: {error}") from None

    def get(self, path: str) -> Any:
        """Fetch a document from the API. The path is given in full, as in `/healthz`."""
        return self.send_request("GET", path)

    def wait_for_confirmed_plan(self, timeout: float = 120) -> dict[str, Any]:
        """Wait until the plan is up to date and installed, and return it."""

        def get_confirmed_plan() -> dict[str, Any] | None:
            plan = self.get("/api/v1/plan")
            return plan if plan["confirmed"] else None

        return wait_until(get_confirmed_plan, "the switches to confirm the plan", timeout, 0.1)

    def get_up_links(self) -> set[str]:
        """Return the ids of the directed links that the controller reports as up."""
        return {k["id"] for k in self.get("/api/v1/topology")["links"] if k["state"] == "up"}

    def wait_for_convergence(self, fabric: Fabric, timeout: float = 120) -> dict[str, Any]:
        """Wait until every switch, link and host of `fabric` is known, and return the plan."""

        def has_all_switches_and_links() -> bool:
            switches = self.get("/api/v1/topology")["switches"]
            connected = {switch["id"] for switch in switches if switch["connected"]}
            return connected >= set(fabric.topology.switches) and self.get_up_links() >= set(
                fabric.ports
            )

        def has_all_hosts() -> bool:
            fabric.announce_hosts()
            known = {host["mac"] for host in self.get("/api/v1/topology")["hosts"]}
            return known >= {host.MAC() for host in fabric.net.hosts}

        wait_until(has_all_switches_and_links, "the controller to find every link", timeout, 0.1)
        wait_until(has_all_hosts, "the controller to learn every host", timeout, 0.2)
        return self.wait_for_confirmed_plan(timeout)
