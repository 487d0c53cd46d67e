// The viewer of one record.

import { download, get } from "./api.js";
import { badge, fill, h, problem, refresh } from "./dom.js";
import { followKeys } from "./gestures.js";
import { Plots } from "./plots.js";
import { Scope } from "./scope.js";
import { detailsOf, summaryOf } from "./summary.js";
import { counted, duration, milliseconds, plain, stamp } from "./words.js";

const MOST_CHANNELS = 256;
const FEW_PANELS = 4;
const FEW_CHANGES = 32;
const FORMATS = { cff: "CFF", zip: "CFG + DAT", csv: "CSV" };

export async function viewer(main, query, signal) {
  const file = query.get("file");
  const record = await get("api/record", { file }, signal);
  const scope = new Scope(record);
  const plots = new Plots(file, scope, signal);
  const chooser = channelChooser(record, plots);
  const card = h("section.card.scope", { "aria-label": "Waveforms" },
    toolbar(record, scope, plots, chooser), chooser.element, plots.trouble, plots.element, hints(scope));
  followKeys(card, scope);
  const go = (time) => {
    scope.place(time);
    plots.element.focus();
  };
  if (!record.message) document.title = record.name;
  fill(main, heading(record, file), h("div.stack", null, summaryOf(record), card, detailsOf(record, go)));
  await chooser.apply();
}

function heading(record, file) {
  const { message, rates } = record;
  const trouble = h("div", { role: "alert" });
  const button = ([format, text]) => {
    const onclick = async ({ currentTarget: pressed }) => {
      if (pressed.ariaBusy) return;
      pressed.ariaBusy = "true";
      fill(trouble, await download("api/record/download", { file, format }).catch((error) => problem(error.message)));
      pressed.ariaBusy = null;
    };
    return h("button", { onclick, "aria-label": `Download ${text}` }, text);
  };
  const facts = [
    [record.station, record.device].filter(Boolean).join(" "),
    message ? null : stamp(record.trigger, 6).full,
    `${duration(record.duration)}${rates.length === 1 ? ` at ${plain(rates[0])} Hz` : ""}`,
    record.time_quality,
    message?.missing_samples && `${counted(message.missing_samples, "sample")} missing`,
  ];
  const number = message?.fault_number ? `No. ${message.fault_number} · ` : "";
  return [
    h("div.title", null,
      h("div", null,
        h("h1", null, message ? [number, h("span.unbroken", null, stamp(record.trigger).full)] : h("bdi", null, record.name)),
        h("div.faint", null, message?.simulated && badge("Simulated", "plain"), facts.filter(Boolean).join(" · "))),
      h("div.downloads", null, h("span.faint", null, "Download"), h("div.joined", null, Object.entries(FORMATS).map(button)))),
    trouble,
  ];
}

function toolbar(record, scope, plots, chooser) {
  const button = (text, label, onclick) => h("button", { onclick, "aria-label": label, title: label }, text);
  const cursors = scope.cursors.map((cursor) => {
    const onchange = () => {
      scope.choose(cursor);
      if (Number.isFinite(field.valueAsNumber)) scope.place(scope.origin + field.valueAsNumber / 1000);
    };
    const field = h("input", { type: "number", step: "any", onchange, "aria-label": `Time of cursor ${cursor.name}, ms` });
    return { cursor, field, choice: button(cursor.name, `Cursor ${cursor.name}`, () => scope.fetchCursor(cursor)) };
  });
  const difference = h("output.difference", { "aria-label": "From T1 to T2" });
  const show = () => {
    for (const each of cursors) {
      const { cursor, field, choice } = each;
      choice.ariaPressed = String(cursor === scope.chosen);
      // Only a cursor that has moved may overwrite what is being typed.
      if (each.shown !== cursor.at) field.value = Number((1000 * ((each.shown = cursor.at) - scope.origin)).toFixed(4));
      field.title = cursor.sample ? `Sample ${cursor.sample.sample}, ${stamp(cursor.sample.time, 9).full}` : "";
    }
    const apart = scope.cursors[1].at - scope.cursors[0].at;
    const hz = record.summary.frequency || record.frequency;
    refresh(difference, "T2 − T1 ", h("strong", null, milliseconds(apart, 3)), hz > 0 && h("span.faint", null, ` ${plain(Number((apart * hz).toFixed(2)))} cycles`));
  };
  scope.addEventListener("marks", show);
  show();
  const toggle = (text, attribute, act) => {
    const onclick = ({ currentTarget: pressed }) => {
      const on = pressed.getAttribute(attribute) !== "true";
      pressed.setAttribute(attribute, on);
      act(on);
    };
    return h("button", { onclick, [attribute]: "false" }, text);
  };
  const measure = (rms) => {
    plots.measure = rms ? "rms" : "value";
    plots.readOut();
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
    toggle(["Channels", chooser.count], "aria-expanded", (open) => {
      chooser.element.hidden = !open;
      if (open) chooser.element.scrollIntoView({ block: "nearest" });
    }),
    h("div.cursors", null,
      cursors.map(({ choice, field }) => h("div.joined", null, choice, field, h("span.unit", null, "ms"))),
      difference,
      toggle("RMS", "aria-pressed", measure)));
}

