import { short, svg } from "./dom.js";

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [420, 270, 52, 406, 26, 228];
const COLOURS = { objective: "#64748b", step: "#1d4ed8", error: "#15803d", signal: "#1d4ed8" };

const scale = (low, high, from, to) => (value) => from + ((value - low) / (high - low || 1)) * (to - from);
const extent = (values) => values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
const power = (exponent) => (exponent ? `1e${exponent}` : "1");

function ticks(low, high, least = 0) {
  const rough = Math.max((high - low) / 5, least) || 1;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

function chart({ title, across, xRange, yRange, xText = short, yText = short, yStep = 0 }, draw) {
  const [x, y] = [scale(...xRange, LEFT, RIGHT), scale(...yRange, BOTTOM, TOP)];
  return svg("svg", { class: "plot", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title },
    ticks(...yRange, yStep).flatMap((value) => [
      svg("line", { class: "grid", x1: LEFT, x2: RIGHT, y1: y(value), y2: y(value) }),
      svg("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, yText(value)),
    ]),
    ticks(...xRange, 1).map((value) => svg("text", { x: x(value), y: BOTTOM + 17, "text-anchor": "middle" }, xText(value))),
    svg("text", { x: (LEFT + RIGHT) / 2, y: HEIGHT - 5, "text-anchor": "middle" }, across),
    draw(x, y));
}

const line = (name, points, x, y) =>
  svg("polyline", { stroke: COLOURS[name], points: points.map(([a, b]) => `${x(a).toFixed(1)},${y(b).toFixed(1)}`).join(" ") });

export function convergencePlot(trace) {
  const series = ["objective", "step", "error"]
    .map((name) => [name, trace.filter((entry) => entry[name] > 0 && entry[name] < 1e300).map((entry) => [entry.iteration, Math.log10(entry[name])])])
    .filter(([, points]) => points.length);
  const [low, high] = series.length ? extent(series.flatMap(([, points]) => points.map(([, value]) => value))) : [-7, 0];
  const axes = {
    title: `Convergence over ${trace.length} iterations, on a log scale`, across: "iteration",
    xRange: [0, Math.max(trace.length, 5)], yRange: [Math.floor(low), Math.ceil(high + 1e-9)], yText: power, yStep: 1,
  };
  return chart(axes, (x, y) => series.flatMap(([name, points], index) => [
    line(name, points, x, y),
    svg("rect", { x: LEFT + index * 100, y: 7, width: 14, height: 3, fill: COLOURS[name] }),
    svg("text", { x: LEFT + index * 100 + 19, y: 13 }, name),
  ]));
}

export function residualHistogram({ log10_edges: edges, counts }) {
  const total = counts.reduce((sum, count) => sum + count, 0) || 1;
  const bins = counts.map((count, index) => [edges[index], edges[index + 1], (100 * count) / total]).filter((bin) => bin[2]);
  const axes = {
    title: "Histogram of the residuals", across: "residual over the typical amplitude",
    xRange: bins.length ? [Math.floor(bins[0][0]), Math.ceil(bins.at(-1)[1])] : [-1, 0],
    yRange: [0, Math.max(1, ...bins.map((bin) => bin[2]))], xText: power, yText: (value) => `${short(value)}%`,
  };
  return chart(axes, (x, y) => bins.map(([from, to, share]) =>
    svg("rect", { x: x(from), y: y(share), width: Math.max(x(to) - x(from) - 1, 1), height: BOTTOM - y(share), fill: COLOURS.signal })));
}

export const signalPlot = (title, values) =>
  chart({ title, across: "index", xRange: [0, values.length - 1], yRange: extent(values) },
    (x, y) => line("signal", values.map((value, index) => [index, value]), x, y));
