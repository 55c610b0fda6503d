// Formatting and element creation. Data from the network is inserted as text, never as markup.

export const formatPercent = (share) => (share == null ? "–" : `${(100 * share).toFixed(1)}%`);
export const formatNumber = (value) => String(Number(value.toPrecision(4)));
export const formatLossRate = (rate) => (rate == null ? "–" : rate ? rate.toFixed(1) : "0");
export const formatCount = (count, singular, plural = `${singular}s`) => `${count} ${count === 1 ? singular : plural}`;
export const getUtilization = (load, capacity) => (load == null || !capacity ? null : load / capacity);

export function formatRate(megabits) {
  if (megabits == null) return "–";
  if (megabits >= 1000) return `${Number((megabits / 1000).toPrecision(3))} Gb/s`;
  return megabits >= 1 ? `${Number(megabits.toPrecision(3))} Mb/s` : `${Math.round(megabits * 1000)} kb/s`;
}

// Formats Unix time as a local date and time, as `splitctl` does.
export function formatTime(timestamp) {
  const offsetSeconds = 60 * new Date(1000 * timestamp).getTimezoneOffset();
  return new Date(1000 * (timestamp - offsetSeconds)).toISOString().slice(0, 19).replace("T", " ");
}

export const getElement = (id) => document.getElementById(id);

export function createElement(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export function createSvgElement(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const renderedContent = new Map();

// Renders `items` into an element only if they changed, so that a text selection survives.
export function renderList(id, items, createItem) {
  const signature = JSON.stringify(items);
  if (renderedContent.get(id) !== signature) getElement(id).replaceChildren(...items.map(createItem));
  renderedContent.set(id, signature);
}
