// The controls above a record's plots, and the hints below them.

import { h, refresh } from "./dom.js";
import { milliseconds, plain, stamp } from "./words.js";

export function toolbar(scope, plots, chooser) {
  const button = (text, label, onclick) => h("button", { onclick, "aria-label": label, title: label }, text);
  const cursors = scope.cursors.map((cursor) => {
    const onchange = () => {
      scope.choose(cursor);
      if (Number.isFinite(field.valueAsNumber)) scope.place(scope.origin + field.valueAsNumber / 1000, true);
    };
    const field = h("input", { type: "number", step: "any", onchange, "aria-label": `Time of cursor ${cursor.name}, ms` });
    return { cursor, field, choice: button(cursor.name, `Cursor ${cursor.name}`, () => scope.goTo(cursor)) };
  });
  const difference = h("output.difference", { "aria-label": "From T1 to T2" });
  const show = () => {
    for (const each of cursors) {
      const { cursor, field, choice } = each;
      choice.ariaPressed = String(cursor === scope.chosen);
      // Only a cursor that has moved may overwrite what is being typed.
      if (each.shown !== cursor.at) field.value = Number((1000 * ((each.shown = cursor.at) - scope.origin)).toFixed(3));
      field.title = cursor.sample ? `Nearest sample: ${cursor.sample.sample}, ${stamp(cursor.sample.time, 9).full}` : "";
    }
    const apart = scope.cursors[1].at - scope.cursors[0].at;
    const cycles = scope.hz > 0 && h("span.faint", null, ` ${plain(Number((apart * scope.hz).toFixed(2)))} cycles`);
    refresh(difference, "T2 − T1 ", h("strong", null, milliseconds(apart, 3)), cycles);
  };
  scope.addEventListener("marks", show);
  show();
  const toggle = (text, attribute, first, act) => {
    const onclick = ({ currentTarget: pressed }) => {
      const on = pressed.getAttribute(attribute) !== "true";
      pressed.setAttribute(attribute, on);
      act(on);
    };
    return h("button", { onclick, [attribute]: String(first) }, text);
  };
  return h("div.toolbar", null,
    h("div.joined", null,
      button("‹", "Earlier", () => scope.pan(-1 / 2)),
      button("−", "Zoom out", () => scope.zoom(2)),
      button("+", "Zoom in", () => scope.zoom(1 / 2)),
      button("›", "Later", () => scope.pan(1 / 2))),
    h("div.joined", null,
      scope.faults.length > 0 && button("Fault", "Show the fault", () => scope.lookAtFault()),
      button("All", "Show all", () => scope.lookAtAll())),
    toggle(["Channels", chooser.count], "aria-expanded", false, chooser.open),
    h("div.cursors", null,
      cursors.map(({ choice, field }) => h("div.joined", null, choice, field, h("span.unit", null, "ms"))),
      difference,
      toggle("RMS", "aria-pressed", plots.measure === "rms", (on) => plots.read(on))),
    plots.trouble);
}

export function hints(scope) {
  const range = h("span", { id: "range" });
  const show = () => {
    const text = (time) => (scope.span > 10 ? `${plain(Number(time.toFixed(1)))} s` : milliseconds(time, scope.span < 0.1 ? 2 : 0));
    const [start, stop] = scope.view.map((time) => text(time - scope.origin));
    refresh(range, `${start} to ${stop} from ${scope.originName}. Primary values.`);
  };
  scope.addEventListener("view", show);
  show();
  const key = (text) => h("kbd", null, text);
  return h("p.hints.faint", null, range, " Drag to zoom. Click or tap to place the chosen cursor.",
    h("span.keys.wide", { id: "keys" }, "Keys: ", key("+"), key("−"), " zoom, ", key("0"), " all, ", key("F"), " fault, ", key("1"), key("2"),
      " choose a cursor, ", key("←"), key("→"), " move it, or with ", key("Shift"), " the view."));
}
