// A record's stack of plots, with the marks over them and the cursors' values beside them.

import { coalesced, get } from "./api.js";
import { Bars, Traces } from "./chart.js";
import { fill, h, keyed, problem, refresh, table } from "./dom.js";
import { followPointer } from "./gestures.js";
import { NONE, largestOf, scaleFor } from "./words.js";

const LEAST_CYCLE_PIXELS = 8;

export class Plots {
  element = h("div.panels", { tabindex: 0, role: "group", "aria-label": "Plots", "aria-describedby": "keys" });
  trouble = h("div", { role: "alert" });
  /** What the cursors read: "value" or "rms". */
  measure = "value";
  #shown = [];
  #charts = new AbortController();

  constructor(file, scope, signal) {
    Object.assign(this, { file, scope, signal });
    this.loadTraces = coalesced(() => this.#asking(() => this.#loadTraces()));
    this.loadValues = coalesced(() => this.#asking(() => this.#loadValues()));
    scope.addEventListener("view", () => {
      for (const { chart } of this.#shown) chart.look(scope.view);
      this.loadTraces();
    });
    scope.addEventListener("cursors", this.loadValues);
    scope.addEventListener("marks", () => this.#mark());
    addEventListener("resize", this.loadTraces, { signal });
    signal.addEventListener("abort", () => this.#charts.abort());
  }

  /** Show these analog panels and status channels in place of any others. */
  async lay(panels, status) {
    const { scope } = this;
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
    for (const each of this.#shown) {
      each.chart = each.panel ? new Traces(each.host, each.panel, scope.origin, height, signal, scope.curves) : new Bars(each.host, status, scope.origin, signal);
      followPointer(each.chart.over, scope);
    }
    this.#mark();
    await Promise.all([this.loadTraces(), this.loadValues()]);
  }

  async #asking(work) {
    try {
      await work();
      refresh(this.trouble);
    } catch (error) {
      refresh(this.trouble, problem(error.message));
    }
  }

  async #loadTraces() {
    const { scope, file, channels } = this;
    const [from, to] = scope.view;
    scope.pixels = Math.max((this.#shown[0]?.host.clientWidth ?? 0) - 80, 100);
    // Cycles too narrow to tell apart would paint over each other. A column for each gives their envelope.
    const cycles = Math.floor((scope.span * scope.waveHz) / 1.05);
    const crowded = cycles > scope.pixels / LEAST_CYCLE_PIXELS;
    const pixels = Math.min(Math.round(scope.pixels * devicePixelRatio), crowded ? cycles : Infinity, 4000);
    this.element.ariaBusy = "true";
    const answer = await get("api/record/traces", { file, from, to, pixels, ...channels }, this.signal);
    if (!answer.exact) answer.times = answer.times.map((start) => start + (to - from) / pixels / 2);
    for (const { panel, title, chart } of this.#shown) {
      chart.show(answer, scope.view);
      if (panel) refresh(title, panel.title, h("span.faint", null, ` ${chart.scale.unit}`));
    }
    this.element.ariaBusy = String(from !== scope.view[0] || to !== scope.view[1] || channels !== this.channels);
    this.readOut();
  }

  async #loadValues() {
    const { scope, file, channels } = this;
    await Promise.all(scope.cursors.map(async (cursor) => {
      const { at } = cursor;
      if (cursor.sample?.at === at && cursor.channels === channels) return;
      Object.assign(cursor, { sample: await get("api/record/values", { file, at, ...channels }, this.signal), channels });
      if (cursor.at === at) cursor.at = cursor.sample.at;
    }));
    scope.tell("marks");
    this.readOut();
  }

  readOut() {
    const at = (kind, { number }) => this.scope.cursors.map(({ sample }) => sample?.[kind].find((each) => each.number === number));
    for (const { panel, values, chart } of this.#shown) {
      if (!panel) {
        const state = (found) => (found ? (found.on ? h("strong", null, "on") : "off") : NONE);
        const rows = chart.rows.map((row) => [h("bdi", null, row.name), ...at("status", row).map(state), null]);
        refresh(values, table("table.tight", ["Channel", "T1|number", "T2|number", "|number"], rows));
        continue;
      }
      const pairs = panel.channels.map((channel) => at("analog", channel).map((found) => found?.[this.measure]));
      const scale = scaleFor(largestOf([...pairs.flat(), chart.largest]), panel.unit, chart.digits);
      const rows = pairs.map(([a, b], n) => [keyed(panel.channels[n]), ...[a, b, a == null || b == null ? null : b - a].map(scale.text)]);
      const heading = [this.measure === "rms" ? "RMS" : "Sample", scale.unit.replaceAll("|", "¦")].filter(Boolean).join(", ");
      refresh(values, table("table.tight", [heading, "T1|number", "T2|number", "T2 − T1|number"], rows));
    }
  }

  #mark() {
    const { scope } = this;
    const percent = (time) => Math.min(Math.max((100 * (time - scope.view[0])) / scope.span, 0), 100);
    const band = (spec, [start, stop]) => h(spec, { style: { left: `${percent(start)}%`, right: `${100 - percent(stop)}%` } });
    const line = (spec, time, attributes, label) =>
      h(spec, { hidden: !scope.inView(time), style: { left: `${percent(time)}%` }, ...attributes }, h("span", null, label));
    for (const { chart } of this.#shown) {
      refresh(chart.under, scope.faults.map((fault) => band("div.fault", fault)));
      refresh(chart.over,
        scope.triggered && line(percent(scope.origin) < 20 ? "div.trigger.early" : "div.trigger", scope.origin, null, chart === this.#shown[0].chart && "Trigger"),
        scope.cursors.map((cursor, n) => line(cursor === scope.chosen ? "div.cursor.chosen" : "div.cursor", cursor.at, { "data-number": n }, cursor.name)),
        scope.selection && band("div.selection", scope.selection));
    }
  }
}
