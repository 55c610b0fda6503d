"""The `splitlab` command."""

import argparse
import json
import logging
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from mininet_scenarios.errors import CpuOverloadError
from mininet_scenarios.reports.progress import print_status
from splitcore import InputError, SplitcoreError, __version__
from splitcore.text.table import format_table

_EPILOG = """\
examples:
  splitlab run asymmetric --output results
  splitlab run granularity -p 1,2,4,8,16 --method paper,nearest --repeat 5
  splitlab run flow-completion --load 0.4,0.7 --output results
  splitlab run network.yaml --traffic web-search --load 0.6
  splitlab run --custom topo.py --topo mine,4 --traffic web-search
  splitlab shell fat-tree

exit status: 0 every expectation held, 1 one did not or there is no result, 2 bad input"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    command_line = list(sys.argv[1:] if argv is None else argv)
    logging.basicConfig(format="note: %(message)s")
    try:
        args = _build_parser().parse_args(command_line)
        return int(args.run(args, command_line))
    except CpuOverloadError as error:
        print_status(
            f"no result: the emulator's CPU, not the links, was the limit ({error}).\n"
            "Lower --capacity or --size, or stop other work on this machine."
        )
        return 1
    except SplitcoreError as error:
        print_status(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print_status("interrupted; the sandbox is gone")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # otherwise the flush at interpreter exit raises
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 128 + signal.SIGPIPE


def _build_parser() -> argparse.ArgumentParser:
    # Imported here, so that Ctrl-C during these slow imports is handled like any other.
    from mininet_scenarios.arguments import add_arguments

    parser = argparse.ArgumentParser(
        prog="splitlab",
        description="Run the controller on Open vSwitch in a private sandbox, and check it.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"splitlab {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    commands.add_parser("list", help="name the scenarios").set_defaults(run=_list_scenarios)
    for name, run, summary in (
        ("run", _handle_run_command, "measure a scenario, or your own problem file"),
        (
            "shell",
            _handle_shell_command,
            "open Mininet's prompt on a running fabric (by default asymmetric's)",
        ),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary}; `splitlab list` names the scenarios",
            usage=f"splitlab {name} SCENARIO|FILE [options]",
            conflict_handler="resolve",
            allow_abbrev=False,
        )
        command.set_defaults(run=run)
        add_arguments(command, measuring=run is _handle_run_command)
        if run is _handle_run_command:
            command.add_argument("--json", action="store_true", help="print the result as JSON")
            command.add_argument(
                "-o",
                "--output",
                metavar="DIR",
                type=Path,
                help="write JSON, CSV, plots and a report",
            )
    return parser


def _list_scenarios(args: argparse.Namespace, command_line: list[str]) -> int:
    from mininet_scenarios.scenarios import SCENARIOS

    rows = [(scenario.name, scenario.summary) for scenario in SCENARIOS.values()]
    print(format_table(["scenario", "what it shows"], rows), flush=True)
    return 0


def _handle_run_command(args: argparse.Namespace, command_line: list[str]) -> int:
    from mininet_scenarios import arguments, worker
    from mininet_scenarios.reports import directory, tables

    experiment = arguments.build_experiment(args)
    if args.output:
        directory.check_directory(args.output, arguments.list_input_files(args))
    worker.check_requirements(experiment)
    result = worker.run_and_save(experiment, shlex.join(["splitlab", *command_line]), args.output)
    try:
        if args.output:
            print_status(
                f"wrote {directory.write_report(result, args.output)}, "
                f"with JSON, CSV and plots beside it"
            )
    finally:
        text = json.dumps(result.to_dict(), indent=1) if args.json else tables.format_result(result)
        encoding = sys.stdout.encoding
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    return 0 if result.passed else 1


def _handle_shell_command(args: argparse.Namespace, command_line: list[str]) -> int:
    from mininet_scenarios import arguments, worker

    if not (args.file or args.custom or args.topo):
        args.file = "asymmetric"
    experiment = arguments.build_experiment(args)
    worker.check_requirements(experiment)
    worker.open_shell(experiment, lambda progress: print_status(progress.text))
    return 0
