// How a job stands, in words and in figures.
import { serviceNow } from "../api.js";
import { badge } from "../dom.js";
import { counted, duration, length, lengths, percent, short } from "../words.js";

const STAGES = {
  "set-up": "Checking the geometry", start: "Finding a start", "robust-am": "Fitting", unwinding: "Removing vortices",
  modes: "Trying more probe modes", distortion: "Correcting the scan", verdict: "Testing the result", finish: "Finishing", best: "Finishing",
  live: "Following the scan", geometry: "Correcting the geometry", refine: "Refining the support", check: "Testing the result", stitch: "Joining the tiles",
};
const MOST_NAMED = 8;

export const unreliableOf = (problems) => problems.flatMap((problem, index) => (problem.verdict === "unreliable" ? [index] : []));

function batchInWords({ problems }) {
  const failed = unreliableOf(problems);
  if (!failed.length) return [`All ${counted(problems.length, "problem")} were recovered.`, problems.every((one) => one.verdict === "exact") ? "Each is exact." : "The table gives the error to expect of each."];
  if (failed.length === problems.length) return [`None of the ${counted(problems.length, "problem")} was recovered.`, problems[0].advice];
  const named = failed.slice(0, MOST_NAMED).join(", ") + (failed.length > MOST_NAMED ? ` and ${failed.length - MOST_NAMED} more` : "");
  return [`${problems.length - failed.length} of ${problems.length} problems were recovered.`, `Do not trust ${failed.length > 1 ? "numbers" : "number"} ${named}; the table says why.`];
}

function verdictInWords(result) {
  if (result.problems?.length > 1) return batchInWords(result);
  const fit = result.explained == null ? `The measurements fit to within ${percent(result.noise_level)}.` : `It predicts ${percent(result.explained)} of what varies in data that it never saw.`;
  return {
    exact: ["Exact.", "One signal explains the measurements to within rounding, once the outliers are set aside."],
    noisy: ["Recovered, with noise.", `${fit} Expect an error of about ${percent(result.expected_error)}.`],
    unreliable: ["Do not trust this result.", result.advice],
  }[result.verdict];
}

/** A headline, and the rest. */
export function stateInWords(job) {
  if (job.status === "succeeded") {
    const [headline, rest] = verdictInWords(job.result);
    return [headline, job.result.converged ? rest : `${rest} It stopped before it had converged.`];
  }
  if (job.live?.open && !job.finished_at) return ["Live.", `${counted(job.live.frames, "frame")} so far. ${job.live.problem?.detail ?? "The image grows as more arrive."}`];
  const parts = job.parts > 1 ? ` ${job.parts_done} of ${job.parts} parts are done.` : "";
  return {
    queued: ["Queued.", "It starts when a worker is free."], running: ["Running.", `The picture is renewed as it goes.${parts}`],
    failed: ["Failed.", job.error?.detail], cancelled: ["Cancelled.", "There is no result."],
  }[job.status];
}

/** A batch with some good problems is not simply unreliable. */
export function toneOf({ status, verdict, result }) {
  const [count, failed] = result?.problems ? [result.problems.length, unreliableOf(result.problems).length] : [result?.problem_count, result?.unreliable_count];
  return failed > 0 && failed < count ? ["mixed", `${count - failed} of ${count} recovered`] : [verdict ?? status, verdict === "noisy" ? "recovered" : verdict ?? status];
}

export const outcomeBadge = (job) => badge(...toneOf(job));

export function progress(job) {
  const last = job.result?.trace.at(-1);
  const stage = job.status === "queued" ? "Waiting" : last ? STAGES[last.stage] ?? last.stage : "Setting up";
  const seconds = Math.max(Math.floor((serviceNow() - Date.parse(job.started_at ?? job.created_at)) / 1000), 0);
  return [["Stage", stage], ["Elapsed", duration(seconds)], ["Iterations", last?.iteration]];
}

export const resolutionText = ({ pixels, metres }) => (metres ? length(metres) : counted(Number(short(pixels, 2)), "pixel"));

export function figures(result) {
  const error = result.trace.at(-1)?.error;
  const good = result.problems?.filter((problem) => problem.verdict !== "unreliable") ?? (result.verdict === "unreliable" ? [] : [result]);
  const expected = good.length ? percent(good.reduce((most, one) => Math.max(most, one.expected_error), 0)) : "unknown";
  return [
    ["Resolution", result.resolution && result.verdict !== "unreliable" && resolutionText(result.resolution)],
    ["Pixel", result.pixel_size && lengths(result.pixel_size)],
    ["Explained", result.explained != null && percent(Math.max(result.explained, 0))],
    ["Strehl ratio", result.strehl != null && short(result.strehl, 2)],
    error == null ? [good.length > 1 ? "Largest error" : "Expected error", expected] : ["True error", short(error)],
    ["Outliers", percent(result.outlier_fraction)], ["Noise level", percent(result.noise_level)],
    ["Solve time", duration(result.solve_seconds)],
  ];
}
