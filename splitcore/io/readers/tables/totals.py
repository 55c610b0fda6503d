"""Detection of summary rows and columns, which are not data."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from itertools import chain, takewhile

from splitcore.io.raw_model import RawDemand, RawLink, RawName
from splitcore.text.messages import format_truncated_list, log_note, quote_value

_SUM = (
    r"(grand |sub[ -]?|row |column )?tot(al|als|ale|aal)?|sums?|overall|σ|∑"
    r"|gesamt(ergebnis|summe)?|(zwischen)?summe|somme|suma|итого|合計|合计|总计"
)
_STATISTIC = (
    r"average|avg|mean|median|min(imum)?|max(imum)?|peak|count|p9[59]|(percent|quart)ile"
    r"|std|st(d|andard)?[. ]*dev(iation)?|variance"
)
# Pivot tables write "Paris Total" and "Sum of rate".
_SUM_LABEL = re.compile(rf"(.* )?({_SUM})|({_SUM})[ _:].*", re.IGNORECASE)
# pandas calls its margins "All".
_SUMMARY_LABEL = re.compile(rf"(.* )?({_STATISTIC})( ?\(.*)?|all( .*)?", re.IGNORECASE)
_DAY_OR_MONTH = "mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CALENDAR = re.compile(rf"(?i).*[0-9]|{_DAY_OR_MONTH}")
_TIME_PREFIX = re.compile(rf"(?i)[0-9]|{_DAY_OR_MONTH}")
# Relative tolerance, since a sheet displays rounded sums.
_SUM_TOLERANCE = 1e-3


def is_sum(cell: str) -> bool:
    """Return whether a cell labels a sum, as "Total" and "Paris subtotal" do."""
    return bool(_SUM_LABEL.fullmatch(cell[:100].strip(" *:.")))


def is_sum_keyword(cell: str) -> bool:
    """Return whether `cell` is only a sum keyword. "Total traffic" is not, since it could be a
    title.
    """
    return bool(re.fullmatch(_SUM, cell.rstrip(":"), re.IGNORECASE))


def is_total(cell: str) -> bool:
    """Return whether a cell labels a sum, or a statistic such as "Average"."""
    return is_sum(cell) or bool(_SUMMARY_LABEL.fullmatch(cell[:100].strip(" *:.")))


def find_total_labels(times: Collection[str], source: str) -> set[str]:
    """Return and log the labels in `times` that are summaries rather than time steps.

    Among dates, "Average" is a statistic. Between "low" and "high" it is a step.
    """
    steps = [time for time in times if not is_total(time)]
    dated = bool(steps) and all(map(_CALENDAR.match, steps))
    totals = list(filter(is_total if dated else is_sum, times))
    if not 0 < len(totals) < len(times):
        return set()
    log_note(f"{source}: left out the totals {format_truncated_list([*map(quote_value, totals)])}")
    return set(totals)


def drop_footer(steps: Mapping[str, list[RawDemand]], source: str) -> dict[str, list[RawDemand]]:
    """Drop the text-labeled steps after dates or numbers, if one of them equals the sum of those
    steps.

    This detects a total in any language, and the statistics next to it.
    """
    times = list(takewhile(_TIME_PREFIX.match, steps))
    footer = list(steps)[len(times) :]
    if len(times) < 2 or not footer or any(map(_TIME_PREFIX.match, footer)):
        return dict(steps)
    sums = _sum_rates_by_pair(steps[time] for time in times)
    for word in footer:
        footer_sums = _sum_rates_by_pair([steps[word]])
        same_pairs = bool(sums) and footer_sums.keys() == sums.keys()
        if same_pairs and all(
            math.isclose(footer_sums[k], sums[k], rel_tol=_SUM_TOLERANCE) for k in sums
        ):
            log_note(
                f"{source}: left out {format_truncated_list([*map(quote_value, footer)])}, "
                f"since {quote_value(word)} is the "
                "sum of the rows above"
            )
            return {time: steps[time] for time in times}
    return dict(steps)


def _sum_rates_by_pair(steps: Iterable[list[RawDemand]]) -> dict[tuple[RawName, RawName], float]:
    sums: dict[tuple[RawName, RawName], float] = defaultdict(float)
    for flow in chain.from_iterable(steps):
        if flow.rate:
            sums[flow.src, flow.dst] += flow.rate
    return sums


def drop_subtotals(edges: list[RawLink]) -> list[RawLink]:
    """Drop rows such as "a,Total,50". A node may be named Total, so the sums must match."""
    labels = {end for end in {e for k in edges for e in (k.src, k.dst)} if is_sum(str(end))}
    if not labels:
        return edges
    summed: dict[RawName | None, list[float]] = defaultdict(list)
    for edge in edges:
        if labels.isdisjoint((edge.src, edge.dst)):
            summed[edge.src].append(edge.capacity or 0.0)
            summed[None].append(edge.capacity or 0.0)
    candidates = [edge for edge in edges if labels & {edge.src, edge.dst}]
    parts = [summed[None if edge.src in labels else edge.src] for edge in candidates]
    sums_match = all(
        math.isclose(edge.capacity or -1.0, sum(part), rel_tol=_SUM_TOLERANCE)
        for edge, part in zip(candidates, parts, strict=True)
    )
    if not sums_match or max(map(len, parts)) < 2:
        return edges
    log_note(f"{candidates[0].location}: left out the rows of totals")
    return [edge for edge in edges if labels.isdisjoint((edge.src, edge.dst))]
