// The network diagram. It is rebuilt when the topology changes, and otherwise only restyled.

import { createSvgElement, formatPercent, formatRate, getUtilization } from "./format.js";
import { computeLayout, truncateLabel } from "./layout.js";

const COLOR_STOPS = [[0, [176, 188, 202]], [0.35, [46, 140, 200]], [0.7, [238, 170, 30]], [1, [205, 35, 45]]];
const MAX_ZOOM = 8;
const LINE_CLASSES = { up: "", down: "down", "one-way": "down" }; // every other state is "avoided"

export const LOAD_GRADIENT = `linear-gradient(to right, ${COLOR_STOPS.map(([load, rgb]) => `rgb(${rgb}) ${100 * load}%`)})`;

export const isLinkFault = (link) => !["up", "drained"].includes(link.state) ||
  Math.max(link.planned, link.measured) > 1.001 * link.capacity;

function getLoadColor(load) {
  const next = COLOR_STOPS.findIndex(([stop]) => stop > load);
  if (next < 0) return `rgb(${COLOR_STOPS.at(-1)[1]})`;
  const [from, low] = COLOR_STOPS[next - 1], [to, high] = COLOR_STOPS[next];
  return `rgb(${low.map((value, i) => Math.round(value + ((high[i] - value) * (load - from)) / (to - from)))})`;
}

// Each direction is offset to its right, and parallel links are separated by `bend`.
function getLinePoints(from, to, bend) {
  const dx = to.x - from.x, dy = to.y - from.y, length = Math.hypot(dx, dy) || 1;
  return [[0, 2.5], [0.5, 2.5 + bend], [1, 2.5]]
    .map(([fraction, offset]) => `${from.x + fraction * dx - (offset * dy) / length},${from.y + fraction * dy + (offset * dx) / length}`).join(" ");
}

export class NetworkMap {
  #svg; #signature; #lines; #nodes; #lineLayer;
  #zoom = 1;

  // The parent of `svg` scrolls, which gives panning by touch, keyboard and mouse.
  constructor(svg, onSelectSwitch, onSelectLink) {
    this.#svg = svg;
    const selectTarget = ({ target }) => {
      const { switch: switchId, link } = target.closest("[data-switch], [data-link]")?.dataset ?? {};
      if (switchId) onSelectSwitch(switchId);
      else if (link) onSelectLink(link);
    };
    svg.addEventListener("click", selectTarget);
    svg.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      selectTarget(event);
    });
    svg.addEventListener("wheel", (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY / 300));
    });
  }

  // Multiplies the zoom by `factor`, keeping the center of the viewport in position.
  zoomBy(factor) {
    const viewport = this.#svg.parentElement, { scrollLeft, scrollTop, clientWidth, clientHeight } = viewport;
    const zoom = Math.min(MAX_ZOOM, Math.max(1, this.#zoom * factor)), ratio = zoom / this.#zoom;
    this.#zoom = zoom;
    this.#svg.style.setProperty("--zoom", zoom);
    viewport.scrollTo((scrollLeft + clientWidth / 2) * ratio - clientWidth / 2, (scrollTop + clientHeight / 2) * ratio - clientHeight / 2);
  }

  #buildElements(topology) {
    const { positions, width, height, isTiered } = computeLayout(topology);
    const radius = topology.switches.length > 30 ? 8 : 13;
    const cables = topology.links.filter((link) => String(link.src) < String(link.dst));
    this.#lines = new Map();
    for (const links of Map.groupBy(cables, (link) => `${link.src} ${link.dst}`).values()) {
      links.forEach((link, index) => {
        const a = positions.get(link.src), b = positions.get(link.dst);
        const bend = 18 * (index - (links.length - 1) / 2);
        for (const [id, points] of [[link.id, getLinePoints(a, b, bend)], [`${link.dst}:${link.dst_port}`, getLinePoints(b, a, -bend)]]) {
          this.#lines.set(id, createSvgElement("polyline", { points, "data-link": id }, createSvgElement("title", {})));
        }
      });
    }
    this.#nodes = new Map(topology.switches.map(({ id, label }) => {
      const { x, y, isLabelAbove, isLabelRotated } = positions.get(id);
      const offset = isLabelAbove ? -radius - 6 : radius + 15;
      const labelAttributes = isLabelRotated
        ? { transform: `translate(4 ${isLabelAbove ? offset : radius + 4}) rotate(-90)`, "text-anchor": isLabelAbove ? "start" : "end" }
        : { y: offset, "text-anchor": "middle" };
      return [id, createSvgElement("g", { transform: `translate(${x} ${y})`, "data-switch": id, tabindex: 0, role: "button" },
        createSvgElement("circle", { r: radius }),
        createSvgElement("text", labelAttributes, truncateLabel(label)),
        createSvgElement("title", {}, `${label}, datapath id ${id}`))];
    }));
    this.#lineLayer = createSvgElement("svg", { overflow: "visible" });
    this.#svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    this.#svg.dataset.layout = isTiered ? "tiers" : "free";
    this.#svg.replaceChildren(this.#lineLayer, ...this.#nodes.values());
    document.body.classList.toggle("wide", width > 1000);
  }

  // `selected` has the sets `switches` and `links`, of ids as strings.
  drawTopology(topology, getName, selected) {
    const signature = JSON.stringify([
      topology.switches.map((entry) => [entry.id, entry.label, entry.edge]),
      topology.links.map((link) => [link.id, link.dst, link.dst_port]),
    ]);
    if (signature !== this.#signature) this.#buildElements(topology);
    this.#signature = signature;
    const isDense = topology.links.length > 200;
    this.#svg.classList.toggle("filtered", selected.links.size > 0);
    const getLoad = (link) => getUtilization(link.measured, link.capacity);
    // Faults and selected links are drawn last, on top.
    const getRank = (link) => getLoad(link) + 10 * selected.links.has(link.id) + 20 * isLinkFault(link);
    this.#lineLayer.replaceChildren(...topology.links.toSorted((a, b) => getRank(a) - getRank(b)).map((link) => {
      const line = this.#lines.get(link.id), load = getLoad(link), isSelected = selected.links.has(link.id);
      const classes = [LINE_CLASSES[link.state] ?? "avoided", isSelected && "selected", isLinkFault(link) && "fault"];
      const baseWidth = isSelected || link.state !== "up" || isLinkFault(link) ? (isDense ? 2 : 3) : isDense ? 0.4 : 1.5;
      line.setAttribute("class", classes.filter(Boolean).join(" "));
      line.setAttribute("stroke", getLoadColor(load ?? 0));
      line.setAttribute("stroke-width", baseWidth + (isDense ? 1.5 : 3.5) * Math.min(1, load));
      line.firstChild.textContent = `${getName(link.src)}:${link.src_port} → ${getName(link.dst)}, ${link.state}: ` +
        `${formatPercent(load)} of ${formatRate(link.capacity)}`;
      return line;
    }));
    const linkedSwitches = new Set(topology.links.filter((link) => LINE_CLASSES[link.state] !== "down").map((link) => link.src));
    for (const entry of topology.switches) {
      const classes = {
        edge: entry.edge, selected: selected.switches.has(String(entry.id)), drained: entry.drained,
        fault: !entry.connected || (topology.links.length > 0 && !linkedSwitches.has(entry.id)),
      };
      this.#nodes.get(entry.id).setAttribute("class", Object.keys(classes).filter((name) => classes[name]).join(" "));
    }
  }
}
