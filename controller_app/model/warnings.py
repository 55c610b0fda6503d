"""Warnings as data. Each producer declares its own with `make_warning`.

Code compares `code`, `severity`, `subjects` and `parameters`. Only the API and the event log call
`format_text`, and nothing parses its result.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from enum import IntEnum

from controller_app.model.names import NetworkElement, format_element
from splitcore.text.messages import format_truncated_list

# A `str` subject is shown verbatim: a host's address, or a peer's name.
WarningSubject = NetworkElement | str


class Severity(IntEnum):
    """A warning's effect on the network. The maximum over all warnings is the overall health."""

    NOTICE = 0  # advice; forwarding is as configured
    DEGRADED = 1  # traffic is delivered, with less capacity, redundancy or visibility
    CRITICAL = 2  # traffic is lost, or the controller cannot control the switches


@dataclass(frozen=True)
class StatusWarning:
    """One active condition. `template` has the field `{subjects}` and one for each parameter."""

    code: str
    severity: Severity
    template: str
    subjects: tuple[WarningSubject, ...] = ()
    parameters: tuple[tuple[str, Hashable], ...] = ()

    def format_text(self) -> str:
        """Return the message, with placeholders for `SwitchNames.substitute_names`."""
        subjects = [s if isinstance(s, str) else format_element(s) for s in self.subjects]
        return self.template.format(
            subjects=format_truncated_list(subjects), **dict(self.parameters)
        )


def make_warning(
    code: str,
    severity: Severity,
    template: str,
    subjects: Iterable[WarningSubject] = (),
    /,
    **parameters: Hashable,
) -> StatusWarning:
    """Build a warning. `template` is a literal: pass all variable text in `parameters`."""
    return StatusWarning(code, severity, template, tuple(subjects), tuple(parameters.items()))


def merge_warnings(warnings: Iterable[StatusWarning]) -> list[StatusWarning]:
    """Merge the warnings that differ only in their subjects, keeping the order."""
    groups: dict[StatusWarning, dict[WarningSubject, None]] = {}
    for warning in warnings:
        subjects = groups.setdefault(replace(warning, subjects=()), {})
        subjects.update(dict.fromkeys(warning.subjects))
    return [replace(warning, subjects=tuple(subjects)) for warning, subjects in groups.items()]
