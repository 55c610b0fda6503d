"""The exception classes of splitcore."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager


class SplitcoreError(Exception):
    """Base class. The message is written for the user."""


class InputError(SplitcoreError, ValueError):
    """A problem, file or option is wrong. Commands exit with status 2."""


class SolverError(SplitcoreError):
    """The input was valid but no plan could be computed. Commands exit with status 1."""


@contextmanager
def convert_memory_error() -> Iterator[None]:
    """Raise SolverError instead of MemoryError. Also usable as a function decorator."""
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # Its frames hold the large arrays.
        raise SolverError("out of memory; try fewer demands, or fewer paths for each") from None
