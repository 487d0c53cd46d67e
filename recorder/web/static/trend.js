// The trend of archived channels. The address holds the span, the source and the channels.

import { download, get, parameters } from "./api.js";
import { fill, h, problem, refresh } from "./dom.js";
import { offer } from "./list.js";
import { trendPanel } from "./trend-plot.js";
import { localTime } from "./words.js";

const MOST_CHANNELS = 12;
const RETRY_MS = 5000;
const SPANS = { "10 min": 600, "1 h": 3600, "6 h": 21_600, "1 d": 86_400, "7 d": 604_800 };
const FORMATS = { CFF: "cff", CSV: "csv", Parquet: "parquet" };

export async function trend(main, query, signal) {
  const asked = Object.fromEntries(["source", "from", "to", "last", "values"].map((key) => [key, query.get(key)]));
  asked.channel = query.getAll("channel");
  let [shown, loading, plots] = [null, new AbortController(), new AbortController()];
  signal.addEventListener("abort", () => [loading, plots].forEach((each) => each.abort()));

  const source = h("select", { onchange: () => change({ source: source.value, channel: [] }) });
  const times = [0, 1].map(() => h("input", { type: "datetime-local", step: "any", onchange: typed }));
  const values = h("select", { onchange: () => change({ values: values.value }) });
  offer(values, [["rms", "RMS of each cycle"], ["samples", "Samples"]], asked.values ?? "rms");
  const fields = Object.entries({ Source: source, From: times[0], To: times[1], Waveforms: values }).map(([label, field]) => h("label.field", null, h("span", null, label), field));
  const spans = Object.entries(SPANS).map(([text, last]) => h("button", { value: last, "aria-label": `The last ${text}`, onclick: () => change({ last, from: null, to: null }) }, text));
  const moves = [["‹", "Earlier", -0.5, 1], ["›", "Later", 0.5, 1], ["+", "Zoom in", 0, 0.5], ["−", "Zoom out", 0, 2]]
    .map(([text, label, shift, factor]) => h("button", { "aria-label": label, onclick: () => move(shift, factor) }, text));
  const exports = Object.entries(FORMATS).map(([text, format]) => h("button", { "aria-label": `Export ${text}`, onclick: (event) => save(event.target, format) }, text));
  const search = h("input", { type: "search", "aria-label": "Find a channel", placeholder: "Find a channel", oninput: listChannels });
  const boxes = h("div.scrolls.boxes", { onchange: tick });
  const [trouble, progress, panels] = [h("div.alarms", { role: "alert" }), h("span.faint", { role: "status" }), h("div.list", { role: "group", "aria-label": "Trend" })];
  fill(main,
    h("div.title", null, h("h1", null, "Trend"), h("div.downloads", null, h("span.faint", null, "Export this span"), h("div.joined", null, exports))),
    trouble,
    h("section.card.trend", null,
      h("div.filters", null, fields),
      h("div.moves", null, h("div.joined", null, spans), h("div.joined", null, moves), progress),
      h("details", null, h("summary", null, "Channels"), search, boxes),
      panels));

  const names = () => shown.panels.flatMap((panel) => panel.channels.map(({ name }) => name));
  const spanOf = (from, to) => ({ from: new Date(1000 * from).toISOString(), to: new Date(1000 * to).toISOString(), last: null });

  function change(changes) {
    Object.assign(asked, changes);
    history.replaceState(null, "", `#/trend?${parameters(asked)}`);
    load();
  }

  function typed() {
    if (times.every(({ value }) => value)) change({ from: times[0].value, to: times[1].value, last: null });
  }

  function move(shift, factor) {
    if (!shown) return;
    const span = shown.to - shown.from;
    const [middle, half] = [shown.from + (0.5 + shift) * span, Math.max((factor * span) / 2, 0.005)];
    [shown.from, shown.to] = [middle - half, middle + half]; // so that quick presses add up
    change(spanOf(shown.from, shown.to));
  }

  function tick({ target }) {
    const others = (asked.channel.length ? asked.channel : names()).filter((name) => name !== target.value);
    if (others.length || target.checked) change({ source: shown.source, channel: target.checked ? [...others, target.value] : others });
    else target.checked = true;
  }

  function listChannels() {
    if (!shown) return;
    const [chosen, wanted] = [asked.channel.length ? asked.channel : names(), search.value.trim().toLowerCase()];
    const found = shown.channels.filter((name) => name.toLowerCase().includes(wanted));
    refresh(boxes, found.map((name) => h("label.check", null, h("input", { type: "checkbox", value: name }), h("bdi", null, name))));
    for (const box of boxes.querySelectorAll("input")) {
      box.checked = chosen.includes(box.value);
      box.disabled = !box.checked && chosen.length >= MOST_CHANNELS;
    }
  }

  async function save(button, format) {
    if (!shown || button.ariaBusy) return;
    button.ariaBusy = "true";
    refresh(trouble);
    await download("api/archive/export", { ...spanOf(shown.from, shown.to), source: shown.source, channel: names(), format })
      .catch((error) => refresh(trouble, problem(error.message)));
    button.ariaBusy = null;
  }

  /** A long span comes in steps, each of which has all that has been read so far. */
  async function load() {
    loading.abort();
    const own = (loading = new AbortController()).signal;
    for (const button of spans) button.ariaPressed = String(!asked.from && !asked.to && button.value === String(asked.last ?? 3600));
    panels.ariaBusy = "true";
    panels.classList.add("stale");
    refresh(progress, "Reading…");
    try {
      for (let next = { ...asked, pixels: Math.min(Math.max(panels.clientWidth - 60, 200), 2000) }; next; next = shown.next && { after: shown.next }) {
        shown = await get("api/archive/trend", next, own);
        show();
      }
      panels.ariaBusy = "false";
    } catch (error) {
      if (own.aborted) return;
      refresh(progress);
      refresh(trouble, problem(error.message));
      if (!error.refused) setTimeout(() => own.aborted || load(), RETRY_MS);
    }
  }

  function show() {
    refresh(trouble, shown.channels.length > 0 && shown.absent.length > 0 && problem(`The archive has no channel ${shown.absent.join(", ")} in this span.`));
    refresh(progress, shown.next ? `Reading… ${Math.floor(100 * shown.read)} %` : `Times are ${localTime(shown.to, shown.offset).zone}. Drag to zoom.`);
    offer(source, shown.sources, shown.source ?? "");
    [shown.from, shown.to].forEach((time, n) => times[n].matches(":focus") || (times[n].value = localTime(time, shown.offset).field(shown.to - shown.from < 60)));
    fields[3].hidden = !shown.waveform;
    for (const button of exports) button.disabled = !shown.panels.length;
    listChannels();
    plots.abort();
    plots = new AbortController();
    const zoom = (from, to) => change(spanOf(from, Math.max(to, from + 0.01)));
    fill(panels, shown.panels.length ? shown.panels.map((panel) => trendPanel(panel, shown, zoom, plots.signal)) : nothing());
    panels.classList.remove("stale");
  }

  function nothing() {
    const text = h("p.empty", null, "The archive has nothing of this in that span. ");
    const point = ({ records: [newest] }) => {
      if (!newest) return text.append("It holds the sources named under ", h("code", null, "archive"), " in the configuration.");
      const end = Date.parse(newest.start) / 1000 + newest.duration;
      text.append(h("button.choice", { onclick: () => change({ ...spanOf(end - 3600, end), source: newest.sources[0], channel: [] }) }, "Go to its newest file"));
    };
    get("api/records", { kind: "archive", limit: 1 }, signal).then(point, () => {});
    return text;
  }

  await load();
}
