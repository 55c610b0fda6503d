"""Starts a live test's pytest, controllers and solvers by forking servers that have imported them.

The imports take longer than most live tests. A server forks a child, which joins the client's
namespaces and calls the program's real `main`. It stays outside every sandbox, and exits when the
last client socket closes. Two command lines run this file:

    serve PROGRAM FD           import PROGRAM, and answer requests on the socket FD
    call PROGRAM ARGUMENT...   run PROGRAM through its server, and exit with its status
"""

import json
import os
import posix  # Eventlet patches the functions of `os`, and the server must not yield to its hub.
import resource
import select
import signal
import socket
import struct
import sys
from importlib import import_module

SERVERS_ENV = "SPLITLAB_FORK_SERVERS"  # JSON: the client socket of each program's server
SPAWN_SOLVER_ENV = "SPLITLAB_SPAWN_SOLVER"  # If set, a forked controller starts its own solver.
SOLVER_MODULE = "controller_app.planning.solver_process"
NAMESPACES = "net", "mnt", "pid"
INTEGER = struct.Struct("i")  # The reply is two of these: the process id, then the exit status.
MAX_REQUEST_SIZE = 1 << 17


class ForkedProcess:
    """A process that the server of `program` forks, with the methods of `subprocess.Popen`."""

    def __init__(self, program, arguments, env, output_fd, input_fd=0, new_session=False):
        server_fd = json.loads(env[SERVERS_ENV])[program]
        self.returncode = None
        self._reply_fd, write_fd = os.pipe()
        namespace_fds = [os.open(f"/proc/self/ns/{name}", os.O_RDONLY) for name in NAMESPACES]
        file_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
        request = json.dumps([arguments, dict(env), os.getcwd(), file_limit, new_session])
        with socket.socket(fileno=os.dup(server_fd)) as server:
            socket.send_fds(
                server, [request.encode()], [write_fd, input_fd, output_fd, *namespace_fds]
            )
        for fd in write_fd, *namespace_fds:
            os.close(fd)
        self.pid = self._read_integer()

    def _read_integer(self):
        return INTEGER.unpack(os.read(self._reply_fd, INTEGER.size))[0]

    def _wait_for_status(self, timeout):
        if self.returncode is None and select.select([self._reply_fd], [], [], timeout)[0]:
            self.returncode = self._read_integer()
        return self.returncode

    def poll(self):
        return self._wait_for_status(0)

    def wait(self, timeout=None):
        if self._wait_for_status(timeout) is None:
            raise import_module("subprocess").TimeoutExpired(f"process {self.pid}", timeout)
        return self.returncode

    def send_signal(self, signal_number):
        if self.poll() is None:
            os.kill(self.pid, signal_number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def import_program(program):
    """Import `program` ("pytest", "solver" or a framework's package), and return its `main`."""
    if program == "pytest":
        for name in "harness.testbed", "network.controller", "traffic.streams":
            import_module(f"mininet_scenarios.{name}")
        return import_module("pytest").main
    if program == "solver":
        import_module("splitcore.fixed_traffic")
        solver_module = import_module(SOLVER_MODULE)
        # Its socket is its standard input. A parent outside the PID namespace has the id 0.
        return lambda _: solver_module._serve_requests(0, parent_pid=0)
    import_module("controller_app.cli.launch")._load_framework(program)
    import_module("controller_app.app")
    solver_module = import_module(SOLVER_MODULE)
    spawn_solver = solver_module._spawn_child

    def fork_solver(descriptor):
        if SPAWN_SOLVER_ENV in os.environ:
            return spawn_solver(descriptor)
        return ForkedProcess("solver", [], os.environ, 2, descriptor, new_session=True)

    solver_module._spawn_child = fork_solver
    return import_module("controller_app.cli.main").main


def serve_requests(server, main):
    """Fork for each request. Return the exit status of `main` in the child, and 0 at EOF."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    while True:
        request, fds, *_ = socket.recv_fds(server, MAX_REQUEST_SIZE, 3 + len(NAMESPACES))
        if not request:
            return 0
        if posix.fork() == 0:
            break
        for fd in fds:
            posix.close(fd)

    server.close()
    reply_fd, input_fd, output_fd, *namespace_fds = fds
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for fd in namespace_fds:
        posix.setns(fd)
        posix.close(fd)
    if pid := posix.fork():  # Only a new child enters the PID namespace.
        posix.close(input_fd)
        status = os.waitstatus_to_exitcode(posix.waitpid(pid, 0)[1])
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # The client may have exited.
        posix.write(reply_fd, INTEGER.pack(status))
        posix._exit(0)

    arguments, env, working_directory, file_limit, new_session = json.loads(request)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if new_session:
        posix.setsid()
    posix.chdir(working_directory)
    resource.setrlimit(resource.RLIMIT_NOFILE, file_limit)
    os.environ.clear()
    os.environ.update(env)
    for standard_fd, fd in enumerate((input_fd, output_fd, output_fd)):
        posix.dup2(fd, standard_fd)
    posix.write(reply_fd, INTEGER.pack(posix.getpid()))
    for fd in reply_fd, input_fd, output_fd:
        posix.close(fd)
    if hubs := sys.modules.get("eventlet.hubs"):
        hubs.use_hub()  # Otherwise all children would share the server's epoll instance.
    return main(arguments)


if __name__ == "__main__":
    role, program, *arguments = sys.argv[1:]
    if role == "call":
        sys.exit(ForkedProcess(program, arguments, os.environ, 1).wait())
    server_socket = socket.socket(fileno=int(*arguments))  # before eventlet patches the class
    sys.exit(serve_requests(server_socket, import_program(program)))
