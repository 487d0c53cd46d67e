// The fault summary above a record's plots: which phases, how much current, for how long.

import { h, table, tile } from "./dom.js";
import { NONE, capital, milliseconds, quantity, setting } from "./words.js";

export const largestCurrent = ({ currents }) => currents && quantity(Math.max(...currents.fault), currents.unit, 3);

export function summaryOf({ summary, shown, offset }, scope) {
  const { oscillation: swing, frequency_event: event } = summary;
  if (swing || event) {
    return h("section.tiles", { "aria-label": "Summary" },
      event && tile(event.nadir ? "Nadir" : "Peak", `${(event.nadir ?? event.peak).toFixed(3)} Hz`, `from ${event.before.toFixed(3)} Hz`),
      event && tile("Steepest rate", `${event.rocof.toFixed(3)} Hz/s`, "over 500 ms"),
      swing && tile("Swing", `${swing.frequency.toPrecision(3)} Hz`, h("bdi", null, swing.channel)),
      swing && tile("Damping", `${(100 * swing.damping).toFixed(1)} %`, `± ${Math.max(100 * swing.damping_uncertainty, 0.1).toFixed(1)} points`),
      swing && tile("Amplitude", quantity(swing.amplitude, swing.unit, 3), "at its greatest"),
      summary.verdict === "unclear" && tile("Fault", "Perhaps", h("bdi", null, shown.reason.split("; ").at(-1))));
  }
  if (summary.verdict !== "fault") return h("section.card.verdict", { "aria-label": "Summary" }, shown.headline);
  const { currents, sag, location, duration } = summary;
  const lead = scope.origin - summary.inception - offset;
  const began = summary.onset === "before the record" ? "already on at the first sample" : `${milliseconds(Math.abs(lead))} ${lead < 0 ? "after" : "before"} ${scope.originName}`;
  const later = summary.later_faults.length;
  return h("section.tiles", { "aria-label": "Summary" },
    tile("Fault", [summary.fault ?? "Type unknown", summary.evolves_to && `, then ${summary.evolves_to}`], [began, later > 0 && `; ${later} more later`]),
    tile("Current, RMS", largestCurrent(summary) ?? NONE, currents && `peak ${quantity(currents.peak, currents.unit, 3)}`),
    duration == null
      ? tile("Duration", `Over ${milliseconds(summary.duration_at_least ?? 0, 0)}`, "still on where the data ends or has a gap")
      : tile("Duration", milliseconds(duration), `${(duration * summary.frequency).toFixed(1)} cycles`),
    sag && tile("Deepest sag", `to ${Math.round(sag.remaining_percent)} %`, [h("bdi", null, sag.channel), `, ${quantity(sag.rms, sag.unit, 3)}`]),
    location && tile("Distance", quantity(location.distance, location.unit, 3), `${location.percent.toFixed(1)} % of ${location.line}`));
}

/** All the rest that is known of a record. `go` is called with the time of a status change. */
export function detailsOf(record, scope, go) {
  const { summary, shown, warnings, hdr, offset } = record;
  const changes = summary.status_changes.map((change) => [
    h("button.choice", { onclick: () => go(change.time + offset) }, scope.text(change.time + offset)),
    h("bdi", null, change.channel),
    change.state ? "on" : "off",
  ]);
  const causes = (record.message?.causes ?? []).filter((cause) => cause.unit).slice(0, 12);
  const sets = [summary.currents, summary.voltages].filter(Boolean);
  const magnitudes = sets.flatMap(({ channels, unit, prefault, fault }) =>
    channels.map((name, n) => [h("bdi", null, name), quantity(prefault[n], unit, 3), quantity(fault[n], unit, 3)]));
  const later = summary.later_faults.map((each) => [
    h("button.choice", { onclick: () => go(each.inception + offset) }, scope.text(each.inception + offset)),
    [each.fault ?? "Type unknown", each.location && ` at ${quantity(each.location.distance, each.location.unit, 3)}`],
    largestCurrent(each) ?? NONE,
    each.duration == null ? "not cleared" : milliseconds(each.duration),
  ]);
  const notes = [...shown.notes.map((note) => `${capital(note)}.`), ...warnings];
  if (record.message?.cut_short) notes.push(`Cut short: ${record.message.cut_short}.`);
  const card = (title, content) => h("section.card", { "aria-label": title }, h("h2", null, title), content);
  const fired = causes.map((c) => [h("bdi", null, c.trigger), h("bdi", null, c.channel), quantity(c.value, c.unit), setting(c.threshold, c.unit)]);
  return [
    h("div.columns", null,
      sets.length > 0 && card("Magnitudes, RMS", table("table.rows", ["Channel", "Before|number", "During|number"], magnitudes)),
      later.length > 0 && card("Later faults", table("table.rows", ["Time|number", "Fault", "Current, RMS|number", "Duration|number"], later)),
      changes.length > 0 && card("Status changes", h("div.scrolls", null, table("table.rows", ["Time|number", "Channel", "Turned"], changes))),
      fired.length > 0 && card("Causes", table("table.rows", ["Trigger", "Channel", "At pickup|number", "Threshold|number wide"], fired)),
      notes.length > 0 && card("Notes", h("ul.notes", null, notes.map((note) => h("li", null, note))))),
    h("details.card", null, h("summary", null, "Summary as text"), h("pre", null, `${shown.text}\nTimes count from ${scope.originName}.`)),
    hdr && h("details.card", null, h("summary", null, "Header (HDR)"), h("pre", null, hdr)),
  ];
}
