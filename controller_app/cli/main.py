"""The `splitctl` command. It imports little, as `run` must patch the standard library first."""

import argparse
import os
import sys
from collections.abc import Sequence

_API_HELP = "the controller's API (default: 127.0.0.1:8653)"
_SWITCH_ID_HELP = (
    "A switch is its name, or its datapath id: decimal, 0x hex, or Open vSwitch's 16 digits."
)
_TIME_HELP = "TIME is 03:00, 'yesterday 03:00', 2027-01-10T03:00, Unix time, or an age such as 2h."


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="splitctl", description="Run and steer the controller.", allow_abbrev=False
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    run = commands.add_parser(
        "run",
        help="start the controller",
        usage="splitctl run [OPTION ...] [APP ...]",
        epilog="Each APP runs beside the controller. Other options, such as --verbose,"
        " --observe-links and --ctl-cert, go to Ryu or os-ken.",
        allow_abbrev=False,
    )
    run.add_argument("--config", metavar="FILE", help="YAML settings (default: $SPLITCTL_CONFIG)")
    run.add_argument(
        "--listen", metavar="HOST:PORT", help="for switches (default: 127.0.0.1:6653 and 6633)"
    )
    run.add_argument("--api", metavar="HOST:PORT", help=_API_HELP)
    run.add_argument("--state", dest="state_file", metavar="FILE", help="keeps API changes")
    run.add_argument("-p", metavar="N", help="split in multiples of 1/N (default: 16)")
    run.add_argument("--planner", metavar="FILE.py:FUNCTION", help="your own algorithm")
    run.add_argument("--planner-interval", metavar="SECONDS", help="between its calls (default: 1)")
    run.add_argument("--framework", choices=("ryu", "os-ken"), help="default: Ryu, if installed")

    def add_client_command(
        name: str, description: str, epilog: str = _SWITCH_ID_HELP
    ) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name, help=description, description=description, epilog=epilog
        )
        command.add_argument("--api", metavar="HOST:PORT", default="127.0.0.1:8653", help=_API_HELP)
        command.add_argument("--json", action="store_true", help="print the API's answer")
        return command

    add_client_command("status", "show the health and its causes, the gap and the latest events")
    plan = add_client_command("plan", "show how each pair is split, as planned and as measured")
    demand = add_client_command("demand", "list the demands, or declare or delete one")
    for command in plan, demand:
        command.add_argument("src", nargs="?")
        command.add_argument("dst", nargs="?")
    demand.add_argument("rate", nargs="?", help="Mb/s, a rate with its unit, or `elastic`")
    demand.add_argument("--delete", action="store_true", help="go back to measuring the pair")
    drain = add_client_command(
        "drain", "list the drains, or move traffic off a switch or its links to PEER"
    )
    drain.add_argument("switch", nargs="?")
    drain.add_argument("peer", nargs="?")
    drain.add_argument("--port", help="only the link at this port of SWITCH")
    drain.add_argument("--undo", action="store_true", help="put it back in service")
    drain.add_argument(
        "--wait",
        nargs="?",
        const="60",
        metavar="SECONDS",
        help="return when every switch holds the new routes; fail after SECONDS (default: 60)",
    )
    pin = add_client_command("pin", "install a plan's splits exactly, or list or undo such pins")
    pin.usage = "splitctl pin [PLAN.json] [SRC DST] [--undo] [--preview] [--api HOST:PORT] [--json]"
    pin.add_argument(
        "words", nargs="*", metavar="PLAN.json, SRC DST", help="a pair limits it to that"
    )
    pin.add_argument("--undo", action="store_true", help="plan the pair again, or all pairs")
    for command in demand, drain, pin:
        command.add_argument("--preview", action="store_true", help="show the effect only")
    trace = add_client_command(
        "trace",
        "show the paths between two hosts, and the likely bottleneck",
        "A host is its IP address or its MAC address.",
    )
    trace.add_argument("src")
    trace.add_argument("dst")
    trace.add_argument("--vlan", help="the VLAN of src, if several have that address")
    for name, description in (
        ("ports", "list the host ports, with their load, drops, errors and hosts"),
        ("tables", "show how full each switch's tables are"),
    ):
        add_client_command(name, description).add_argument("switch", nargs="?")
    events = add_client_command("events", "list the latest events, or a period's", _TIME_HELP)
    series = add_client_command("series", "print a period's demands as CSV", _TIME_HELP)
    events.add_argument("--since", metavar="TIME", help="default: the last 50 events")
    series.add_argument("--since", metavar="TIME", help="default: one hour before --until")
    for command in events, series:
        command.add_argument("--until", metavar="TIME", help="default: now")
    series.add_argument("--step", metavar="DURATION", help="average over this long, such as 15m")
    problem = add_client_command("problem", "print the network as a problem file", _TIME_HELP)
    problem.add_argument("--at", metavar="TIME", help="as it was then (default: now)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one `splitctl` command, and return its exit status."""
    parser = _build_parser()
    args, extra_args = parser.parse_known_args(argv)
    if extra_args and args.command != "run":
        parser.error(f"unrecognized arguments: {' '.join(extra_args)}")
    try:
        if args.command == "run":
            from controller_app.cli import launch

            return launch.run_controller(args, extra_args)
        from controller_app.cli import commands

        commands.run_command(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        from splitcore import InputError, SplitcoreError

        if not isinstance(error, SplitcoreError):
            raise
        print(f"splitctl: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0
