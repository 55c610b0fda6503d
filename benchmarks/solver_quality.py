"""How near `best` comes to the optimum over all paths with free splits, beside 4 paths a pair.

For `throughput` and `fair`, demands are scaled so that the lowest possible peak would be 2.7.
"""

import time
from dataclasses import replace
from statistics import mean

from solver_baseline import solve_edge_flow
from solver_data import build_parser, make_regular_networks, scale_demands, select_cases

from splitcore import Problem, solve
from splitcore.plan import OBJECTIVES
from splitcore.text.table import format_table

# For a utility, the edge-flow program takes too long on more pairs. The plan's own bound stands in.
MAX_UTILITY_PAIRS = 10_000


def compare_with_optimum(problem: Problem, objective: str, p: int) -> list[float]:
    if objective != "balance":
        problem = scale_demands(problem, 2.7 / solve(problem).bound)
    started = time.perf_counter()
    plan = solve(problem, p=p, objective=objective)
    seconds = time.perf_counter() - started
    four = solve(problem, p=p, objective=objective, paths=4)
    too_large = objective != "balance" and len(problem.demands) > MAX_UTILITY_PAIRS
    optimum = plan.bound if too_large else solve_edge_flow(problem, objective)
    lost, lost_by_four = (replace(each, bound=optimum).gap for each in (plan, four))
    return [lost, plan.gap, lost_by_four, plan.entries / four.entries, plan.mean_stretch, seconds]


def main() -> None:
    parser = build_parser(__doc__)
    parser.add_argument("-p", type=int, default=16)
    parser.add_argument("--objective", choices=OBJECTIVES, default="balance")
    parser.add_argument("--regular", action="store_true", help="a mesh, tori and regular graphs")
    options = parser.parse_args()
    problems = (
        make_regular_networks()
        if options.regular
        else {k.name: k.load_problem() for k in select_cases(options)}
    )
    results = {
        name: compare_with_optimum(each, options.objective, options.p)
        for name, each in problems.items()
    }
    columns = list(zip(*results.values(), strict=True))
    results |= {"mean": list(map(mean, columns)), "most": list(map(max, columns))}
    styles = "{:.3%}", "{:.3%}", "{:.2%}", "{:.2f}x", "{:.3f}", "{:.2f} s"
    rows = [[name, *map(str.format, styles, row, strict=False)] for name, row in results.items()]
    header = "network,from optimum,own gap,4 paths,entries to 4 paths,stretch,time"
    print(format_table(header.split(","), rows))


if __name__ == "__main__":
    main()
