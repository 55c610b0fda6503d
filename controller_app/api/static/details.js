// The details panel: the selected switch, link, pair or trace, and its load over time.

import { fetchOptionalDocument, formatSwitchId } from "./api.js";
import { drawLoadCurve } from "./chart.js";
import {
  createElement, formatLossRate, formatPercent, formatRate, getElement, getUtilization, renderList,
} from "./format.js";

const CURVE_MAX_AGE_MS = 10000; // the history's sample interval
const PIN_DESCRIPTIONS = {
  exact: "Pinned to this split.",
  repaired: "Pinned, and some of its paths cannot be used, so the others share their weight.",
  suspended: "Pinned, but none of its paths can be used, so it is planned for now.",
};
let cachedCurve = {};
let probedTrace = null;

// Each function below returns `{title, summary, header, rows, switches, links, curveQuery}`.
// A row is a list of cells, or `{cells, shares, note, isFault}`.

function describeRoute(route) {
  if (!route) return "Select two different switches that have hosts.";
  if (!route.paths.length) return "There is no path between them.";
  const rate = formatRate(route.rate);
  const demandDescriptions = {
    unknown: "Its traffic is not being measured, so it takes its shortest paths.",
    idle: "No demand, so it takes its shortest paths, weighted by capacity.",
    declared: `Declared demand, planned at ${rate}.`,
    measured: route.rate ? `Measured demand, planned at ${rate}.` : "Measured demand, planned at zero for now.",
    elastic: `Elastic demand, given ${rate}.`,
  };
  return (PIN_DESCRIPTIONS[route.pin_state] ?? demandDescriptions[route.demand]) +
    (route.limit == null ? "" : ` A meter limits it to ${formatRate(route.limit)}.`);
}

function describeSlots(route, pathIndex) {
  if (!route.slots) return "";
  const largeFlows = route.large_slots.filter((slot) => slot.path === pathIndex).map((slot) => formatRate(slot.load));
  return `${route.paths[pathIndex].slots} of ${route.slots.length} slots${largeFlows.length ? `; large flows: ${largeFlows.join(", ")}` : ""}`;
}

async function fetchPairDetails({ src, dst }, topology, getName) {
  const query = { src: formatSwitchId(src), dst: formatSwitchId(dst) };
  const route = (await fetchOptionalDocument("plan", query)).routes?.[0];
  const planned = new Map(topology.links.map((link) => [link.id, link.planned / link.capacity]));
  const paths = route?.paths ?? [];
  return {
    title: `Pair ${getName(src)} → ${getName(dst)}`,
    summary: describeRoute(route),
    header: ["Path", "α", "Planned", "Realised", "Measured", "Peak"],
    rows: paths.map((path, index) => {
      const peak = Math.max(...path.links.map((id) => planned.get(id) ?? 0));
      return {
        cells: [path.nodes.map(getName).join(" → "), String(path.weight), ...[path.share, path.realised, path.measured, peak].map(formatPercent)],
        shares: [path.share, path.measured],
        note: describeSlots(route, index),
      };
    }),
    switches: [src, dst],
    links: paths.flatMap((path) => path.links),
    curveQuery: query,
  };
}

function getLinkDetails(id, topology, getName) {
  const link = topology.links.find((entry) => entry.id === id);
  if (!link) return { title: `Link ${id}`, summary: "No such link is known now.", curveQuery: { link: id } };
  const formatLoad = (load) => (load == null ? "not measured" : `${formatRate(load)}, ${formatPercent(getUtilization(load, link.capacity))}`);
  const age = link.evidence_age == null ? "" : `, ${link.evidence_age.toFixed(1)} s ago`;
  return {
    title: `Link ${getName(link.src)}:${link.src_port} → ${getName(link.dst)}:${link.dst_port}`,
    summary: `It is ${link.state}: ${link.evidence}${age}.`,
    rows: [
      ["Capacity", `${formatRate(link.capacity)} (${link.capacity_source})`],
      ["Measured load", formatLoad(link.measured)],
      ["Planned load", formatLoad(link.planned)],
      ["Drops/s", formatLossRate(link.drops)],
      ["Errors/s", formatLossRate(link.errors)],
    ],
    links: [id],
    curveQuery: { link: id },
  };
}

