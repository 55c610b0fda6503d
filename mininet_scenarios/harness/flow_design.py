"""Construction of a flow completion experiment from a topology and its demands."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mininet_scenarios.flows.arrivals import FlowArrival, sample_flows
from mininet_scenarios.flows.collectives import COLLECTIVES, Collective, get_default_step_count
from mininet_scenarios.flows.files import FlowList, read_traffic
from mininet_scenarios.flows.outcomes import LARGE_FLOW_BYTES, SMALL_FLOW_BYTES
from mininet_scenarios.flows.sizes import DISTRIBUTIONS, SizeDistribution
from mininet_scenarios.harness.design import ExperimentSetup, FlowSource, WorkloadSpec
from mininet_scenarios.harness.job_bound import JobBoundModel
from mininet_scenarios.harness.options import RunOptions
from mininet_scenarios.network.topology import Pair, TopologySpec
from mininet_scenarios.traffic.tcp import FRAME_BYTES, PAYLOAD_BYTES
from splitcore import InputError
from splitcore.text.messages import format_count, format_suggestion, quote_value

# Sizes are scaled down until the mean flow takes about this many seconds on the fastest link. A
# minute then has thousands of flows, and the large ones still leave slow start.
_MEAN_SECONDS = 0.125
_ROUND_FACTORS = [step * 10**power for power in range(9) for step in (1, 2.5, 5)]
MAX_FLOWS = 200_000  # in a trial
MAX_LIST_DURATION = 3600.0  # seconds
_REFERENCE_FLOW_SIZE = 10**6  # bytes; a job's lower bound at this size gives the default size


def read_source(options: RunOptions) -> SizeDistribution | FlowList:
    """Return the distribution or flow list that `--traffic` names."""
    if options.traffic in DISTRIBUTIONS:
        if options.size_unit:
            raise InputError(f"--size-unit is for a file, and {options.traffic} is built in")
        return DISTRIBUTIONS[options.traffic]
    if not os.path.exists(options.traffic):
        kinds = ["udp", "tcp", *DISTRIBUTIONS, *COLLECTIVES]
        raise InputError(
            f"--traffic is {', '.join(kinds)} or a file, and there is no file "
            f"{quote_value(options.traffic)}{format_suggestion(options.traffic, kinds)}"
        )
    return read_traffic(options.traffic, options.size_unit)


def map_flows_to_hosts(
    flow_list: FlowList, hosts: Mapping[str, int]
) -> tuple[FlowArrival[int], ...]:
    """Replace the node names in `flow_list` by their host numbers in `hosts`."""
    for flow in flow_list.flows:
        for name in flow.src, flow.dst:
            if name not in hosts:
                raise InputError(
                    f"{flow_list.name}: {quote_value(name)} is not a node that can send or receive "
                    f"here{format_suggestion(name, hosts)}"
                )
        if hosts[flow.src] == hosts[flow.dst]:
            raise InputError(f"{flow_list.name}: {flow.src} and {flow.dst} are the same host")
    return tuple(
        FlowArrival(f.start, hosts[f.src], hosts[f.dst], f.size, f.after) for f in flow_list.flows
    )


def compute_mean_rates(
    flows: Sequence[FlowArrival[int]], topology: TopologySpec, duration: float
) -> dict[Pair, float]:
    """Return each switch pair's rate in Mb/s of frames, averaged over `duration` or one second."""
    rates: dict[Pair, float] = defaultdict(float)
    for flow in flows:
        src, dst = topology.get_switch_pair(flow.src, flow.dst)
        if src != dst:
            rates[src, dst] += flow.size * 8e-6 * FRAME_BYTES / PAYLOAD_BYTES / max(1, duration)
    return dict(rates)


def add_sampled_flows(
    setup: ExperimentSetup, options: RunOptions, distribution: SizeDistribution
) -> ExperimentSetup:
    """Return `setup` with a workload for each load. Its only workload must be that of the highest
    load.
    """
    (highest,) = setup.workloads
    rates = {pair: rate for pair, rate in highest.demands.items() if rate}
    if len(rates) < len(highest.demands):
        raise InputError(
            "flows arrive at each pair's rate, so every demand needs one; "
            "give rates, or --demands uniform or gravity with --load"
        )
    shrink = options.shrink or _compute_default_shrink(setup, distribution)
    mean = distribution.mean / shrink
    expected = sum(rates.values()) * 1e6 / 8 / mean * (options.warm_up + options.duration)
    if expected > MAX_FLOWS:
        raise InputError(
            f"a trial would hold {expected:,.0f} flows of {_format_bytes(mean)} on average, "
            f"and the limit "
            f"is {MAX_FLOWS:,}; lower --duration, or enlarge the flows by a --shrink below "
            f"{shrink:g}"
        )
    workloads = [
        WorkloadSpec(
            ", ".join(filter(None, [setup.name, f"load {load:g}"])),
            {pair: rate * load / max(options.loads) for pair, rate in rates.items()},
            load=load,
        )
        for load in options.loads
    ]
    note = f"Sizes follow {distribution.name}, whose mean is {_format_bytes(distribution.mean)}."
    source = FlowSource(distribution, shrink)
    return _set_flow_source(setup, options, workloads or [highest], source, note)


