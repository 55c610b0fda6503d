// Switch positions: in tiers if the network is a Clos fabric, else by hop distances.

const WIDTH = 900;
const MARGIN = 45;
const CHARACTER_WIDTH = 8; // an upper estimate for the map's font
const MAX_LABEL_LENGTH = 28;

// Truncates in the middle, because names usually differ at their end.
export const truncateLabel = (label) => (label.length > MAX_LABEL_LENGTH ? `${label.slice(0, 12)}…${label.slice(-15)}` : label);

function computeHopCounts(sources, neighbors) {
  const distances = new Map(sources.map((id) => [id, 0]));
  for (const [id, distance] of distances) {
    for (const next of neighbors.get(id)) if (!distances.has(next)) distances.set(next, distance + 1);
  }
  return distances;
}

function computeTierLayout(ids, tierById, labelWidth) {
  const rows = [];
  for (const id of ids) (rows[tierById.get(id)] ??= []).push(id);
  const width = Math.max(WIDTH, 24 * Math.max(...rows.map((row) => row.length)) + MARGIN);
  const getSpacing = (row) => (width - MARGIN) / row.length;
  const hasRotatedLabels = (row) => getSpacing(row) < labelWidth + 6;
  const [bottom, top] = [rows[0], rows.at(-1)].map((row) => (hasRotatedLabels(row) ? labelWidth + 24 : MARGIN));
  const innerHeight = Math.max(290, 150 * (rows.length - 1));
  const positions = new Map();
  rows.forEach((row, tier) => row.forEach((id, index) => positions.set(id, {
    x: MARGIN / 2 + getSpacing(row) * (index + 0.5),
    y: top + innerHeight * (1 - tier / (rows.length - 1)),
    isLabelAbove: tier > 0,
    isLabelRotated: hasRotatedLabels(row),
  })));
  return { positions, width, height: top + innerHeight + bottom, isTiered: true };
}

// Stress majorization, starting from a circle so that the result is deterministic.
function computeStressLayout(ids, neighbors, labelWidth) {
  const distances = ids.map((id) => computeHopCounts([id], neighbors));
  const maxDistance = 1 + Math.max(1, ...distances.map((row) => Math.max(...row.values())));
  const points = ids.map((_, i) => {
    const angle = (2 * Math.PI * i) / ids.length;
    return { x: maxDistance * Math.cos(angle), y: maxDistance * Math.sin(angle) };
  });
  for (let iteration = 0; iteration < 150 && ids.length > 1; iteration++) {
    points.forEach((point, i) => {
      let x = 0, y = 0, totalWeight = 0;
      points.forEach((other, j) => {
        if (i === j) return;
        const targetDistance = distances[i].get(ids[j]) ?? maxDistance;
        const scale = targetDistance / (Math.hypot(point.x - other.x, point.y - other.y) || 1);
        const weight = 1 / targetDistance ** 2;
        x += weight * (other.x + scale * (point.x - other.x));
        y += weight * (other.y + scale * (point.y - other.y));
        totalWeight += weight;
      });
      Object.assign(point, { x: x / totalWeight, y: y / totalWeight });
    });
  }
  const height = ids.length > 30 ? 700 : 460;
  const makeScale = (axis, size, margin) => {
    const values = points.map((point) => point[axis]);
    const minimum = Math.min(...values), span = Math.max(...values) - minimum;
    return (value) => margin + (span > 0.1 ? (value - minimum) / span : 0.5) * (size - 2 * margin);
  };
  const scaleX = makeScale("x", WIDTH, Math.max(MARGIN, labelWidth / 2)), scaleY = makeScale("y", height, MARGIN);
  const positions = new Map(ids.map((id, i) => [id, { x: scaleX(points[i].x), y: scaleY(points[i].y) }]));
  return { positions, width: WIDTH, height, isTiered: false };
}

export function computeLayout({ switches, links }) {
  const ids = switches.map((entry) => entry.id);
  const labelWidth = CHARACTER_WIDTH * Math.max(0, ...switches.map((entry) => truncateLabel(entry.label).length));
  const neighbors = new Map(ids.map((id) => [id, []]));
  for (const link of links) neighbors.get(link.src).push(link.dst);
  const tierById = computeHopCounts(switches.filter((entry) => entry.edge).map((entry) => entry.id), neighbors);
  const isTiered = links.length && tierById.size === ids.length &&
    links.every((link) => tierById.get(link.src) !== tierById.get(link.dst));
  return isTiered ? computeTierLayout(ids, tierById, labelWidth) : computeStressLayout(ids, neighbors, labelWidth);
}
