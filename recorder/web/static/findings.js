// Records in a table, event by event, with what was found in each.

import { MOST_TOGETHER, recordLink } from "./api.js";
import { badge, h, table } from "./dom.js";
import { largestCurrent } from "./summary.js";
import { milliseconds, quantity, stamp } from "./words.js";

/** The name of a line whose data were typed as options. */
const TYPED_LINE = "the line";

/** `events` are lists of records. `cells` gives a record's row, with `link` in it wherever it belongs. */
export function eventTable(events, headings, cells) {
  const rows = events.flatMap((records) => records.map((record, n) => {
    const together = records.length > MOST_TOGETHER ? `Open the first ${MOST_TOGETHER} together` : "Open together";
    return cells(record, [
      h("a.row", { href: recordLink(record) }, stamp(record.trigger).full),
      n > 0 && n === records.length - 1 && h("a.together", { href: recordLink(...records) }, together),
    ]);
  }));
  const element = table("table.rows.records", headings, rows);
  const follows = events.flatMap((records) => records.map((_, n) => n > 0));
  follows.forEach((sibling, n) => element.tBodies[0].rows[n].classList.toggle("sibling", sibling));
  return element;
}

export function finding(summary) {
  if (!summary) return null;
  const { oscillation: swing, frequency_event: event } = summary;
  if (summary.verdict === "fault") {
    const lasting = summary.duration == null ? "no end seen" : milliseconds(summary.duration, 0);
    return [badge(summary.fault ?? "Fault", "bad"), [largestCurrent(summary), lasting].filter(Boolean).join(", ")];
  }
  if (event) return `Frequency to ${(event.nadir ?? event.peak).toFixed(2)} Hz`;
  if (swing) return `Swing, ${swing.frequency.toPrecision(2)} Hz, ${(100 * swing.damping).toFixed(1)} % damping`;
  return h("span.faint", null, summary.verdict === "none" ? "No fault" : "Unclear");
}

/** The faulted line, or else the circuit or the one source that the faulted channels belong to. */
export function circuit(summary, recorded = []) {
  if (summary?.verdict !== "fault") return null;
  const channels = (summary.currents ?? summary.voltages)?.channels ?? [];
  const sources = new Set(channels.map((name) => name.match(/^([^.]+)\./)?.[1]));
  const name = [summary.location?.line, summary.circuit, sources.size === 1 && [...sources][0], recorded.length === 1 && recorded[0]].find((each) => each && each !== TYPED_LINE);
  return name && h("bdi", null, name);
}

export function distance(summary) {
  const place = summary?.location;
  return place && [quantity(place.distance, place.unit, 3), place.uncertainty && h("span.faint", null, ` ± ${quantity(place.uncertainty, "", 2)}`)];
}
