// The viewer of one record, or of several on one time axis. Each of them is a `part`.

import { Address } from "./address.js";
import { download, get } from "./api.js";
import { Channels } from "./channels.js";
import { chooserOf } from "./chooser.js";
import { circuitOf } from "./circuit.js";
import { distanceOf } from "./distance.js";
import { badge, fill, h, problem } from "./dom.js";
import { followKeys } from "./gestures.js";
import { alignmentOf, labelled, partsOf } from "./parts.js";
import { Plots } from "./plots.js";
import { Scope } from "./scope.js";
import { detailsOf, summaryOf } from "./summary.js";
import { timelineOf } from "./timeline.js";
import { hints, toolbar } from "./toolbar.js";
import { counted, duration, plain, stamp } from "./words.js";

export async function viewer(main, query, signal) {
  const address = new Address(query, signal);
  const record = await get("api/record", address.source, signal);
  const parts = partsOf(record, query.get("file"));
  const scope = new Scope(record, parts, address);
  const channels = new Channels(record, parts, address);
  const plots = new Plots(address, scope, channels, signal);
  const chooser = chooserOf(channels);
  const circuit = circuitOf(parts, scope, address, signal);
  const distance = distanceOf(parts, address, circuit.load, signal);
  const card = h("section.card.scope", { "aria-label": "Waveforms" },
    toolbar(scope, plots, chooser), chooser.element, plots.element, hints(scope), circuit.element);
  followKeys(card, scope);
  const go = (time) => {
    scope.place(time, true);
    plots.element.focus();
  };
  if (!record.message) document.title = record.name;
  fill(main, heading(record, parts, address, scope, channels), h("div.stack", null,
    alignmentOf(record, address),
    parts.map((part) => labelled(part, summaryOf(part, scope))),
    parts.length > 1 && distance,
    card,
    timelineOf(parts, scope, go),
    parts.length === 1 && distance,
    parts.map((part) => labelled(part, detailsOf(part, scope, go)))));
  await Promise.all([plots.lay(), circuit.load()]);
}

function heading(record, parts, address, scope, channels) {
  const [{ message }, [first], alone] = [record, parts, parts.length === 1];
  const trouble = h("div", { role: "alert" });
  const button = (text, title, path, query) => {
    const onclick = async ({ currentTarget: pressed }) => {
      if (pressed.ariaBusy) return;
      pressed.ariaBusy = "true";
      fill(trouble, await download(path, { ...address.source, ...query() }).catch((error) => problem(error.message)));
      pressed.ariaBusy = null;
    };
    return h("button", { onclick, title, "aria-label": `Download ${text}` }, text);
  };
  const stored = (text, format) => button(text, "The whole record, as it is stored", "api/record/download", () => ({ format }));
  const shown = (text, format, title) =>
    button(text, title, "api/record/export", () => ({ format, from: scope.view[0], to: scope.view[1], ...channels.query, ...address.line }));
  const group = (name, ...buttons) => h("div.downloads", null, h("span.faint", null, name), h("div.joined", null, buttons));
  const facts = [
    alone && [first.station, first.device].filter(Boolean).join(" "),
    message && alone ? null : stamp(first.trigger, 6).full,
    `${duration(record.duration)}${record.rates.length === 1 ? ` at ${plain(record.rates[0])} Hz` : ""}`,
    alone && first.sets.rotation && `rotation ${first.sets.rotation}`,
    alone && record.time_quality,
    message?.missing_samples && `${counted(message.missing_samples, "sample")} missing`,
  ];
  const number = message?.fault_number ? `No. ${message.fault_number} · ` : "";
  const title = message ? [number, h("span.unbroken", null, stamp(first.trigger).full)] : h("bdi", null, record.name);
  return [
    h("div.title", null,
      h("div", null,
        h("h1", null, alone ? title : `${parts.length} records on one time axis`),
        h("div.faint", null, message?.simulated && badge("Simulated", "plain"), facts.filter(Boolean).join(" · "))),
      h("div.exports", null,
        group("Report", ["PDF", "PNG"].map((text) => shown(text, text.toLowerCase(), "The summary and the plots in view"))),
        group("In view", shown("CSV", "csv", "The channels and the interval in view, in primary values")),
        alone && group("Record", stored("CFF", "cff"), stored("CFG + DAT", "zip")))),
    trouble,
  ];
}
