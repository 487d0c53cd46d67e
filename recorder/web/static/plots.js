// A record's stack of plots, with the marks over them and the cursors' values beside them.

import { coalesced, get } from "./api.js";
import { unitsOf } from "./channels.js";
import { Bars, Traces } from "./chart.js";
import { fill, h, keyed, problem, refresh, table } from "./dom.js";
import { followPointer } from "./gestures.js";
import { letterOf } from "./parts.js";
import { faultsOf } from "./scope.js";
import { NONE, largestOf, scaleFor } from "./words.js";

const LEAST_CYCLE_PIXELS = 8;

export class Plots {
  element = h("div.panels", { tabindex: 0, role: "group", "aria-label": "Plots", "aria-describedby": "keys" });
  trouble = h("div", { role: "alert" });
  #shown = [];
  #charts = new AbortController();
  /** The failure of the last request of each kind, if it failed. */
  #failures = {};

  constructor(address, scope, chosen, signal) {
    Object.assign(this, { address, scope, chosen, signal });
    /** What the cursors read: "value" or "rms". */
    this.measure = address.query.has("rms") ? "rms" : "value";
    this.loadTraces = coalesced(() => this.#asking("The plots are not up to date.", () => this.#loadTraces()));
    this.loadValues = coalesced(() => this.#asking("The cursor has no values.", () => this.#loadValues()));
    chosen.addEventListener("change", () => this.lay());
    scope.addEventListener("view", () => {
      for (const { chart } of this.#shown) chart.look(scope.view);
      this.loadTraces();
    });
    scope.addEventListener("cursors", this.loadValues);
    scope.addEventListener("marks", () => this.#mark());
    const watcher = new ResizeObserver(() => this.#width() !== scope.pixels && this.loadTraces());
    watcher.observe(this.element);
    signal.addEventListener("abort", () => {
      watcher.disconnect();
      this.#charts.abort();
    });
  }

  /** Show the chosen channels in place of any others. */
  async lay() {
    const [{ scope }, { panels, status }] = [this, this.chosen];
    this.#charts.abort();
    const { signal } = (this.#charts = new AbortController());
    this.channels = {
      analog: panels.flatMap((panel) => panel.channels.map((channel) => channel.number)).join(),
      status: status.map((channel) => channel.number).join(),
    };
    const part = (panel) => ({ panel, title: h("h3", null, panel?.title ?? "Status"), host: h("div.plot"), values: h("div.readout") });
    this.#shown = [...panels, ...(status.length ? [null] : [])].map(part);
    const parts = this.#shown.map(({ panel, title, host, values }) => h(panel ? "div.panel" : "div.panel.bars", null, title, host, values));
    fill(this.element, parts.length ? parts : h("p.empty", null, "No channel is chosen."));
    const height = innerWidth < 700 ? 170 : 200;
    // If one plot has an axis on its right, all leave room for it, so that their times stay in line.
    const twoAxes = panels.some((panel) => unitsOf(panel.channels).length > 1);
    for (const each of this.#shown) {
      each.chart = each.panel
        ? new Traces(each.host, each.panel, scope.origin, height, signal, { curves: scope.curves, twoAxes })
        : new Bars(each.host, status, scope.origin, signal, twoAxes);
      followPointer(each.chart.over, scope);
    }
    this.#mark();
    await Promise.all([this.loadTraces(), this.loadValues()]);
  }

  read(rms) {
    this.measure = rms ? "rms" : "value";
    this.address.set({ rms: rms ? 1 : null });
    this.readOut();
  }

  async #asking(consequence, work) {
    this.#failures[consequence] = await work().then(() => null, (error) => error.message);
    const failed = Object.entries(this.#failures).filter(([, message]) => message);
    const onclick = () => this.scope.tell("view", "cursors");
    refresh(this.trouble, failed.length > 0 && problem(`${failed.map(([text]) => text).join(" ")} ${failed[0][1]} `, h("button.choice", { onclick }, "Try again")));
  }

  #width() {
    return Math.max((this.#shown[0]?.host.clientWidth ?? 0) - 80, 100);
  }

  async #loadTraces() {
    const { scope, address, channels } = this;
    const [from, to] = scope.view;
    scope.pixels = this.#width();
    // Cycles too narrow to tell apart would paint over each other. A column for each gives their envelope.
    const cycles = Math.floor((scope.span * scope.waveHz) / 1.05);
    const crowded = cycles > scope.pixels / LEAST_CYCLE_PIXELS;
    const pixels = Math.min(Math.round(scope.pixels * devicePixelRatio), crowded ? cycles : Infinity, 4000);
    this.element.ariaBusy = "true";
    const answer = await get("api/record/traces", { ...address.source, from, to, pixels, ...channels }, this.signal);
    if (!answer.exact) answer.times = answer.times.map((start) => start + (to - from) / pixels / 2);
    for (const { panel, title, chart } of this.#shown) {
      chart.show(answer, scope.view);
      if (panel) refresh(title, panel.parts.map(letterOf), panel.title, h("span.faint", null, ` ${chart.fits.map(({ scale }) => scale.unit).join(", and on the right ")}`));
    }
    this.element.ariaBusy = String(from !== scope.view[0] || to !== scope.view[1] || channels !== this.channels);
    this.readOut();
  }

  async #loadValues() {
    const { scope, address, channels } = this;
    const results = await Promise.allSettled(scope.cursors.map(async (cursor) => {
      const { at } = cursor;
      if (cursor.sample && cursor.readAt === at && cursor.channels === channels) return;
      try {
        Object.assign(cursor, { sample: await get("api/record/values", { ...address.source, at, ...channels }, this.signal), channels, readAt: at });
      } catch (error) {
        cursor.sample = null;
        throw error;
      }
      if (cursor.at !== at || cursor.exact || cursor.sample.at === at) return;
      scope.settle(cursor, (cursor.readAt = cursor.sample.at));
      scope.tell("cursors");
    }));
    scope.tell("marks");
    this.readOut();
    const failure = results.find(({ status }) => status === "rejected");
    if (failure) throw failure.reason;
  }

  readOut() {
    const at = (kind, { number }) => this.scope.cursors.map(({ sample }) => sample?.[kind].find((each) => each.number === number));
    for (const { panel, values, chart } of this.#shown) {
      if (!panel) {
        const state = (found) => (found ? (found.on ? h("strong", null, "on") : "off") : NONE);
        const rows = chart.rows.map((row) => [[letterOf(row.part), h("bdi", { title: row.name }, row.name)], ...at("status", row).map(state), null]);
        refresh(values, table("table.tight", ["Channel", "T1|number", "T2|number", "|number"], rows));
        continue;
      }
      refresh(values, chart.fits.map(({ unit, largest, digits }) => {
        const channels = panel.channels.filter((channel) => channel.unit === unit);
        const pairs = channels.map((channel) => at("analog", channel).map((found) => found?.[this.measure]));
        const scale = scaleFor(largestOf([...pairs.flat(), largest]), unit, digits);
        const rows = pairs.map(([a, b], n) => [keyed(panel.parts.length > 1 ? { ...channels[n], name: `${channels[n].part.letter}: ${channels[n].name}` } : channels[n]), ...[a, b, a == null || b == null ? null : b - a].map(scale.text)]);
        const heading = [this.measure === "rms" ? "RMS" : "Sample", scale.unit.replaceAll("|", "¦")].filter(Boolean).join(", ");
        return table("table.tight", [heading, "T1|number", "T2|number", "T2 − T1|number"], rows);
      }));
    }
  }

  #mark() {
    const { scope } = this;
    const percent = (time) => Math.min(Math.max((100 * (time - scope.view[0])) / scope.span, 0), 100);
    const band = (spec, [start, stop]) => h(spec, { style: { left: `${percent(start)}%`, right: `${100 - percent(stop)}%` } });
    const line = (spec, time, attributes, label) =>
      h(spec, { hidden: !scope.inView(time), style: { left: `${percent(time)}%` }, ...attributes }, h("span", null, label));
    for (const { chart, panel } of this.#shown) {
      refresh(chart.under, (panel?.parts.flatMap(faultsOf) ?? scope.faults).map((fault) => band("div.fault", fault)));
      refresh(chart.over,
        scope.triggered && line(percent(scope.origin) < 20 ? "div.trigger.early" : "div.trigger", scope.origin, null, chart === this.#shown[0].chart && scope.originName.endsWith("trigger") && "Trigger"),
        scope.cursors.map((cursor, n) => line(cursor === scope.chosen ? "div.cursor.chosen" : "div.cursor", cursor.at, { "data-number": n }, cursor.name)),
        scope.selection && band("div.selection", scope.selection));
    }
  }
}
