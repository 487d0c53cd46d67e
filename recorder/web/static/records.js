// The list of stored records, newest first.

import { coalesced, get, recordLink, repeat } from "./api.js";
import { badge, fill, h, problem, refresh, table } from "./dom.js";
import { largestCurrent } from "./summary.js";
import { NONE, causes, counted, duration, milliseconds, size, stamp } from "./words.js";

const EVERY_MS = 5000;
const PAGE = 50;
const MOST = 1000;

export async function records(main, query, signal) {
  const { triggers } = await get("api/status", null, signal);
  const names = new Set([...Object.keys(triggers), "manual", query.get("trigger")].filter(Boolean));
  const option = (value, text = value) => h("option", { value }, text);
  const fields = {
    from: h("input", { type: "date" }),
    to: h("input", { type: "date" }),
    kind: h("select", null, option("", "All"), option("event", "Events"), option("archive", "Archive")),
    trigger: h("select", null, option("", "Any"), [...names].map((name) => option(name))),
  };
  for (const [key, field] of Object.entries(fields)) field.value = query.get(key) ?? "";
  const labels = { from: "From", to: "To", kind: "Kind", trigger: "Trigger" };
  const [list, total, trouble] = [h("div"), h("span.faint", { role: "status" }), h("div", { role: "alert" })];
  let limit = PAGE;

  const chosen = () => Object.fromEntries(Object.entries(fields).map(([key, { value }]) => [key, value]).filter(([, value]) => value));

  const update = coalesced(async () => {
    const filter = chosen();
    try {
      const found = await get("api/records", { ...filter, to: filter.to && `${filter.to}T23:59:59.999999`, limit }, signal);
      const empty = Object.keys(filter).length ? "No record matches these filters." : "Nothing has been recorded yet.";
      refresh(list, found.records.length ? listing(found.records) : h("p.empty", null, empty));
      const rest = limit < MOST ? "" : ". Set To for older ones";
      refresh(total, found.more ? `The newest ${found.records.length}${rest}` : counted(found.records.length, "record"));
      more.hidden = !found.more || limit >= MOST;
      refresh(trouble);
    } catch (error) {
      refresh(trouble, problem(error.message));
    }
  });

  function onchange() {
    limit = PAGE;
    history.replaceState(null, "", `#/records?${new URLSearchParams(chosen())}`);
    update();
  }

  function showMore() {
    limit = Math.min(2 * limit, MOST);
    update();
  }

  const more = h("button", { hidden: true, onclick: showMore }, "Show more");
  const filters = Object.entries(fields).map(([key, field]) => h("label.field", null, h("span", null, labels[key]), field));
  fill(main,
    h("div.title", null, h("h1", null, "Records"), total),
    trouble,
    h("section.card", null, h("div.filters", { onchange, role: "search" }, filters), list, more));
  await repeat(update, EVERY_MS, signal);
}

function listing(messages) {
  const rows = messages.map((message) => [
    message.fault_number ?? NONE,
    h("a", { href: recordLink(message) }, stamp(message.trigger).full),
    [finding(message.summary), message.missing_samples > 0 && badge("Gaps", "warn"), message.cut_short && badge("Cut short", "warn")],
    h("bdi", null, causes(message)),
    h("bdi", null, message.sources.slice(0, 3).join(", "), message.sources.length > 3 && ` and ${message.sources.length - 3} more`),
    duration(message.duration),
    size(message.bytes),
  ]);
  const headings = ["No.|number", "Trigger time", "Fault", "Cause", "Sources|wide", "Length|number wide", "Size|number wide"];
  return table("table.rows.records", headings, rows);
}

function finding(summary) {
  if (!summary) return null;
  const { oscillation: swing, frequency_event: event } = summary;
  if (event) return `Frequency to ${(event.nadir ?? event.peak).toFixed(2)} Hz`;
  if (swing) return `Swing, ${swing.frequency.toPrecision(2)} Hz, ${(100 * swing.damping).toFixed(1)} % damping`;
  if (summary.verdict !== "fault") return h("span.faint", null, summary.verdict === "none" ? "No fault" : "Unclear");
  const lasting = summary.duration == null ? "not cleared" : milliseconds(summary.duration, 0);
  return [badge(summary.fault ?? "Fault", "bad"), [largestCurrent(summary), lasting].filter(Boolean).join(", ")];
}
