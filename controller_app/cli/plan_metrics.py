"""Text formatting of a plan's quality metrics, each with its scope."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from splitcore.plan import ALL_PATHS
from splitcore.text.messages import format_count
from splitcore.text.table import escape_control_characters
from splitcore.text.units import format_rate

WORST_FAILURE_TIMEOUT = 3.0  # seconds to wait for the worst failure


def wait_for_worst_failure(read_status: Callable[[], Any]) -> Any:
    """Poll `read_status` until the worst failure is current, or `WORST_FAILURE_TIMEOUT` expires."""
    deadline = time.monotonic() + WORST_FAILURE_TIMEOUT
    while (status := read_status()).get("worst_failure_pending") and time.monotonic() < deadline:
        time.sleep(0.1)
    return status


def format_metrics(plan: Any) -> Iterator[str]:
    """Yield the lines that describe the value, bound, gap and robustness of `plan`."""
    scope = plan["bound_scope"]
    all_paths_bound = plan["all_paths_bound"]
    restricted = scope != ALL_PATHS and all_paths_bound is not None
    yield (
        f"value {plan['value']:.4g}, bound {plan['bound']:.4g}, gap {plan['gap']:.2%} over {scope}"
        + (f"; over all paths, bound {all_paths_bound:.4g}" if restricted else "")
    )
    if plan["delay"]:
        yield f"delay {plan['delay']:.4g}, the sum over links of u/(1 - u)"
    below_detour_threshold = 0 < plan["utilisation"] <= plan["detour_above"]
    if below_detour_threshold and (restricted or plan["gap"] > 0.01):
        yield f"no detour is taken to bring a link below {plan['detour_above']:.0%} (detour_above)"
    if (plan["worst_stretch"] or 1) > 1:
        yield f"stretch {plan['mean_stretch']:.2f} on average, {plan['worst_stretch']:.2f} at worst"
    if pins := plan.get("pins"):
        pairs = format_count(pins["pairs"], "pinned pair")
        yield f"{pairs}; value {pins['unpinned_value']:.4g} without pins"
    if (hedge := plan.get("hedge")) and hedge["saving"] > 0:
        yield (
            f"hedged against bursts: costs {100 * hedge['cost']:.1f} points of utilisation now,"
            f" to save an expected {100 * hedge['saving']:.1f}"
        )
    if protection := plan.get("protection"):
        yield (
            f"protected against the loss of {protection['against']}: "
            f"{protection['worst']:.1%} at worst,"
            f" for {protection['unprotected']:.1%} without"
        )
    if failure := plan.get("worst_failure"):
        yield _format_failure(failure) + (
            f" (for earlier routes, {failure['age']:.0f} s ago)"
            if plan["worst_failure_pending"]
            else ""
        )


def _format_failure(failure: Any) -> str:
    effects = [f"the busiest link goes to {failure['peak']:.1%}"]
    if failure["lost"]:
        effects.append(f"{format_rate(round(failure['lost'], 4))} does not fit")
    text = f"worst failure: {escape_control_characters(failure['name'])}; {', '.join(effects)}"
    disconnecting_count = failure["failures_that_cut_off"]
    return text + (
        f"; {format_count(disconnecting_count, 'failure')} would cut pairs off"
        if disconnecting_count
        else ""
    )
