"""`executor=`: identical results with any executor, and a clear error when a worker dies."""

import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

from splitcore import (
    InputError,
    SolverError,
    failures,
    load_problem,
    load_series,
    solve,
    solve_series,
    sweep,
)
from splitcore.jobs import NamedJob, run_jobs
from tests.worker_processes import FORK_SERVER

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def morning():
    day = load_series(EXAMPLES / "backbone-links.csv", EXAMPLES / "backbone-day.csv")
    return list(day.steps.values())[:5]


@pytest.fixture(scope="module", params=["threads", "processes"])
def executor(request):
    threads = request.param == "threads"
    with ThreadPoolExecutor(3) if threads else ProcessPoolExecutor(2, FORK_SERVER) as pool:
        yield pool


def test_sweep_with_executor_matches_sequential(morning, executor):
    assert sweep(morning[0], [1, 2, 16], executor=executor) == sweep(morning[0], [1, 2, 16])


@pytest.mark.parametrize("of", ["links", "nodes"])
def test_failures_with_executor_match_sequential(of, executor):
    problem = load_problem("leaf-spine:leaves=7,spines=3,capacity=10,10,40", "gravity")
    plan = solve(problem, method="wcmp")
    sequential = failures(problem, plan, of=of, replan=3)
    assert failures(problem, plan, of=of, replan=3, executor=executor) == sequential
    assert [failure.replanned_peak is not None for failure in sequential[:4]] == [
        True,
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("ahead", [False, True])
def test_series_with_executor_matches_sequential(morning, executor, ahead):
    options = {"ahead": ahead, "restart_every": 2, "gap": 0.01}
    sequential = solve_series(morning, **options)
    assert len(sequential) == len(morning) - ahead
    assert solve_series(morning, executor=executor, **options) == sequential


def test_series_warm_starts_until_restart(morning):
    plans = solve_series(morning, restart_every=3, gap=0.01)
    for index, (problem, plan) in enumerate(zip(morning, plans, strict=True)):
        assert plan == solve(problem, previous=plans[index - 1] if index % 3 else None, gap=0.01)


def test_partitioned_replay_keeps_full_history(morning, monkeypatch):
    single_run = solve_series(morning, ahead=True, gap=0.01)
    monkeypatch.setattr("splitcore.replay.AHEAD_STEPS_PER_RUN", 2)
    partitioned = solve_series(morning, ahead=True, gap=0.01)
    assert partitioned[:2] == single_run[:2]
    assert partitioned[2] == solve(morning[2], history=morning[:2], gap=0.01)
    assert partitioned[2].hedge.previous is None and single_run[2].hedge.previous is not None


def test_worker_input_error_propagates(morning, executor):
    with pytest.raises(InputError, match="the method must be one of"):
        sweep(morning[0], [1, 2], method="quick", executor=executor)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": 2}, "executor must be a concurrent.futures.Executor, not int"),
        ({"restart_every": 0}, "restart_every must be a whole number"),
    ],
)
def test_invalid_option_error_names_option(morning, options, message):
    with pytest.raises(InputError, match=message):
        solve_series(morning, **options)


def test_series_rejects_non_problems():
    with pytest.raises(InputError, match="a list of Problems, not of str"):
        solve_series({"08:00": None})


class ExitOnUnpickle:
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


def test_dead_worker_raises_solver_error():
    with (
        ProcessPoolExecutor(1, FORK_SERVER) as pool,
        pytest.raises(SolverError, match="a worker died before the job 'doomed' was done"),
    ):
        run_jobs([NamedJob("doomed", ExitOnUnpickle())], pool)


def test_shut_down_executor_raises_solver_error(morning):
    pool = ThreadPoolExecutor()
    pool.shutdown()
    with pytest.raises(SolverError, match=r"could not run the job 'p = 1'.*shutdown"):
        sweep(morning[0], [1], executor=pool)
