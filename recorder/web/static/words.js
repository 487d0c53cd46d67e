// Numbers and times as people read them.

export const NONE = "–";

const fixed = (value, decimals) => {
  const text = value.toFixed(Math.min(Math.max(decimals, 0), 9));
  return Number(text) === 0 ? text.replace("-", "") : text.replace("-", "−");
};

/** Choose one unit, and one number of decimals, for values up to `largest`. */
export function scaleFor(largest, unit, digits = 4) {
  const power = unit === "W" || unit === "var";
  const kilo = (power || unit === "A" || unit === "V") && largest >= 2000;
  const [prefix, divisor] = power && largest >= 2e6 ? ["M", 1e6] : kilo ? ["k", 1000] : ["", 1];
  const decimals = Math.max(unit === "Hz" ? 4 : 0, digits - 1) - Math.floor(Math.log10(Number((largest / divisor).toPrecision(digits)) || 1));
  const text = (value) => (value == null ? NONE : fixed(value / divisor, Math.min(decimals, 6)));
  return { unit: prefix ? prefix + unit : unit, divisor, text };
}

export function quantity(value, unit, digits = 4) {
  if (value == null) return NONE;
  const scale = scaleFor(Math.abs(value), unit, digits);
  return `${scale.text(value)} ${scale.unit}`.trim();
}

export const largestOf = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value ?? 0)), 0);

export const plain = (value) => String(Number(value.toPrecision(8))).replace("-", "−");

/** A setting, with no more digits than it was given. */
export function setting(value, unit) {
  const scale = scaleFor(Math.abs(value), unit);
  return value == null ? NONE : `${plain(value / scale.divisor)} ${scale.unit}`.trim();
}

export const angle = (degrees) => (degrees == null ? NONE : `${fixed(degrees, 1)}°`);

export const whole = (count) => (count == null ? NONE : Math.round(count).toLocaleString("en").replaceAll(",", "\u202f"));

export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

export const milliseconds = (seconds, decimals = 1) => `${fixed(1000 * seconds, decimals)} ms`;

function inUnits(value, units) {
  const [factor, unit] = units.findLast(([each]) => Math.abs(value) >= each) ?? units[0];
  return `${plain(Number((value / factor).toPrecision(3)))} ${unit}`;
}

/** Minutes and hours are used only where they come out whole. */
export const duration = (seconds) => inUnits(seconds, [[1e-9, "ns"], [1e-6, "µs"], [1e-3, "ms"], [1, "s"], [60, "min"], [3600, "h"]].filter(([factor]) => factor <= 1 || Math.round(seconds) % factor === 0));

export const size = (bytes) => inUnits(bytes, [[1, "B"], [1e3, "kB"], [1e6, "MB"], [1e9, "GB"], [1e12, "TB"]]);

/** A stamp is shown as its file has it, never moved to the browser's zone. */
export function stamp(iso, decimals = 3) {
  const [, date, time, fraction, offset] = iso.match(/^(.+)T([\d:]{8})(\.\d*)?(.*)$/);
  const zone = offset === "+00:00" || offset === "Z" ? "UTC" : offset;
  const clock = `${time}${decimals ? (fraction ?? "").slice(0, decimals + 1) : ""} ${zone}`.trim();
  return { date, clock, full: `${date} ${clock}` };
}

/** A Unix time on the recorder's clock, which is `offset` seconds ahead of UTC. */
export function localTime(seconds, offset) {
  const iso = (time) => new Date(Math.round(1000 * time)).toISOString().slice(0, -1);
  const text = iso(seconds + offset);
  const zone = offset ? `UTC${offset < 0 ? "−" : "+"}${iso(Math.abs(offset)).slice(11, 16)}` : "UTC";
  return { date: text.slice(0, 10), clock: text.slice(11), zone, field: (fine) => (fine ? text : text.slice(0, 19)) };
}

export const causes = (message) => [...new Set(message.causes.map((cause) => cause.trigger))].join(", ") || message.kind;

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
