// What all plots of a record share: the interval in view and the two cursors.
// It announces "view", "cursors" and "marks" (anything else drawn over the plots).

const LEAST_SAMPLES = 4;

export class Scope extends EventTarget {
  selection = null;
  pixels = 1000;

  constructor(record) {
    super();
    const { summary, suggested, duration, samples, trigger_at } = record;
    this.length = duration || 0.001;
    this.triggered = trigger_at >= 0 && trigger_at <= duration;
    this.origin = this.triggered ? trigger_at : 0;
    this.interval = Math.min(this.length / Math.max(samples - 1, 1), ...record.rates.map((hz) => 1 / hz));
    const hz = summary.frequency || record.frequency;
    /** The frequency of the waveforms, or 0 if the record is too coarse to hold any. */
    this.waveHz = samples > LEAST_SAMPLES * hz * duration ? hz : 0;
    this.suggested = suggested.to > suggested.from ? [suggested.from, suggested.to] : [0, this.length];
    this.view = this.suggested;
    this.curves = record.curves;
    const first = { inception: summary.inception, duration: summary.duration ?? summary.duration_at_least };
    const faults = summary.inception == null ? [] : [first, ...summary.later_faults];
    this.faults = faults.map(({ inception, duration }) => [inception, Math.min(inception + (duration ?? Infinity), this.length)]);
    const times = this.faults[0] ?? [1 / 4, 3 / 4].map((share) => this.view[0] + share * this.span);
    // Not A and B, which are phases.
    this.cursors = ["T1", "T2"].map((name, n) => ({ name, at: times[n], sample: null }));
    this.chosen = this.cursors[0];
  }

  get span() {
    return this.view[1] - this.view[0];
  }

  tell(...kinds) {
    for (const kind of kinds) this.dispatchEvent(new Event(kind));
  }

  look(start, stop) {
    const span = Math.min(Math.max(stop - start, LEAST_SAMPLES * this.interval), this.length);
    const first = Math.max(Math.min((start + stop - span) / 2, this.length - span), 0);
    this.view = [first, first + span];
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
    this.tell("marks");
  }

  /** Choose a cursor, and bring it here if it is out of view. */
  fetchCursor(cursor) {
    this.choose(cursor);
    if (!this.inView(cursor.at)) this.place(this.view[0] + this.span / 2);
  }

  /** Move the chosen cursor. The view follows it. */
  place(time) {
    const at = (this.chosen.at = Math.min(Math.max(time, 0), this.length));
    if (!this.inView(at)) this.look(at - this.span / 2, at + this.span / 2);
    this.tell("cursors", "marks");
  }

  /** Move it by a sample, or by a pixel where that is further. */
  step(sign) {
    const { at, sample } = this.chosen;
    const neighbour = sample?.at === at ? Math.abs((sign < 0 ? sample.before : sample.after) - at) : this.interval;
    this.place(at + sign * Math.max(neighbour, this.span / this.pixels));
  }
}
