"""Command-line options of an experiment, and their validation."""

import argparse
import difflib
import os
import re
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from mininet_scenarios.experiment import ExperimentRunner, ScenarioSpec
from mininet_scenarios.flows.collectives import COLLECTIVES
from mininet_scenarios.flows.files import SIZE_UNITS, parse_size
from mininet_scenarios.flows.sizes import DISTRIBUTIONS
from mininet_scenarios.harness import pins
from mininet_scenarios.harness.controller_variants import parse_variant
from mininet_scenarios.harness.custom_topo import load_topo
from mininet_scenarios.harness.design import ExperimentSetup
from mininet_scenarios.harness.options import (
    FLOWS_ONLY,
    STEADY_ONLY,
    STEADY_TRAFFIC,
    RunOptions,
    get_flag_name,
)
from mininet_scenarios.harness.planners import validate_planners
from mininet_scenarios.harness.user_network import DEFAULT_TOPO_CAPACITY, build_user_network
from mininet_scenarios.scenarios import SCENARIOS, flow_completion, problem_file
from mininet_scenarios.traffic import tcp
from splitcore import InputError
from splitcore.io.arguments import (
    add_problem_arguments,
    get_given_input_options,
    load_series_from_args,
    parse_positive_float,
    parse_positive_int,
)
from splitcore.plan import FAILURES, METHODS, OBJECTIVES
from splitcore.text.units import parse_number, parse_rate

_DEFAULT_TCP_FLOWS = 32  # the default with TCP, where iperf3 limits the number of connections
_DEFAULT_TOPO_LOAD = 0.7  # of the uniform demands that a Topo gets without --demands
REPEATABLE_OPTIONS = "custom", "field", "plan", "planner", "variant"
_COLLECTIVE_ONLY = {"steps", "flow_size"}
_SAMPLED_ONLY = {"loads", "shrink", "size_unit", "warm_up"}  # options that no collective takes


def _make_range_parser(
    parse: Callable[[str], float], minimum: float, maximum: float
) -> Callable[[str], float]:
    def parse_in_range(text: str) -> float:
        try:
            value = parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        if not minimum <= value <= maximum:
            raise argparse.ArgumentTypeError(f"expected {minimum:,} to {maximum:,}, not {text!r}")
        return value

    return parse_in_range


def _make_list_parser[T](
    parse: Callable[[str], T], separator: str = ","
) -> Callable[[str], tuple[T, ...]]:
    return lambda text: tuple(parse(item.strip()) for item in re.split(separator, text))


def _parse_method(text: str) -> str:
    if text.lower() not in METHODS:
        raise argparse.ArgumentTypeError(f"expected some of {', '.join(METHODS)}, not {text!r}")
    return text.lower()


def _parse_on_off(text: str) -> str:
    if text.lower() not in ("on", "off"):
        raise argparse.ArgumentTypeError(f"expected on or off, not {text!r}")
    return text.lower()


def _parse_traffic(text: str) -> str:
    kind = text.lower().replace("_", "-")
    return kind if kind in (*STEADY_TRAFFIC, *DISTRIBUTIONS, *COLLECTIVES) else text


def _parse_milliseconds(text: str) -> float:
    for unit, factor in ("ms", 1), ("us", 1e-3), ("s", 1e3):
        if text.endswith(unit):
            return parse_number(text.removesuffix(unit)) * factor
    return parse_number(text)


