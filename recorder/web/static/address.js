// The view in the page's address, so that a link shows the same picture. Times are ms from the origin.

const SETTLE_MS = 150;

export const numbers = (text) => text.split(",").map(Number).filter(Number.isInteger);

export class Address {
  #timer = null;

  constructor(query, signal) {
    Object.assign(this, { query, signal });
    /** What names the records in a request. */
    this.source = { file: query.getAll("file"), align: query.get("align") };
  }

  /** Return a time as seconds from the first sample, or null if the address has none. */
  time(name, origin) {
    const ms = Number.parseFloat(this.query.get(name));
    return Number.isFinite(ms) ? origin + ms / 1000 : null;
  }

  /** The line that was typed, as a request takes it. */
  get line() {
    return Object.fromEntries(["length", "z1", "z0"].map((name) => [name, this.query.get(name)]));
  }

  /** Change some parameters. Null removes one, and an array repeats it. */
  set(values) {
    change(this.query, values);
    // Browsers refuse to change the address many times a second.
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.signal.aborted || history.replaceState(history.state, "", link(this.query)), SETTLE_MS);
  }

  setTimes(times, origin) {
    this.set(Object.fromEntries(Object.entries(times).map(([name, time]) => [name, Number((1000 * (time - origin)).toFixed(6))])));
  }

  /** Return a link to this view with some changes. */
  with(values) {
    return link(change(new URLSearchParams(this.query), values));
  }
}

function change(query, values) {
  for (const [name, value] of Object.entries(values)) {
    query.delete(name);
    for (const each of [value ?? []].flat()) query.append(name, each);
  }
  return query;
}

export const link = (query) => `#/record?${String(new URLSearchParams(query)).replaceAll("%2C", ",")}`;
