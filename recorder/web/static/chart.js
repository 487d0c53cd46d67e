// One plot against time: analog traces, or status bars. Times are seconds; `origin` is drawn as 0.

import { plain, scaleFor } from "./words.js";

const FONT = "11px system-ui, sans-serif";
const ROW = 26;
const RIGHT_AXIS = 44;
const AXIS = { font: FONT, stroke: "#566070", grid: { stroke: "#e6e9ee", width: 1 }, ticks: { show: false } };

class Chart {
  view = [0, 1];
  /** The ends of the left axis and of the right. */
  limits = [[-1, 1], [-1, 1]];

  constructor(host, origin, height, options, signal) {
    this.origin = origin;
    const ticks = (_, values) => {
      const short = this.view[1] - this.view[0] < 2 && Math.abs(this.view[1] - origin) < 10;
      return values.map((value) => (short ? `${plain(1000 * value)} ms` : `${plain(value)} s`));
    };
    const settings = {
      width: host.clientWidth || 300,
      height,
      padding: [8, options.twoAxes && !options.rightAxis ? RIGHT_AXIS : options.twoAxes ? 0 : 22, 0, 0],
      legend: { show: false },
      cursor: { show: false },
      select: { show: false },
      scales: {
        x: { time: false, range: () => this.view.map((time) => time - origin) },
        y: { range: () => this.limits[0] },
        right: { range: () => this.limits[1] },
      },
      axes: [
        { ...AXIS, size: 24, space: 72, values: ticks },
        { ...AXIS, size: 58, space: 26, ...options.axis },
        ...(options.rightAxis ? [{ ...AXIS, ...options.axis, scale: "right", side: 1, size: RIGHT_AXIS, space: 26, grid: { show: false } }] : []),
      ],
      series: [{}, ...options.series],
      hooks: options.hooks ?? {},
    };
    this.plot = new uPlot(settings, [[], ...options.series.map(() => [])], host);
    this.over = this.plot.root.querySelector(".u-over");
    this.under = this.plot.root.querySelector(".u-under");
    const watcher = new ResizeObserver(() => {
      if (host.clientWidth) this.plot.setSize({ width: host.clientWidth, height });
    });
    watcher.observe(host);
    signal.addEventListener("abort", () => {
      watcher.disconnect();
      this.plot.destroy();
    });
  }

  /** Show another interval at once, with the data at hand. */
  look(view) {
    this.view = view;
    this.plot.setScale("x", { min: view[0] - this.origin, max: view[1] - this.origin });
  }
}

/** The scale of the channels of one unit. */
class Fit {
  limits = [-1, 1];

  constructor(unit, side) {
    Object.assign(this, { unit, side, scale: scaleFor(0, unit) });
  }

  /** `steady` rounds the scale up, and keeps it while the data fits, so that a live plot stands still. */
  to(traces, steady) {
    let [low, high] = [Infinity, -Infinity];
    for (const value of traces.flatMap((each) => each?.values ?? [each?.min, each?.max].flat())) {
      if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
    }
    if (low > high) [low, high] = [0, 0];
    const [bottom, top] = this.fitted ?? [];
    if (steady && low >= bottom && high <= top && high - low > 0.55 * (top - bottom)) return;
    const margin = (steady ? 0.12 : 0.06) * (high - low) || 0.001 * Math.abs(high) || 1;
    this.fitted = [low - margin, high + margin];
    this.largest = Math.max(-low, high);
    // A trend far from zero needs more digits for its changes to show.
    this.digits = high - low < 0.02 * this.largest && high > low ? 6 : 4;
    this.scale = scaleFor(this.largest, this.unit);
    this.limits = this.shrink(this.fitted);
  }

  shrink(values) {
    return values.map((value) => (value == null ? null : value / this.scale.divisor));
  }
}

/** Channels in another unit than the panel's are dashed, and have the axis on the right. */
export class Traces extends Chart {
  traces = [];

  constructor(host, panel, origin, height, signal, { curves = [], twoAxes = false } = {}) {
    const drawn = {};
    const other = panel.channels.find(({ unit = panel.unit }) => unit !== panel.unit);
    const fits = [new Fit(panel.unit, "y"), ...(other ? [new Fit(other.unit, "right")] : [])];
    // The first channel is drawn last, so that a neutral never hides a phase.
    const channels = panel.channels.toReversed().map((channel) => ({ ...channel, fit: fits.find(({ unit }) => unit === channel.unit) ?? fits[0] }));
    const series = channels.map((channel, n) => ({
      scale: channel.fit.side,
      stroke: channel.colour,
      fill: `${channel.colour}14`,
      width: 1.3,
      dash: channel.fit === fits[0] ? [] : [5, 4],
      cap: "round",
      points: { show: false },
      paths: (plot) => outline(plot, drawn.chart?.traces[n]),
    }));
    const values = (_, ticks) => ticks.map(plain);
    const ours = channels.flatMap(({ number, fit }) => curves.filter((curve) => curve.number === number).map((curve) => ({ ...curve, fit })));
    const hooks = { draw: [(plot) => drawCurves(plot, ours, origin)] };
    super(host, origin, height, { series, axis: { values }, hooks, twoAxes, rightAxis: Boolean(other) }, signal);
    Object.assign(this, { panel, channels, fits });
    drawn.chart = this;
  }

