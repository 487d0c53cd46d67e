// Below the plots: one circuit's phasors, sequence components and harmonics at the chosen cursor, and its impedance.

import { coalesced, get } from "./api.js";
import { fill, h, keyed, problem, refresh, table } from "./dom.js";
import { Impedance } from "./impedance.js";
import { placeOf } from "./parts.js";
import { phasorDiagram } from "./phasors.js";
import { spectrumOf } from "./spectrum.js";
import { NONE, angle, largestOf, scaleFor } from "./words.js";

const LOOPS = ["A-G", "B-G", "C-G", "A-B", "B-C", "C-A"];
const NO_CYCLE = "There is no whole cycle of samples up to the cursor.";
const SLIDER_STEPS = 500;

/** Return the element, and `load`, which asks for everything anew. */
export function circuitOf(parts, scope, address, signal) {
  const [heading, choices, trouble] = [h("h2"), h("div.choices"), h("div", { role: "alert" })];
  const [diagram, values, bars, channelChoice, loopChoice] = [h("figure.phasors"), h("div"), h("div"), h("div"), h("div")];
  const plane = new Impedance(scope);
  const section = (title, ...content) => h("section", { "aria-label": title }, h("h3", null, title), content);
  const sections = {
    phasors: [section("Phasors", diagram), section("Values and sequence components", values)],
    harmonics: section("Harmonics", channelChoice, bars),
    impedance: section("Impedance", loopChoice, plane.element),
  };
  const oninput = () => scope.place(scope.view[0] + (scope.span * slider.value) / SLIDER_STEPS);
  const slider = h("input", { type: "range", max: SLIDER_STEPS, oninput, "aria-label": "Move the chosen cursor" });
  const element = h("div.circuit", { hidden: true }, heading, slider, choices, trouble, h("div.instruments", null, Object.values(sections)));
  let [part, chosen, unit, waveforms] = [];

  /** Add a choice that the address holds. Each option is a value and its text. Return the one in force. */
  function choice(parent, label, name, options, usual, forgets = {}) {
    const value = [address.query.get(name), usual, options[0]?.[0]].find((each) => options.some(([offered]) => offered === each));
    const onchange = async ({ target }) => {
      address.set({ [name]: target.value, ...forgets });
      const loading = load();
      element.querySelector(`[name=${name}]`).focus();
      await loading;
    };
    const select = h("select", { name, onchange }, options.map(([each, text]) => h("option", { value: each, selected: each === value }, text)));
    if (options.length > 1) parent.append(h("label.field", null, label, select));
    return value;
  }

  function offer() {
    for (const each of [choices, channelChoice, loopChoice]) fill(each);
    const forgets = { currents: null, voltages: null, channel: null, loop: null };
    part = parts[choice(choices, "Record", "record", parts.map((each, n) => [`${n + 1}`, `${each.letter}: ${placeOf(each)}`]), null, forgets) - 1];
    const sets = (kind) => part.sets[kind].map(({ numbers, names }) => [numbers.join(), names.join(", ")]);
    const channels = part.panels.flatMap((panel) => panel.channels.map((each) => ({ ...each, unit: panel.unit })));
    const { currents, fault } = part.summary;
    const heaviest = currents?.channels[currents.fault.indexOf(Math.max(...currents.fault))];
    chosen = {
      currents: choice(choices, "Currents", "currents", sets("currents")),
      voltages: choice(choices, "Voltages", "voltages", sets("voltages")),
      loop: choice(loopChoice, "Loop", "loop", LOOPS.map((loop) => [loop, loop]), fault?.slice(0, 3)),
      channel: choice(channelChoice, "Channel", "channel", channels.map(({ number, name }) => [`${number}`, name]),
        `${channels.find(({ name }) => name === heaviest)?.number}`),
    };
    unit = channels.find(({ number }) => `${number}` === chosen.channel)?.unit;
    // A record of phasors has sets too, but they are read and not measured over a cycle.
    waveforms = part.sets.waveforms || Boolean(scope.waveHz && !(chosen.currents || chosen.voltages));
    for (const each of sections.phasors) each.hidden = !(chosen.currents || chosen.voltages);
    sections.harmonics.hidden = !(chosen.channel && waveforms);
    sections.impedance.hidden = !(chosen.currents && chosen.voltages);
    element.hidden = !parts.some(({ sets, panels }) => sets.currents.length || sets.voltages.length || (scope.waveHz && panels.length));
  }

  const ask = (what, at) => get(`api/record/${what}`, { file: part.file, at, ...chosen, ...address.line }, signal);

  const loadCursor = coalesced(async () => {
    const { name, at } = scope.chosen;
    const spans = scope.faults.flat().some((edge) => edge > at - 0.99 / scope.hz && edge < at - 0.01 / scope.hz);
    const own = at - part.offset;
    const inside = own >= 0 && own <= part.duration + 1e-9;
    try {
      const [phasors, harmonics] = await Promise.all([ask("phasors", own), inside && !sections.harmonics.hidden && ask("harmonics", own)]);
      refresh(trouble);
      showPhasors(diagram, values, phasors, waveforms ? NO_CYCLE : "There are no valid phasors at the cursor.");
      refresh(bars, harmonics?.orders?.length ? spectrumOf(harmonics, unit) : h("p.faint", null, NO_CYCLE));
      plane.point(phasors.impedance, name);
    } catch (error) {
      refresh(trouble, problem(`No values at ${name}. ${error.message}`));
      for (const each of [diagram, values, bars]) refresh(each);
      plane.point(null);
    }
    refresh(heading, `${waveforms ? "The cycle up to" : "At"} ${name}, ${scope.text(at)}`, spans && h("span.faint", null, " A fault begins or ends within it, so its values are a mixture."));
  });

  const loadPath = coalesced(async () => {
    plane.show(null);
    if (sections.impedance.hidden) return;
    await ask("impedance").then((answer) => plane.show(answer, part), (error) => plane.refuse(error.message));
  });

  async function load() {
    offer();
    if (!element.hidden) await Promise.all([loadCursor(), loadPath()]);
  }

  const follow = () => (slider.value = (SLIDER_STEPS * (scope.chosen.at - scope.view[0])) / scope.span);
  scope.addEventListener("marks", follow);
  follow();
  scope.addEventListener("cursors", () => element.hidden || loadCursor());
  return { element, load };
}