async function fetchSwitchDetails(id, topology, getName) {
  const entry = topology.switches.find((candidate) => String(candidate.id) === id);
  if (!entry) return { title: `Switch ${id}`, summary: "No such switch is known now." };
  const tables = (await fetchOptionalDocument("tables", { switch: formatSwitchId(id) })).switches?.[0]?.tables ?? [];
  return {
    title: `Switch ${getName(id)}`,
    summary: `Datapath id ${id}, OpenFlow ${entry.openflow}, ${entry.connected ? entry.state : "no contact"}${entry.drained ? ", drained" : ""}.` +
      (entry.edge ? " Select another edge switch for their pair." : ""),
    header: ["Table", "Entries", "Limit", "Full"],
    rows: tables.filter((table) => table.used).map(({ name, used, limit }) =>
      [name, String(used), String(limit || "–"), formatPercent(getUtilization(used, limit))]),
    switches: [id],
    links: topology.links.filter((link) => [link.src, link.dst].includes(entry.id)).map((link) => link.id),
  };
}

async function fetchTraceDetails({ from, to, vlan }) {
  const query = { src: from, dst: to, ...(vlan ? { vlan } : {}) }, key = JSON.stringify(query);
  // Only the first request probes for unknown addresses.
  const trace = await fetchOptionalDocument("trace", { ...query, probe: key !== probedTrace });
  probedTrace = key;
  const title = `Trace ${from} → ${to}`;
  if (trace.error) return { title, summary: trace.error };
  const formatHop = (hop, share) => ({
    cells: [hop.name, formatPercent(share), formatRate(hop.capacity), formatPercent(hop.utilisation), formatLossRate(hop.drops)],
    isFault: hop.name === trace.bottleneck,
  });
  const endpoints = [trace.src && `from ${trace.src.name}`, trace.dst && `to ${trace.dst.name}`].filter(Boolean);
  return {
    title,
    summary: [trace.verdict, ...endpoints, ...trace.notes].join("\n"),
    header: ["Hop", "Share", "Capacity", "Used", "Drops/s"],
    rows: trace.reachable ? [
      formatHop(trace.first_hop, 1),
      ...trace.paths.flatMap((path) => path.hops.map((hop) => formatHop(hop, path.share))),
      ...trace.last_hops.map((hop) => formatHop(hop, 1 / trace.last_hops.length)),
    ] : [],
    switches: [trace.src?.switch, trace.dst?.switch],
    links: trace.paths.flatMap((path) => path.hops.map((hop) => hop.link)),
  };
}

async function fetchCurve(curveQuery) {
  const query = { ...curveQuery, since: getElement("period").value }, key = JSON.stringify(query);
  if (key !== cachedCurve.key || Date.now() > cachedCurve.expiresAt) {
    const startTime = Date.now(), curve = await fetchOptionalDocument("history/load", query);
    // A long period is expensive to read, so it is cached for longer.
    cachedCurve = { key, curve, expiresAt: Date.now() + CURVE_MAX_AGE_MS + 50 * (Date.now() - startTime) };
  }
  return cachedCurve.curve;
}

// Returns the details of `selection`, or null if it is empty.
export async function fetchDetails(selection, topology, getName) {
  let details = null;
  if (selection.from && selection.to) details = await fetchTraceDetails(selection);
  else if (selection.link) details = getLinkDetails(selection.link, topology, getName);
  else if (selection.switch) details = await fetchSwitchDetails(selection.switch, topology, getName);
  else if (selection.src && selection.dst) details = await fetchPairDetails(selection, topology, getName);
  return details && { ...details, curve: details.curveQuery && await fetchCurve(details.curveQuery) };
}

function createRow(row) {
  const { cells, shares = [], note, isFault } = Array.isArray(row) ? { cells: row } : row;
  const element = createElement("tr", { className: isFault ? "fault" : "" }, ...cells.map((text) => createElement("td", {}, text)));
  shares.forEach((share, index) => {
    const bar = createElement("div", { className: index ? "bar measured" : "bar" });
    bar.style.width = `${100 * (share ?? 0)}%`;
    element.firstChild.append(bar);
  });
  if (note) element.firstChild.append(createElement("small", {}, note));
  return element;
}

export function renderDetails(details) {
  const { title = "Details", summary = "Select a switch, a link or a pair, or trace two hosts.", header = [], rows = [], curve } = details ?? {};
  renderList("details-title", [title], String);
  renderList("summary", [summary], String);
  renderList("details-header", rows.length ? header : [], (text) => createElement("th", { scope: "col" }, text));
  renderList("details-rows", rows, createRow);
  getElement("history").hidden = !curve;
  getElement("chart").toggleAttribute("hidden", !curve?.points?.length);
  getElement("chart-note").textContent = curve?.error ??
    (curve?.points.length ? "Mean (solid), peak (faint) and capacity (dashed)." : "Nothing is recorded for this period yet.");
  if (curve?.points) drawLoadCurve(getElement("chart"), curve);
}
