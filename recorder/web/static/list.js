// A list that keeps itself up to date, newest first. The address holds its filters and its length.

import { coalesced, parameters, repeat } from "./api.js";
import { fill, h, problem, refresh } from "./dom.js";

const PAGE = 50;
const MOST = 1000;

/** Set a select's options, each a value or a value and its text. Its present value stays among them. */
export function offer(select, options, value = select.value) {
  const pairs = options.map((each) => (Array.isArray(each) ? each : [each, each]));
  if (!pairs.some(([each]) => each === value)) pairs.push([value, value]);
  refresh(select, pairs.map(([each, text]) => h("option", { value: each }, text)));
  select.value = value;
}

/**
 * `fields` has a label and an input or select for each filter. `load(filter, limit)` gives the `content`,
 * a `total` in words, and whether there is `more`. `empty` is what to say if there is no content at all.
 */
export async function list({ title, fields, load, empty, everyMs = 5000 }, main, query, signal) {
  const [rows, total, trouble] = [h("div.list", { onclick: notePlace }), h("span.faint", { role: "status" }), h("div.alarms", { role: "alert" })];
  const more = h("button", { hidden: true, onclick: () => change(Math.min(2 * limit, MOST)) }, "Show more");
  const filters = Object.entries(fields).map(([key, [label, field]]) => {
    if (field.matches("select")) offer(field, [["", "Any"]], query.get(key) ?? "");
    else field.value = query.get(key) ?? "";
    return h("label.field", null, h("span", null, label), field);
  });
  let limit = Math.min(Math.max(Number.parseInt(query.get("limit")) || 0, PAGE), MOST);
  let place = history.state?.place;

  const chosen = () => Object.fromEntries(Object.entries(fields).map(([key, [, { value }]]) => [key, value]).filter(([, value]) => value));

  const update = coalesced(async () => {
    const filter = chosen();
    try {
      const found = await load(filter, limit);
      const nothing = Object.keys(filter).length ? "Nothing matches these filters." : empty;
      refresh(rows, found.content || h("p.empty", null, found.empty ?? nothing), found.notes);
      refresh(total, found.total, found.more && limit >= MOST && ". Set To for older ones");
      more.hidden = !found.more || limit >= MOST;
      refresh(trouble);
      rows.classList.remove("stale");
      if (place) returnTo(place);
      place = null;
    } catch (error) {
      rows.classList.add("stale");
      refresh(trouble, problem(error.message, rows.firstChild && " The list shown is old."));
    }
  });

  function change(length) {
    limit = length;
    history.replaceState(null, "", `${location.hash.split("?")[0] || "#/records"}?${parameters({ ...chosen(), limit: limit > PAGE ? limit : null })}`);
    update();
  }

  function notePlace({ target }) {
    const link = target.closest("a");
    if (link) history.replaceState({ place: { href: link.href, top: link.getBoundingClientRect().top, scrollY } }, "");
  }

  /** Put the link that was followed where it was, though newer rows may have come above it. */
  function returnTo({ href, top, scrollY }) {
    const link = [...rows.querySelectorAll("a")].find((each) => each.href === href);
    link?.focus({ preventScroll: true });
    if (link) scrollBy(0, link.getBoundingClientRect().top - top);
    else scrollTo(0, scrollY);
  }

  fill(main,
    h("div.title", null, h("h1", null, title), total),
    trouble,
    h("section.card", null, h("div.filters", { onchange: () => change(PAGE), role: "search" }, filters), rows, more));
  await repeat(update, everyMs, signal);
}
