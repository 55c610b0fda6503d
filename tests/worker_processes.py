"""Starts a pool's workers from one fork server, so that the solver is imported only once."""

import multiprocessing

import pytest

FORK_SERVER = multiprocessing.get_context("forkserver")
FORK_SERVER.set_forkserver_preload(
    [f"splitcore.cli.{command}" for command in ("plan", "sweep", "failures")]
)


@pytest.fixture
def forked_workers(monkeypatch):
    """Replace every start method. The server is a new interpreter, and jobs are still pickled."""
    monkeypatch.setattr(multiprocessing, "get_context", lambda method=None: FORK_SERVER)
