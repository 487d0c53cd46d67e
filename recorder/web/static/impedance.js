// The path of a loop's impedance in the R-X plane. Both axes have one scale, so that angles are true.

import { h, problem, refresh, svg } from "./dom.js";
import { angle, plain, quantity } from "./words.js";

const SIZE = 260;
/** The origin lies this share of the way in from the lower left corner. */
const INSET = 0.3;

const ohms = ([r, x]) => `${quantity(r, "", 3)} ${x < 0 ? "−" : "+"} j${quantity(Math.abs(x), "Ω", 3)}`;

export class Impedance {
  #drawing = h("div");
  #answer = null;
  #point = null;

  constructor(scope) {
    this.scope = scope;
    const zoom = (text, label, factor) => {
      const onclick = () => {
        this.reach *= factor;
        this.#draw();
      };
      return h("button", { onclick, "aria-label": label, title: label }, text);
    };
    this.element = h("div.plane", null, this.#drawing, h("div.joined", null, zoom("−", "Show more ohms", 2), zoom("+", "Show fewer ohms", 1 / 2)));
  }

  /** Show a part's path, at a scale that holds the line and the nearest approach of the fault. */
  show(answer, part) {
    this.#answer = answer;
    if (!answer) return refresh(this.#drawing, h("p.faint", null, "Loading…"));
    const cycle = 1 / this.scope.hz;
    const within = (lead) => answer.times.map((time) => part.faults.some(([start, stop]) => time >= start + lead && time <= stop + 1e-6));
    [this.faulted, this.settled] = [within(0), within(cycle)];
    const sizes = (kept) => answer.path.filter((point, n) => point && kept(n)).map((point) => Math.hypot(...point)).sort((a, b) => a - b);
    const [during, all] = [sizes((n) => this.settled[n]), sizes(() => true)];
    // A later fault may be in another loop, and far away in this one.
    const near = during.filter((size) => size <= 3 * during[0]);
    const usual = near[near.length >> 1] ?? all[0] ?? 1;
    this.reach = Math.max(1.6 * usual, 1.2 * Math.hypot(...(answer.line?.z1 ?? [0])), 0.01) / (1 - INSET);
    // A fault behind the relay lies in the third quadrant.
    const behind = answer.path.some((point, n) => this.settled[n] && point && Math.hypot(...point) <= near.at(-1) && Math.min(...point) < -INSET * this.reach);
    this.inset = behind || !during.length ? 0.5 : INSET;
    this.reach *= (1 - INSET) / (1 - this.inset);
    this.#draw();
  }

  refuse(message) {
    refresh(this.#drawing, problem(message));
  }

  /** Mark the impedance at a cursor. */
  point(impedance, name) {
    this.#point = impedance && { impedance, name };
    this.#draw();
  }

  #draw() {
    if (!this.#answer) return;
    const [{ path, line, loop }, point] = [this.#answer, this.#point];
    const [x0, y0, scale] = [SIZE * this.inset, SIZE * (1 - this.inset), SIZE / this.reach];
    const place = ([r, x]) => [x0 + scale * r, y0 - scale * x].map((value) => Number(value.toFixed(1)));
    const trace = (kept) => path.map((each, n) => (each && kept(n) ? `${path[n - 1] && kept(n - 1) ? "L" : "M"}${place(each)}` : "")).join("");
    const dot = (each, r, kind) => svg("circle", { cx: place(each)[0], cy: place(each)[1], r, class: kind });
    const label = (each, text) => svg("text", { x: place(each)[0] + 7, y: place(each)[1] - 5, class: "name" }, text);
    const step = [1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(this.reach / 8))).find((each) => each >= this.reach / 8);
    const grid = [-3, -2, -1, 1, 2, 3, 4, 5].map((n) => {
      const [x, y] = place([n * step, n * step]);
      return [
        svg("path", { d: `M${x} 0V${SIZE}M0 ${y}H${SIZE}`, class: "grid" }),
        x > 12 && x < SIZE - 25 && svg("text", { x, y: y0 + 11, class: "middle" }, plain(n * step)),
        y > 16 && y < SIZE - 5 && svg("text", { x: x0 - 3, y: y + 3, class: "end" }, plain(n * step)),
      ];
    });
    const earth = loop.endsWith("G");
    refresh(this.#drawing,
      svg("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, class: "drawing", role: "img", "aria-label": `Impedance of the ${loop} loop` },
        grid,
        svg("path", { d: `M${x0} 0V${SIZE}M0 ${y0}H${SIZE}`, class: "axis" }),
        svg("text", { x: SIZE - 2, y: y0 - 4, class: "end" }, "R, Ω"),
        svg("text", { x: x0 - 3, y: 10, class: "end" }, "X, Ω"),
        line && [svg("path", { d: `M${x0} ${y0}L${place(line.z1)}`, class: "line" }), dot(line.z1, 3, "far"), label(line.z1, "Far end")],
        svg("path", { d: trace(() => true), class: "path" }),
        svg("path", { d: trace((n) => this.faulted[n]), class: "path faulted" }),
        path.map((each, n) => each && this.settled[n] && dot(each, 1.8, "settled")),
        point && [dot(point.impedance, 4.5, "at"), label(point.impedance, point.name)]),
      h("p", null, point
        ? `${point.name}: ${ohms(point.impedance)}, ${quantity(Math.hypot(...point.impedance), "Ω", 3)} at ${angle((Math.atan2(...point.impedance.toReversed()) * 180) / Math.PI)}`
        : "No impedance at the cursor."),
      h("p.faint", null, "Primary ohms over the whole record, red during a fault. ",
        line ? ["Z1 of ", h("bdi", null, line.name), ` is ${ohms(line.z1)}.`, earth && " The earth return is allowed for by its Z0."]
          : `The line is not known${earth ? ", so the earth return is not allowed for (k0 = 0)" : ""}. Give its data under Distance.`));
  }
}
