// What the protection did, as a row for each step, with a bar from the fault's inception to it.

import { h, table } from "./dom.js";
import { letterOf } from "./parts.js";
import { capital, milliseconds } from "./words.js";

const EVENTS = {
  inception: ["Fault begins", "bad"],
  pickup: ["Pickup", "warn"],
  trigger: ["Recorder's trigger", "plain"],
  trip: ["Trip", "on"],
  breaker_failure_trip: ["Breaker failure trip", "bad"],
  breaker_open: ["Breaker open", "good"],
  breaker_closed: ["Breaker closed", "warn"],
  pole_open: ["Pole open", "good"],
  current_end: ["Current ends", "good"],
  reclose: ["Reclose", "warn"],
};
const TIMES = { relay_time: "relay time", breaker_time: "breaker time", dead_time: "dead time" };

/** `go` is called with the time of a step that is chosen. */
export function timelineOf(parts, scope, go) {
  const steps = parts
    .flatMap((part) => (part.summary.protection?.timeline ?? []).map((step) => ({ ...step, part, time: step.time + part.offset })))
    .sort((a, b) => a.time - b.time);
  if (!steps.length) return null;
  const first = steps[0].time;
  const percent = (time) => (100 * (time - first)) / (steps.at(-1).time - first || 1);
  const rows = steps.map(({ time, event, pole, channel, part }) => {
    const [name, tone] = EVENTS[event] ?? [event, "plain"];
    const began = steps.findLast((each) => each.part === part && each.event === "inception" && each.time <= time)?.time ?? time;
    const fault = event === "inception" && [part.summary, ...part.summary.later_faults].find((each) => Math.abs(each.inception + part.offset - time) < 1e-5)?.fault;
    return [
      h("button.choice", { onclick: () => go(time) }, scope.text(time)),
      [letterOf(part), h("span", { class: `badge ${tone}` }, name), h("bdi", null, channel ?? (pole ? `phase ${pole}` : fault))],
      event !== "inception" && milliseconds(time - began),
      h("div.track", null, h("div", { class: tone, style: { left: `${percent(began)}%`, right: `${100 - percent(time)}%` } })),
    ];
  });
  return h("section.card.timeline", { "aria-label": "Time line" }, h("h2", null, "Time line"), parts.map(accountOf),
    table("table.rows", ["Time|number", "Step", "After inception|number", "|gauge"], rows));
}

function accountOf(part) {
  const { protection } = part.summary;
  const facts = [
    ...Object.entries(TIMES).map(([key, name]) => protection?.[key] != null && `${name} ${milliseconds(protection[key])}`),
    protection?.breaker_failure && "breaker failure",
    protection?.reclose && `reclose ${protection.reclose}`,
  ].filter(Boolean);
  return facts.length > 0 && h("p", null, letterOf(part), capital(facts.join(" · ")));
}
