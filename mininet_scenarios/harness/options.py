"""The options of a run."""

from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class RunOptions:
    """Each field is the flag of the same name; docs/reference/lab.md explains them.

    `loads` holds all that `--load` lists, and `load` the highest of them. Delay and BFD are in ms.
    """

    size: tuple[int, ...] | None = None
    capacity: tuple[float, ...] | None = None
    load: float | None = None
    p: tuple[int, ...] = (16,)
    objective: str | None = None
    method: tuple[str, ...] = ("ecmp", "best")
    traffic: str = "udp"
    flows: int = 4096
    duration: float = 2.0
    repeat: int = 2
    seed: int = 0
    framework: str | None = None
    paths: int | None = None
    max_stretch: float | None = None
    protect: str | None = None
    delay: float | None = None
    bfd: int | None = None
    plan: tuple[str, ...] = ()
    planner: tuple[str, ...] = ()
    planner_interval: float | None = None
    rebalance: tuple[str, ...] = ()
    # The remaining options apply to flow completion experiments.
    loads: tuple[float, ...] = ()
    fabric: tuple[int, ...] = ()
    variant: tuple[str, ...] = ()
    declare: bool = False
    shrink: float | None = None
    size_unit: str | None = None
    warm_up: float = 0.0
    drain: float = 20.0
    hosts_per_leaf: int | None = None
    steps: int | None = None
    flow_size: int | None = None

    @property
    def measures_completion(self) -> bool:
        """Whether the traffic is finite TCP flows, whose completion times are the result."""
        return self.traffic not in STEADY_TRAFFIC

    def get_applicable_options(self) -> dict[str, object]:
        """Return the options that are set and apply to this traffic type."""
        inapplicable = STEADY_ONLY if self.measures_completion else FLOWS_ONLY
        return {k: v for k, v in asdict(self).items() if v is not None and k not in inapplicable}


STEADY_TRAFFIC = "udp", "tcp"
STEADY_ONLY = frozenset({"flows", "objective"})
FLOWS_ONLY = frozenset(
    {"loads", "fabric", "variant", "declare", "shrink", "size_unit", "warm_up", "drain"}
    | {"hosts_per_leaf", "steps", "flow_size"}
)
FLOW_DEFAULTS = RunOptions(
    method=("ecmp", "wcmp", "best"), traffic="web-search", duration=30, repeat=3
)


def get_flag_name(name: str) -> str:
    """Return the flag that sets a field."""
    return {"p": "-p", "loads": "--load"}.get(name, f"--{name.replace('_', '-')}")


# These options change how an experiment is measured, but not its expected result.
MEASUREMENT_OPTIONS = frozenset({"duration", "repeat", "seed", "framework", "warm_up", "drain"})
