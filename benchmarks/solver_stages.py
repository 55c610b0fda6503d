"""Ablation of the search: disable each stage, and measure the increase in the gap.

Gaps are relative to the bound that the full search proves. Times are processor time.
"""

import argparse
import time
from contextlib import ExitStack
from dataclasses import replace
from statistics import mean
from unittest.mock import patch

import networkx as nx
from solver_data import (
    list_sndlib_cases,
    make_permutation_problem,
    make_regular_networks,
    scale_demands,
)
from solver_objectives import make_asymmetric_problem

from splitcore import Demand, Link, Problem, load_problem, solve
from splitcore.text.table import format_table

BACKBONES = "abilene", "dfn-bwin", "di-yuan", "nobel-us", "pdh", "polska", "sun"
# Each stage's name within splitcore.search, and a replacement that disables it.
BALANCE = {
    "slot moves": ("balance.minimize_peak", lambda *_, **__: None),
    "their new paths": ("slots.peak._MIN_NEW_PATH_GAP", float("inf")),
    "the second start": ("balance._MIN_RESTART_GAP", float("inf")),
    "branching": ("balance.solve_exactly", lambda *_: None),
    "soft peak": ("generation._GRADIENT_PEAK_GAP", float("inf")),
}
UTILITY = {
    "auction": ("utility._UtilitySearch._run_multiplier_method", lambda _: None),
    "diving": ("utility.run_diving", lambda _, routing, *rest: routing.weights),
}
THROUGHPUT = {
    "slot moves": ("utility._UtilitySearch._fit_relaxed_rates", lambda _: None),
    "exact fill": ("utility._UtilitySearch._fill_layers", lambda *_: None),
    "branching": ("utility.solve_exactly", lambda *_: None),
}
PARTS = {"balance": BALANCE, "throughput": UTILITY | THROUGHPUT, "fair": UTILITY}


def build_suite(objective: str) -> list[tuple[Problem, int]]:
    problems = [case.load_problem() for case in list_sndlib_cases() if case.name in BACKBONES]
    if objective == "balance":
        regular = make_regular_networks()
        cases = [(regular[name], 16) for name in ("mesh-12", "torus-8x8-3", "regular-64-1")]
        cases.append((make_permutation_problem(nx.random_regular_graph(6, 100, 0), 0), 16))
    else:
        problems = [scale_demands(problem, 2.7 / solve(problem).bound) for problem in problems]
        shapes = (3, 10, 15), (3, 15, 20), (5, 7, 4), (2, 3, 5)
        fabrics = [(f"leaf-spine:sources={m},spines={k}", p) for m, k, p in shapes]
        cases = [(load_problem(name, "elastic"), p) for name, p in fabrics]
        cases.append((make_asymmetric_problem("leaf-spine:leaves=24,spines=16"), 4))
    bundle = [Link(0, 1, capacity) for capacity in (3, 5, 8)]
    cases.append((Problem(bundle, [Demand(0, 1, 9.1), Demand(0, 1, 7.7)]), 3))
    return cases + [(problem, p) for problem in problems for p in (1, 16)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("objective", choices=PARTS)
    objective = parser.parse_args().objective
    problems, full_search_plans, rows = build_suite(objective), [], []
    for name, part in {"nothing": None, **PARTS[objective]}.items():
        with ExitStack() as stack:
            if part:
                stack.enter_context(patch(f"splitcore.search.{part[0]}", part[1]))
            started = time.process_time()
            plans = [solve(problem, p=p, objective=objective) for problem, p in problems]
        seconds, full_search_plans = time.process_time() - started, full_search_plans or plans
        gaps = [
            replace(a, bound=b.bound).gap for a, b in zip(plans, full_search_plans, strict=True)
        ]
        lost = [gap - plan.gap for gap, plan in zip(gaps, full_search_plans, strict=True)]
        counts = sum(loss > 1e-3 for loss in lost), sum(plan.optimal for plan in plans)
        rows.append([name, f"{mean(gaps):.2%}", f"{max(lost):.2%}", *counts, f"{seconds:.1f} s"])
    header = f"without,mean gap,most lost,of {len(problems)} worse by 0.1%,proved optimal,time"
    print(format_table(header.split(","), rows))


if __name__ == "__main__":
    main()
