// The list in which channels are searched for, shown, hidden and overlaid.

import { MOST_CHANNELS } from "./channels.js";
import { fill, h, refresh } from "./dom.js";
import { letterOf } from "./parts.js";

const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

export function chooserOf(channels) {
  const row = (channel, ...more) => {
    const box = h("input", { type: "checkbox", onchange: () => channels.show([channel], box.checked) });
    const label = h("label.check", null, box, h("span", null, letterOf(channel.part), h("bdi", null, channel.name), more));
    return { channel, box, element: h("div.channel", null, label), name: folded(channel.name) };
  };
  const found = (rows) => rows.filter(({ element }) => !element.hidden).map(({ channel }) => channel);
  const sets = channels.sets.map((set) => {
    const rows = set.map((channel) => row(channel));
    for (const each of rows) {
      each.place = h("select", { "aria-label": `Plot of ${each.channel.name}`, onchange: () => channels.move(each.channel, Number(each.place.value)) });
      each.element.append(each.place);
    }
    const box = h("input", { type: "checkbox", "aria-label": set.map((c) => c.name).join(", "), onchange: () => channels.show(found(rows), box.checked) });
    const title = h("label.check.faint", null, box, h("bdi", null, [set[0].title, set[0].unit].filter(Boolean).join(", ")));
    return { rows, box, element: h("div.set", null, title, rows.map(({ element }) => element)) };
  });
  const analog = sets.flatMap(({ rows }) => rows);
  const status = channels.states.map((channel) =>
    row(channel, h("span.faint", null, channel.own && " (our trigger)", channel.changes && " (changes)")));

  const search = h("input", { type: "search", placeholder: "Search by name", "aria-label": "Search channels", oninput: update });
  const [note, count] = [h("p.faint", { role: "status" }), h("span.count.faint")];

  function update() {
    const words = folded(search.value).split(/\s+/);
    for (const { channel, box, element, name } of [...analog, ...status]) {
      element.hidden = !words.every((word) => name.includes(word));
      box.checked = channels.isShown(channel);
    }
    for (const { channel, box, place } of analog) {
      place.hidden = !box.checked;
      if (box.checked) offerPlots(place, channel, channels);
    }
    for (const { rows, box, element } of sets) {
      const shown = found(rows).map((channel) => channels.isShown(channel));
      element.hidden = !shown.length;
      box.checked = !shown.includes(false);
      box.indeterminate = !box.checked && shown.includes(true);
    }
    const shown = channels.plots.flat().length;
    fill(count, shown < analog.length && ` ${shown} of ${analog.length}`);
    fill(note,
      search.value && `${found(analog).length} analog and ${found(status).length} status channels match. `,
      channels.isCut && `Up to ${MOST_CHANNELS} channels of each kind can be shown at once.`);
  }

  const group = (title, rows, items) => {
    const all = (text, on) => h("button.choice", { onclick: () => channels.show(found(rows), on), "aria-label": `${title}: ${text}` }, text);
    const list = h("div.scrolls", null, items.map(({ element }) => element));
    return rows.length > 0 && h("fieldset", null, h("legend", null, title, all("all", true), all("none", false)), list);
  };
  const element = h("div.chooser", { hidden: true }, search, note, h("div.columns", null, group("Analog", analog, sets), group("Status", status, status)));
  const open = (on) => {
    element.hidden = !on;
    if (on) element.scrollIntoView({ block: "nearest" });
    // On a phone the focus would raise a keyboard over the list.
    if (on && matchMedia("(pointer: fine)").matches) search.focus({ preventScroll: true });
  };
  channels.addEventListener("change", update);
  update();
  return { element, count, open };
}

function offerPlots(select, channel, channels) {
  const { plots } = channels;
  const option = (plot, n) => channels.fits(channel, plot) && h("option", { value: n }, `Plot ${n + 1}: ${plot[0].name}${plot.length > 1 ? ", …" : ""}`);
  refresh(select, plots.map(option), h("option", { value: plots.length }, "A plot of its own"));
  select.value = plots.findIndex((plot) => plot.includes(channel));
}
