"""`throughput` on the paper's leaf-spine fabric, for every M and K up to 16.

Where the plan's own bound leaves a gap above 2%, a separate search decides whether the plan or
the bound is to blame. No source can send more than it could if its K links were the only ones.
"""

import argparse
import time
from itertools import cycle, product
from statistics import mean

import numpy as np
from scipy.optimize import LinearConstraint, milp

from splitcore import load_problem, solve
from splitcore.text.table import format_table

TARGET_RATIO = 0.98
CAPACITIES = 1, 0.001, 7.3, 100, 400_000


def can_pack(units: np.ndarray, p: int, links: int) -> bool:
    """Whether p slots of each user's unit rate can be packed into links of capacity 1."""
    units = np.sort(units[units > 0])
    if not len(units):
        return True
    counts = [range(int(min(p, 1 / unit + 1e-9)) + 1) for unit in units[1:]]
    others = np.array(list(product(*counts)))
    rest = np.floor((1 + 1e-9 - others @ units[1:]) / units[0])
    fillings = np.column_stack([np.minimum(rest, p), others])[rest >= 0]
    ones = np.ones(len(fillings))
    return (
        milp(ones, constraints=LinearConstraint(fillings.T, p), integrality=ones).fun < links + 0.5
    )


def can_source_send(total: float, users: int, links: int, p: int) -> bool:
    """Branch and bound over the users' sorted unit rates λ. It may give false positives only."""
    boxes, needed = [(np.zeros(users), np.ones(users))], total / p
    while boxes:
        low, high = boxes.pop()
        high = np.minimum.accumulate(high[::-1])[::-1]
        low = np.maximum.accumulate(np.maximum(low, needed - high.sum() + high))
        if (low > high).any() or low.sum() * p > links or not can_pack(low, p, links):
            continue
        if low.sum() > needed * (1 - 1e-4):
            return True
        middle = np.where(np.arange(users) == np.argmax(high - low), (low + high) / 2, np.nan)
        boxes += [(low, np.fmin(high, middle)), (np.fmax(low, middle), high)]
    return False


def benchmark_p(p: int) -> list[object]:
    seconds, gaps, paper, undecided = [], [], [], []
    for (m, k), capacity in zip(product(range(1, 17), repeat=2), cycle(CAPACITIES)):
        problem = load_problem(f"leaf-spine:sources={m},spines={k},capacity={capacity}", "elastic")
        started = time.perf_counter()
        plan = solve(problem, p=p)
        seconds.append(time.perf_counter() - started)
        gaps.append(plan.gap)
        paper.append(1 - solve(problem, p=p, method="paper").value / plan.value)
        if plan.gap > 1 - TARGET_RATIO and can_source_send(
            plan.value / capacity / m / TARGET_RATIO, m, k, p
        ):
            undecided.append(f"M={m} K={k}")
    return [
        p,
        sum(gap == 0 for gap in gaps),
        sum(gap <= 1 - TARGET_RATIO for gap in gaps),
        len(gaps) - len(undecided),
        f"{mean(paper):.1%}",
        f"{max(paper):.1%}",
        f"{max(seconds):.1f} s",
        ", ".join(undecided) or "-",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-p", type=int, nargs="+", default=[3, 4, 5, 8, 15, 16, 20])
    header = (
        "p,proved optimal,gap within 2%,within 2% of optimum,paper loses,at worst,slowest,in doubt"
    )
    print(format_table(header.split(","), [benchmark_p(p) for p in parser.parse_args().p]))


if __name__ == "__main__":
    main()
