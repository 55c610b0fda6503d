"""The controller configurations that are compared on the same flows: methods, planners, plans and
variants."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import yaml

from mininet_scenarios.harness import pins
from mininet_scenarios.harness.configuration import build_controller_config, serialize_demands
from mininet_scenarios.harness.design import ExperimentSetup, UserPlan, WorkloadSpec
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.planners import list_planners
from splitcore import InputError
from splitcore.text.messages import quote_value

BASELINES = "ecmp", "wcmp"
# A baseline measures no demand, so its weights never change. It uses all of Open vSwitch's 256 hash
# slots, so that rounding does not penalize it: with 16, three equal paths would get 6:5:5.
_STATIC_OVERRIDES = {"measure": False, "demands": [], "p": 256, "weights": "precise"}
# needed to reach the controller
RESERVED_KEYS = "listen", "api", "state_file", "token_file", "cluster"


@dataclass(frozen=True)
class ControllerVariant:
    """A display `name`, and `overrides` of the controller's configuration.

    `plan`, if set, is pinned.
    """

    name: str
    overrides: Mapping[str, Any]
    plan: UserPlan | None = None

    @property
    def is_static(self) -> bool:
        """Whether this is a baseline, ECMP or WCMP, whose weights ignore the traffic."""
        return self.name in BASELINES

    def build_config(
        self, setup: ExperimentSetup, workload: WorkloadSpec, options: RunOptions
    ) -> dict[str, Any]:
        """Return the controller's complete configuration."""
        declared = {"demands": serialize_demands(workload.demands)} if options.declare else {}
        return build_controller_config(setup, options) | declared | dict(self.overrides)

    def get_pinned_plans(
        self, setup: ExperimentSetup, workload: WorkloadSpec, options: RunOptions
    ) -> list[pins.PlanDocument]:
        """Return the plans to pin in its controller."""
        method = self.overrides["method"]
        p = self.overrides["p"]
        listed = pins.solve_listed_paths(setup, workload.demands, options, method, p)
        return [*listed, self.plan.document] if self.plan else listed


def parse_variant(text: str) -> dict[str, Any]:
    """Parse a `--variant`, such as "detours: false, min_gain: 0.1" or "detours=false"."""
    yaml_text = text.replace("=", ": ").strip().removeprefix("{").removesuffix("}")
    try:
        keys = yaml.safe_load(f"{{{yaml_text}}}")
    except yaml.YAMLError, ValueError, RecursionError:
        keys = None
    scalar_types = str | int | float
    if not keys or not all(
        isinstance(k, str) and isinstance(v, scalar_types) for k, v in keys.items()
    ):
        raise InputError(
            f"--variant takes the controller's keys with their values, as in "
            f"'detours: false, p: 8', not {quote_value(text)}"
        )
    for key in keys.keys() & RESERVED_KEYS:
        raise InputError(f"--variant cannot set {key}, which the lab needs for itself")
    return dict(keys)


def build_variants(setup: ExperimentSetup, options: RunOptions) -> list[ControllerVariant]:
    """Return the baselines, the other methods and planners at each p, the plans and variants."""
    variants = [
        ControllerVariant(m, {"method": m, **_STATIC_OVERRIDES})
        for m in options.method
        if m in BASELINES
    ]
    for p in options.p:
        suffix = f", p = {p}" if len(options.p) > 1 else ""
        planners = (method for method in options.method if method not in BASELINES)
        variants += [
            ControllerVariant(method + suffix, {"method": method, "p": p}) for method in planners
        ]
        variants += [
            ControllerVariant(user.name + suffix, {"p": p} | user.build_overrides(p))
            for user in list_planners(options)
        ]
    for plan in setup.plans:
        variants.append(ControllerVariant(plan.name, {"method": "best", "p": options.p[0]}, plan))
    for text in options.variant:
        variants.append(
            ControllerVariant(text, {"method": "best", "p": options.p[0], **parse_variant(text)})
        )
    return variants
