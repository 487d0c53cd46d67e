// Which channels are shown, and which share a plot. It announces "change".

import { numbers } from "./address.js";

export const MOST_CHANNELS = 256;
/** A plot has an axis on either side. */
const MOST_UNITS = 2;
const FEW_PANELS = 4;
const FEW_CHANGES = 32;

const distinct = (values) => [...new Set(values)];

export class Channels extends EventTarget {
  #address;
  #spare;

  constructor(record, parts, address) {
    super();
    [this.#address, this.#spare] = [address, record.spare_colours];
    const { suggested } = record;
    const rank = (panel) => Math.min(...panel.channels.map(({ number }) => suggested.analog.indexOf(number)).filter((n) => n >= 0), 1e9);
    const partOf = (number, kind) => parts.findLast((part) => number > part[`${kind}_before`]);
    /** The record's analog channels, in three-phase sets and then by unit. */
    this.sets = record.panels.toSorted((a, b) => rank(a) - rank(b)).map(({ title, unit, channels }) =>
      channels.map((channel) => ({ ...channel, title, unit, part: partOf(channel.number, "analog") })));
    /** The relay's signals come before our own triggers. */
    this.states = record.status.map((channel) => ({ ...channel, part: partOf(channel.number, "status") })).sort((a, b) => a.own - b.own);

    const { query } = address;
    const unused = new Map(this.sets.flat().map((channel) => [channel.number, channel]));
    const take = (number) => {
      const channel = unused.get(number);
      return unused.delete(number) ? [channel] : [];
    };
    const usual = this.sets.filter((channels) => this.sets.length <= FEW_PANELS || rank({ channels }) < 1e9);
    const plots = query.has("plot") ? query.getAll("plot").map((text) => numbers(text).flatMap(take)) : usual;
    const fewChange = this.states.filter((channel) => channel.changes).length <= FEW_CHANGES;
    const wanted = query.has("status") ? numbers(query.get("status")) : [...suggested.status, ...this.states.filter((c) => fewChange && c.changes).map((c) => c.number)];
    this.#keep(plots.flatMap((plot) => (unitsOf(plot).length > MOST_UNITS ? plot.map((channel) => [channel]) : [plot])), (channel) => wanted.includes(channel.number));
  }

  /** The choice as the address and the exports take it. An empty `plot` says that none is shown. */
  get query() {
    const joined = (channels) => channels.map((channel) => channel.number).join();
    return { plot: this.plots.length ? this.plots.map(joined) : "", status: joined(this.status) };
  }

  /** The plots to draw. A channel keeps its colour unless an earlier one of its plot has that. */
  get panels() {
    return this.plots.map((plot) => {
      const taken = [];
      const channels = plot.map((channel, n) => {
        taken.push([channel.colour, ...this.#spare].find((colour) => !taken.includes(colour)) ?? this.#spare[n % this.#spare.length]);
        return { ...channel, colour: taken[n] };
      });
      return { title: distinct(plot.map((c) => c.title)).join(" and "), unit: plot[0].unit, parts: distinct(plot.map((c) => c.part)), channels };
    });
  }

  isShown(channel) {
    return this.status.includes(channel) || this.plots.some((plot) => plot.includes(channel));
  }

  fits(channel, plot) {
    return unitsOf([...plot, channel]).length <= MOST_UNITS;
  }

  /** Show or hide channels of either kind. An analog one joins the others of its set. */
  show(channels, on) {
    const plots = this.plots.map((plot) => plot.filter((channel) => on || !channels.includes(channel)));
    for (const set of on ? this.sets : []) {
      const added = set.filter((channel) => channels.includes(channel) && !this.isShown(channel));
      const home = plots.find((plot) => plot.length && plot.every((channel) => set.includes(channel)));
      if (!home) plots.push(added);
      else home.splice(0, Infinity, ...set.filter((channel) => home.includes(channel) || added.includes(channel)));
    }
    this.#change(plots.filter((plot) => plot.length), (channel) => (channels.includes(channel) ? on : this.status.includes(channel)));
  }

  /** Move an analog channel to the plot at a position, which may be one past the last. */
  move(channel, position) {
    const plots = [...this.plots, []].map((plot) => plot.filter((each) => each !== channel));
    plots[position].push(channel);
    this.#change(plots, (each) => this.status.includes(each));
  }

  #change(plots, isWanted) {
    this.#keep(plots, isWanted);
    this.#address.set(this.query);
    this.dispatchEvent(new Event("change"));
  }

  #keep(plots, isWanted) {
    let room = MOST_CHANNELS;
    const status = this.states.filter(isWanted);
    this.plots = plots.filter((plot) => plot.length && (room -= plot.length) >= 0);
    this.status = status.slice(0, MOST_CHANNELS);
    this.isCut = room < 0 || status.length > MOST_CHANNELS;
  }
}

export const unitsOf = (channels) => distinct(channels.map((channel) => channel.unit));
