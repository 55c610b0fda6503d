"""Formatting of a plan's metrics for tables and charts."""

import math

from splitcore.text.units import format_rate

VALUE_NAMES = {"balance": "peak utilisation", "throughput": "throughput", "fair": "sum of ln(rate)"}


def format_percent(fraction: float) -> str:
    """Format `fraction` as a percentage. A small positive value is never rounded to 0."""
    if 0 < fraction < 1e-3 or not math.isfinite(fraction) or fraction > 1e6:
        return f"{100 * fraction:.2g}%"
    return f"{100 * fraction:.2f}%" if fraction else "0%"


def format_objective_value(objective: str, value: float) -> str:
    """Format a value or a bound in the unit of `objective`."""
    if objective == "fair":
        return f"{value:.3f}"
    return format_percent(value) if objective == "balance" else format_rate(value)


def format_delay(delay: float) -> str:
    """Format a plan's delay with at least three significant digits."""
    return f"{delay:,.2f}" if 1 <= delay < 1e9 else f"{delay:#.3g}"


def format_guarantee(objective: str, guarantee: float | None) -> str:
    """Format the optimality gap. For utilization, the unit is percentage points."""
    return (
        "-"
        if guarantee is None
        else format_objective_value(objective, guarantee).replace("%", " points")
    )
