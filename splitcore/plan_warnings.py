"""A plan's warnings. Each is a `str`, which also carries its code and its subjects."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

from splitcore.problem import Demand, Node

_MAX_LISTED_SUBJECTS = 50


class DemandPair(NamedTuple):
    """The endpoints of a demand, as the subject of a warning."""

    src: Node
    dst: Node

    def __str__(self) -> str:
        return f"{self.src} to {self.dst}"


class PlanWarning(str):
    """The text is `description` and then `subjects`. Code compares `code`, never the text."""

    code: str
    description: str
    subjects: tuple[Hashable, ...]


def make_plan_warning(
    code: str, description: str, subjects: Iterable[Hashable] = ()
) -> PlanWarning:
    """Build a warning. A subject is a link's id, a node or a `Demand`; duplicates are dropped."""
    distinct = tuple(
        dict.fromkeys(DemandPair(s.src, s.dst) if isinstance(s, Demand) else s for s in subjects)
    )
    listed = ", ".join(map(str, distinct[:_MAX_LISTED_SUBJECTS]))
    if len(distinct) > _MAX_LISTED_SUBJECTS:
        listed += f" and {len(distinct) - _MAX_LISTED_SUBJECTS:,} more"
    warning = PlanWarning(f"{description}: {listed}" if distinct else description)
    warning.code, warning.description, warning.subjects = code, description, distinct
    return warning


def get_warning_code(warning: str) -> str | None:
    """Return the code of one of `Plan.warnings`. A plan file stores only the text, and so none."""
    return warning.code if isinstance(warning, PlanWarning) else None
