"""Human-readable switch names. The rest of the controller identifies a switch by its datapath id.

A message refers to switches through placeholders from `format_element`. The event log and the API
substitute the names, so the code that builds a message needs no name table.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from controller_app.model.topology import Arc, Pair, SwitchPort
from splitcore import InputError
from splitcore.text.messages import format_suggestion, format_truncated_list, quote_value

# The tuple of three is a `settings.LinkName`; that module depends on this one.
NetworkElement = int | SwitchPort | Arc | tuple[int, int, int | None] | Pair

_PLACEHOLDER = re.compile(r"⟦([0-9]{1,20})⟧")
_NOT_A_NAME = re.compile(r"[-+]?[\d.,_ ]*|0[xX]\w*|[0-9a-fA-F:]{15,}|.*[/⟦].*")


class SwitchName(str):
    """A user-supplied switch name that is not yet resolved to a datapath id."""


def is_valid_name(text: str) -> bool:
    """Return whether `text` is a valid switch name: usable in a URL, and distinct from any id."""
    return text.isprintable() and text == text.strip() and not _NOT_A_NAME.fullmatch(text)


def format_element(element: NetworkElement) -> str:
    """Format a switch, port, link or pair, with a placeholder for each switch."""
    match element:
        case SwitchPort(switch):
            return f"⟦{switch}⟧:{element.name}"
        case Arc(src, src_port, dst, dst_port):
            return f"⟦{src}⟧:{src_port} - ⟦{dst}⟧:{dst_port}"
        case (src, dst, port):
            return f"⟦{src}⟧{'' if port is None else f':{port}'} - ⟦{dst}⟧"
        case (src, dst):
            return f"⟦{src}⟧ -> ⟦{dst}⟧"
    return f"⟦{element}⟧"


def format_elements(elements: Iterable[NetworkElement]) -> str:
    """Format the first few `elements` as a list, with a placeholder for each switch."""
    return format_truncated_list([format_element(element) for element in elements])


def find_mentioned_switches(text: str) -> tuple[int, ...]:
    """Return the switches that have a placeholder in `text`."""
    return tuple(dict.fromkeys(map(int, _PLACEHOLDER.findall(text))))


@dataclass(frozen=True)
class SwitchNames:
    """The name that each switch reports. A disconnected switch keeps its name until another reports
    it.
    """

    reported: Mapping[int, str] = field(default_factory=dict)

    def with_switch(self, switch: int, name: str, connected: Collection[int]) -> SwitchNames:
        """Return a copy in which `switch` has `name`. A disconnected switch with that name loses
        it.
        """
        reported = {
            s: n for s, n in self.reported.items() if s != switch and (n != name or s in connected)
        }
        return SwitchNames(reported | ({switch: name} if is_valid_name(name) else {}))

    @cached_property
    def _switches_by_name(self) -> dict[str, list[int]]:
        switches = defaultdict(list)
        for switch, name in sorted(self.reported.items()):
            switches[name].append(switch)
        return dict(switches)

    def lookup_switch(self, name: str) -> int | None:
        """Return the one switch of this name, if there is just one."""
        switches = self._switches_by_name.get(name, ())
        return switches[0] if len(switches) == 1 else None

    def resolve_switch(self, switch: object) -> int:
        """Return the datapath id for an id or a name. Raises InputError."""
        if isinstance(switch, int):
            return switch
        if (datapath_id := self.lookup_switch(str(switch))) is None:
            raise InputError(self.explain_lookup_failure(str(switch)))
        return datapath_id

    def explain_lookup_failure(self, name: str) -> str:
        """Return the reason why `name` does not resolve to exactly one switch."""
        if switches := self._switches_by_name.get(name):
            return (
                f"{quote_value(name)} is the name of switches {format_truncated_list(switches)}; "
                f"use a datapath id"
            )
        return (
            f"no switch is named "
            f"{quote_value(name)}{format_suggestion(name, self._switches_by_name)}"
        )

    def get_display_name(self, switch: int) -> str:
        """Return the switch's name where that is unambiguous, and else its id."""
        name = self.reported.get(switch, "")
        return name if self.lookup_switch(name) == switch else str(switch)

    def substitute_names(self, text: str) -> str:
        """Replace each switch placeholder in `text` with the switch's display name."""
        return _PLACEHOLDER.sub(
            lambda placeholder: self.get_display_name(int(placeholder[1])), text
        )
