"""--jobs and --scheduler: the processes of this machine, or a Dask cluster, as an executor."""

import argparse
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from splitcore.cli.process_pool import ProcessPool
from splitcore.errors import InputError, SolverError
from splitcore.io.arguments import parse_positive_int
from splitcore.text.messages import quote_value

# A larger --jobs value is assumed to be a typo.
_MAX_PROCESSES = 1_024
_CONNECT_TIMEOUT_SECONDS = 10
# Dask waits indefinitely for a worker. This timeout allows a dead one to be restarted.
_NO_WORKER_TIMEOUT_SECONDS = 30
_POLL_INTERVAL_SECONDS = 1


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that `open_executor` reads."""
    add = (
        parser.add_argument_group("more than one core").add_mutually_exclusive_group().add_argument
    )
    add(
        "-j",
        "--jobs",
        metavar="N",
        type=_parse_process_count,
        help="share the work among N processes; the results are the same for any N (default 1)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="share it among the workers of a Dask cluster, as in tcp://HOST:8786",
    )


def open_executor(args: argparse.Namespace) -> AbstractContextManager[Executor | None]:
    """The executor that the arguments ask for, or None to work in this process."""
    if args.scheduler is not None:
        return _open_dask_executor(args.scheduler)
    return nullcontext() if args.jobs in (None, 1) else ProcessPool(args.jobs)


def _parse_process_count(text: str) -> int:
    if (number := parse_positive_int(text)) > _MAX_PROCESSES:
        raise argparse.ArgumentTypeError(f"at most {_MAX_PROCESSES:,} processes, not {number:,}")
    return number


@contextmanager
def _open_dask_executor(address: str) -> Iterator[Executor]:
    client = _connect_to_scheduler(address)
    done, no_workers = threading.Event(), threading.Event()
    threading.Thread(target=_monitor_workers, args=(client, done, no_workers), daemon=True).start()
    try:
        yield client.get_executor(pure=False)
    except SolverError as error:
        if no_workers.is_set():
            raise SolverError(
                f"the Dask cluster at {address} has had no worker for "
                f"{_NO_WORKER_TIMEOUT_SECONDS} s: they have died, or none was started"
            ) from error
        if client.status != "running":
            raise SolverError(f"the Dask scheduler at {address} has gone") from error
        raise
    finally:
        done.set()
        client.close()


def _connect_to_scheduler(address: str) -> Any:
    if ":" not in address:
        raise InputError(
            f"--scheduler needs an address such as tcp://HOST:8786, not {quote_value(address)}"
        )
    try:
        from distributed import Client
        from distributed.comm import resolve_address
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'splitcore[dask]'") from None
    # Dask would log a traceback for each error that is reported here in one line.
    for name in "distributed", "distributed.client":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        # `Client` would block on an address that it cannot parse.
        resolve_address(address)
        return Client(address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {quote_value(address)} is not an address: {error}") from None
    except OSError as error:
        raise SolverError(f"no Dask scheduler answers at {address}: {error}") from None


def _monitor_workers(client: Any, done: threading.Event, no_workers: threading.Event) -> None:
    """Close `client`, which cancels its jobs, after `_NO_WORKER_TIMEOUT_SECONDS` without
    workers."""
    last_seen = time.monotonic()
    while not done.wait(_POLL_INTERVAL_SECONDS):
        try:
            if client.nthreads():
                last_seen = time.monotonic()
        except Exception:
            # The scheduler is unreachable. The client cancels its jobs, and `_open_dask_executor`
            # reports the cause.
            return
        if time.monotonic() - last_seen > _NO_WORKER_TIMEOUT_SECONDS:
            no_workers.set()
            client.close()
            return
