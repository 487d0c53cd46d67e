// The list of `recorder view FOLDER`: anyone's records, event by event.

import { get } from "./api.js";
import { h, showPlace } from "./dom.js";
import { circuit, distance, eventTable, finding } from "./findings.js";
import { list, offer } from "./list.js";
import { capital, counted, size, whole } from "./words.js";

const HEADINGS = ["Trigger time", "Station", "Fault", "Circuit|wide", "Distance|number", "File|minor", "Size|number wide"];

export function folder(main, query, signal) {
  const [station, type] = [h("select"), h("select")];
  const fields = { from: ["From", h("input", { type: "date" })], to: ["To", h("input", { type: "date" })], station: ["Station", station], type: ["Type", type] };

  async function load(filter, limit) {
    const found = await get("api/folder", { ...filter, limit }, signal);
    showPlace({ station: found.name });
    offer(station, [["", "Any"], ...found.stations]);
    offer(type, [["", "Any"], ...found.types]);
    const more = found.matching > found.events.length;
    const total = [
      `${more ? `The newest ${found.events.length} of ` : ""}${counted(found.matching, "event")}`,
      `${counted(found.records, "record")} in the folder${found.searching ? " so far" : ""}`,
      found.unanalysed > 0 && `${whole(found.unanalysed)} not yet analysed${filter.type ? ", of which more may match" : ""}`,
      found.unreadable > 0 && `${whole(found.unreadable)} unreadable`,
    ];
    return {
      content: found.events.length > 0 && eventTable(found.events, HEADINGS, cells),
      empty: found.searching ? "Searching the folder…" : null,
      notes: found.unreadable > 0 && unreadable(found),
      total: total.filter(Boolean).join(" · "),
      more,
    };
  }

  return list({ title: "Records", fields, load, empty: "The folder holds no readable .cff, .cfg or zipped record.", everyMs: 1500 }, main, query, signal);
}

const cells = (record, link) => [
  link,
  [h("bdi", null, record.station), " ", h("bdi.faint", null, record.device)],
  finding(record.summary) ?? h("span.faint", null, record.type ?? capital(record.problem ?? "not yet analysed")),
  circuit(record.summary),
  distance(record.summary),
  h("bdi", null, record.file),
  size(record.bytes),
];

const unreadable = ({ unreadable: count, problems }) => [
  h("h2", null, `${counted(count, "file")} cannot be read`),
  h("ul.notes.scrolls", { tabindex: 0 }, problems.map(({ file, problem }) => h("li", null, h("bdi", null, file), `: ${problem}.`))),
];
