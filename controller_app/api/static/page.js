// Polls the API and renders the page.

import { fetchDocument } from "./api.js";
import { fetchDetails, renderDetails } from "./details.js";
import { describeFigures } from "./figures.js";
import {
  createElement, formatCount, formatLossRate, formatPercent, formatRate, formatTime, getElement, getUtilization, renderList,
} from "./format.js";
import { isLinkFault, LOAD_GRADIENT, NetworkMap } from "./map.js";
import { getSelection, selectSwitch, setSelection } from "./selection.js";
import { DataTable } from "./table.js";

const HEALTH_TITLES = { ok: "✓ Healthy", degraded: "▲ Degraded", critical: "✕ Critical" };
const LOSS_COLUMNS = [["Drops/s", "drops", formatLossRate], ["Errors/s", "errors", formatLossRate]];
let switches = [];
let lastResponseTime = null;
let refreshCount = 0;
let refreshTimer;

function selectAndReveal(selection) {
  setSelection(selection);
  getElement("details").scrollIntoView({ block: "nearest" });
}

const map = new NetworkMap(getElement("map"), (id) => selectSwitch(id, switches), (link) => setSelection({ link }));
const linkTable = new DataTable(getElement("links"), "links", [
  ["Link", "name"], ["State", "state"], ["Capacity", "capacity", formatRate],
  ["Measured", "measuredUtilization", formatPercent], ["Planned", "plannedUtilization", formatPercent], ...LOSS_COLUMNS,
], (row) => selectAndReveal({ link: row.id }));
const demandTable = new DataTable(getElement("demands"), "pairs", [
  ["Pair", "name"], ["Kind", "kind"], ["Planned", "planned", formatRate], ["Measured", "measured", formatRate],
], ({ src, dst }) => selectAndReveal({ src, dst }));
const portTable = new DataTable(getElement("ports"), "ports, hosts", [
  ["Port", "name"], ["State", "state"], ["Hosts", "hosts"], ["Capacity", "capacity", formatRate],
  ["From host", "received", formatRate], ["To host", "sent", formatRate], ...LOSS_COLUMNS,
]);

function renderHealth(className, title, causes) {
  getElement("health").className = className;
  renderList("health-title", [title], String);
  renderList("causes", causes, (cause) => createElement("li", { className: cause.severity },
    `${cause.text} `, createElement("time", {}, `since ${formatTime(cause.since)}`)));
  document.title = `${title} · splitcore`;
}

function renderStatus(status) {
  renderHealth(status.health, HEALTH_TITLES[status.health], status.health_causes);
  getElement("settings").textContent = `${status.objective} by ${status.method}, p = ${status.p}`;
  Object.assign(getElement("role"), { hidden: status.role === "single", textContent: status.role });
  getElement("state").textContent = status.role === "standby" ? `the leader is ${status.leader ?? "not known"}`
    : status.confirmed ? "rules confirmed"
    : status.unconfirmed.length ? `waiting for ${formatCount(status.unconfirmed.length, "switch", "switches")}` : "planning";
  getElement("counts").textContent = `${formatCount(status.switches, "switch", "switches")}, ${formatCount(status.links, "link")}` +
    `${status.links_down ? ` (${status.links_down} down)` : ""}, ${formatCount(status.hosts, "host")}`;
  renderList("figures", describeFigures(status), ([name, value, ...notes]) => createElement("div", {}, createElement("dt", {}, name),
    createElement("dd", {}, value, ...notes.filter(Boolean).map((note) => createElement("small", {}, note)))));
  const causes = new Set(status.health_causes.map((cause) => cause.text));
  renderList("notices", status.warnings.filter((text) => !causes.has(text)), (text) => createElement("li", {}, text));
}

// Unless the user sorts a table, faults come first, and then the highest loads.
const sortRows = (rows, getLoad) => rows.sort((a, b) => Boolean(b.isFault) - Boolean(a.isFault) || getLoad(b) - getLoad(a));
const hasLosses = (entry) => entry.drops >= 1 || entry.errors >= 1;

