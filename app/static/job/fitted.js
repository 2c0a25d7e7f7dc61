// Cards for what was fitted beside the image. Each gives nothing if the job has no such thing.
import { json } from "../api.js";
import { button, card, el, errorBox, facts, hint, show } from "../dom.js";
import { fluxPlot, resolutionPlot, zernikePlot } from "../plots/charts.js";
import { extent, pointsPlot } from "../plots/points.js";
import { fetchPlanes } from "../viewer/plane.js";
import { thumbnail } from "../viewer/thumbnail.js";
import { counted, length, percent, roundBelow, short } from "../words.js";
import { planePath } from "./layers.js";

const MOST_MODES = 6;
const MOST_NAMED_TERMS = 3;
/** By Noll's index. */
const ABERRATIONS = {
  4: "defocus", 5: "oblique astigmatism", 6: "astigmatism", 7: "vertical coma", 8: "horizontal coma", 9: "trefoil", 10: "oblique trefoil",
  11: "spherical", 22: "secondary spherical",
};
const degrees = (angle) => `${short(angle)}°`;
const FOUND = {
  focus_distance: ["Focus to sample", length], defocus: ["Defocus", length], distances: ["Distances", length], focus: ["Best focus", length],
  modes: ["Probe modes"], scan_rotation: ["Scan rotation", degrees], scan_shear: ["Scan shear", percent],
  led_rotation: ["Rotation of the LEDs", degrees], led_scale: ["Scale of the LEDs' sines"], led_offset: ["Shift of the LEDs' sines"],
  exposures: ["Relative exposures"], centre: ["Centre: row, column"], beam_centre: ["Beam: row, column"],
  centered: ["Zero frequency", (isCentred) => (isCentred ? "at the centre" : "in the corner")], starts: ["Random starts"], agreeing: ["Starts that agree"],
};

const arrayOf = (job, name) => json(`/jobs/${job.id}/${name}?format=json`);

/** It goes away if there turns out to be nothing to show. */
function later(title, content) {
  const place = el("div");
  const node = card(title, place);
  content.then((nodes) => (nodes ? show(place, nodes) : node.remove()), (error) => show(place, errorBox(error)));
  return node;
}

/** A small picture that `open` puts into the viewer. */
const tile = (job, name, caption, query, look, open) => button(
  [thumbnail(caption, planePath(job, name), { side: 256, ...query }, look), el("span", {}, caption)],
  () => open(name, { ...query, colours: look.colours }), { class: "tile", title: "Show it in the viewer" });

export function beamCard(job, open) {
  const tiles = (...nodes) => el("div", { class: "tiles" }, nodes);
  const both = (name, query, colours) => tiles(
    tile(job, name, "Magnitude", { ...query, view: "magnitude" }, { colours: "magma" }, open), tile(job, name, "Phase", { ...query, view: "phase", unwrap: name === "pupil" }, { colours }, open));
  if (job.links.pupil && job.request.operator.type !== "pupil") return card("Pupil", both("pupil", {}, "blue-red"));
  if (!job.links.modes) return job.links.probe && card("Probe", both("probe", {}, "twilight"));
  return later("Probe", json(`/page/jobs/${job.id}/modes`).then((shares) => (shares.length === 1 ? both("modes", { index: 0 }, "twilight")
    : tiles(shares.slice(0, MOST_MODES).map((share, index) => tile(job, "modes", percent(share), { index }, { colours: "magma" }, open))))));
}

export const resolutionCard = (job) => job.links.resolution_curve
  && later("Resolution", arrayOf(job, "resolution_curve").then((curve) => resolutionPlot(curve, job.result.pixel_size)));

export function zernikeCard({ result: { zernike } }) {
  if (!zernike) return null;
  const largest = zernike.map((size, index) => [index + 1, size]).slice(3).sort((a, b) => Math.abs(b[1]) - Math.abs(a[1])).slice(0, MOST_NAMED_TERMS);
  return card("Aberrations", zernikePlot(zernike), hint(`Largest: ${largest.map(([term, size]) => `${ABERRATIONS[term] ?? `term ${term}`} ${short(size, 2)}`).join(", ")}.`));
}

export const defectsCard = (job, open) => job.links.detector_defects && later("Detector defects",
  fetchPlanes(planePath(job, "detector_defects")).then(({ planes: [{ values }] }) => {
    const count = values.reduce((sum, value) => sum + value, 0);
    const caption = `${counted(count, "pixel")}, in red: dead, hot or covered in every frame.`;
    return count > 0 && el("div", { class: "tiles single" }, tile(job, "detector_defects", caption, { side: 1024 }, { colours: "marks" }, open));
  }));

export const outliersCard = (job, open) => card("Outliers",
  el("div", { class: "tiles single" }, tile(job, "outliers", "Red measurements were rejected. They lie as you sent them.", { side: 1024 }, { colours: "marks" }, open)));

export const fluxCard = (job, frames) => job.links.frame_scales && later("Light in each frame",
  arrayOf(job, "frame_scales").then((scales) => scales.some((scale) => Math.abs(scale - scales[0]) > 1e-6) && [fluxPlot(scales, (index) => frames.go(index)), hint("Over that of a typical frame. Click to see a frame.")]));

function framesPlot(frames, label, places, tails) {
  const plot = pointsPlot(label, places, { tails, onPick: (index) => frames.go(index) });
  frames.onFrame = plot.mark;
  plot.mark(frames.index);
  return plot.node;
}

const pixelsOrLength = (pixels, { result }) => (result.pixel_size ? length(pixels * result.pixel_size[0], 2) : `${short(pixels, 2)} pixels`);

export const ledsCard = (job, frames) => job.links.illumination && later("LEDs", arrayOf(job, "illumination").then((sines) =>
  [framesPlot(frames, "Fitted directions of the LEDs", sines), hint("The sines towards them, as fitted. Click to see a frame.")]));

const driftCard = (job, frames) => later("Drift", arrayOf(job, "positions").then((places) => {
  const span = Math.max(...extent(places).map(([low, high]) => high - low));
  return span > 0 && [framesPlot(frames, "Where each frame lay", places), hint(`The frames lie within ${pixelsOrLength(span, job)} of each other. Click to see one.`)];
}));

export function positionsCard(job, frames) {
  if (!job.links.positions) return null;
  if (job.request.operator.type !== "ptychography") return driftCard(job, frames);
  const arrays = Promise.all([arrayOf(job, "positions"), job.links.position_corrections && arrayOf(job, "position_corrections")]);
  return later("Positions", arrays.then(([places, moves]) => {
    const rms = moves ? Math.sqrt(moves.reduce((sum, [down, across]) => sum + down ** 2 + across ** 2, 0) / moves.length) : 0;
    const spacing = Math.max(...extent(places).map(([low, high]) => high - low)) / Math.sqrt(places.length);
    const gain = rms && Math.max(roundBelow((0.8 * spacing) / rms), 1);
    const tails = rms ? moves.map((move) => move.map((part) => -gain * part)) : undefined;
    const moved = `They moved by ${pixelsOrLength(rms, job)} rms. Tails point to where they were given${gain > 1 ? `, enlarged ${gain} times` : ""}.`;
    return [framesPlot(frames, "Fitted positions and their corrections", places, tails), hint(rms ? moved : "They were not moved.")];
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