def add_arguments(parser: argparse.ArgumentParser, measuring: bool) -> None:
    """Add the scenario or file, and the flags of `RunOptions`. `parser` must resolve conflicts."""
    add_problem_arguments(parser, optional=True)
    add = parser.add_argument_group("a Mininet topology in place of FILE, as for mn").add_argument
    add("--custom", metavar="FILE.py", action="append", help="run this file for its `topos`")
    add("--topo", metavar="NAME,ARGS", help="one of those, or of Mininet's, such as torus,3,3")
    add = parser.add_argument_group("the experiment (defaults depend on the scenario)").add_argument
    add(
        "--size",
        type=_make_list_parser(parse_positive_int, "[xX×]"),
        help="LEAVESxSPINES, MxK or a fat tree's k",
    )
    add(
        "--capacity",
        metavar="RATE[,RATE...]",
        type=_make_list_parser(_make_range_parser(parse_rate, problem_file.MIN_LINK_RATE, 10_000)),
        help="of links, in Mb/s; a list gives leaf 1's uplinks; for a file, of its fastest link",
    )
    add(
        "--load",
        dest="loads",
        metavar="X[,X...]",
        type=_make_list_parser(_make_range_parser(parse_positive_float, 0.01, 4)),
        help="scale demands until the best split fills its hottest link this far, as in 0.9",
    )
    add(
        "-p",
        metavar="N[,N...]",
        type=_make_list_parser(_make_range_parser(parse_positive_int, 1, 256)),
        help="hash slots",
    )
    add("--objective", type=str.lower, choices=OBJECTIVES, help="any but balance enforces rates")
    add(
        "--method",
        metavar="M[,M...]",
        type=_make_list_parser(_parse_method),
        help=", ".join(METHODS),
    )
    add("--plan", metavar="PLAN.json", action="append", help="your own splits; may be repeated")
    add("--planner", metavar="FILE.py:FUNCTION", action="append", help="your own online algorithm")
    add(
        "--planner-interval",
        metavar="SECONDS",
        type=_make_range_parser(parse_positive_float, 0.1, 3600),
        help="between its calls (default 1)",
    )
    add(
        "--rebalance",
        metavar="off|on|off,on",
        type=_make_list_parser(_parse_on_off),
        help="slot rebalancing under --planner (default off)",
    )
    add(
        "--paths",
        metavar="K",
        type=_make_range_parser(parse_positive_int, 1, 64),
        help="use the K shortest only",
    )
    add(
        "--max-stretch",
        metavar="X",
        type=_make_range_parser(parse_positive_float, 1, 1000),
        help="of any path",
    )
    add("--protect", type=str.lower, choices=FAILURES, help="plan for the worst single failure")
    add(
        "--delay",
        metavar="MS",
        type=_make_range_parser(_parse_milliseconds, 0, 100),
        help="of links; needs netem",
    )
    add(
        "--bfd",
        metavar="MS",
        type=_make_range_parser(parse_positive_int, 10, 1000),
        help="interval on every link",
    )
    add(
        "--fabric",
        metavar="N[,N...]",
        type=_make_list_parser(parse_positive_int),
        help="of flow-completion",
    )
    add("--hosts-per-leaf", metavar="N", type=parse_positive_int, help="for flows that come and go")
    add("--seed", metavar="N", type=int, default=0, help="of flows and generated demands")
    add("--framework", choices=("ryu", "os-ken"), help="default: Ryu if it is installed")
    if not measuring:
        return
    add(
        "--traffic",
        metavar="KIND|FILE",
        type=_parse_traffic,
        help="udp (fixed-rate flows) or tcp (iperf3); or TCP flows that come and go: "
        f"{', '.join([*DISTRIBUTIONS, *COLLECTIVES])}, "
        "or a file with a distribution of sizes or a list of flows",
    )
    add(
        "--flows",
        metavar="N",
        type=_make_range_parser(parse_positive_int, 1, 1_000_000),
        help=f"for each pair (default {RunOptions.flows}, or {_DEFAULT_TCP_FLOWS} with TCP)",
    )
    add(
        "--duration",
        metavar="SECONDS",
        type=_make_range_parser(parse_positive_float, 1, 600),
        help="of each trial",
    )
    add(
        "--repeat",
        metavar="N",
        type=_make_range_parser(parse_positive_int, 1, 1000),
        help="trials of each case",
    )
    add = parser.add_argument_group("flows that come and go").add_argument
    add(
        "--variant",
        metavar="KEYS",
        action="append",
        help="also measure the controller with these keys, as in 'detours: false'; may be repeated",
    )
    add("--declare", action="store_true", default=None, help="tell the controller the mean demands")
    add(
        "--shrink",
        metavar="X",
        type=_make_range_parser(parse_positive_float, 1e-6, 1e9),
        help="divide sizes by X",
    )
    add("--size-unit", choices=SIZE_UNITS, help="of the sizes in the file that --traffic names")
    add("--steps", metavar="N", type=parse_positive_int, help="of a collective")
    add(
        "--flow-size",
        metavar="SIZE",
        type=_make_range_parser(parse_size, 1, 10**12),
        help="of each flow of a collective, as in 2MB (by default set by --duration)",
    )
    seconds = _make_range_parser(parse_number, 0, 3600)
    add("--warm-up", metavar="SECONDS", type=seconds, help="of flows that are sent but not counted")
    add(
        "--drain",
        metavar="SECONDS",
        type=seconds,
        help=f"the longest wait for the last flows (default {RunOptions.drain:g})",
    )


