"""Users' online planners, which the lab measures beside the built-in methods."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.controller import Controller
from splitcore.plan import METHODS
from splitcore.planner_spec import parse_planner_spec
from splitcore.planners import load_planner

PLANNER_EXPECTATION = "the planner runs without an error"
_WARM_UP_CALLS = 3  # before steady traffic is measured, so that the planner has seen its load
_MAX_WARM_UP = 30.0  # seconds


@dataclass(frozen=True)
class PlannerVariant:
    """A display `name`, the FILE.py:FUNCTION, and the seconds between its calls."""

    name: str
    specification: str
    interval: float
    rebalances: bool

    @property
    def warm_up(self) -> float:
        """The seconds for which steady traffic runs before it is measured."""
        return min(_WARM_UP_CALLS * self.interval, _MAX_WARM_UP)

    def build_overrides(self, p: int) -> dict[str, Any]:
        """Return the controller's keys for this planner."""
        fixed_weights = "precise" if 16 % p else "alpha"
        return {
            "method": "best",  # for the pairs that the planner leaves out
            "planner": resolve_planner(self.specification),
            "planner_interval": self.interval,
            "weights": "auto" if self.rebalances else fixed_weights,
        }


def resolve_planner(specification: str) -> str:
    """Make the file of a FILE.py:FUNCTION absolute, as the configuration file is elsewhere."""
    return str(parse_planner_spec(specification))


def validate_planners(options: RunOptions) -> None:
    """Import each planner, so that an invalid one raises `InputError` before any trial."""
    for specification in options.planner:
        load_planner(specification)


def list_planners(options: RunOptions) -> list[PlannerVariant]:
    """Return each `--planner` with each value of `--rebalance`. It is named after its file."""
    sources = [specification.rpartition(":")[0] for specification in options.planner]
    stems = [Path(source).name.removesuffix(".py") for source in sources]
    planners = []
    for specification, stem in zip(options.planner, stems, strict=True):
        name = specification if stems.count(stem) > 1 or stem in METHODS else stem
        for rebalances in (value == "on" for value in options.rebalance or ["off"]):
            label = f"{name} + rebalancing" if rebalances else name
            interval = options.planner_interval or 1.0
            planners.append(PlannerVariant(label, specification, interval, rebalances))
    return planners


def get_planner_error(controller: Controller, after_event_id: int) -> str:
    """Return the planner's first error after an event, or one that still persists, or ""."""
    events = [
        event
        for event in controller.get("/api/v1/events")["events"]
        if event["text"].startswith("the planner ")  # "failed: ..." or "has recovered"
    ]
    relevant = [event for event in events if event["id"] > after_event_id] or events[-1:]
    return next((event["text"] for event in relevant if event["kind"] == "error"), "")
