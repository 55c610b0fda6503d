// The headline figures. Each is a name, a value and notes that give its scope.

import { formatCount, formatNumber, formatPercent, formatRate } from "./format.js";

const VALUE_FORMATTERS = { balance: formatPercent, throughput: formatRate, fair: formatNumber };
const formatPoints = (share) => `${(100 * share).toFixed(1)} points`;

function describeGap(status) {
  const formatValue = VALUE_FORMATTERS[status.objective];
  const isRestricted = status.bound_scope !== "all paths" && status.all_paths_bound != null;
  const isBelowDetourThreshold = status.utilisation > 0 && status.utilisation <= status.detour_above && (isRestricted || status.gap > 0.01);
  return [
    `Gap over ${status.bound_scope}`, formatPercent(status.gap),
    `value ${formatValue(status.value)}, bound ${formatValue(status.bound)}`,
    isRestricted && `over all paths, bound ${formatValue(status.all_paths_bound)}`,
    isBelowDetourThreshold && `no detour is taken to go below ${formatPercent(status.detour_above)}`,
  ];
}

function describeWorstFailure({ worst_failure: failure, worst_failure_pending: isPending, protection }) {
  const name = "Peak after the worst failure";
  if (!failure) return [name, "–", isPending ? "being computed" : "no demand"];
  const partitionCount = failure.failures_that_cut_off;
  return [
    name, formatPercent(failure.peak), failure.name,
    isPending && `for the routes of ${failure.age.toFixed(0)} s ago`,
    failure.lost > 0 && `${formatRate(failure.lost)} would not fit`,
    partitionCount > 0 && `${formatCount(partitionCount, "failure")} would disconnect pairs`,
    protection && `protected; ${formatPercent(protection.unprotected)} without`,
  ];
}

function describePins({ pins, objective, value }) {
  const formatValue = VALUE_FORMATTERS[objective];
  return [
    "Pinned pairs", String(pins.pairs), `value ${formatValue(value)}, and ${formatValue(pins.unpinned_value)} without pins`,
    pins.exact < pins.pairs && `${pins.pairs - pins.exact} not installed as given`,
  ];
}

export function describeFigures(status) {
  const { hedge, mean_stretch: meanStretch, worst_stretch: worstStretch } = status;
  return [
    ["Busiest link, measured", formatPercent(status.measured_utilisation), status.busiest_measured_link ?? "no traffic"],
    [
      "Busiest link, planned", formatPercent(status.utilisation), status.busiest_link ?? "no demand",
      Math.abs(status.realised_utilisation - status.utilisation) > 0.001 && `${formatPercent(status.realised_utilisation)} as the switches hash it`,
      worstStretch > 1 && `stretch ${meanStretch.toFixed(2)} on average, ${worstStretch.toFixed(2)} at worst`,
      hedge?.saving > 0 && `hedged: costs ${formatPoints(hedge.cost)} now, to save ${formatPoints(hedge.saving)}`,
    ],
    describeWorstFailure(status),
    describeGap(status),
    ...(status.pins ? [describePins(status)] : []),
    ["Largest split error", formatPercent(status.split_error), "measured share against α/p"],
  ];
}
