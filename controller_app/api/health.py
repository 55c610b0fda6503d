"""The network's health: the warnings about links and ports, and each warning's onset time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from controller_app.api.routes import RouteSet
from controller_app.api.snapshot import StateSnapshot
from controller_app.model.names import find_mentioned_switches, format_element
from controller_app.model.settings import find_link_name
from controller_app.model.topology import Arc, SwitchPort
from controller_app.model.warnings import Severity, StatusWarning, WarningSubject, make_warning

HEALTH_STATES = ("ok", "degraded", "critical")  # indexed by Severity
OVERLOAD_THRESHOLD = 1 + 1e-6  # utilization; the margin absorbs rounding errors


def get_health(warnings: Iterable[StatusWarning]) -> str:
    """Return the health state that corresponds to the highest severity in `warnings`."""
    return HEALTH_STATES[max((warning.severity for warning in warnings), default=Severity.NOTICE)]


def format_arc(arc: Arc) -> str:
    """Format one direction of a link, with a placeholder for each switch."""
    return f"{format_element(SwitchPort(arc.src, arc.src_port))} -> {format_element(arc.dst)}"


def iter_overload_warnings(routing: RouteSet) -> Iterator[StatusWarning]:
    """Yield a warning that names the arcs whose planned load exceeds their capacity."""
    utilizations = routing.utilizations
    if overloaded := [arc for arc, value in utilizations.items() if value > OVERLOAD_THRESHOLD]:
        yield make_warning(
            "link_overloaded",
            Severity.DEGRADED,
            "the demands overload link {subjects}, to {utilization:.0%}; lower them, or see what"
            " `splitcore upgrades` recommends",
            sorted(overloaded, key=lambda arc: (-utilizations[arc], arc)),
            utilization=routing.utilization,
        )


def _is_drained(snapshot: StateSnapshot, arc: Arc) -> bool:
    settings = snapshot.settings
    return bool(
        {arc.src, arc.dst} & settings.drained_switches
        or find_link_name(arc, settings.drained_links)
    )


def iter_link_warnings(snapshot: StateSnapshot) -> Iterator[StatusWarning]:
    """Yield warnings about links that are down or flapping. A drained link is not a fault."""
    links = snapshot.links
    faults: dict[str, set[Arc]] = {"down": set(), "damped": set()}
    for arc, link in links.items():
        if link.state in faults and not _is_drained(snapshot, arc):
            reverse = links.get(arc.reverse)
            if not (reverse and reverse.state == "one-way"):  # which has its own warning
                faults[link.state].add(min(arc, arc.reverse))
    if down := sorted(faults["down"]):
        template = "links {subjects} are down" if down[1:] else "link {subjects} is down"
        yield make_warning("link_down", Severity.DEGRADED, template, down)
    if damped := sorted(faults["damped"]):
        yield make_warning(
            "link_flapping",
            Severity.DEGRADED,
            "link {subjects} is flapping, so it is avoided; check its cable",
            damped,
        )
    if ports := sorted(
        port
        for port in snapshot.unlinked_ports
        if port.switch not in snapshot.settings.drained_switches
    ):
        yield make_warning(
            "fabric_port_unlinked",
            Severity.DEGRADED,
            "the link at port {subjects} is down; if it was removed on purpose, delete the port"
            " or list it under `host_ports`",
            ports,
        )


class OnsetTracker:
    """Records the Unix time at which each subject of each active warning was first observed."""

    def __init__(self) -> None:
        self._onsets: dict[tuple[str, WarningSubject], float] = {}

    def update_onsets(self, warnings: Sequence[StatusWarning], now: float) -> list[float]:
        """Forget the warnings that have ended, and return the onset time of each of `warnings`."""
        keys = [[(w.code, subject) for subject in w.subjects or ("",)] for w in warnings]
        onsets = {key: self._onsets.get(key, now) for group in keys for key in group}
        self._onsets = onsets
        return [min(onsets[key] for key in group) for group in keys]


def build_causes(
    snapshot: StateSnapshot, warnings: Sequence[StatusWarning], onsets: Sequence[float]
) -> list[dict[str, Any]]:
    """Describe the warnings that affect health, in descending order of severity."""
    return [
        {
            "code": warning.code,
            "severity": HEALTH_STATES[warning.severity],
            "text": snapshot.names.substitute_names(text := warning.format_text()),
            "since": onset,
            "switches": find_mentioned_switches(text),
        }
        for warning, onset in sorted(
            zip(warnings, onsets, strict=True), key=lambda entry: -entry[0].severity
        )
        if warning.severity
    ]
