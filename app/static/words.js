// Numbers, units and names as people write them.

const LENGTHS = [[1, "m"], [1e-3, "mm"], [1e-6, "µm"], [1e-9, "nm"], [1e-12, "pm"]];

export function short(value, digits = 3) {
  const size = Math.abs(value);
  if (!Number.isFinite(value)) return "none";
  return size && (size < 1e-3 || size >= 1e6) ? Number(value.toPrecision(digits)).toExponential().replace("+", "") : String(Number(value.toPrecision(digits)));
}

export const percent = (fraction) => `${short(100 * fraction, fraction > 0.99 ? 3 : 2)}%`;

/** The [size, name] of the unit that suits a length in metres. */
export const unitFor = (metres) => LENGTHS.find(([size]) => Math.abs(metres) >= size * 0.9999) ?? LENGTHS.at(metres ? -1 : 0);

export function length(metres, digits = 3) {
  const [size, name] = unitFor(metres);
  return `${short(metres / size, digits)} ${name}`;
}

/** One length, the sides of a pixel, which may be alike, or the span of a longer list. */
export function lengths(metres, digits) {
  const all = [metres].flat();
  if (all.length > 3) return [Math.min, Math.max].map((end) => length(all.reduce((a, b) => end(a, b)), digits)).join(" to ");
  return [...new Set(all.map((one) => length(one, digits)))].join(" × ");
}

export function duration(seconds) {
  if (seconds < 60) return `${short(seconds, 2)} s`;
  const whole = Math.round(seconds);
  return whole < 3600 ? `${Math.floor(whole / 60)} min ${whole % 60} s` : `${Math.floor(whole / 3600)} h ${Math.floor(whole / 60) % 60} min`;
}

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

export const dataName = ({ inputs }) => (inputs.intensities ?? inputs.amplitudes)?.filename;

export const jobName = (job) => job.label || dataName(job) || `Job ${job.id.slice(0, 8)}`;

/** The round number at or below a positive one: 1, 2 or 5 times a power of ten. */
export function roundBelow(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([5, 2].find((factor) => factor * power <= value) ?? 1);
}