def _get_scenario(args: argparse.Namespace, measures_completion: bool) -> ScenarioSpec:
    if args.custom or args.topo or not isinstance(args.file, str) or args.file.endswith(".py"):
        return _build_topo_scenario(args, measures_completion)
    if args.file in SCENARIOS:
        for option in get_given_input_options(args):
            if option != "--seed":
                raise InputError(f"{option} is for a problem file, and {args.file} is a scenario")
        return SCENARIOS[args.file]
    if not os.path.exists(args.file) and not re.search(r"[./:]", args.file):
        close_matches = difflib.get_close_matches(args.file.lower(), SCENARIOS, 1)
        hint = (
            f"did you mean {close_matches[0]}?"
            if close_matches
            else f"the scenarios are {', '.join(SCENARIOS)}"
        )
        raise InputError(f"there is no scenario or file {args.file!r}; {hint}")
    # A collective or a flow list needs no demands, and sampled flows reject elastic ones.
    needs_demands = "traffic" in args and not measures_completion
    series = load_series_from_args(args, None if needs_demands else "elastic")
    network = build_user_network(series.get_step(args.at), series.hosts)
    return problem_file.build_scenario(args.file, network, measures_completion)


def _build_topo_scenario(args: argparse.Namespace, measures_completion: bool) -> ScenarioSpec:
    """Return the scenario for --custom and --topo, a FILE.py, or a `Topo` given from Python."""
    if args.file is None or isinstance(args.file, str):
        paths = _list_custom_files(args)
        if args.file and args.file not in paths:
            raise InputError(f"give either {args.file} or --custom and --topo, not both")
        if not (paths or args.topo):
            raise InputError(
                "give a scenario, a file or --topo; `splitlab list` names the scenarios"
            )
        topo = load_topo(paths, args.topo)
        name = " ".join(filter(None, [*paths, args.topo]))
    else:
        topo = args.file
        name = type(topo).__name__
    default_capacity = args.default_capacity or DEFAULT_TOPO_CAPACITY
    topo_args = vars(args) | {"file": topo, "default_capacity": default_capacity}
    series = load_series_from_args(argparse.Namespace(**topo_args), "uniform")
    network = build_user_network(series.get_step(args.at), series.hosts, series.datapath_ids, topo)
    network = replace(network, keeps_rates="traffic" not in args)  # The user sends the traffic.
    load = None if args.demands else _DEFAULT_TOPO_LOAD
    return problem_file.build_scenario(name, network, measures_completion, load)


def _list_custom_files(args: argparse.Namespace) -> list[str]:
    """Return a FILE.py and the files of --custom, which may list several with commas."""
    paths = [args.file] if isinstance(args.file, str) and args.file.endswith(".py") else []
    for value in args.custom or ():
        paths += [value] if os.path.isfile(value) else value.split(",")
    return paths


def list_input_files(args: argparse.Namespace) -> list[str]:
    """Return the option values that may name an input file."""
    values = args.file, args.demands, args.traffic, *(args.plan or ())
    return [value for value in values if isinstance(value, str)]


def _check_applicable_options(scenario: ScenarioSpec, overrides: dict[str, Any]) -> None:
    """Raise `InputError` for `overrides` that do not apply to `scenario` or its traffic type."""
    for name in sorted(scenario.fixed_options & overrides.keys()):
        raise InputError(f"{scenario.name} does not take {get_flag_name(name)}")
    if "fabric" in overrides and scenario is not flow_completion.SCENARIO:
        raise InputError(f"{scenario.name} does not take --fabric")
    if "plan" in overrides and scenario.run_trials:
        raise InputError(f"{scenario.name} does not take --plan")
    if "planner" in overrides and "method" in scenario.fixed_options:
        raise InputError(f"{scenario.name} compares fixed methods, and does not take --planner")
    if "planner" not in overrides:
        for name in sorted(overrides.keys() & {"planner_interval", "rebalance"}):
            raise InputError(f"{get_flag_name(name)} needs --planner")
    traffic = overrides.get("traffic", scenario.defaults.traffic)
    if scenario.defaults.measures_completion:
        if traffic in STEADY_TRAFFIC:
            kinds = ", ".join([*DISTRIBUTIONS, *COLLECTIVES])
            raise InputError(f"--traffic is {kinds} or a file in {scenario.name}, not {traffic}")
        for name in sorted(STEADY_ONLY & overrides.keys()):
            raise InputError(f"{get_flag_name(name)} is for --traffic udp or tcp")
        is_collective = traffic in COLLECTIVES
        for name in sorted(
            (_SAMPLED_ONLY if is_collective else _COLLECTIVE_ONLY) & overrides.keys()
        ):
            raise InputError(f"{get_flag_name(name)} does not apply to --traffic {traffic}")
        if {"flow_size", "duration"} <= overrides.keys():
            raise InputError("--flow-size and --duration both set a job's length; give one")
    elif traffic not in STEADY_TRAFFIC:
        raise InputError(
            f"--traffic is udp or tcp in {scenario.name}, not {traffic!r}; flows that come and go "
            "are for flow-completion or a problem file"
        )
    else:
        for name in sorted(FLOWS_ONLY & overrides.keys()):
            option_name = "a list for --load" if name == "loads" else get_flag_name(name)
            raise InputError(
                f"{option_name} is for flows that come and go: "
                f"flow-completion, or a problem file with "
                "--traffic web-search"
            )


