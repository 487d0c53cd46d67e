// The live view: is everything there, and how far is each trigger from picking up?

import { coalesced, get, post, recordLink, repeat } from "./api.js";
import { badge, fill, h, problem, refresh, table, tile } from "./dom.js";
import { Signals } from "./signals.js";
import { NONE, capital, causes, counted, duration, plain, quantity, setting, size, stamp, whole } from "./words.js";

const EVERY_MS = 500;
const MOST_READINGS = 200;
const CONDITIONS = { above: "above", below: "below", rate_above: "rate above" };

export async function live(main, query, signal) {
  const [alarms, notice] = [h("div.alarms", { role: "alert" }), h("div.notice", { role: "status" })];
  const [tiles, triggers] = [h("div.tiles"), h("div.scrolls", { tabindex: 0, role: "group", "aria-label": "Readings" })];
  const sources = h("div.scrolls", { onclick: choose });
  const signals = new Signals(signal);
  const body = h("div.stack", { hidden: true },
    tiles,
    h("section.card", { "aria-label": "Sources" }, h("h2", null, "Sources"), sources),
    signals.element,
    h("section.card", { "aria-label": "Triggers" }, h("h2", null, "Triggers"), triggers));
  const button = h("button.primary", { onclick: trigger }, "Trigger now");
  fill(main, h("div.title", null, h("h1", null, "Live"), button), notice, alarms, body);

  let source = query.get("source");
  let recent = { records: [], seen: null };
  let awaited = null;

  function choose(event) {
    source = event.target.closest("tr")?.querySelector("button")?.value ?? source;
    history.replaceState(null, "", `#/live?${new URLSearchParams({ source })}`);
    update();
  }

  async function trigger() {
    try {
      awaited = await post("api/trigger");
      fill(notice, h("p.news", null, `Triggered at ${stamp(awaited.time).clock}. Recording…`));
    } catch (error) {
      fill(notice, problem(error.message));
    }
  }

  async function lookForRecords({ records, events }) {
    const seen = `${records} ${events?.count}`;
    if (seen === recent.seen) return;
    recent = { ...(await get("api/records", { kind: "event", limit: 20 }, signal)), seen };
    const made = recent.records.find((message) => message.id === awaited?.id);
    if (!made) return;
    const link = h("a", { href: recordLink(made) }, "Open the record");
    fill(notice, h("p.news", null, `Triggered at ${stamp(awaited.time).clock}. `, link));
    awaited = null;
  }

  const update = coalesced(async () => {
    try {
      const [status, readings] = await Promise.all(["api/status", "api/triggers"].map((path) => get(path, null, signal)));
      if (!Object.hasOwn(status.sources, source)) source = Object.keys(status.sources)[0];
      const now = await get("api/live", { source }, signal);
      body.hidden = false;
      body.classList.remove("stale");
      refresh(alarms, status.alarms.map((text) => problem(h("strong", null, "Alarm "), text)));
      refresh(tiles, overview(status, recent.records[0]));
      refresh(sources, sourceTable(status, source));
      refresh(triggers, triggerTable(status, readings));
      signals.show(now, status.sources[now.source].state);
      // A catalogue in trouble has an alarm of its own, and must not hold up the rest.
      if (status.storage.events) lookAgain(status.storage);
    } catch (error) {
      body.classList.add("stale");
      refresh(alarms, problem(`${error.message} The values shown are old.`));
    }
  });

  let looking = null;
  function lookAgain(storage) {
    looking ??= lookForRecords(storage).catch(() => {}).finally(() => (looking = null));
  }

  await repeat(update, EVERY_MS, signal);
}

