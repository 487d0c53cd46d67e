// The harmonics of one channel, as bars in per cent of the fundamental and as a table.

import { h, svg, table } from "./dom.js";
import { NONE, plain, quantity } from "./words.js";

const [LEFT, WIDTH, HEIGHT] = [36, 250, 130];
const MOST_BARS = 25;

export function spectrumOf({ mean, orders, thd }, unit) {
  const [fundamental] = orders;
  const rows = [Math.abs(mean), ...orders].map((value, order) => ({ order, value, share: fundamental ? (100 * value) / fundamental : 0 }));
  const drawn = rows.slice(0, MOST_BARS + 1);
  const largest = Math.max(...drawn.filter(({ order }) => order !== 1).map(({ share }) => share), 1);
  const top = [1, 2, 5, 10].map((step) => step * 10 ** Math.floor(Math.log10(largest))).find((each) => each >= largest);
  const pitch = WIDTH / drawn.length;
  const name = (order) => (order ? `${order}` : "DC");
  const bar = ({ order, share }) => {
    const [x, height] = [LEFT + order * pitch, HEIGHT * Math.min(share / top, 1)];
    return [
      svg("rect", { x: x + 0.15 * pitch, y: HEIGHT - height, width: 0.7 * pitch, height, class: order === 1 ? "fundamental" : "bar" },
        svg("title", null, `${name(order)}: ${share.toFixed(1)} %`)),
      (drawn.length < 14 || !order || (order % 2 && order > 1)) && svg("text", { x: x + pitch / 2, y: HEIGHT + 13, class: "middle" }, name(order)),
    ];
  };
  const level = (share) => [
    svg("path", { d: `M${LEFT} ${HEIGHT * (1 - share)}h${WIDTH}`, class: "grid" }),
    svg("text", { x: LEFT - 4, y: HEIGHT * (1 - share) + 3, class: "end" }, `${plain(top * share)} %`),
  ];
  const cells = rows.map(({ order, value, share }) => [name(order), quantity(order ? value : mean, unit, 3), `${share.toFixed(1)} %`]);
  return [
    svg("svg", { viewBox: `0 -8 290 ${HEIGHT + 26}`, class: "drawing", role: "img", "aria-label": "Harmonic spectrum" }, [0, 0.5, 1].map(level), drawn.map(bar)),
    h("p", null, `Fundamental ${quantity(fundamental, unit)} · THD ${thd == null ? NONE : `${thd.toFixed(1)} %`}`),
    h("p.faint", null, "In per cent of the fundamental, whose own bar is cut short. A fault's decaying offset shows in the lowest orders."),
    h("div.scrolls.orders", { tabindex: 0, role: "group", "aria-label": "Orders" }, table("table.tight", ["Order", "RMS|number", "Share|number"], cells)),
  ];
}
