// The phasor diagram. Voltages are solid and reach the outer circle; currents are dashed.

import { svg } from "./dom.js";
import { largestOf, quantity } from "./words.js";

const REACH = { V: 100, A: 66 };
const MOST_ARROWS = 12;

const polar = (radius, degrees) => [Math.cos, Math.sin].map((f, n) => (n ? -radius : radius) * f((degrees * Math.PI) / 180));

/** Return the drawing and its caption, or null if nothing has an angle. */
export function phasorDiagram(signals) {
  const arrows = signals.panels
    .flatMap(({ unit, channels }) => channels.map((channel) => ({ ...channel, unit })))
    .filter((each) => each.angle != null && each.value != null)
    .slice(0, MOST_ARROWS);
  if (!arrows.length) return null;
  const largest = (unit) => largestOf(arrows.filter((each) => each.unit === unit).map((each) => each.value));
  const labels = [];
  const drawing = svg("svg", { viewBox: "-145 -122 290 244", role: "img", "aria-label": "Phasor diagram" },
    [33, 66, 100].map((r) => svg("circle", { r, class: "web" })),
    [0, 30, 60, 90, 120, 150].map((turn) => svg("path", { d: "M-100 0H100", class: "web", transform: `rotate(${turn})` })),
    arrows.map((each) => arrow(each, ((REACH[each.unit] ?? 100) * each.value) / largest(each.unit), labels)));
  const scales = [["V", "solid"], ["A", "dashed"]]
    .filter(([unit]) => largest(unit))
    .map(([unit, style]) => `${style} to ${quantity(largest(unit), unit, 3)}`);
  return { drawing, caption: `Angles from ${signals.reference}\n${scales.join(" · ")}` };
}

function arrow(channel, length, labels) {
  if (!(length > 4)) return null;
  const name = channel.name.split(/[.:]/).pop().trim().slice(-7);
  let [x, y] = polar(length + 9, channel.angle);
  x += polar(3 * name.length, channel.angle)[0];
  while (labels.some(([u, v]) => Math.abs(u - x) < 26 && Math.abs(v - y) < 11)) y += 11;
  labels.push([x, y]);
  return svg("g", { color: channel.colour },
    svg("g", { transform: `rotate(${-channel.angle.toFixed(1)})` },
      svg("path", { d: `M0 0H${Math.max(length - 7, 0).toFixed(1)}`, class: channel.unit === "A" ? "shaft dashed" : "shaft" }),
      svg("path", { d: `M${length.toFixed(1)} 0l-9 -3.8v7.6z`, fill: "currentColor" })),
    svg("text", { x: x.toFixed(0), y: y.toFixed(0) }, name));
}
