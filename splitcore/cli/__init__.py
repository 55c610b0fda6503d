"""The `splitcore` command. Each subcommand is a module with `add_arguments` and `run_command`."""

import argparse
import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Iterable, Sequence
from typing import NoReturn

from splitcore import __version__
from splitcore.errors import InputError, SplitcoreError
from splitcore.text.table import escape_control_characters

_COMMANDS = {
    "plan": "compute each demand's split, with a proven bound on what any other could gain",
    "failures": "try every single link or switch failure on a plan, and list the worst",
    "upgrades": "rank link upgrades by how much they reduce the peak utilisation",
    "bounds": "print the paper's limits on what splitting in multiples of 1/p can cost",
    "sweep": "show what each extra hash slot buys, over a range of p",
}
_EXAMPLES = """\
examples:
  splitcore plan leaf-spine:leaves=4,spines=3,capacity=40G,40G,100G --demands gravity:8G
  splitcore plan links.csv --demands traffic.csv -p 8 -o plan.json -o loads.svg
  splitcore plan topohub:sndlib/polska --default-capacity 1G --method ecmp,paper,best
  splitcore plan links.csv --demands week.csv --ahead --method wcmp,best -o week.svg
  splitcore failures links.csv --demands traffic.csv --method wcmp,best --protect links
  splitcore upgrades links.csv --demands week.csv --to 100G
  splitcore sweep links.csv --demands traffic.csv -p 1-16 --loss 1% -o sweep.svg
  splitcore bounds -K 4 -p 2,4,8,16

exit status: 0 done, 1 failed, 2 bad input"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    # numpy's threads would compete with the --jobs workers, and their number can change the last
    # digit of a sum. These variables must be set before numpy is imported.
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(name, "1")
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    log, note_handler = logging.getLogger("splitcore"), _NoteHandler()
    log.addHandler(note_handler)
    try:
        status = _dispatch_command(sys.argv[1:] if argv is None else argv)
        if sys.stdout:
            sys.stdout.flush()
        return status
    except SplitcoreError as error:
        print_diagnostic("error", str(error))
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except MemoryError:
        print_diagnostic("error", "out of memory; try fewer demands, or fewer paths with --paths")
        return 1
    except OSError as error:
        # Python flushes stdout at exit, which would raise the same error again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        if isinstance(error, BrokenPipeError):
            return 128 + signal.SIGPIPE
        print_diagnostic(
            "error", f"{error.filename or 'cannot write the output'}: {error.strerror or error}"
        )
        return 1
    finally:
        log.removeHandler(note_handler)


def print_diagnostic(kind: str, text: str) -> None:
    """Print an error, a warning or a note on standard error."""
    if sys.stderr:
        print(f"{kind}: {escape_control_characters(text)}", file=sys.stderr)


def print_unique_warnings(warnings: Iterable[str]) -> None:
    """Print each distinct warning once."""
    for text in dict.fromkeys(warnings):
        print_diagnostic("warning", text)


class _NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_diagnostic("note", record.getMessage())


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # argparse would put eight lines of usage above the cause.
        raise InputError(f"{message} (see {self.prog} --help)")


def _dispatch_command(argv: Sequence[str]) -> int:
    parser = _ArgumentParser(
        prog="splitcore",
        description="Plan traffic splits whose ratios are multiples of 1/p.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"splitcore {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            usage=f"%(prog)s {'[FILE]' if name == 'bounds' else 'FILE'} [options]",
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        # Only the chosen command is loaded, so that --help and --version are quick.
        if name in argv[:1]:
            module = importlib.import_module(f"splitcore.cli.{name}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(run=module.run_command)
    if not argv:
        parser.print_help(sys.stderr)
        return 2
    try:
        args = parser.parse_args(argv)
    except SystemExit:
        # --help or --version has printed its output.
        return 0
    args.run(args)
    return 0
