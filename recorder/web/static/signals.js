// One source's signals in the live view: waveforms, values and phasors.

import { Traces } from "./chart.js";
import { badge, fill, h, keyed, refresh, table } from "./dom.js";
import { phasorDiagram } from "./phasors.js";
import { angle, capital, largestOf, quantity, scaleFor } from "./words.js";

const MOST_PANELS = 16;
const FEW_STATES = 8;

export class Signals {
  #heading = h("div.card-head");
  #panels = h("div.panels");
  #diagram = h("figure.phasors");
  #states = h("div.states");
  #layout = null;
  #charts = new AbortController();
  #shown = [];
  element = h("section.card", { "aria-label": "Signals" }, this.#heading, h("div.signals", null, this.#panels, this.#diagram), this.#states);

  constructor(signal) {
    signal.addEventListener("abort", () => this.#charts.abort());
  }

  show(signals, state) {
    const stale = signals.traces && state !== "receiving";
    const facts = [signals.about, !stale && signals.frequency && quantity(signals.frequency, "Hz"), !stale && signals.time_quality];
    refresh(this.#heading,
      h("h2", null, h("bdi", null, signals.source)),
      signals.simulated && badge("Simulated", "plain"),
      stale && badge(`${capital(state)}: these are its last samples`, "warn"),
      h("span.faint", null, signals.traces ? facts.filter(Boolean).join(" · ") : "No samples have arrived yet."));
    this.element.classList.toggle("stale", Boolean(stale));
    const panels = signals.panels.slice(0, MOST_PANELS);
    this.#lay(signals.source, panels);
    panels.forEach((panel, n) => this.#showPanel(this.#shown[n], panel, signals));
    const diagram = phasorDiagram(signals);
    this.#diagram.hidden = !diagram;
    refresh(this.#diagram, diagram && [h("h3", null, "Phasors"), diagram.drawing, h("figcaption.faint", null, diagram.caption)]);
    refresh(this.#states,
      signals.panels.length > MOST_PANELS && h("p.faint", null, `The first ${MOST_PANELS} groups of channels are shown.`),
      states(signals.status));
  }

  #lay(source, panels) {
    const layout = JSON.stringify([source, panels.map((p) => [p.unit, p.channels.map((c) => [c.number, c.name])])]);
    if (layout === this.#layout) return;
    this.#layout = layout;
    this.#charts.abort();
    this.#charts = new AbortController();
    this.#shown = panels.map(() => ({ title: h("h3"), host: h("div.plot"), values: h("div.readout") }));
    fill(this.#panels, this.#shown.map(({ title, host, values }) => h("div.panel", null, title, host, values)));
    this.#shown.forEach((each, n) => (each.chart = new Traces(each.host, panels[n], 0, 160, this.#charts.signal)));
  }

  #showPanel({ title, values, chart }, panel, { traces, waveform }) {
    const [first, last] = [traces.times[0] ?? 0, traces.times.at(-1) ?? 0];
    chart.show(traces, [waveform ? 0 : Math.min(first, last - 0.01), Math.max(last, waveform ? 0.001 : 0)], true);
    refresh(title, panel.title, h("span.faint", null, ` ${chart.scale.unit}`, panel.rotation && ` · phase rotation ${[...panel.rotation].join("-")}`));
    const scale = scaleFor(largestOf(panel.channels.map((channel) => channel.value)), panel.unit);
    const angled = panel.channels.some((channel) => channel.angle != null);
    const headings = ["Channel", `${waveform ? "RMS" : "Value"}|number`, angled && "Angle|number"].filter(Boolean);
    const rows = panel.channels.map((channel) => {
      const value = channel.value == null ? scale.text(null) : `${scale.text(channel.value)} ${scale.unit}`;
      return [keyed(channel), value, angle(channel.angle)].slice(0, headings.length);
    });
    refresh(values, table("table.tight", headings, rows));
  }
}

function states(all) {
  // A flag only tells of the other channels' quality, so it is news only while it is on.
  const channels = all.filter(({ flag, on }) => on || !flag);
  if (!channels.length) return null;
  const few = channels.length <= FEW_STATES;
  const shown = few ? channels : channels.filter((channel) => channel.on);
  return [
    h("h3", null, few ? "Status" : `Status: ${shown.length} of ${channels.length} on`),
    shown.map(({ name, on, flag }) => badge([h("bdi", null, name), on ? ": on" : ": off"], flag ? "warn" : on ? "on" : "plain")),
  ];
}
