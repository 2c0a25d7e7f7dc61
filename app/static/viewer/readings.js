// Values taken from planes: under the pointer, along a line, or the whole of a 1-D signal.
import { SERIES_COLOURS, plot } from "../plots/plot.js";
import { short, unitFor } from "../words.js";

const MOST_POINTS = 4096;

export function valuesAt([down, across], planes, unit = "") {
  const values = planes.map((plane) => plane.at(down * plane.rows, across * plane.columns));
  if (values.every((value) => value === undefined)) return "";
  const { rows, columns, step } = planes[0];
  const text = values.map((value) => (value === Infinity ? "saturated" : Number.isFinite(value) ? short(value, 5) + unit : "no value"));
  return `row ${Math.floor(down * rows) * step}, column ${Math.floor(across * columns) * step}: ${text.join(" | ")}`;
}

const finite = (value) => (Number.isFinite(value) ? value : null);
const seriesOf = (names) => names.map((label, index) => ({ label, stroke: SERIES_COLOURS[index] }));

export function profilePlot([from, to], planes, names, pixelSize) {
  const [first] = planes;
  const spans = [first.rows, first.columns].map((side, axis) => (to[axis] - from[axis]) * side);
  const count = Math.min(Math.ceil(Math.hypot(...spans)), MOST_POINTS) + 1;
  const whole = Math.hypot(...spans.map((span, axis) => span * first.step * (pixelSize?.[axis] ?? 1)));
  const [size, unit] = pixelSize ? unitFor(whole) : [1, "pixels"];
  const shares = Array.from({ length: count }, (_, index) => index / (count - 1 || 1));
  const along = (plane) => shares.map((share) => finite(plane.at(
    (from[0] + share * (to[0] - from[0])) * plane.rows, (from[1] + share * (to[1] - from[1])) * plane.columns)));
  return plot("Profile along the line", { across: `distance (${unit})`, series: seriesOf(names), height: 150 },
    [shares.map((share) => (share * whole) / size), ...planes.map(along)]).node;
}

export function curvePlot(label, planes, names) {
  const count = Math.max(...planes.map((plane) => plane.values.length));
  const columns = planes.map(({ values }) => Array.from({ length: count }, (_, index) => finite(values[index])));
  return plot(label, { across: "index", isCounted: true, series: seriesOf(names), height: 340 }, [columns[0].map((_, index) => index * planes[0].step), ...columns]).node;
}