function renderTables(links, ports, demands, selection, getName) {
  linkTable.setRows(sortRows(links.map((link) => ({
    ...link,
    name: `${getName(link.src)}:${link.src_port} → ${getName(link.dst)}`,
    measuredUtilization: getUtilization(link.measured, link.capacity),
    plannedUtilization: link.planned / link.capacity,
    isFault: isLinkFault(link) || hasLosses(link),
    isSelected: link.id === selection.link,
  })), (row) => Math.max(row.measuredUtilization, row.plannedUtilization)));
  portTable.setRows(sortRows(ports.map((port) => ({
    ...port, id: `${port.switch}:${port.port}`, hosts: port.hosts.join("; "), isFault: hasLosses(port),
  })), (row) => getUtilization(Math.max(row.sent, row.received), row.capacity)));
  demandTable.setRows(demands.map((demand) => ({
    ...demand,
    id: `${demand.src} ${demand.dst}`,
    name: `${getName(demand.src)} → ${getName(demand.dst)}`,
    kind: demand.pinned ? `${demand.kind}, pinned` : demand.kind,
    isSelected: String(demand.src) === selection.src && String(demand.dst) === selection.dst,
  })));
}

// Returns the number of links, or 0 if a later refresh has superseded refresh `index`.
async function updatePage(index) {
  const [status, topology, { demands }, { ports }, { events }] = await Promise.all([
    ...["status", "topology", "demands", "ports"].map((path) => fetchDocument(path)),
    fetchDocument("events", { last: 100 }),
  ]);
  const names = new Map(topology.switches.map((entry) => [String(entry.id), entry.label]));
  const getName = (id) => names.get(String(id)) || String(id);
  const selection = getSelection();
  const selectedDetails = await fetchDetails(selection, topology, getName);
  const [largestDemand] = sortRows(demands, (demand) => Math.max(demand.planned, demand.measured));
  const details = selectedDetails ?? await fetchDetails({ src: largestDemand?.src, dst: largestDemand?.dst }, topology, getName);
  if (index !== refreshCount) return 0;
  switches = topology.switches;
  renderStatus(status);
  renderDetails(details);
  getElement("clear").hidden = !selectedDetails;
  map.drawTopology(topology, getName, {
    switches: new Set(selectedDetails?.switches?.map(String)), links: new Set(selectedDetails?.links),
  });
  renderTables(topology.links, ports, demands, selection, getName);
  renderList("events", events.toReversed(), (event) => createElement("li", { className: event.kind },
    createElement("time", {}, formatTime(event.time)), ` ${event.kind}: ${event.text}`));
  return topology.links.length;
}

async function refreshPage() {
  clearTimeout(refreshTimer);
  const index = ++refreshCount;
  let linkCount = 0, failure = null;
  try {
    linkCount = await updatePage(index);
    lastResponseTime = Date.now() / 1000;
  } catch (error) {
    failure = error;
  }
  if (index !== refreshCount) return;
  const needsToken = failure?.status === 401;
  document.body.classList.toggle("stale", Boolean(failure));
  getElement("login").hidden = !needsToken;
  getElement("login-error").hidden = !(needsToken && sessionStorage.getItem("token"));
  getElement("lost").hidden = !failure || needsToken;
  if (failure) {
    renderHealth("unknown", "Health unknown", []);
    getElement("state").textContent = needsToken ? "not signed in" : "no contact";
    getElement("lost").textContent = `No contact with the controller (${failure.message}). Retrying.` +
      (lastResponseTime ? ` The data below is from ${formatTime(lastResponseTime)}.` : "");
  }
  // A large fabric costs the controller more to describe, so it is polled less often.
  if (!needsToken) refreshTimer = setTimeout(refreshPage, 1000 + linkCount);
}

function handleSelectionChange() {
  const selection = getSelection();
  if (selection.from) for (const name of ["from", "to", "vlan"]) getElement("trace").elements[name].value = selection[name] ?? "";
  refreshPage();
}

getElement("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", getElement("token").value.trim().replace(/[^ -~]/g, "?"));
  refreshPage();
});
getElement("trace").addEventListener("submit", (event) => {
  event.preventDefault();
  selectAndReveal([...new FormData(event.target)].filter(([, value]) => value));
});
getElement("clear").addEventListener("click", () => setSelection({}));
getElement("period").addEventListener("change", refreshPage);
for (const [id, factor] of [["zoom-in", 1.6], ["zoom-out", 1 / 1.6], ["zoom-reset", 0]]) {
  getElement(id).addEventListener("click", () => map.zoomBy(factor));
}
addEventListener("keydown", (event) => {
  if (event.key === "Escape" && !event.target.matches("input")) setSelection({});
});
addEventListener("hashchange", handleSelectionChange);
getElement("gradient").style.background = LOAD_GRADIENT;
handleSelectionChange();