def add_collective(setup: ExperimentSetup, options: RunOptions) -> ExperimentSetup:
    """Return `setup` with the collective that `--traffic` names, among all hosts."""
    switches = dict(enumerate(setup.topology.hosts, 1))
    step_count = options.steps or get_default_step_count(options.traffic, len(switches))
    job = Collective(
        options.traffic, switches, step_count, options.flow_size or _REFERENCE_FLOW_SIZE
    )
    _check_flow_count(step_count * len(replace(job, step_count=1).generate_flows(options.seed)))
    bound = JobBoundModel(setup.topology).compute_bound(job.generate_flows(options.seed))
    if options.flow_size:
        _check_job_bound(bound)
    else:
        size = float(f"{job.flow_size * options.duration / bound:.3g}")
        job = replace(job, flow_size=max(1, round(size)))
        bound = options.duration
    # All pairs get equal rates, because each repetition draws other permutations.
    pairs = job.list_pairs()
    size = len(job.generate_flows(options.seed)) * job.flow_size / len(pairs)
    flows = [FlowArrival(0, src, dst, math.ceil(size)) for src, dst in pairs]
    workload = WorkloadSpec(
        ", ".join(filter(None, [setup.name, job.name])),
        compute_mean_rates(flows, setup.topology, bound),
    )
    note = (
        f"In {workload.name}, {len(switches)} hosts run {format_count(step_count, 'step')} with "
        f"barriers between them, on persistent connections. "
        f"A flow has {_format_bytes(job.flow_size)}."
    )
    config = {**setup.config, "measure": True}
    notes = [*setup.notes, note]
    return replace(
        setup, workloads=[workload], config=config, notes=notes, flows=FlowSource(job, 1)
    )


def _check_flow_count(flow_count: int) -> None:
    if flow_count > MAX_FLOWS:
        raise InputError(f"a trial holds at most {MAX_FLOWS:,} flows, and this has {flow_count:,}")


def _check_job_bound(bound: float) -> None:
    if bound > MAX_LIST_DURATION:
        raise InputError(
            f"the job takes at least {bound:,.0f} s, and the limit is {MAX_LIST_DURATION:,.0f}; "
            "reduce the flow sizes"
        )


def add_listed_flows(
    setup: ExperimentSetup,
    options: RunOptions,
    flows: tuple[FlowArrival[int], ...],
    factor: float = 1.0,
) -> ExperimentSetup:
    """Return `setup` with `flows` as its only workload. Sizes scale by the links' `factor`."""
    _check_flow_count(len(flows))
    last_start = max(flow.start for flow in flows)
    if last_start > MAX_LIST_DURATION:
        raise InputError(
            f"the flows start over {last_start:,.0f} s, "
            f"and the limit is {MAX_LIST_DURATION:,.0f}; "
            "if the times are not in seconds, name the column as in start_ms or start_ns"
        )
    is_job = any(flow.after for flow in flows)
    if options.warm_up and is_job:
        raise InputError("--warm-up does not apply to flows with an after column")
    if options.warm_up > last_start:
        raise InputError(f"--warm-up leaves no flow, as the last starts at {last_start:g} s")
    shrink = options.shrink or 1 / factor
    sent = tuple(replace(flow, size=max(1, round(flow.size / shrink))) for flow in flows)
    duration = JobBoundModel(setup.topology).compute_bound(sent) if is_job else last_start
    _check_job_bound(duration)
    rates = compute_mean_rates(sent, setup.topology, duration)
    if not rates:
        raise InputError("every listed flow is between hosts of one switch, so none is routed")
    workload = WorkloadSpec(setup.name or "listed flows", rates)
    note = f"Each repetition sends the same {len(flows):,} listed flows, from other ports."
    return _set_flow_source(setup, options, [workload], FlowSource(sent, shrink), note)


def generate_trial_flows(
    setup: ExperimentSetup, workload: WorkloadSpec, options: RunOptions, seed: int
) -> list[FlowArrival[int]]:
    """Return the flows of one repetition between hosts, those of the warm-up included."""
    source = setup.flows
    assert source
    if isinstance(source.origin, Collective):
        return source.origin.generate_flows(seed)
    if not isinstance(source.origin, SizeDistribution):
        return list(source.origin)
    payload = setup.distribute_to_hosts(
        {pair: (rate or 0) * PAYLOAD_BYTES / FRAME_BYTES for pair, rate in workload.demands.items()}
    )
    seconds = options.warm_up + options.duration
    return sample_flows(payload, source.origin, 1 / source.shrink, seconds, seed)


def _compute_default_shrink(setup: ExperimentSetup, distribution: SizeDistribution) -> float:
    fastest = max(max(c.capacity or 0, c.reverse_capacity or 0) for c in setup.topology.links)
    exact = distribution.mean * 8e-6 / fastest / _MEAN_SECONDS
    return min(_ROUND_FACTORS, key=lambda factor: abs(math.log(factor / exact)))


def _set_flow_source(
    setup: ExperimentSetup,
    options: RunOptions,
    workloads: list[WorkloadSpec],
    source: FlowSource,
    note: str,
) -> ExperimentSetup:
    shrink = source.shrink
    scaling = "were not scaled" if shrink == 1 else f"were divided by {shrink:.4g}"
    note += (
        f" They {scaling} for the emulated links. Small flows have up to "
        f"{_format_bytes(SMALL_FLOW_BYTES / shrink)}"
        f" as sent, and large ones over {_format_bytes(LARGE_FLOW_BYTES / shrink)}."
    )
    notes = [*setup.notes, note]
    if options.warm_up:
        notes.append(f"Flows that start in the first {options.warm_up:g} s are sent, not counted.")
    config = {**setup.config, "measure": True}
    return replace(setup, workloads=workloads, config=config, notes=notes, flows=source)


def _format_bytes(size: float) -> str:
    for unit, unit_size in ("GB", 1e9), ("MB", 1e6), ("kB", 1e3):
        if size >= unit_size:
            return f"{size / unit_size:.4g} {unit}"
    return f"{size:.4g} bytes"