function channelChooser(record, plots) {
  const { suggested } = record;
  const item = (subject, weight, text, checked) => {
    const box = h("input", { type: "checkbox", checked });
    return { subject, weight, box, label: h("label.check", null, box, h("bdi", null, text)) };
  };
  const rank = (panel) => Math.min(...panel.channels.map(({ number }) => suggested.analog.indexOf(number)).filter((n) => n >= 0), 1e9);
  const analog = record.panels.toSorted((a, b) => rank(a) - rank(b)).map((panel) =>
    item(panel, panel.channels.length, panel.channels.map((c) => c.name).join(", "), record.panels.length <= FEW_PANELS || rank(panel) < 1e9));
  const fewChange = record.status.filter((channel) => channel.changes).length <= FEW_CHANGES;
  const status = record.status.map((channel) =>
    item(channel, 1, channel.name + (channel.changes ? " (changes)" : ""), suggested.status.includes(channel.number) || (fewChange && channel.changes)));
  const note = h("p.faint", { role: "status" });
  const count = h("span.count.faint");
  const apply = () => {
    fill(note);
    const kept = (items) => {
      let room = MOST_CHANNELS;
      for (const { box, weight } of items) if (box.checked && (room -= weight) < 0) box.checked = false;
      if (room < 0) fill(note, `Up to ${MOST_CHANNELS} channels of each kind can be shown at once.`);
      return items.filter(({ box }) => box.checked).map(({ subject }) => subject);
    };
    const panels = kept(analog);
    const [shown, all] = [panels, record.panels].map((each) => each.flatMap((panel) => panel.channels).length);
    fill(count, shown < all && ` ${shown} of ${all}`);
    return plots.lay(panels, kept(status));
  };
  const group = (title, items) => {
    const all = (text, checked) => {
      const onclick = () => {
        for (const { box } of items) box.checked = checked;
        apply();
      };
      return h("button.choice", { onclick, "aria-label": `${title}: ${text}` }, text);
    };
    const boxes = h("div.scrolls", null, items.map(({ label }) => label));
    return items.length > 0 && h("fieldset", null, h("legend", null, title, all("all", true), all("none", false)), boxes);
  };
  const element = h("div.chooser", { hidden: true, onchange: apply }, h("div.columns", null, group("Analog", analog), group("Status", status)), note);
  return { element, count, apply };
}

function hints(scope) {
  const range = h("span", { id: "range" });
  const show = () => {
    const text = (time) => (scope.span > 10 ? `${plain(Number(time.toFixed(1)))} s` : milliseconds(time, scope.span < 0.1 ? 2 : 0));
    const [start, stop] = scope.view.map((time) => text(time - scope.origin));
    refresh(range, `${start} to ${stop} from the ${scope.triggered ? "trigger" : "first sample"}. Primary values.`);
  };
  scope.addEventListener("view", show);
  show();
  const key = (text) => h("kbd", null, text);
  return h("p.hints.faint", null, range, " Drag to zoom. Click or tap to place the chosen cursor.",
    h("span.keys.wide", { id: "keys" }, "Keys: ", key("+"), key("−"), " zoom, ", key("0"), " all, ", key("F"), " fault, ", key("1"), key("2"),
      " choose a cursor, ", key("←"), key("→"), " move it, or with ", key("Shift"), " the view."));
}
