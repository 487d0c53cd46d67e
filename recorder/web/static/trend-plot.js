// One panel of a trend: for each channel the band between its extremes, with the gaps shaded.

import { h, keyed, refresh, table } from "./dom.js";
import { NONE, largestOf, localTime, plain, scaleFor } from "./words.js";

const HEIGHT = 220;
const AXIS = { font: "11px system-ui, sans-serif", stroke: "#566070", grid: { stroke: "#e6e9ee", width: 1 }, ticks: { show: false } };
const STEPS_S = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400, 172_800, 604_800, 1_209_600];

/** `zoom` is called with the two times of an interval that was dragged over. */
export function trendPanel({ title, unit, channels }, { times, from, to, offset }, zoom, signal) {
  const scale = scaleFor(largestOf(channels.flatMap(({ min, max }) => [...min, ...max])), unit);
  const [host, readout] = [h("div.plot"), h("div.readout")];

  /** The extremes at the pointer, or else of the whole span. */
  function read(point) {
    const extreme = (values, pick) => {
      const known = (point == null ? values : [values[point]]).filter((value) => value != null);
      return known.length ? scale.text(pick(...known)) : NONE;
    };
    const rows = channels.map((channel) => [keyed(channel), extreme(channel.min, Math.min), extreme(channel.max, Math.max)]);
    const where = point == null ? "In this span" : localTime(times[point], offset).field(to - from < 600).replace("T", " ");
    refresh(readout, table("table.tight", [where, "Least|number", "Greatest|number"], rows), channels.some(({ gaps }) => gaps.length) && h("p.faint", null, "Grey: no samples."));
  }

  function label(time, step) {
    const { date, clock } = localTime(time, offset);
    return time % 86_400 === (86_400 - offset) % 86_400 ? date : clock.slice(0, step < 1 ? 12 : step < 60 ? 8 : 5);
  }

  // The axis counts from a local midnight, so that its ticks fall on round local times.
  const origin = Math.floor((from + offset) / 86_400) * 86_400 - offset;
  const shrunk = (values) => values.map((value) => (value == null ? null : value / scale.divisor));
  const drawn = channels.toReversed();
  const plot = new uPlot({
    width: 300,
    height: HEIGHT,
    padding: [8, 30, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { setScale: false } },
    scales: { x: { time: false, range: () => [from - origin, to - origin] } },
    axes: [
      { ...AXIS, grid: { show: false }, size: 24, space: 80, incrs: STEPS_S, values: (_, ticks, axis, space, step) => ticks.map((tick) => label(origin + tick, step)) },
      { ...AXIS, size: 58, space: 26, values: (_, ticks) => ticks.map(plain) },
    ],
    series: [{}, ...drawn.flatMap(({ colour }) => [0, 1].map(() => ({ stroke: colour, width: 1.2, points: { show: false, size: 3, fill: colour, filter: lonePoints } })))],
    bands: drawn.map(({ colour }, n) => ({ series: [2 * n + 1, 2 * n + 2], fill: `${colour}30` })),
    hooks: {
      drawClear: [(self) => shade(self, channels.flatMap(({ gaps }) => gaps), origin)],
      setCursor: [({ cursor }) => read(cursor.left >= 0 ? cursor.idx : null)],
      setSelect: [(self) => self.select.width > 3 && zoom(...[0, self.select.width].map((x) => origin + self.posToVal(self.select.left + x, "x")))],
    },
  }, [times.map((time) => time - origin), ...drawn.flatMap(({ min, max }) => [shrunk(max), shrunk(min)])], host);

  const watcher = new ResizeObserver(() => host.clientWidth && plot.setSize({ width: host.clientWidth, height: HEIGHT }));
  watcher.observe(host);
  signal.addEventListener("abort", () => {
    watcher.disconnect();
    plot.destroy();
  });
  read(null);
  return h("div.panel", null, h("h3", null, title, h("span.faint", null, ` ${scale.unit}`)), host, readout);
}

/** No line reaches a value that has a gap on both sides, so it gets a dot. */
function lonePoints({ data }, series) {
  const values = data[series];
  const lone = values.flatMap((value, n) => (value != null && values[n - 1] == null && values[n + 1] == null ? [n] : []));
  return lone.length ? lone : null;
}

function shade(plot, gaps, origin) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.fillStyle = "#d9dde4";
  for (const gap of gaps) {
    const [left, right] = gap.map((time) => plot.valToPos(time - origin, "x", true));
    ctx.fillRect(left, bbox.top, Math.max(right - left, 2 * devicePixelRatio), bbox.height);
  }
  ctx.restore();
}
