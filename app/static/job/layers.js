// The arrays of a job that the viewer can show, and how each looks at first.
import { aboutModel, hasFrames } from "../models.js";

const LAYERS = {
  estimate: { name: "Image" },
  modes: { name: "Probe", sliceName: "Mode", colours: "magma", index: 0, isOnSample: true },
  probe: { name: "Probe", colours: "magma", isOnSample: true },
  pupil: { name: "Pupil", view: "phase", unwrap: true, colours: "blue-red" },
  support: { name: "Support", isOnSample: true },
  coverage: { name: "Coverage", colours: "magma", isOnSample: true },
  background: { name: "Background", colours: "magma" },
  detector_defects: { name: "Detector defects", colours: "marks" },
  outliers: { name: "Outliers", colours: "marks" },
};

export function layerNames({ links, request }) {
  const isShownElsewhere = { probe: "modes" in links, outliers: hasFrames(request) };
  const names = Object.keys(LAYERS).filter((name) => name === "estimate" || (name in links && !isShownElsewhere[name]));
  return Object.fromEntries(names.map((name) => [name, LAYERS[name].name]));
}

export const planePath = (job, name) => `/page/jobs/${job.id}/planes/${name}`;

/** For `Viewer.open`, with one screen for each job. */
export function layer(name, jobs, problem) {
  const [{ request, result }] = jobs;
  const { isOnSample, ...look } = LAYERS[name];
  const isPupil = request.operator.type === "pupil";
  const hasLengths = (isOnSample || name === "estimate") && !isPupil;
  const sources = jobs.map((job) => ({ path: planePath(job, name), query: { problem }, pixelSize: hasLengths ? job.result?.pixel_size : null }));
  const isVolume = ["estimate", "support"].includes(name) && result?.shape?.length === (request.batch_axis == null ? 3 : 4);
  const { view, unwrap = false, level = false, colours = "grey" } = aboutModel(request);
  const ofEstimate = name === "estimate" && { view, unwrap, level, colours };
  return { ...look, ...ofEstimate, sources, isVolume };
}
