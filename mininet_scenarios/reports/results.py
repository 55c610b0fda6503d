"""Result data types. Rates are in Mb/s of Ethernet frames, and times in seconds."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from statistics import fmean
from typing import Any

from mininet_scenarios.flows.estimates import MethodComparison
from mininet_scenarios.flows.outcomes import FlowTrial
from mininet_scenarios.reports import completion


@dataclass(frozen=True)
class ReportTable:
    """A titled table, independent of the output format."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


@dataclass(frozen=True)
class PathShare:
    """One path of a pair: its entry of α, and how many of the pair's flows were seen on it."""

    pair: str
    path: str
    weight: int
    planned: float
    flows: int
    measured: float
    tolerance: float


@dataclass(frozen=True)
class LinkLoad:
    """The capacity, planned load and measured load of one direction of a link."""

    link: str
    capacity: float
    planned: float
    measured: float


@dataclass(frozen=True)
class TrialResult:
    """One repetition. `timeline` holds (time since the event, rate offered, rate delivered)."""

    seed: int
    offered: float
    delivered: float
    loads: tuple[LinkLoad, ...] = ()
    lost_packets: int | None = None
    recovery: float | None = None
    timeline: tuple[tuple[float, float, float], ...] = ()
    retransmissions: int | None = None

    @property
    def loss(self) -> float:
        """The fraction of the offered traffic that was not delivered."""
        return max(0.0, 1 - self.delivered / self.offered) if self.offered else 0.0


@dataclass
class CaseResult:
    """One workload under one method and p. `planned` is the delivery that the plan implies."""

    workload: str
    method: str
    p: int
    objective: str
    value: float
    bound: float
    guarantee: float | None
    planned: float
    routes: list[dict[str, Any]]
    shares: list[PathShare] = field(default_factory=list)
    trials: list[TrialResult] = field(default_factory=list)
    bound_scope: str | None = None
    connections: int | None = None  # per pair, in scenarios that vary it

    @property
    def label(self) -> str:
        """The workload, method and p, by which checks and progress messages name this case."""
        return f"{self.workload}, {self.method}, p = {self.p}"

    @property
    def metered(self) -> bool:
        """Whether meters drop traffic above the planned rate, which is not reported as loss."""
        return self.objective != "balance"

    def compute_mean(self, attribute: str) -> float:
        """Average one attribute of `TrialResult`, such as `loss`, over the case's trials."""
        return fmean(getattr(trial, attribute) for trial in self.trials)


@dataclass(frozen=True)
class CheckResult:
    """Whether one case met one expectation, and what was observed."""

    expectation: str
    case: str
    passed: bool
    observed: str


@dataclass
class ExperimentResult:
    """Steady traffic fills `cases`, and flow completion experiments fill `flow_trials`."""

    scenario: str
    summary: str
    parameters: dict[str, Any]
    command: str = ""
    environment: dict[str, str] = field(default_factory=dict)
    cases: list[CaseResult] = field(default_factory=list)
    checks: list[CheckResult] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    flow_trials: list[FlowTrial] = field(default_factory=list)
    complete: bool = True
    # (name, text) entries under the keys networks, links, workloads and methods
    description: dict[str, list[tuple[str, str]]] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether every expectation was met."""
        return all(check.passed for check in self.checks)

    def record_check(
        self,
        expectation: str,
        case: CaseResult | FlowTrial | MethodComparison,
        passed: bool,
        observed: str,
    ) -> None:
        """Record whether a case met an expectation. A failure does not stop the run."""
        self.checks.append(CheckResult(expectation, case.label, bool(passed), observed))

    def add_note(self, text: str) -> None:
        """Add a note to the report, unless it is a duplicate."""
        if text not in self.notes:
            self.notes.append(text)

    def to_dict(self) -> dict[str, Any]:
        """Return the content of result.json."""
        document = {"format": 1, "passed": self.passed, **asdict(replace(self, flow_trials=[]))}
        del document["flow_trials"]
        if self.flow_trials:
            document |= completion.build_records(self.flow_trials)
        for case, entry in zip(self.cases, document["cases"], strict=True):
            for trial, trial_entry in zip(case.trials, entry["trials"], strict=True):
                trial_entry["loss"] = trial.loss
        return document
