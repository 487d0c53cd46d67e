// The records in view. A part's own times plus its `offset` are times of the common axis.

import { link } from "./address.js";
import { badge, h } from "./dom.js";
import { duration } from "./words.js";

/** Each part has a letter if there are several. */
export function partsOf(record, file) {
  if (!record.parts) return [{ ...record, file, offset: 0, analog_before: 0, status_before: 0 }];
  return record.parts.map((part, n) => ({ ...part, letter: "ABCDEF"[n] }));
}

export const letterOf = (part) => part.letter && badge(part.letter, "on");

export const placeOf = (part) => [part.station, part.device].filter(Boolean).join(" ") || part.file;

/** Put a heading before what is shown of one of several records. */
export function labelled(part, content) {
  if (!part.letter) return content;
  const facts = [part.sets.rotation && `rotation ${part.sets.rotation}`, part.time_quality].filter(Boolean);
  const alone = h("a", { href: link({ file: part.file }), title: "Open this record alone" }, h("bdi", null, part.file));
  return [h("h2.part", null, letterOf(part), h("bdi", null, placeOf(part)), h("span.faint", null, " ", alone, facts.map((fact) => ` · ${fact}`))), content];
}

/** Say how several records were put on one axis, and offer the other way. */
export function alignmentOf({ parts, align, warnings }, address) {
  if (!parts) return null;
  const lags = parts.slice(1).map(({ lag }, n) => lag != null && `${duration(Math.abs(lag))} ${lag < 0 ? "earlier" : "later"} at ${"BCDEF"[n]}`).filter(Boolean);
  const [text, other, offer] = align === "fault"
    ? ["The records are moved so that their faults begin together.", "time", "Align by the clocks"]
    : ["The records are aligned by their clocks.", "fault", "Align by the fault"];
  const onclick = () => (location.hash = address.with({ align: other, from: null, to: null, t1: null, t2: null }));
  return h("p.news.alignment", null, text,
    lags.length > 0 && [` By the clocks, the fault begins ${lags.join(" and ")} than at A. `, h("button.choice", { onclick }, offer)],
    warnings.map((warning) => h("span.faint", null, warning)));
}
