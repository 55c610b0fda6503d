"""An etcd cluster on the sandbox's loopback, whose members can be killed and suspended."""

import json
import shutil
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mininet_scenarios.errors import LabError
from mininet_scenarios.network import sandbox
from mininet_scenarios.network.waiting import wait_until


class EtcdCluster:
    """Member n serves clients on port 2379 + 10 n. `arguments` go to each member."""

    def __init__(self, size: int = 1, scheme: str = "http", arguments: Sequence[str] = ()) -> None:
        if not shutil.which("etcd"):
            raise LabError("etcd is missing; on Debian run: sudo apt-get install etcd-server")
        self.directory = Path(tempfile.mkdtemp(prefix="etcd-", dir=sandbox.get_directory()))
        self.endpoints = [f"{scheme}://127.0.0.1:{2379 + 10 * n}" for n in range(size)]
        self.members: dict[int, subprocess.Popen[bytes]] = {}
        self._peers = [f"http://127.0.0.1:{2380 + 10 * n}" for n in range(size)]
        self._arguments = arguments
        self.start(*range(size))

    def __enter__(self) -> EtcdCluster:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill(*self.members)

    def start(self, *members: int) -> None:
        """Start members, with the data that they had. This does not wait."""
        for n in members:
            options = {
                "name": f"m{n}",
                "data-dir": self.directory / f"m{n}",
                "listen-client-urls": self.endpoints[n],
                "advertise-client-urls": self.endpoints[n],
                "listen-peer-urls": self._peers[n],
                "initial-advertise-peer-urls": self._peers[n],
                "initial-cluster": ",".join(f"m{k}={url}" for k, url in enumerate(self._peers)),
            }
            flags = [f"--{name}={value}" for name, value in options.items()]
            with open(self.directory / f"m{n}.log", "ab") as log:
                self.members[n] = subprocess.Popen(
                    ["etcd", *flags, *self._arguments], stdout=log, stderr=log
                )

    def kill(self, *members: int) -> None:
        for n in members:
            self.members[n].kill()
            self.members[n].wait()

    def try_post(self, member: int, path: str, body: object, **options: Any) -> Any:
        """Send one request to `member`. Return the response, or None on an error or timeout."""
        url = f"{self.endpoints[member]}/v3/{path}"
        request = urllib.request.Request(url, json.dumps(body).encode())
        handlers = [urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(**options)]
        try:
            with urllib.request.build_opener(*handlers).open(request, timeout=5) as reply:
                return json.load(reply)
        except OSError as error:
            print(f"etcd did not answer {path}: {error}", file=sys.stderr)
            return None

    def post(self, member: int, path: str, body: object, **options: Any) -> Any:
        """Return the response of `member`, retrying until it succeeds."""
        send_request = partial(self.try_post, member, path, body, **options)
        return wait_until(send_request, f"etcd to answer {path}", interval=0.1)

    def get_raft_leader(self) -> int:
        """Return the member that is the Raft leader. All members must be running."""

        def find_leaders() -> list[int]:
            states = {n: self.post(n, "maintenance/status", {}) for n in self.members}
            return [n for n, s in states.items() if s.get("leader") == s["header"]["member_id"]]

        return wait_until(find_leaders, "etcd to elect its own leader")[0]
