// The distance to the fault from each end and from both, and the form for a line that the records lack.

import { coalesced, get } from "./api.js";
import { fill, h, problem, tile } from "./dom.js";
import { capital, quantity } from "./words.js";

const FIELDS = [["length", "Length", "40 km"], ["z1", "Z1, primary ohms", "4.8+16j"], ["z0", "Z0, primary ohms", "0.3+1.2j/km"]];
const VERDICTS = { outside: "Not on the line", different: "Not one fault on one line", unclear: "Not known" };

/** `changed` is called when other line data are given. */
export function distanceOf(parts, address, changed, signal) {
  if (!parts.some(({ sets }) => sets.currents.length && sets.voltages.length)) return null;
  const result = h("div", { role: "status" });
  const load = coalesced(async () => {
    fill(result, h("p.faint", null, "Loading…"));
    fill(result, await get("api/record/distance", { ...address.source, ...address.line }, signal)
      .then((answer) => answerOf(answer, parts), (error) => problem(error.message)));
  });
  const onsubmit = (event) => {
    event.preventDefault();
    address.set(Object.fromEntries([...new FormData(event.target)].map(([name, value]) => [name, value.trim() || null])));
    load();
    changed();
  };
  const field = ([name, label, example]) =>
    h("label.field", null, label, h("input", { name, value: address.query.get(name), placeholder: `e.g. ${example}`, maxlength: 64, autocapitalize: "off" }));
  load();
  return h("section.card", { "aria-label": "Distance" }, h("h2", null, "Distance"), result,
    h("form.line-data", { onsubmit }, FIELDS.map(field), h("button", null, "Use this line")));
}

function answerOf({ ends, both }, parts) {
  const placed = (label, { distance, unit, percent, line, uncertainty, widened_by }) =>
    tile(label, [quantity(distance, unit, 3), uncertainty != null && ` ± ${quantity(uncertainty, unit, 2)}`],
      [`${percent.toFixed(1)} % of `, h("bdi", null, line), widened_by.length > 0 && `; widened by ${widened_by.join(", ")}`]);
  const label = both && `From A, by both A and ${parts[both.far_end].letter}`;
  const tiles = [
    both && (both.location ? placed(label, both.location) : tile(label, VERDICTS[both.verdict], `${capital(both.reason)}.`)),
    ...ends.map(({ location }, n) => location && placed(parts[n].letter ? `From ${parts[n].letter}, by its record alone` : "From this end", location)),
  ].filter(Boolean);
  const notes = [...(both?.notes ?? []), ...ends.flatMap((end, n) => end.notes.map((note) => (parts[n].letter ? `${parts[n].letter}: ${note}` : note)))];
  const faulted = parts.some(({ summary }) => summary.verdict === "fault");
  if (!tiles.length && !notes.length) return h("p.faint", null, faulted ? "A distance needs the fault's type and the line's data." : "There is no fault to locate.");
  return [h("div.tiles", null, tiles), notes.map((note) => h("p.faint", null, `${capital(note)}.`))];
}
