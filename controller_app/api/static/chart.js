// Plots a link's or a pair's load over time.

import { createSvgElement, formatRate, formatTime } from "./format.js";

const WIDTH = 480, HEIGHT = 150, LEFT = 68, TOP = 10, BOTTOM = HEIGHT - 22;

export function drawLoadCurve(svg, { since, until, points }) {
  const maximum = Math.max(0.001, ...points.map((point) => Math.max(point.peak, point.capacity)));
  const getX = (time) => LEFT + ((WIDTH - LEFT) * (Math.min(Math.max(time, since), until) - since)) / (until - since);
  const getY = (rate) => BOTTOM - ((BOTTOM - TOP) * rate) / maximum;
  // Each sample is a step. The line has a gap where nothing was measured.
  const createCurve = (key) => {
    let previousEnd = null;
    const steps = points.filter((point) => point[key] != null).map((point) => {
      const command = point.time === previousEnd ? "L" : "M";
      previousEnd = point.time + point.duration;
      return `${command}${getX(point.time)},${getY(point[key])}H${getX(previousEnd)}`;
    });
    return createSvgElement("path", { class: key, d: steps.join("") });
  };
  const createLabel = (x, y, anchor, text) => createSvgElement("text", { x, y, "text-anchor": anchor }, text);
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
  svg.replaceChildren(
    ...[0, maximum / 2, maximum].flatMap((rate) => [
      createSvgElement("path", { class: "grid", d: `M${LEFT},${getY(rate)}H${WIDTH}` }),
      createLabel(LEFT - 6, getY(rate) + 4, "end", rate ? formatRate(rate) : "0"),
    ]),
    createLabel(LEFT, HEIGHT - 4, "start", formatTime(since).slice(0, 16)),
    createLabel(WIDTH, HEIGHT - 4, "end", formatTime(until).slice(0, 16)),
    ...["capacity", "peak", "mean"].map(createCurve));
}