  get scale() {
    return this.fits[0].scale;
  }

  show(answer, view, steady = false) {
    const found = this.channels.map(({ number }) => answer.analog.find((each) => each.number === number));
    for (const fit of this.fits) fit.to(found.filter((_, n) => this.channels[n].fit === fit), steady);
    this.traces = this.channels.map(({ fit }, n) => found[n] && {
      side: fit.side,
      low: fit.shrink(found[n].values ?? found[n].min),
      high: fit.shrink(found[n].values ?? found[n].max),
      gaps: new Set(found[n].gaps),
      exact: answer.exact,
    });
    [this.view, this.limits] = [view, [this.fits[0].limits, this.fits.at(-1).limits]];
    const times = answer.times.map((time) => time - this.origin);
    this.plot.setData([times, ...this.traces.map((trace) => trace?.high ?? times.map(() => null))]);
  }
}

/** Return the line through the samples, or the band between their extremes. Neither crosses a gap. */
function outline(plot, trace) {
  const stroke = new Path2D();
  if (!trace) return { stroke };
  const times = plot.data[0];
  const point = (values, n) => [plot.valToPos(times[n], "x", true), plot.valToPos(values[n], trace.side, true)];
  for (let first = 0, last = 0; first < times.length; first = ++last) {
    if (trace.high[first] == null) continue;
    while (trace.high[last + 1] != null && !trace.gaps.has(last)) last++;
    const [x, y] = point(trace.high, first);
    stroke.moveTo(x - 0.01, y); // gives a lone sample a dot
    for (let n = first; n <= last; n++) stroke.lineTo(...point(trace.high, n));
    if (trace.exact) continue;
    for (let n = last; n >= first; n--) stroke.lineTo(...point(trace.low, n));
    stroke.closePath();
  }
  return { stroke, fill: trace.exact ? null : stroke };
}

/** Draw what analysis found: a swing's envelope as dashes, and a nadir as a dot. */
function drawCurves(plot, curves, origin) {
  const { ctx, bbox } = plot;
  const pixel = devicePixelRatio;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  Object.assign(ctx, { font: `${12 * pixel}px system-ui, sans-serif`, fillStyle: "#1c2430", strokeStyle: "#1c2430", lineWidth: pixel, textBaseline: "middle" });
  ctx.setLineDash([4 * pixel, 3 * pixel]);
  for (const { times, values, label, fit } of curves) {
    const points = times.map((time, n) => [plot.valToPos(time - origin, "x", true), plot.valToPos(values[n] / fit.scale.divisor, fit.side, true)]);
    const [x, y] = points[points.length >> 1];
    ctx.beginPath();
    if (points.length === 1) ctx.arc(x, y, 3.5 * pixel, 0, 2 * Math.PI);
    else for (const point of points) ctx.lineTo(...point);
    ctx[points.length === 1 ? "fill" : "stroke"]();
    ctx.textAlign = x > bbox.left + 0.7 * bbox.width ? "right" : "left";
    ctx.fillText(label, x + (ctx.textAlign === "left" ? 8 : -8) * pixel, Math.max(y - 16 * pixel, bbox.top + 8 * pixel));
  }
  ctx.restore();
}

export class Bars extends Chart {
  constructor(host, channels, origin, signal, twoAxes) {
    const rows = channels.map((channel) => ({ ...channel, on: [] }));
    const options = {
      twoAxes,
      series: [{ paths: () => null, points: { show: false } }],
      axis: { values: () => [], grid: { show: false } },
      hooks: { draw: [(plot) => drawBars(plot, rows, origin)] },
    };
    super(host, origin, ROW * rows.length + 32, options, signal);
    this.rows = rows;
  }

  show(answer, view) {
    for (const row of this.rows) row.on = answer.status.find((each) => each.number === row.number)?.on ?? [];
    this.view = view;
    this.plot.setData([view.map((time) => time - this.origin), [0, 0]]);
  }
}

function drawBars(plot, rows, origin) {
  const { ctx, bbox } = plot;
  const pixel = bbox.height / (ROW * rows.length);
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  Object.assign(ctx, { font: `${12 * pixel}px system-ui, sans-serif`, textAlign: "left", textBaseline: "middle" });
  const x = (time) => Math.min(Math.max(plot.valToPos(time - origin, "x", true), -9), bbox.left + bbox.width + 9);
  rows.forEach((row, n) => {
    const top = bbox.top + n * ROW * pixel;
    ctx.fillStyle = "#b9c0ca";
    ctx.fillRect(bbox.left, top + 22 * pixel, bbox.width, pixel);
    Object.assign(ctx, { fillStyle: "#a9c9dc", strokeStyle: "#37627a", lineWidth: pixel });
    for (const [start, stop] of row.on) {
      const box = [x(start), top + 5.5 * pixel, Math.max(x(stop) - x(start), pixel), 17 * pixel];
      ctx.fillRect(...box);
      ctx.strokeRect(...box);
    }
    ctx.fillStyle = "#1c2430";
    ctx.fillText(row.part.letter ? `${row.part.letter}: ${row.name}` : row.name, bbox.left + 4 * pixel, top + 14.5 * pixel);
  });
  ctx.restore();
}
