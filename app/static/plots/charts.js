// The charts of a job.
import { counted, length, short } from "../words.js";
import { SERIES_COLOURS, bars, plot } from "./plot.js";

const [BLUE, ORANGE, GREEN, GREY] = SERIES_COLOURS;
const TRACED = { step: ["change", BLUE], objective: ["misfit", GREY], error: ["true error", GREEN] };
const MOST_POINTS = 4000;

/** Gives { node, draw(trace) }. */
export function convergencePlot(hasReference) {
  const names = Object.keys(TRACED).filter((name) => name !== "error" || hasReference);
  const series = names.map((name) => ({ label: TRACED[name][0], stroke: TRACED[name][1], spanGaps: true }));
  const { node, update } = plot("Convergence", { across: "iteration", isCounted: true, series, isLog: true }, [[], ...names.map(() => [])]);
  const draw = (trace) => {
    const stride = Math.ceil(trace.length / MOST_POINTS);
    const kept = trace.filter((_, index) => index % stride === 0 || index === trace.length - 1);
    const columns = names.map((name) => kept.map((entry) => (entry[name] > 1e-20 && entry[name] < 1e20 ? entry[name] : null)));
    update([kept.map((entry) => entry.iteration), ...columns], `Convergence over ${counted(trace.length, "iteration")}, on a log scale`);
  };
  return { node, draw };
}

export function residualHistogram({ log10_edges: edges, counts }) {
  const total = counts.reduce((sum, count) => sum + count, 0) || 1;
  const [first, end] = [Math.max(counts.findIndex(Boolean) - 1, 0), counts.findLastIndex(Boolean) + 2];
  const middles = counts.map((_, index) => (edges[index] + edges[index + 1]) / 2);
  const settings = {
    across: "residual over the typical amplitude", isCounted: true, series: [{ label: "share", ...bars() }],
    acrossText: (exponent) => short(10 ** exponent, 2), upText: (share) => `${short(share)}%`,
  };
  return plot("Histogram of the residuals", settings, [middles, counts.map((count) => (100 * count) / total)].map((all) => all.slice(first, end))).node;
}

/** `curves` have rows of cycles per pixel, correlation and threshold. */
export function resolutionPlot(curve, pixelSize) {
  const columns = [0, 1, 2].map((column) => curve.map((row) => row[column]));
  const halfPeriod = (cycles) => (!cycles ? "" : pixelSize ? length((0.5 * Math.max(...pixelSize)) / cycles, 2) : `${short(0.5 / cycles, 2)} px`);
  const series = [{ label: "correlation" }, { label: "threshold", stroke: ORANGE, dash: [5, 4], width: 1.25 }];
  return plot("Agreement of independent fits, by size of detail", { across: "detail", acrossText: halfPeriod, series, height: 180 }, columns).node;
}

export const fluxPlot = (scales, onPick) =>
  plot("Light in each frame", { across: "frame", isCounted: true, series: [{ label: "light", width: 1.25 }], onPick }, [scales.map((_, index) => index), scales]).node;

/** Without piston and tilts, which only move the image. */
export function zernikePlot(terms) {
  const settings = { across: "Noll's index", isCounted: true, series: [{ label: "rad rms", ...bars() }], height: 150 };
  const shown = [null, ...terms.slice(3), null];
  return plot("Zernike terms", settings, [shown.map((_, index) => index + 3), shown]).node;
}
