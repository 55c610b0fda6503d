"""Scenario definitions, and running one or opening the Mininet CLI on it inside a sandbox."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

from mininet.cli import CLI
from mininet.log import setLogLevel

from mininet_scenarios.harness import completion, environment
from mininet_scenarios.harness.controller_variants import build_variants
from mininet_scenarios.harness.description import describe_experiment
from mininet_scenarios.harness.design import ExperimentSetup
from mininet_scenarios.harness.options import MEASUREMENT_OPTIONS, RunOptions, get_flag_name
from mininet_scenarios.harness.testbed import LabTestbed
from mininet_scenarios.reports.progress import ProgressCallback, ProgressUpdate
from mininet_scenarios.reports.results import ExperimentResult
from splitcore.text.table import format_table


@dataclass(frozen=True)
class ScenarioSpec:
    """The definition of an experiment. Options in `fixed_options` cannot be overridden.

    `check_expectations` adds the checks that apply to the default topology and methods.
    `run_trials` replaces `LabTestbed.run_all_cases`, which measures each workload with each method
    and p.
    """

    name: str
    summary: str
    defaults: RunOptions
    build_setups: Callable[[RunOptions], list[ExperimentSetup]]
    check_expectations: Callable[[ExperimentResult], None] | None = None
    run_trials: Callable[[LabTestbed], None] | None = None
    fixed_options: frozenset[str] = frozenset()


@dataclass(frozen=True)
class ExperimentRunner:
    """A scenario with resolved options and built setups."""

    scenario: ScenarioSpec
    options: RunOptions
    setups: list[ExperimentSetup]

    def _create_empty_result(self) -> ExperimentResult:
        return ExperimentResult(
            self.scenario.name, self.scenario.summary, self.options.get_applicable_options()
        )

    def _count_trials(self) -> int:
        options = self.options
        return options.repeat * sum(
            len(setup.workloads)
            * len(
                build_variants(setup, options) if setup.flows else setup.list_methods_and_p(options)
            )
            for setup in self.setups
        )

    def run_setups(self, report: ProgressCallback) -> ExperimentResult:
        """Measure every setup, and check the scenario's expectations if the options are its
        defaults.
        """
        scenario = self.scenario
        options = self.options
        result = self._create_empty_result()
        setups = [setup if setup.flows else _remove_host_shaping(setup) for setup in self.setups]
        result.description = describe_experiment(setups, options)
        total = self._count_trials()
        reported_count = 0

        def log_progress(text: str) -> None:
            nonlocal reported_count
            has_new_trials = len(result.flow_trials) > reported_count
            reported_count = len(result.flow_trials)
            done = reported_count + sum(len(case.trials) for case in result.cases)
            report(
                ProgressUpdate(
                    text, done, total, replace(result, complete=False) if has_new_trials else None
                )
            )

        for setup in setups:
            for note in setup.notes:
                result.add_note(note)
            if setup.flows:
                completion.measure_completion_times(setup, options, result, log_progress)
                continue
            with LabTestbed.open(setup, options, result, log_progress) as testbed:
                if not result.environment:
                    result.environment = environment.describe_environment(
                        testbed.controller, testbed.fabric, options
                    )
                (scenario.run_trials or LabTestbed.run_all_cases)(testbed)
        changed = [
            get_flag_name(field.name)
            for field in fields(options)
            if field.name not in MEASUREMENT_OPTIONS
            and getattr(options, field.name) != getattr(scenario.defaults, field.name)
        ]
        if scenario.check_expectations and changed:
            note_suffix = (
                ""
                if options.measures_completion
                else "; the measurements are still held to the plan"
            )
            result.add_note(
                f"With {', '.join(dict.fromkeys(changed))} changed, the scenario's own figures are "
                f"not expected{note_suffix}."
            )
        elif scenario.check_expectations:
            scenario.check_expectations(result)
        return result

    def open_shell(self, report: ProgressCallback) -> None:
        """Open the Mininet CLI on the first setup, planned for its last workload by the last
        method.
        """
        setup = self.setups[0]
        result = self._create_empty_result()
        with LabTestbed.open(
            setup, self.options, result, lambda t: report(ProgressUpdate(t, 0, 0))
        ) as testbed:
            if not setup.config.get("measure"):
                testbed.declare_demands(setup.workloads[-1].demands)
            testbed.select_method(*setup.list_methods_and_p(self.options)[-1])
            topology = setup.topology
            fabric = testbed.fabric
            rows = [
                (
                    topology.get_switch_name(dpid),
                    fabric.get_switch(dpid),
                    " ".join(map(topology.get_mininet_host_name, topology.get_host_numbers(dpid))),
                )
                for dpid in topology.switches
            ]
            print(format_table(["node", "switch", "host"], rows))
            for note in setup.notes:
                print(f"note: {note}")
            first_switch = fabric.get_switch(topology.hosts[0])
            print(
                f"\nTry: pingall; sh splitctl plan; "
                f"sh ovs-ofctl -OOpenFlow15 dump-groups {first_switch}"
            )
            print(f"The controller's log is in {testbed.controller.directory}", flush=True)
            os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)
            setLogLevel("output")
            CLI(fabric.net)


def _remove_host_shaping(setup: ExperimentSetup) -> ExperimentSetup:
    """Unshape the hosts' links, as steady traffic is checked against a plan that omits them."""
    specs = setup.topology.host_specs
    if not any(spec.capacity or spec.reverse_capacity for spec in specs):
        return setup
    unshaped = [replace(spec, capacity=None, reverse_capacity=None) for spec in specs]
    notes = [*setup.notes, "With steady traffic, the hosts' links are not rate-limited."]
    return replace(setup, topology=replace(setup.topology, host_specs=unshaped), notes=notes)
