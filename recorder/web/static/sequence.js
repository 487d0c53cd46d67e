// The sequence of events: every change of state in the station, newest first.

import { get, parameters } from "./api.js";
import { badge, h, problem, table } from "./dom.js";
import { list, offer } from "./list.js";
import { capital, counted, stamp, whole } from "./words.js";

/** The recorder searches for a second at a time. */
const MOST_REQUESTS = 10;
const HEADINGS = ["Time", "Source", "Channel", "State", "Time quality|wide", "Note|minor"];
/** The tones of state 0 and state 1. */
const TONES = { status: ["plain", "on"], trigger: ["plain", "bad"], source: ["warn", "good"], clock: ["warn", "good"] };

export function sequence(main, query, signal) {
  const [kind, time] = [h("select"), () => h("input", { type: "datetime-local", step: 1 })];
  const channels = h("input", { type: "search", placeholder: "TRIP, bay1.*", maxlength: 300, autocapitalize: "off", spellcheck: "false" });
  const fields = { from: ["From", time()], to: ["To", time()], channels: ["Channels", channels], kind: ["Kind", kind] };

  async function load(filter, limit) {
    offer(kind, [["", "All"], ["status", "Status channels"], ["trigger", "Triggers"], ["source", "Sources"], ["clock", "Clock"]]);
    const [rows, warnings] = [[], new Set()];
    let after;
    for (let n = 0; n < MOST_REQUESTS && after !== null && rows.length < limit; n++) {
      const page = await get("api/soe", { ...filter, channels: globs(filter.channels), order: "newest", limit: limit - rows.length, after }, signal);
      rows.push(...page.rows.map((row, k) => ({ ...row, words: page.words[k] })));
      for (const warning of page.warnings) warnings.add(warning);
      after = page.next;
    }
    if (after && rows.length < limit) warnings.add("the search stopped before the oldest rows. Set To for older ones.");
    const { soe } = await get("api/status", null, signal);
    if (soe.waiting > 1000 || soe.dropped) warnings.add(`${counted(soe.waiting, "row")} wait for the disk, and ${whole(soe.dropped)} were lost. See the alarms.`);
    return {
      content: (rows.length > 0 || warnings.size > 0) && [[...warnings].map((text) => problem(capital(text))), table("table.rows.sequence", HEADINGS, rows.map(cells))],
      total: after ? `The newest ${rows.length}` : counted(rows.length, "change"),
      more: Boolean(after) && rows.length >= limit,
    };
  }

  return list({ title: "Sequence of events", fields, load, empty: "No change has been logged.", everyMs: 2000 }, main, query, signal);
}

/** A plain word finds every name that has it, in either case. */
function globs(typed) {
  const anyCase = (word) => word.replace(/[a-z]/gi, (letter) => `[${letter.toLowerCase()}${letter.toUpperCase()}]`);
  const words = typed?.split(",").map((word) => word.trim()).filter(Boolean);
  return words?.map((word) => (/[*?[]/.test(word) ? word : `*${anyCase(word)}*`));
}

function cells(row) {
  const since = row.since && `${row.count > 1 ? `${whole(row.count)} changes ` : ""}since ${stamp(row.since, 6).full}`;
  return [
    h("a", { href: `#/records?${parameters({ from: row.time, to: row.time })}`, title: "The records that hold this instant" }, stamp(row.time, 6).full),
    h("bdi", null, row.source),
    [h("bdi", null, row.channel), row.input && h("bdi.faint", null, ` ${row.input}`)],
    [badge(h("bdi", null, row.words.state), TONES[row.kind]?.[row.state] ?? "plain"), row.test && badge("Test", "warn")],
    h("span.faint", null, row.words.time_quality),
    [row.note, since].filter(Boolean).join(", "),
  ];
}
