// The selection, which is stored in the URL's fragment: `switch`, `link`, `src` and `dst` (a pair),
// or `from` and `to` (a trace).

export function getSelection() {
  const selection = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  for (const key of ["switch", "src", "dst"]) if (!/^\d{1,20}$/.test(selection[key])) delete selection[key];
  return selection;
}

export function setSelection(selection) {
  location.hash = new URLSearchParams(selection).toString();
}

// Selects a switch, or a pair if it and the selected switch are two edge switches.
export function selectSwitch(id, switches) {
  const previous = getSelection().switch;
  const isEdge = (other) => switches.some((entry) => entry.edge && String(entry.id) === other);
  if (previous === id) setSelection({});
  else setSelection(isEdge(previous) && isEdge(id) ? { src: previous, dst: id } : { switch: id });
}
