"""The timing table of the controller benchmarks."""

import statistics
from collections.abc import Mapping, Sequence

from splitcore.text.table import format_table


def print_times(seconds: Mapping[str, Sequence[float]], baseline: str) -> None:
    baseline_median = statistics.median(seconds[baseline])
    rows = [
        (
            name,
            *(
                f"{x:.2f}"
                for x in (statistics.median(s), max(s), statistics.median(s) / baseline_median)
            ),
        )
        for name, s in seconds.items()
    ]
    print(format_table(("", "median s", "worst s", "× baseline"), rows))
