"""--jobs on real processes, and --scheduler on a real Dask cluster that listens on loopback."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import psutil
import pytest
from distributed import LocalCluster

from splitcore.cli import workers
from tests.worker_processes import forked_workers  # noqa: F401

DAY_SERIES_ARGS = "backbone-links.csv --demands backbone-day.csv --gap 1% --json"
REPLAY_ARGS = f"{DAY_SERIES_ARGS} --ahead --method wcmp,best"
LONG_SERIES_ARGS = "leaf-spine:3x3 --demands long.csv --restart-every 5000"


def write_long_series(directory):
    steps = "".join(f"{time},leaf1,leaf2,{time % 7 + 1}\n" for time in range(10_000))
    Path(directory, "long.csv").write_text("time,src,dst,rate\n" + steps)


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


@contextmanager
def start_local_cluster(size):
    """Start worker processes on loopback. The scheduler requires an HTTP port, but has no
    routes."""
    with (
        dask.config.set(
            {
                "distributed.scheduler.http.routes": [],
                "distributed.worker.multiprocessing-method": "forkserver",
            }
        ),
        LocalCluster(
            n_workers=size,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
    ):
        yield cluster


@pytest.mark.parametrize(
    ("command", "arguments"),
    [
        ("plan", REPLAY_ARGS),
        ("plan", f"{DAY_SERIES_ARGS} --restart-every 5 --method wcmp"),
        ("failures", "fabric.yaml --method wcmp,best --top 2 --json"),
    ],
)
@pytest.mark.usefixtures("forked_workers")
def test_jobs_option_does_not_change_results(splitcore, command, arguments):
    assert splitcore(command, f"{arguments} --jobs 2") == splitcore(command, arguments)


def test_spawned_workers_do_not_change_results(splitcore):
    arguments = "fabric.yaml -p 1-3 --method wcmp,best --json"
    assert splitcore("sweep", f"{arguments} --jobs 2") == splitcore("sweep", arguments)


@pytest.mark.usefixtures("forked_workers")
def test_sequential_series_suggests_restart_every(splitcore):
    assert "--restart-every" in splitcore("plan", f"{DAY_SERIES_ARGS} --method wcmp --jobs 2").err


@pytest.fixture
def busy(tmp_path):
    """The command process while it plans a long series, and its two workers."""
    write_long_series(tmp_path)
    command = [
        sys.executable,
        "-m",
        "splitcore",
        "plan",
        *LONG_SERIES_ARGS.split(),
        "-j",
        "2",
        "-o",
        "a.json",
    ]
    process = psutil.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)

    def find_both_workers():
        result = [
            child for child in process.children() if "spawn_main" in " ".join(child.cmdline())
        ]
        return result if len(result) == 2 else None

    yield process, wait_until(find_both_workers)
    if process.poll() is None:
        process.kill()
    process.communicate()


def test_dead_worker_exits_with_one_line_error(busy, tmp_path):
    process, (victim, other) = busy
    victim.kill()
    error = process.communicate(timeout=200)[1]
    assert process.returncode == 1
    assert error.startswith("error: a worker died before the job 'best, steps ")
    assert error.count("\n") == 1
    assert not other.is_running()
    assert os.listdir(tmp_path) == ["long.csv"]


def test_workers_exit_when_parent_is_killed(busy):
    process, children = busy
    wait_until(lambda: all(child.cpu_times().user > 1 for child in children))
    process.send_signal(signal.SIGKILL)
    # The workers inherit standard error, so it closes only after they exit.
    assert process.communicate(timeout=200)[1] == ""


def test_dask_replay_matches_sequential(splitcore):
    with start_local_cluster(1) as cluster:
        shared = splitcore("plan", f"{REPLAY_ARGS} --scheduler {cluster.scheduler_address}").out
    assert cluster.scheduler.n_tasks == 4
    assert shared == splitcore("plan", REPLAY_ARGS).out


def test_dask_cluster_without_workers_times_out(splitcore, monkeypatch):
    monkeypatch.setattr(workers, "_NO_WORKER_TIMEOUT_SECONDS", 0.5)
    write_long_series(".")
    with start_local_cluster(1) as cluster:

        def close_worker_when_busy():
            wait_until(lambda: cluster.scheduler.tasks)
            cluster.sync(cluster.workers[0].close, timeout=1)

        threading.Thread(target=close_worker_when_busy).start()
        error = splitcore(
            "plan", f"{LONG_SERIES_ARGS} --scheduler {cluster.scheduler_address}", status=1
        ).err
    assert "has had no worker for 0.5 s" in error


def test_unreachable_scheduler_error_names_address(splitcore, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_TIMEOUT_SECONDS", 0.2)
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unlistening.getsockname()[1]}"
        error = splitcore("sweep", f"fabric.yaml --scheduler {address}", status=1).err
    assert error.startswith(f"error: no Dask scheduler answers at {address}")


def test_missing_dask_error_gives_install_command(splitcore, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    error = splitcore("sweep", "fabric.yaml --scheduler tcp://127.0.0.1:1", status=2).err
    assert "pip install 'splitcore[dask]'" in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--jobs 0", "a whole number from 1"),
        ("--jobs 5000", "at most 1,024 processes"),
        ("--scheduler somewhere", "needs an address"),
        ("--scheduler foo://127.0.0.1:1", "foo"),
        ("--scheduler tcp://127.0.0.1:port", "port"),
        ("--jobs 2 --scheduler somewhere", "not allowed with"),
    ],
)
def test_invalid_argument_error_names_cause(splitcore, arguments, message):
    assert message in splitcore("sweep", f"fabric.yaml {arguments}", status=2).err
