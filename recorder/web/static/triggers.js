// The triggers in the live view: how far each is from picking up, and when it last did.

import { coalesced, get, recordLink } from "./api.js";
import { badge, h, refresh, table } from "./dom.js";
import { NONE, duration, quantity, scaleFor, setting, stamp, whole } from "./words.js";

const MOST_ROWS = 200;
/** A pickup is over in a few cycles, so its row tells of it for this long. */
const NEWS_MS = 5000;
const LEVELS = { above: "above", below: "below", rate_above: "rate above" };
const EDGES = { rising: "when it turns on", falling: "when it turns off", both: "when it changes" };
const HEADINGS = ["Trigger", "Channel", "Value|number", "Margin|gauge", "Picks up", "State", "Last pickup"];

const keyOf = ({ trigger, channel }) => `${trigger}\n${channel}`;

export class Triggers {
  #rows = h("div.scrolls", { tabindex: 0, role: "group", "aria-label": "Readings" });
  /** For each row, the time of its last pickup, and when that was first seen here. */
  #seen = new Map();
  /** For the time of each row's last pickup, the records that hold it: null until they are looked for. */
  #records = new Map();
  #lookUp;
  element = h("section.card", { "aria-label": "Triggers" }, h("h2", null, "Triggers"), this.#rows);

  constructor(signal) {
    const lookUp = async () => {
      for (const [time, known] of this.#records) {
        if (known) continue;
        const { records } = await get("api/records", { kind: "event", from: time, to: time }, signal);
        if (!this.#records.get(time)) this.#records.set(time, records);
      }
    };
    this.#lookUp = coalesced(() => lookUp().catch(() => {})); // tried again with the next readings
  }

  /** `recent` are the newest records. */
  show({ triggers }, readings, recent) {
    const unbound = Object.keys(triggers).filter((name) => !readings.some((each) => each.trigger === name));
    if (!readings.length && !unbound.length) return refresh(this.#rows, h("p.faint", null, "No triggers are configured."));
    this.#follow(readings);
    // Where there are too many to show, those that need attention must not be the ones left out.
    const urgency = (each) => 4 * (each.on || this.#isNews(each)) + 2 * each.blind + Boolean(each.last_pickup);
    const shown = readings.length > MOST_ROWS ? readings.toSorted((a, b) => urgency(b) - urgency(a)).slice(0, MOST_ROWS) : readings;
    this.#findRecords(shown, recent);
    const rows = shown.map((each) => [
      h("bdi", null, each.trigger),
      each.every ? null : h("bdi", null, each.channel.replace(/^([^.]+)\.\1:/, "$1.")),
      ...described(each),
      this.#state(each, triggers[each.trigger]?.true_from_start.includes(each.channel)),
      this.#lastPickup(each, recent),
    ]);
    rows.push(...unbound.map((name) => [h("bdi", null, name), NONE, NONE, null, NONE, badge("Blind: no channel yet", "warn"), null]));
    const more = readings.length - shown.length;
    refresh(this.#rows, table("table.rows.triggers", HEADINGS, rows), more > 0 && h("p.faint", null, `And ${whole(more)} more.`));
  }

  #follow(readings) {
    const first = !this.#seen.size;
    this.#seen = new Map(readings.map((each) => {
      const [before, time] = [this.#seen.get(keyOf(each)), each.last_pickup?.time];
      return [keyOf(each), before && before.time === time ? before : { time, sinceMs: first || !time ? 0 : Date.now() }];
    }));
  }

  #isNews(reading) {
    return Date.now() - this.#seen.get(keyOf(reading)).sinceMs < NEWS_MS;
  }

  #findRecords(readings, recent) {
    const known = new Map(this.#records);
    this.#records.clear();
    for (const { time } of readings.flatMap((each) => each.last_pickup ?? [])) {
      const found = recent.filter((message) => holds(message, time));
      this.#records.set(time, found.length ? found : (known.get(time) ?? null));
    }
    this.#lookUp();
  }

  #state(reading, stuck) {
    const { blind, silent, condition, on, value, every } = reading;
    const [combination, news] = [condition === "all" || condition === "any", this.#isNews(reading)];
    if (silent) return badge("Blind", "warn");
    if (stuck) return badge("True from the start", "warn");
    if (on && condition !== "edge") return badge("Picked up", "bad");
    if (news) return every ? badge("Just fired", "on") : badge("Just picked up", "bad");
    if (blind) return badge(combination ? "An input is blind" : value == null ? "Blind" : "Blind at times", "warn");
    return value == null && !every ? badge("No value", "warn") : badge("Armed", "plain");
  }

  /** Of a pickup before the recorder's start, only a record tells. */
  #lastPickup(reading, recent) {
    const caused = (message) => message.causes.some((cause) => keyOf(cause) === keyOf(reading));
    const pickup = reading.last_pickup;
    const records = pickup ? (this.#records.get(pickup.time) ?? []) : recent;
    const own = (message) => message.sources.some((source) => reading.channel.startsWith(`${source}.`));
    const candidates = [...records.filter(caused), ...(pickup ? records.filter(own) : [])];
    const record = candidates.find(own) ?? candidates[0];
    if (!pickup && !record) return null;
    const time = stamp(pickup?.time ?? record.trigger, 0).full;
    return [record ? h("a", { href: recordLink(record) }, time) : time, pickup?.count > 1 && h("span.faint", null, ` ×${whole(pickup.count)}`)];
  }
}

function holds({ start, duration: seconds }, time) {
  const afterMs = Date.parse(time) - Date.parse(start);
  return afterMs >= 0 && afterMs <= 1000 * seconds + 1;
}

/** Return a row's value, margin and setting. What was last measured on a silent source is not shown. */
function described(reading) {
  const { condition, measure, threshold, unit } = reading;
  const value = reading.silent ? null : reading.value;
  if (condition === "every") return [null, null, `every ${duration(reading.every)}`];
  if (condition === "edge") return [["off", "on"][value] ?? NONE, null, EDGES[reading.direction]];
  if (!LEVELS[condition]) return [reading.blind ? NONE : ["false", "true"][value], null, `when ${condition} ${condition === "all" ? "are" : "is"} true`];
  const words = [measure?.replaceAll("_", " "), LEVELS[condition], setting(threshold, unit)];
  const scale = scaleFor(Math.abs(threshold), unit);
  const isTiny = value != null && Math.abs(value) < Math.abs(threshold) / 1000;
  return [isTiny ? `${scale.text(value)} ${scale.unit}` : quantity(value, unit), meter({ ...reading, value }), words.filter(Boolean).join(" ")];
}

/** The bar starts at the origin. The threshold is the mark in the middle, and the side on which it picks up is shaded. */
function meter({ value, threshold, origin, condition, on }) {
  const way = threshold - origin;
  const share = value == null || !way ? 0 : ((condition === "rate_above" ? Math.abs(value) : value) - origin) / way;
  const side = (condition === "below") === way > 0 ? "low" : "high";
  const width = `${Math.min(Math.max(50 * share, 0), 100).toFixed(1)}%`;
  return h("div", { class: `meter ${side}${on ? " on" : ""}` }, h("div", { style: { width } }));
}
