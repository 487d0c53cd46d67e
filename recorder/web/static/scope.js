// What all plots of a record share: the interval in view and the two cursors.
// It announces "view", "cursors" and "marks" (anything else drawn over the plots).

import { milliseconds, plain } from "./words.js";

const LEAST_SAMPLES = 4;

export const faultsOf = ({ faults, offset }) => faults.map((fault) => fault.map((time) => time + offset));

export class Scope extends EventTarget {
  selection = null;
  pixels = 1000;

  constructor(record, parts, address) {
    super();
    const { summary, suggested, duration, samples, trigger_at } = record;
    this.address = address;
    this.length = duration || 0.001;
    this.triggered = trigger_at >= 0 && trigger_at <= duration;
    this.origin = this.triggered ? trigger_at : 0;
    const [first] = parts;
    this.originName = `${first.letter ? `${first.letter}'s` : "the"} ${first.trigger_at >= 0 && first.trigger_at <= first.duration ? "trigger" : "first sample"}`;
    this.interval = Math.min(this.length / Math.max(samples - 1, 1), ...record.rates.map((hz) => 1 / hz));
    this.hz = summary.frequency || record.frequency;
    /** The frequency of the waveforms, or 0 if the record is too coarse to hold any. */
    this.waveHz = record.sets.waveforms || samples > LEAST_SAMPLES * this.hz * duration ? this.hz : 0;
    this.suggested = suggested.to > suggested.from ? [suggested.from, suggested.to] : [0, this.length];
    const [from, to, ...given] = ["from", "to", "t1", "t2"].map((name) => address.time(name, this.origin));
    this.view = from != null && to > from ? this.#fitted(from, to) : this.suggested;
    this.curves = parts.flatMap(({ curves, offset, analog_before }) =>
      curves.map((curve) => ({ ...curve, number: curve.number + analog_before, times: curve.times.map((time) => time + offset) })));
    this.faults = parts.flatMap(faultsOf);
    const times = this.faults[0] ?? [1 / 4, 3 / 4].map((share) => this.suggested[0] + share * (this.suggested[1] - this.suggested[0]));
    // Not A and B, which are phases. One that is `exact` stays between samples, so that it spans what the summary does.
    this.cursors = ["T1", "T2"].map((name, n) => ({ name, at: this.#within(given[n] ?? times[n]), exact: given[n] != null || this.faults.length > 0, sample: null }));
    this.chosen = this.cursors[address.query.get("cursor") === "2" ? 1 : 0];
  }

  /** Return a time as the axis counts it. */
  text(time) {
    return Math.abs(time - this.origin) < 10 ? milliseconds(time - this.origin) : `${plain(Number((time - this.origin).toFixed(3)))} s`;
  }

  get span() {
    return this.view[1] - this.view[0];
  }

  tell(...kinds) {
    for (const kind of kinds) this.dispatchEvent(new Event(kind));
  }

  #within(time) {
    return Math.min(Math.max(time, 0), this.length);
  }

  #fitted(start, stop) {
    const span = Math.min(Math.max(stop - start, LEAST_SAMPLES * this.interval), this.length);
    const first = Math.max(Math.min((start + stop - span) / 2, this.length - span), 0);
    return [first, first + span];
  }

  look(start, stop) {
    this.view = this.#fitted(start, stop);
    this.address.setTimes({ from: this.view[0], to: this.view[1] }, this.origin);
    this.tell("view", "marks");
  }

  lookAtAll() {
    this.look(0, this.length);
  }

  lookAtFault() {
    this.look(...this.suggested);
  }

  /** Zoom about a time: by default the chosen cursor's, if that is in view. */
  zoom(factor, about = this.inView(this.chosen.at) ? this.chosen.at : this.view[0] + this.span / 2) {
    this.look(...this.view.map((time) => about + factor * (time - about)));
  }

  pan(share) {
    this.look(...this.view.map((time) => time + share * this.span));
  }

  inView(time) {
    return time >= this.view[0] && time <= this.view[1];
  }

  select(interval) {
    this.selection = interval;
    this.tell("marks");
  }

  choose(cursor) {
    this.chosen = cursor;
    this.address.set({ cursor: cursor === this.cursors[0] ? null : 2 });
    this.tell("cursors", "marks");
  }

  /** Choose a cursor, and go to it if it is out of view. */
  goTo(cursor) {
    this.choose(cursor);
    if (!this.inView(cursor.at)) this.look(cursor.at - this.span / 2, cursor.at + this.span / 2);
  }

  /** Move the chosen cursor, to the nearest sample unless `exact`. The view follows it. */
  place(time, exact = false) {
    this.chosen.exact = exact;
    this.settle(this.chosen, this.#within(time));
    this.goTo(this.chosen);
  }

  settle(cursor, time) {
    cursor.at = time;
    this.address.setTimes({ [cursor.name.toLowerCase()]: time }, this.origin);
  }

  /** Move it by a sample, or by a pixel where that is further. */
  step(sign) {
    const { at, sample } = this.chosen;
    const neighbour = sample?.at === at ? Math.abs((sign < 0 ? sample.before : sample.after) - at) : this.interval;
    this.place(at + sign * Math.max(neighbour, this.span / this.pixels));
  }
}
