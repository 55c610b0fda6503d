"""The name of a user's planner. Parsing it runs none of the user's code."""

from pathlib import Path
from typing import NamedTuple

from splitcore.errors import InputError

MAX_HISTORY_MATRICES = 60  # the length of a planner's `state.history`


class PlannerSpec(NamedTuple):
    """A file or a module, and the `name` of a function or class in it."""

    source: str
    name: str

    def __str__(self) -> str:
        return f"{self.source}:{self.name}"

    @property
    def is_file(self) -> bool:
        """Whether `source` is the path of a file."""
        return self.source.endswith(".py")


def parse_planner_spec(text: str, directory: Path | None = None) -> PlannerSpec:
    """Parse `FILE.py:NAME` or `MODULE:NAME`. A file must exist, relative to `directory`."""
    source, _, name = text.strip().rpartition(":")
    spec = PlannerSpec(source, name)
    if not (
        name.isidentifier() and (spec.is_file or all(map(str.isidentifier, source.split("."))))
    ):
        raise InputError(f"expected FILE.py:FUNCTION or MODULE:FUNCTION, got {text!r}")
    if not spec.is_file:
        return spec
    file = ((directory or Path()) / Path(source).expanduser()).absolute()
    if not file.is_file():
        raise InputError(f"{file}: no such file")
    return PlannerSpec(str(file), name)
