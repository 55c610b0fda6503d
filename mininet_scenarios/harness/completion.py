"""Measurement of TCP flow completion times, with the same flows for every controller variant.

All trials share one fabric. Each trial starts a new controller on cleared switches, so that it
inherits neither weights nor measurements.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mininet_scenarios.flows.arrivals import FlowArrival
from mininet_scenarios.flows.collectives import Collective
from mininet_scenarios.flows.outcomes import FlowOutcomes, FlowTrial
from mininet_scenarios.harness import environment, pins
from mininet_scenarios.harness.controller_variants import ControllerVariant, build_variants
from mininet_scenarios.harness.design import ExperimentSetup, WorkloadSpec
from mininet_scenarios.harness.flow_design import generate_trial_flows
from mininet_scenarios.harness.job_bound import JobBoundModel
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.harness.planners import PLANNER_EXPECTATION, get_planner_error
from mininet_scenarios.harness.retry import retry_on_overload
from mininet_scenarios.harness.weight_log import WeightLog
from mininet_scenarios.network.controller import Controller
from mininet_scenarios.network.fabric import Fabric
from mininet_scenarios.reports.results import ExperimentResult
from mininet_scenarios.traffic.ideal_time import IdealTimeModel
from mininet_scenarios.traffic.overload import OverloadDetector
from mininet_scenarios.traffic.tcp import FRAME_BYTES, PAYLOAD_BYTES
from mininet_scenarios.traffic.tcp_flow_generator import FlowResult
from mininet_scenarios.traffic.transfers import TcpFlowRunner
from splitcore import InputError

_MAX_JOB_SLOWDOWN = 5  # A job is aborted `--drain` seconds after this multiple of its lower bound.


def measure_completion_times(
    setup: ExperimentSetup,
    options: RunOptions,
    result: ExperimentResult,
    log_progress: Callable[[str], None],
) -> None:
    """Add a trial to `result` for each repetition, workload and controller variant."""
    variants = build_variants(setup, options)
    for variant in variants[len(variants) - len(options.variant) :]:
        log_progress(f"checking the variant {variant.name}")
        _validate_variant(variant, setup, options)
    log_progress(f"starting {len(setup.topology.switches)} switches")
    with Fabric(setup.topology) as fabric:
        fabric.add_static_arp_entries()
        runner = _FlowTrialRunner(setup, options, result, fabric)
        for repetition in range(options.repeat):
            # Rotate the order, so that drift in the machine's speed favors no variant.
            offset = repetition % len(variants)
            seed = options.seed + repetition
            for workload in setup.workloads:
                for controller_variant in variants[offset:] + variants[:offset]:
                    log_progress(
                        f"{workload.name}, {controller_variant.name}: "
                        f"repetition {repetition + 1} of {options.repeat}"
                    )
                    trial = retry_on_overload(
                        result, log_progress, runner.run_trial, workload, controller_variant, seed
                    )
                    _check_trial(trial, controller_variant, result)
                    result.flow_trials.append(trial)


def _validate_variant(
    variant: ControllerVariant, setup: ExperimentSetup, options: RunOptions
) -> None:
    """Start a controller with `variant`, so that an invalid key fails before any trial runs."""
    config = variant.build_config(setup, setup.workloads[0], options)
    with Controller(config, framework=options.framework) as controller:
        if reason := controller.get_config_error():
            raise InputError(f"--variant {variant.name!r}: {reason}")


def _check_trial(trial: FlowTrial, variant: ControllerVariant, result: ExperimentResult) -> None:
    if variant.is_static:
        observed = f"{trial.changes} changes" if trial.changes else ""
        result.record_check("a baseline's weights never change", trial, not trial.changes, observed)
    if trial.unfinished:
        result.add_note(
            "An unfinished flow counts with its time so far, so a figure marked ≥ is too low. "
            "Raise --drain to let such flows finish."
        )


class _FlowTrialRunner:
    """Runs flow completion trials on a running fabric."""

    def __init__(
        self, setup: ExperimentSetup, options: RunOptions, result: ExperimentResult, fabric: Fabric
    ) -> None:
        assert setup.flows
        self._setup = setup
        self._options = options
        self._result = result
        self._source = setup.flows
        self._fabric = fabric
        self._ideal = IdealTimeModel(setup.topology)
        self._job_bounds = JobBoundModel(setup.topology)

    def run_trial(self, workload: WorkloadSpec, variant: ControllerVariant, seed: int) -> FlowTrial:
        options = self._options
        fabric = self._fabric
        flows = generate_trial_flows(self._setup, workload, options, seed)
        counted = [n for n, flow in enumerate(flows) if flow.start >= options.warm_up]
        if not counted:
            raise InputError(f"no flow arrives in {workload.name}; raise --duration or --shrink")
        is_collective = isinstance(self._source.origin, Collective)
        if is_collective or any(flow.after for flow in flows):
            job_bound = self._job_bounds.compute_bound(flows)
            arrival_period = deadline = _MAX_JOB_SLOWDOWN * job_bound
        else:
            job_bound = None
            arrival_period = flows[-1].start
            deadline = max(flow.start + self._ideal.compute_time(flow) for flow in flows)
        fabric.clear_switches()
        config = variant.build_config(self._setup, workload, options)
        pinned = variant.get_pinned_plans(self._setup, workload, options)
        with Controller(config, framework=options.framework) as controller:
            controller.wait_for_convergence(fabric, 120)
            pins.pin_plans(controller, pinned)
            controller.wait_for_confirmed_plan(120)
            if not self._result.environment:
                self._result.environment = environment.describe_environment(
                    controller, fabric, options
                )
            start_event_id = controller.get_last_event_id()
            weight_log = WeightLog(controller, fabric, workload.demands)
            poll_interval = weight_log.poll_plan()
            overload_detector = OverloadDetector()
            flow_runner = TcpFlowRunner(
                fabric, flows, deadline + options.drain, seed, is_collective
            )
            last_arrival = time.monotonic() + arrival_period
            while not flow_runner.wait_until_finished(poll_interval):
                # Samples taken while the last flows drain are not representative.
                if time.monotonic() < last_arrival:
                    poll_interval = weight_log.poll_plan()
                    overload_detector.record_sample()
            flow_results = flow_runner.collect_results()
            planner_error = get_planner_error(controller, start_event_id)
            last_plan = controller.get("/api/v1/plan")
        flows = [replace(f, start=r.due_time) for f, r in zip(flows, flow_results, strict=True)]
        overload_detector.check_flows(flows, flow_results)
        seconds = max(1.0, job_bound or arrival_period - options.warm_up)
        trial = FlowTrial(
            network=self._setup.name,
            workload=workload.name,
            load=workload.load,
            method=variant.name,
            seed=seed,
            offered=sum(flows[n].size for n in counted)
            * 8e-6
            * FRAME_BYTES
            / PAYLOAD_BYTES
            / seconds,
            changes=weight_log.changes,
            pairs_changed=weight_log.pairs_changed,
            stretch=weight_log.stretch,
            peak=weight_log.peak,
            switch_cpu=overload_detector.switch_cpu,
            switch_backlog=overload_detector.backlog,
            outcomes=self._build_outcomes(
                [flows[n] for n in counted],
                [flow_runner.flow_specs[n].port for n in counted],
                [flow_results[n] for n in counted],
                job_bound,
            ),
        )
        pins.check_pinned_splits(pinned, last_plan, fabric.topology, self._result, trial)
        if config.get("planner"):
            self._result.record_check(PLANNER_EXPECTATION, trial, not planner_error, planner_error)
        return trial

    def _build_outcomes(
        self,
        flows: Sequence[FlowArrival[int]],
        ports: Sequence[int],
        flow_results: Sequence[FlowResult],
        job_bound: float | None,
    ) -> FlowOutcomes:
        name = self._setup.topology.get_endpoint_name
        ideal = np.array([self._ideal.compute_time(flow) for flow in flows])
        elapsed = np.array([result.end_time - result.start_time for result in flow_results])
        return FlowOutcomes(
            src=np.array([name(flow.src) for flow in flows]),
            dst=np.array([name(flow.dst) for flow in flows]),
            port=np.array(ports),
            start=np.array([flow.start for flow in flows]),
            size=np.array([flow.size for flow in flows]),
            received=np.array([flow_result.received for flow_result in flow_results]),
            time=np.where(
                elapsed, elapsed, ideal
            ),  # A flow that never started has no elapsed time.
            ideal=ideal,
            retransmissions=np.array([flow_result.retransmissions for flow_result in flow_results]),
            shrink=self._source.shrink,
            job_bound=job_bound,
        )