function overview({ sources, clock, storage, delivery }, last) {
  const all = Object.values(sources);
  const receiving = all.filter((each) => each.state === "receiving").length;
  const lost = all.reduce((sum, each) => sum + each.lost, 0);
  const lamp = (tone, text) => [h("span", { class: `lamp ${tone}` }), text];
  const time = clock.synchronised ? `${clock.holdover ? "Holdover" : "Within"} ${duration(clock.error)}` : "Not synchronised";
  // Storage that overwrites its oldest records is meant to stand at 100 %.
  const room = storage.full ? "bad" : "good";
  const kept = [storage.events && counted(storage.events.count, "event"), `${size(storage.free_bytes)} free`];
  const fault = last?.summary?.fault;
  return [
    tile("Sources", lamp(receiving === all.length ? "good" : "warn", `${receiving} of ${all.length} receiving`), `${counted(lost, "frame")} lost`),
    tile("Clock", lamp(clock.synchronised && !clock.holdover ? "good" : "warn", time), [clock.monitor, clock.detail].filter(Boolean).join(": ")),
    tile("Storage", lamp(room, storage.full ? "Full" : `${Math.round(storage.used_percent)} % used`),
      [...kept, delivery.mqtt && `MQTT ${delivery.mqtt}`].filter(Boolean).join(" · ")),
    tile("Last event", last ? h("a", { href: recordLink(last) }, fault ? `${fault} fault` : causes(last)) : "None yet", last && stamp(last.trigger, 0).full),
  ];
}

function sourceTable({ sources }, chosen) {
  const rows = Object.entries(sources).map(([name, each]) => [
    h("button.choice", { value: name, "aria-pressed": String(name === chosen) }, h("bdi", null, name)),
    badge(capital(each.state), each.state === "receiving" ? "good" : "warn"),
    each.rate ? `${plain(Number(each.rate.toFixed(2)))} Hz` : NONE,
    whole(each.frames),
    h("span", { class: each.lost ? "amiss" : null }, whole(each.lost)),
  ]);
  return table("table.rows", ["Source", "State", "Rate|number wide", "Frames|number wide", "Lost|number"], rows);
}

function triggerTable({ triggers }, readings) {
  const unbound = Object.keys(triggers).filter((name) => !readings.some((each) => each.trigger === name));
  if (!readings.length && !unbound.length) return h("p.faint", null, "No triggers are configured.");
  // Where there are too many to show, those that are picked up must not be the ones left out.
  const ordered = readings.length > MOST_READINGS ? readings.toSorted((a, b) => b.on - a.on) : readings;
  const rows = ordered.slice(0, MOST_READINGS).map((each) => {
    const stuck = triggers[each.trigger]?.true_from_start.includes(each.channel);
    const edge = each.condition === "edge";
    const state = stuck ? badge("True from the start", "warn")
      : each.on && !edge ? badge("Picked up", "bad")
      : each.value == null ? badge("No value", "warn") : badge("Armed", "plain");
    return [
      h("bdi", null, each.trigger),
      h("bdi", null, each.channel),
      edge ? ({ 0: "off", 1: "on" }[each.value] ?? NONE) : quantity(each.value, each.unit),
      edge ? null : meter(each),
      edge ? "on an edge" : `${CONDITIONS[each.condition] ?? each.condition} ${setting(each.threshold, each.unit)}`,
      state,
    ];
  });
  rows.push(...unbound.map((name) => [h("bdi", null, name), NONE, NONE, null, NONE, badge("No channel yet", "warn")]));
  const headings = ["Trigger", "Channel", "Value|number", "Margin|gauge", "Threshold", "State"];
  const more = readings.length - MOST_READINGS;
  return [table("table.rows.triggers", headings, rows), more > 0 && h("p.faint", null, `And ${whole(more)} more.`)];
}

/** The threshold is the mark in the middle, and the side on which it picks up is shaded. */
function meter({ value, threshold, condition, on }) {
  const share = value == null || !threshold ? 0 : (condition === "rate_above" ? Math.abs(value) : value) / threshold;
  const side = (condition === "below") === threshold > 0 ? "low" : "high";
  const width = `${Math.min(Math.max(50 * share, 0), 100).toFixed(1)}%`;
  return h("div", { class: `meter ${side}${on ? " on" : ""}` }, h("div", { style: { width } }));
}