def _build_options(scenario: ScenarioSpec, overrides: dict[str, Any]) -> RunOptions:
    overrides = dict(overrides)
    for name in overrides.keys() & {
        "p",
        "method",
        "loads",
        "fabric",
        "rebalance",
        *REPEATABLE_OPTIONS,
    }:
        overrides[name] = tuple(dict.fromkeys(overrides[name]))
    if "loads" in overrides:
        overrides["load"] = max(overrides["loads"])
        if len(overrides["loads"]) == 1 and not scenario.defaults.measures_completion:
            del overrides["loads"]
    _check_applicable_options(scenario, overrides)
    for text in overrides.get("variant", ()):
        parse_variant(text)
    if (
        overrides.get("traffic") == "tcp"
        and overrides.setdefault("flows", _DEFAULT_TCP_FLOWS) > tcp.MAX_FLOWS
    ):
        raise InputError(f"--flows is at most {tcp.MAX_FLOWS} with TCP, which is iperf3's limit")
    options = replace(scenario.defaults, **overrides)
    one_for_each_spine = len(overrides.get("capacity", ())) > 1 and not options.measures_completion
    if one_for_each_spine and "size" not in overrides and options.size:
        options = replace(options, size=(options.size[0], len(overrides["capacity"])))
    if options.objective == "fair" and "exact" in options.method:
        raise InputError("--method exact serves throughput and balance, not fair")
    return options


def build_experiment(args: argparse.Namespace) -> ExperimentRunner:
    """Resolve the options and build the setups, or raise `InputError`."""
    overrides = {f.name: v for f in fields(RunOptions) if (v := vars(args).get(f.name)) is not None}
    scenario = _get_scenario(args, overrides.get("traffic", "udp") not in STEADY_TRAFFIC)
    options = _build_options(scenario, overrides)
    validate_planners(options)
    setups = scenario.build_setups(options)
    if setups[0].flows and isinstance(setups[0].flows.origin, tuple):
        for name in sorted(overrides.keys() & {"loads", "duration"}):
            raise InputError(
                f"a list of flows has its own times and sizes; leave {get_flag_name(name)} out"
            )
    if options.plan:
        by_id = scenario in SCENARIOS.values() or setups[0].topology.keeps_names
        setups = [pins.add_user_plans(setup, options.plan, by_id) for setup in setups]
    if options.delay:
        delay = options.delay / 1000
        setups = [replace(s, topology=replace(s.topology, delay=delay)) for s in setups]
    if options.bfd:
        setups = [replace(s, topology=replace(s.topology, bfd=options.bfd)) for s in setups]
    _check_setups(scenario, options, setups)
    return ExperimentRunner(scenario, options, setups)


def _check_setups(
    scenario: ScenarioSpec, options: RunOptions, setups: list[ExperimentSetup]
) -> None:
    if options.protect and any(setup.get_objective(options) != "balance" for setup in setups):
        raise InputError("--protect needs the objective balance, and a rate for every demand")
    for setup, workload in ((s, workload) for s in setups for workload in s.workloads):
        if options.objective == "balance" and None in workload.demands.values():
            raise InputError(
                f"--objective balance needs a rate for every demand, and those of {scenario.name} "
                "take what they can; choose throughput or fair"
            )
        if (
            options.traffic == "tcp"
            and len(setup.distribute_to_hosts(dict.fromkeys(workload.demands, 1)))
            * (options.flows + 1)
            > tcp.CLIENT_PORT_COUNT
        ):
            raise InputError(
                f"TCP is limited to {tcp.CLIENT_PORT_COUNT:,} connections; lower --flows"
            )
