"""The API and `splitctl`, served from a simulated network."""

from collections import Counter, defaultdict
from dataclasses import replace
from ipaddress import ip_address

from controller_app.api.recorder import HistoryRecorder
from controller_app.api.server import make_app
from controller_app.cli import client, main
from controller_app.config.manager import ConfigManager
from controller_app.model import messages as m
from controller_app.model.ip_packets import NeighborMessage, NeighborOperation
from controller_app.planning.solving import solve_job
from splitcore.http_client import HttpResponse
from tests.controller_app.simulator import SimulatedNetwork, build_frame, build_leaf_spine


class CountingNetwork(SimulatedNetwork):
    """Its ports count the `offered` traffic on the installed routes, and `port_rates`."""

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.port_rates = {}  # per second, by StatsReply field and port
        self._counters, self._read_times = Counter(), {}

    def _get_rates(self):
        rates = Counter(self.port_rates)
        splits = self.controller.compiler.get_splits() if self.offered else {}
        for pair, megabits in self.offered.items():
            for path, weight in (split := splits.get(pair, ())):
                for arc in path:
                    share = weight / sum(weight for _, weight in split)
                    rates["ports", arc[:2]] += share * megabits * 1e6 / 8
        return rates

    def _execute_command(self, switch, command):
        super()._execute_command(switch, command)
        if isinstance(command, m.StatsRequest) and command.include_ports_and_groups:
            elapsed = self.now - self._read_times.get(switch.id, self.now)
            self._read_times[switch.id] = self.now
            rates, fields = self._get_rates(), defaultdict(dict)
            for name in "ports", "port_received_octets", "port_drops", "port_errors":
                for number in switch.up:
                    key = name, (switch.id, number)
                    self._counters[key] += rates[key] * elapsed
                    fields[name][number] = int(self._counters[key])
            switch.outbox[-1] = replace(switch.outbox[-1], **fields)

    def announce_ip(self, mac, ip, vlan=0):
        """Deliver the packet-in of a gratuitous ARP from `mac`."""
        message = NeighborMessage(NeighborOperation.REQUEST, mac, ip_address(ip), ip_address(ip))
        frame = build_frame(mac, vlan=vlan, kind=0x0806)
        self.controller.handle_event(m.PacketIn(*self.hosts[mac], frame, True, message), self.now)


class SimulatedApi:
    """Serves the app for `net`. It also acts as a fake event loop and solver process."""

    max_stall_seconds = 0.0

    def __init__(self, directory, config="", net=None):
        (directory / "c.yaml").write_text(config)
        self.config_manager = ConfigManager(str(directory / "c.yaml"))
        self.net = net or CountingNetwork(build_leaf_spine(3, 2), [1, 2, 3])
        self.config_manager.post_event = self.post_event
        self.post_event(m.SettingsChanged(replace(self.config_manager.settings), "configured"))
        self.net.start_network()
        self.start_app()

    def start_app(self):
        self.recorder = HistoryRecorder(self, self.config_manager)
        self.recorder.load_previous_run()
        self.app = make_app(self, self.config_manager, self, {}, self.recorder)
        self.client = self.app.test_client()

    def restart_controller(self):
        self.net.restart_controller()
        self.net.connect_switches()
        self.net.run_until_converged()
        self.start_app()

    def post_event(self, event):
        self.net.controller.handle_event(event, self.net.now)

    def call_in_loop(self, read, timeout=None):
        return read(self.net.controller)

    def solve_job(self, job):
        return m.SolveFinished(solve_job(job))

    def run_in_child(self, work, job):
        return work(job)

    def get_json(self, path):
        return self.client.get(f"/api/v1/{path}").json

    def get_health(self):
        """Return the health and the codes of its causes."""
        status = self.get_json("status")
        return status["health"], {cause["code"] for cause in status["health_causes"]}

    def make_cli(self, monkeypatch, capsys):
        """Return a function that runs `splitctl`, and returns its exit status and its output."""

        def send_request(address, method, path, body, timeout, token):
            response = self.client.open(path, method=method, json=body)
            self.net.run_for(0.1)
            return HttpResponse(response.status_code, response.mimetype, response.text)

        def run_splitctl(*args):
            capsys.readouterr()
            status = main.main(args)
            return status, "".join(capsys.readouterr())

        monkeypatch.setattr(client, "send_request", send_request)
        return run_splitctl
