"""An OpenFlow proxy between a switch and the controller, to emulate other switches' behavior."""

import socket
import threading
from contextlib import suppress

from mininet_scenarios.network.system import run_command

FLOW_MOD, GROUP_MOD, METER_MOD = 14, 15, 29


def read_messages(connection):
    with suppress(OSError), connection.makefile("rb") as stream:
        while len(header := stream.read(8)) == 8:
            yield header + stream.read(int.from_bytes(header[2:4], "big") - 8)


class OpenFlowProxy:
    """The hooks `to_switch` and `to_controller` take each message and return the bytes to
    forward."""

    def __init__(self, to_switch=lambda message: message, to_controller=lambda message: message):
        self._to_switch, self._to_controller = to_switch, to_controller
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.target = f"tcp:127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept_connections, daemon=True).start()

    def _accept_connections(self):
        while True:
            switch, _ = self._listener.accept()
            try:
                controller = socket.create_connection(("127.0.0.1", 6653))
            except OSError:
                switch.close()
                continue
            for direction in (
                (controller, switch, self._to_switch),
                (switch, controller, self._to_controller),
            ):
                threading.Thread(target=self._forward_messages, args=direction, daemon=True).start()

    def _forward_messages(self, source, sink, hook):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            for message in read_messages(source):
                sink.sendall(hook(message))
            sink.shutdown(socket.SHUT_RDWR)


def set_controller(switch, target):
    """Set the controller of `switch` to `target`, with a connection retry every second."""
    record = ("--id=@c", "create", "Controller", f'target="{target}"', "max_backoff=1000")
    run_command("ovs-vsctl", "--", *record, "--", "set", "Bridge", switch, "controller=@c")
