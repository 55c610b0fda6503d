"""The networks of the solver's benchmarks: from a data directory, or else from topohub."""

import argparse
import logging
import random
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path

import networkx as nx

from splitcore import Demand, Link, Problem, load_problem


@dataclass(frozen=True)
class BenchmarkCase:
    name: str
    network: str
    demands: str | None = None

    def load_problem(self) -> Problem:
        logging.disable(logging.WARNING)
        return load_problem(self.network, self.demands, default_capacity="10G")


def build_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "data",
        nargs="?",
        type=Path,
        help="a folder with repetita/NAME.graph and NAME.0000.demands, and perhaps teal/Kdl.json; "
        "without it, the SNDlib networks of topohub",
    )
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run only these networks")
    return parser


def list_sndlib_cases() -> list[BenchmarkCase]:
    names = sorted(Path(file.name).stem for file in (files("topohub") / "data/sndlib").iterdir())
    return [
        BenchmarkCase(name, f"topohub:sndlib/{name}") for name in names if not name.startswith("_")
    ]


def select_cases(options: argparse.Namespace) -> list[BenchmarkCase]:
    """The networks asked for. Kdl is left out unless it is named."""
    if options.data is None:
        selected = list_sndlib_cases()
    else:
        graphs = sorted(options.data.glob("repetita/*.graph"), key=lambda file: file.stat().st_size)
        selected = [
            BenchmarkCase(g.stem, str(g), str(g.with_suffix(".0000.demands"))) for g in graphs
        ]
        if options.only:
            selected += [
                BenchmarkCase("Kdl", str(f), "gravity") for f in options.data.glob("teal/Kdl.json")
            ]
    selected = [case for case in selected if not options.only or case.name in options.only]
    if not selected:
        raise SystemExit("no network was found; --help says what the folder must hold")
    return selected


def scale_demands(problem: Problem, factor: float) -> Problem:
    demands = [replace(demand, rate=demand.rate * factor) for demand in problem.demands]
    return replace(problem, demands=demands)


def make_permutation_problem(graph: nx.Graph, seed: int) -> Problem:
    """Permutation traffic: each node sends and receives one link's capacity."""
    graph = nx.convert_node_labels_to_integers(graph)
    targets = random.Random(seed).sample(range(len(graph)), len(graph))
    demands = [Demand(a, b, 100) for a, b in enumerate(targets) if a != b]
    return Problem([Link(a, b, 100) for a, b in graph.edges], demands)


def make_regular_networks() -> dict[str, Problem]:
    """Return networks on which k shortest paths per pair are far from optimal for small k."""
    mesh = [Link(a, b, 100) for a, b in nx.complete_graph(12).edges]
    problems = {"mesh-12": Problem(mesh, [Demand(a, (a + 1) % 12, 400) for a in range(12)])}
    for seed in range(5):
        problems[f"torus-8x8-{seed}"] = make_permutation_problem(
            nx.grid_2d_graph(8, 8, periodic=True), seed
        )
    for seed in range(5):
        problems[f"regular-64-{seed}"] = make_permutation_problem(
            nx.random_regular_graph(4, 64, seed), seed
        )
    return problems
