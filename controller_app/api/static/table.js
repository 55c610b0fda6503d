// A sortable, searchable table. Rows are updated in place, so that keyboard focus survives a refresh.

import { createElement } from "./format.js";

const PAGE_SIZE = 100;
const collator = new Intl.Collator(undefined, { numeric: true });

function compareValues(a, b) {
  return typeof a === "string" ? collator.compare(a, b) : (a ?? -1) - (b ?? -1);
}

export class DataTable {
  #columns; #onSelect; #headers; #body; #search; #count; #moreButton;
  #rows = [];
  #rowElements = new Map();
  #sortColumn = null; // null keeps the caller's order
  #descending = false;
  #rowLimit = PAGE_SIZE;

  // A column is `[title, key, format]`. A row has those keys, an `id`, and optionally `isFault`
  // and `isSelected`. With `onSelect`, the first cell is a button.
  constructor(container, label, columns, onSelect) {
    this.#columns = columns;
    this.#onSelect = onSelect;
    this.#headers = columns.map(([title, , format], index) => createElement("th", { scope: "col", className: format ? "" : "text" },
      createElement("button", { onclick: () => this.#sortByColumn(index) }, title)));
    this.#body = createElement("tbody", {});
    this.#search = createElement("input", { type: "search", placeholder: `Search ${label}`, ariaLabel: `Search ${label}`, oninput: () => this.#render() });
    this.#count = createElement("small", {});
    this.#moreButton = createElement("button", { onclick: () => { this.#rowLimit += PAGE_SIZE; this.#render(); } }, "Show more");
    const head = createElement("thead", {}, createElement("tr", {}, ...this.#headers));
    container.append(
      createElement("p", { className: "controls" }, this.#search, this.#count),
      createElement("div", { className: "scroll" }, createElement("table", {}, head, this.#body), this.#moreButton));
  }

  setRows(rows) {
    this.#rows = rows;
    this.#render();
  }

  #sortByColumn(index) {
    // Numbers start with the largest, and text with A.
    this.#descending = index === this.#sortColumn ? !this.#descending : Boolean(this.#columns[index][2]);
    this.#sortColumn = index;
    this.#headers.forEach((header, column) => {
      header.ariaSort = column !== index ? null : this.#descending ? "descending" : "ascending";
    });
    this.#render();
  }

  #createRow(row) {
    const cells = this.#columns.map(([, , format]) => createElement("td", { className: format ? "" : "text" }));
    if (this.#onSelect) cells[0].append(createElement("button", { onclick: () => this.#onSelect(row) }));
    return createElement("tr", {}, ...cells);
  }

  #render() {
    const terms = this.#search.value.toLowerCase().split(/\s+/);
    const textKeys = this.#columns.filter(([, , format]) => !format).map(([, key]) => key);
    const matches = this.#rows.filter((row) => {
      const text = textKeys.map((key) => row[key]).join(" ").toLowerCase();
      return terms.every((term) => text.includes(term));
    });
    if (this.#sortColumn !== null) {
      const [, key] = this.#columns[this.#sortColumn];
      matches.sort((a, b) => compareValues(a[key], b[key]) * (this.#descending ? -1 : 1));
    }
    const visible = matches.slice(0, this.#rowLimit);
    this.#rowElements = new Map(visible.map((row) => [row.id, this.#rowElements.get(row.id) ?? this.#createRow(row)]));
    for (const row of visible) {
      const element = this.#rowElements.get(row.id);
      element.classList.toggle("fault", Boolean(row.isFault));
      element.classList.toggle("selected", Boolean(row.isSelected));
      this.#columns.forEach(([, key, format = String], index) => {
        const target = element.cells[index].firstElementChild ?? element.cells[index];
        if (target.textContent !== format(row[key])) target.textContent = format(row[key]);
      });
    }
    const elements = [...this.#rowElements.values()], current = this.#body.rows;
    if (elements.length !== current.length || elements.some((element, index) => element !== current[index])) {
      const focused = document.activeElement;
      this.#body.replaceChildren(...elements);
      focused.focus({ preventScroll: true });
    }
    this.#count.textContent = `${visible.length} of ${this.#rows.length}`;
    this.#moreButton.hidden = matches.length === visible.length;
  }
}
