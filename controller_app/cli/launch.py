"""`splitctl run`: start Ryu's or os-ken's manager with this app and any others.

Eventlet must patch the standard library before the rest is imported, hence the late imports.
"""

import argparse
import gc
import logging
import os
import signal
import sys
import warnings
from importlib import import_module
from importlib.util import find_spec

APP = "controller_app.app"
RYU_INSTALL_HINT = (
    "Ryu is not installed. Use --framework os-ken, or install it (with pip 25.3 or later):\n"
    "  echo setuptools==67.6.1 > ryu-build.txt\n"
    "  pip install --build-constraint ryu-build.txt ryu==4.34 eventlet"
)


def _load_framework(package: str) -> None:
    # Eventlet warns on import that it is in maintenance, which no user can act on. Libraries
    # import it under os-ken too, if it is installed.
    warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")
    if package == "ryu":
        # Eventlet cannot replace one RLock, a default argument of `threading`'s finalizer for
        # foreign threads. No green thread blocks on it. A higher count is still logged.
        if logging.lastResort:
            logging.lastResort.addFilter(lambda log: not log.getMessage().startswith("1 RLock(s)"))
        import_module("eventlet").monkey_patch()
        # Ryu imports this name, which eventlet has dropped. Only its websockets use it.
        vars(import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", object())
    for name in "base.app_manager", "flags", "log", "controller.controller", "topology.switches":
        import_module(f"{package}.{name}")


def run_controller(args: argparse.Namespace, framework_args: list[str]) -> int:
    """Run the controller in this process. `framework_args` are passed to Ryu or os-ken."""
    # SIGHUP stays pending until the app has installed its reload handler.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    gc.disable()  # until the app starts: collections during the imports free nothing
    name = args.framework or ("ryu" if find_spec("ryu") else "os-ken")
    package = name.replace("-", "_")
    if not find_spec(package):
        print(
            f"splitctl: {RYU_INSTALL_HINT if name == 'ryu' else 'pip install os-ken'}",
            file=sys.stderr,
        )
        return 1
    _load_framework(package)
    from controller_app.config import values
    from controller_app.config.manager import ConfigManager
    from controller_app.model.settings import SETTING_PARSERS
    from controller_app.openflow import manager
    from splitcore.planner_spec import parse_planner_spec

    options = {"p": "-p", "listen": "--listen", "api": "--api", "state_file": "--state"}
    options |= {"planner": "--planner", "planner_interval": "--planner-interval"}
    parsers = SETTING_PARSERS | {"planner": lambda text: parse_planner_spec(str(text))}
    flags = {
        key: values.parse_field(flag, parsers.get(key, str), value)
        for key, flag in options.items()
        if (value := getattr(args, key)) is not None
    }
    config_manager = ConfigManager(args.config, flags)
    app = import_module(APP).SplitController
    app.set_config_manager(config_manager)

    stop_signals: list[int] = []

    def request_stop(signal_number: int, _: object) -> None:
        # A handler may run in eventlet's hub, where nothing can block, so it only sets a flag.
        stop_signals.append(signal_number)
        signal.signal(signal_number, signal.SIG_DFL)  # A second signal ends the process at once.

    def report_refusal(host: str, reason: str) -> None:
        manager.get_running_app(app).report_refusal(host, reason)

    signal.signal(signal.SIGTERM, request_stop)
    signal.signal(signal.SIGINT, request_stop)
    listen = config_manager.settings.listen
    manager.run_apps([APP], framework_args, listen, report_refusal, lambda: bool(stop_signals))
    # The frameworks' own shutdown waits for threads that os-ken 5 cannot end.
    manager.get_running_app(app).close()
    logging.shutdown()
    os._exit(0 if stop_signals else 1)  # Otherwise the listener has failed, and has logged why.