function showPhasors(diagram, values, { reference, rotation, currents, voltages }, lacking) {
  const sets = [voltages && ["V", voltages], currents && ["I", currents]].filter(Boolean);
  const drawn = phasorDiagram({ reference, panels: sets.map(([letter, { unit, channels }]) =>
    ({ unit, channels: channels.map((channel) => ({ ...channel, name: letter + channel.phase })) })) });
  refresh(diagram, drawn ? [drawn.drawing, h("figcaption.faint", null, drawn.caption)] : h("p.faint", null, sets.length ? "No channel is a sine wave here." : lacking));
  refresh(values, sets.map(([letter, set]) => {
    const scale = scaleFor(largestOf(set.channels.map((channel) => channel.value)), set.unit);
    const cells = (each) => [scale.text(each?.value), angle(each?.angle)];
    const ratio = (each) => (each && set.positive.angle != null ? `${((100 * each.value) / set.positive.value).toFixed(1)} %` : NONE);
    const component = (number, name) => [[h("strong", null, letter + number), h("span.faint", null, ` ${number === 1 ? name : `${ratio(set[name])} of ${letter}1`}`)], ...cells(set[name])];
    return table("table.tight", [letter === "V" ? "Voltage" : "Current", `RMS, ${scale.unit.replaceAll("|", "¦")}|number`, "Angle|number"],
      [...set.channels.map((channel) => [keyed(channel), ...cells(channel)]), component(1, "positive"), component(2, "negative"), component(0, "zero")]);
  }), sets.length > 0 && h("p.faint", null, rotation ? `Phase rotation ${rotation}.` : "The phases are never balanced, so the rotation is taken as A-B-C."));
}
