// The live view: is everything there, and how far is each trigger from picking up?

import { coalesced, get, post, recordLink, repeat } from "./api.js";
import { badge, fill, h, problem, refresh, showPlace, table, tile } from "./dom.js";
import { Signals } from "./signals.js";
import { Triggers } from "./triggers.js";
import { NONE, capital, causes, counted, duration, plain, size, stamp, whole } from "./words.js";

const EVERY_MS = 500;
const OLD_MS = 3000;
/** A record's summary may come after the record, so the newest are asked for again this often. */
const SUMMARY_MS = 5000;
/** The recorder takes one manual trigger a second. */
const TRIGGER_EVERY_MS = 1000;

export async function live(main, query, signal) {
  const [alarms, notice] = [h("div.alarms", { role: "alert" }), h("div.notice", { role: "status" })];
  const [tiles, sources] = [h("div.tiles"), h("div.scrolls", { onclick: choose })];
  const [signals, triggers] = [new Signals(signal), new Triggers(signal)];
  const body = h("div.stack", { hidden: true },
    tiles,
    h("section.card", { "aria-label": "Sources" }, h("h2", null, "Sources"), sources),
    signals.element,
    triggers.element);
  const button = h("button.primary", { onclick: trigger }, "Trigger now");
  fill(main, h("div.title", null, h("h1", null, "Live"), button), notice, alarms, body);

  let source = query.get("source");
  let recent = { records: null, seen: null };
  let awaited = null;
  let freshMs = Date.now();

  function choose(event) {
    source = event.target.closest("tr")?.querySelector("button")?.value ?? source;
    history.replaceState(null, "", `#/live?${new URLSearchParams({ source })}`);
    update();
  }

  async function trigger() {
    if (button.ariaDisabled) return;
    button.ariaDisabled = "true";
    try {
      awaited = await post("api/trigger");
      fill(notice, h("p.news", null, `Triggered at ${stamp(awaited.time).clock}. Recording…`));
    } catch (error) {
      fill(notice, problem(error.message));
    }
    setTimeout(() => (button.ariaDisabled = null), TRIGGER_EVERY_MS);
  }

  // A catalogue in trouble has an alarm of its own, and must not hold up the rest.
  let looking = null;
  async function lookForRecords({ records, events }) {
    const seen = `${records} ${events.count} ${Math.floor(Date.now() / SUMMARY_MS)}`;
    if (seen !== recent.seen) recent = { ...(await get("api/records", { kind: "event", limit: 20 }, signal)), seen };
    const made = recent.records.find((message) => message.id === awaited?.id);
    if (!made) return;
    const link = h("a", { href: recordLink(made) }, "Open the record");
    fill(notice, h("p.news", null, `Triggered at ${stamp(awaited.time).clock}. `, link));
    awaited = null;
  }

  function markOld(cause) {
    body.classList.add("stale");
    refresh(alarms, problem(cause, !body.hidden && " The values shown are old."));
  }

  const update = coalesced(async () => {
    try {
      const [status, readings] = await Promise.all(["api/status", "api/triggers"].map((path) => get(path, null, signal)));
      if (!Object.hasOwn(status.sources, source)) source = Object.keys(status.sources)[0];
      const now = await get("api/live", { source }, signal);
      freshMs = Date.now();
      body.hidden = false;
      body.classList.remove("stale");
      showPlace(status);
      refresh(alarms, status.alarms.map((text) => problem(h("strong", null, "Alarm "), text)));
      refresh(tiles, overview(status, recent.records));
      refresh(sources, sourceTable(status, source));
      triggers.show(status, readings, recent.records ?? []);
      signals.show(now, status.sources[now.source].state);
      if (status.storage.events) looking ??= lookForRecords(status.storage).catch(() => {}).finally(() => (looking = null));
    } catch (error) {
      markOld(error.message);
    }
  });

  // Values age whatever the cause: a silent network, a hidden tab or a computer that slept.
  repeat(() => Date.now() - freshMs > OLD_MS && !body.matches(".stale") && markOld("Waiting for the recorder."), EVERY_MS, signal);
  await repeat(update, EVERY_MS, signal);
}

function overview({ sources, clock, storage, delivery }, records) {
  const all = Object.values(sources);
  const receiving = all.filter((each) => each.state === "receiving").length;
  const lost = all.reduce((sum, each) => sum + each.lost, 0);
  const lamp = (tone, text) => [h("span", { class: `lamp ${tone}` }), text];
  const time = clock.synchronised ? `${clock.holdover ? "Holdover" : "Within"} ${duration(clock.error)}` : "Not synchronised";
  // Storage that overwrites its oldest records is meant to stand at 100 %.
  const room = storage.full ? "bad" : "good";
  const kept = [storage.events && counted(storage.events.count, "event"), `${size(storage.free_bytes)} free`];
  const siblings = records?.filter(({ id }) => id === records[0].id);
  const last = siblings?.find(({ summary }) => summary?.fault) ?? siblings?.[0];
  const fault = last?.summary?.fault;
  return [
    tile("Sources", lamp(receiving === all.length ? "good" : "warn", `${receiving} of ${all.length} receiving`), `${counted(lost, "frame")} lost`),
    tile("Clock", lamp(clock.synchronised && !clock.holdover ? "good" : "warn", time), [clock.monitor, clock.detail].filter(Boolean).join(": ")),
    tile("Storage", lamp(room, storage.full ? "Full" : `${Math.round(storage.used_percent)} % used`),
      [...kept, delivery.mqtt && `MQTT ${delivery.mqtt}`].filter(Boolean).join(" · ")),
    tile("Last event", last ? h("a", { href: recordLink(last) }, fault ? `${fault} fault` : causes(last)) : records ? "None yet" : NONE, last && stamp(last.trigger, 0).full),
  ];
}

function sourceTable({ sources }, chosen) {
  const rows = Object.entries(sources).map(([name, each]) => [
    h("button.choice", { value: name, "aria-pressed": String(name === chosen) }, h("bdi", null, name)),
    badge(capital(each.state), each.state === "receiving" ? "good" : "warn"),
    each.rate && each.state === "receiving" ? `${plain(Number(each.rate.toFixed(2)))} Hz` : NONE,
    whole(each.frames),
    h("span", { class: each.lost ? "amiss" : null }, whole(each.lost)),
  ]);
  return table("table.rows", ["Source", "State", "Rate|number wide", "Frames|number wide", "Lost|number"], rows);
}
