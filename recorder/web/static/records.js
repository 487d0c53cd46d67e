// The list of the recorder's own records.

import { get } from "./api.js";
import { badge, h } from "./dom.js";
import { circuit, distance, eventTable, finding } from "./findings.js";
import { list, offer } from "./list.js";
import { NONE, causes, counted, duration, size } from "./words.js";

const HEADINGS = ["No.|number", "Trigger time", "Fault", "Circuit", "Distance|number", "Cause|minor", "Sources|wide", "Length|number wide", "Size|number wide"];

export function records(main, query, signal) {
  const [kind, trigger] = [h("select"), h("select")];
  // A link from the sequence of events names an instant, which a field for dates cannot hold.
  const day = (key) => h("input", { type: query.get(key)?.includes("T") ? "text" : "date" });
  const fields = { from: ["From", day("from")], to: ["To", day("to")], kind: ["Kind", kind], trigger: ["Trigger", trigger] };

  async function load(filter, limit) {
    const [found, { triggers }] = await Promise.all([
      get("api/records", { ...filter, to: filter.to?.replace(/^[\d-]{10}$/, "$&T23:59:59.999999"), limit }, signal),
      get("api/status", null, signal),
    ]);
    offer(kind, [["", "All"], ["event", "Events"], ["archive", "Archive"]]);
    offer(trigger, [["", "Any"], ...new Set([...Object.keys(triggers), "manual"])]);
    const count = found.records.length;
    const events = Map.groupBy(found.records, (message) => (message.kind === "event" ? message.id : message.file));
    const isFault = ({ summary }) => summary?.verdict === "fault";
    for (const siblings of events.values()) siblings.reverse().sort((a, b) => isFault(b) - isFault(a));
    return {
      content: count > 0 && eventTable([...events.values()], HEADINGS, cells),
      total: found.more ? `The newest ${count}` : counted(count, "record"),
      more: found.more,
    };
  }

  return list({ title: "Records", fields, load, empty: "Nothing has been recorded yet." }, main, query, signal);
}

const cells = (message, link) => [
  message.fault_number ?? NONE,
  link,
  [finding(message.summary), " ", message.missing_samples > 0 && badge("Gaps", "warn"), message.cut_short && badge("Cut short", "warn"), message.simulated && badge("Simulated", "plain")],
  circuit(message.summary, message.sources),
  distance(message.summary),
  h("bdi", null, causes(message)),
  h("bdi", null, message.sources.slice(0, 3).join(", "), message.sources.length > 3 && ` and ${message.sources.length - 3} more`),
  duration(message.duration),
  size(message.bytes),
];
