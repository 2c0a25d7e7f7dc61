// Cards for what was fitted beside the image. Each gives nothing if the job has no such thing.
import { json } from "../api.js";
import { button, card, el, errorBox, facts, hint, show } from "../dom.js";
import { fluxPlot, resolutionPlot, zernikePlot } from "../plots/charts.js";
import { extent, pointsPlot } from "../plots/points.js";
import { thumbnail } from "../viewer/thumbnail.js";
import { length, percent, roundBelow, short } from "../words.js";
import { planePath } from "./layers.js";

const MOST_MODES = 6;
const FOUND = {
  focus_distance: ["Focus to sample", length], defocus: ["Defocus", length], modes: ["Probe modes"],
  scan_rotation: ["Scan rotation", (degrees) => `${short(degrees)}°`], scan_shear: ["Scan shear", percent],
};

const arrayOf = (job, name) => json(`/jobs/${job.id}/${name}?format=json`);

function later(title, content) {
  const place = el("div");
  content.then((nodes) => show(place, nodes), (error) => show(place, errorBox(error)));
  return card(title, place);
}

/** A small picture that `open` puts into the viewer. */
const tile = (job, name, caption, query, look, open) => button(
  [thumbnail(caption, planePath(job, name), { side: 256, ...query }, look), el("span", {}, caption)],
  () => open(name, { ...query, colours: look.colours }), { class: "tile", title: "Show it in the viewer" });

export function beamCard(job, open) {
  const tiles = (...nodes) => el("div", { class: "tiles" }, nodes);
  const both = (name, query, colours) => tiles(
    tile(job, name, "Magnitude", { ...query, view: "magnitude" }, { colours: "magma" }, open), tile(job, name, "Phase", { ...query, view: "phase" }, { colours }, open));
  if (job.links.pupil && job.request.operator.type !== "pupil") return card("Pupil", both("pupil", {}, "blue-red"));
  if (!job.links.modes) return job.links.probe && card("Probe", both("probe", {}, "twilight"));
  return later("Probe", json(`/page/jobs/${job.id}/modes`).then((shares) => (shares.length === 1 ? both("modes", { index: 0 }, "twilight")
    : tiles(shares.slice(0, MOST_MODES).map((share, index) => tile(job, "modes", percent(share), { index }, { colours: "magma" }, open))))));
}

export const resolutionCard = (job) => job.links.resolution_curve
  && later("Resolution", arrayOf(job, "resolution_curve").then((curve) => resolutionPlot(curve, job.result.pixel_size)));

export const zernikeCard = ({ result }) => result.zernike && card("Aberrations", zernikePlot(result.zernike));

export const defectsCard = (job, open) => job.links.detector_defects && card("Detector defects",
  el("div", { class: "tiles single" }, tile(job, "detector_defects", "Red pixels are dead, hot or covered in every frame.", { side: 1024 }, { colours: "marks" }, open)));

export const outliersCard = (job, open) => card("Outliers",
  el("div", { class: "tiles single" }, tile(job, "outliers", "Red measurements were rejected. They lie as you sent them.", { side: 1024 }, { colours: "marks" }, open)));

export const fluxCard = (job, frames) => job.links.frame_scales && later("Light in each frame",
  arrayOf(job, "frame_scales").then((scales) => [fluxPlot(scales, (index) => frames.go(index)), hint("Over that of a typical frame. Click to see a frame.")]));

export function positionsCard(job, frames) {
  if (!job.links.positions) return null;
  const arrays = Promise.all([arrayOf(job, "positions"), job.links.position_corrections && arrayOf(job, "position_corrections")]);
  return later("Positions", arrays.then(([places, moves]) => {
    const rms = moves ? Math.sqrt(moves.reduce((sum, [down, across]) => sum + down ** 2 + across ** 2, 0) / moves.length) : 0;
    const spacing = Math.max(...extent(places).map(([low, high]) => high - low)) / Math.sqrt(places.length);
    const gain = rms && Math.max(roundBelow((0.8 * spacing) / rms), 1);
    const tails = rms ? moves.map((move) => move.map((part) => -gain * part)) : undefined;
    const plot = pointsPlot("Fitted positions and their corrections", places, { tails, onPick: (index) => frames.go(index) });
    frames.onFrame = plot.mark;
    plot.mark(frames.index);
    const size = job.result.pixel_size ? length(rms * job.result.pixel_size[0], 2) : `${short(rms, 2)} pixels`;
    return [plot.node, hint(rms ? `They moved by ${size} rms. Tails point to where they were given${gain > 1 ? `, ${gain} times too long` : ""}.` : "They were not moved.")];
  }));
}

export function foundCard({ result: { found } }) {
  const plain = (value) => (typeof value === "number" ? short(value, 4) : typeof value === "boolean" ? (value ? "yes" : "no") : String(value));
  const entries = Object.entries(found ?? {}).filter(([, value]) => value != null && [value].flat().length <= 3 && typeof [value].flat()[0] !== "object").map(([name, value]) => {
    const [title = name[0].toUpperCase() + name.slice(1).replaceAll("_", " "), text = plain] = FOUND[name] ?? [];
    return [title, [value].flat().map((one) => text(one)).join(", ")];
  });
  return entries.length > 0 && card("Found from the data", facts(entries));
}
