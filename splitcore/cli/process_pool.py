"""The worker processes of --jobs."""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor


class ProcessPool(ProcessPoolExecutor):
    """A process pool whose workers are killed when its `with` block or its parent exits."""

    def __init__(self, size: int) -> None:
        # If a signal ends this process, multiprocessing's resource tracker removes the pool's
        # semaphores and warns about it. The tracker process inherits these -W options.
        sys.warnoptions.append("ignore:resource_tracker:UserWarning")
        # A forked process would inherit HiGHS's locks without the threads that hold them.
        super().__init__(size, multiprocessing.get_context("spawn"), _initialize_worker)

    def __exit__(self, *_: object) -> None:
        self.kill_workers()


def _initialize_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(0)
