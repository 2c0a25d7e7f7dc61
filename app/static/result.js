// What a finished job shows.
import { call, download } from "./api.js";
import { card, el, errorBox, short, show } from "./dom.js";
import { signalPlot } from "./plots.js";

const FORMATS = { npy: "npy", hdf5: "h5", mat: "mat", tiff: "tif", csv: "csv", png: "png" };
const percent = (fraction) => `${short(100 * fraction)}%`;

export function verdictInWords(result) {
  const words = {
    exact: ["Exact.", "One signal explains the measurements to within rounding, once the outliers are set aside."],
    noisy: ["Recovered, with noise.", `The measurements fit to within ${percent(result.noise_level)}. Expect an error of about ${percent(result.expected_error)} in the signal.`],
    unreliable: ["Do not trust this result.", result.advice],
  }[result.verdict];
  return [el("strong", {}, words[0]), ` ${words[1]}`, !result.converged && " It stopped before it had converged."];
}

export function figures(result) {
  const error = result.trace.at(-1)?.error;
  const entries = [
    ["Outliers", percent(result.outlier_fraction)], ["Noise level", short(result.noise_level)],
    error === undefined ? ["Expected error", result.verdict === "unreliable" ? "unknown" : short(result.expected_error)] : ["True error", short(error)],
    ["Iterations", result.trace.length], ["Solve time", `${short(result.solve_seconds)} s`],
  ];
  return el("dl", { class: "card figures" }, entries.map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value))));
}

function picture(title, path, withBar = true) {
  const holder = el("div", { class: "picture" });
  call(path).then(async (response) => {
    const image = el("img", { alt: title, src: URL.createObjectURL(await response.blob()) });
    await image.decode();
    URL.revokeObjectURL(image.src);
    const ratio = image.naturalWidth / image.naturalHeight;
    image.className = ratio > 8 || ratio < 1 / 8 ? "strip" : image.naturalWidth > 600 ? "wide" : "";
    const [low, high] = response.headers.get("Robustam-Range").split(" ").map(Number);
    const bar = el("div", { class: "bar" });
    bar.style.background = `linear-gradient(to top, ${response.headers.get("Robustam-Colours").replaceAll(" ", ",")})`;
    const ticks = el("div", { class: "ticks" }, [high, (low + high) / 2, low].map((value) => el("span", {}, short(value))));
    show(holder, image, withBar && [bar, ticks]);
  }).catch((error) => show(holder, errorBox(error)));
  return holder;
}

export function signalCards({ id, result }) {
  const isComplex = result.dtype.startsWith("complex");
  const views = isComplex ? [["Magnitude", "magnitude", Math.hypot], ["Phase (rad)", "phase", (re, im) => Math.atan2(im, re)]] : [["Estimate", "real", Number]];
  const { real = result.estimate, imag = [] } = result.estimate ?? {};
  const isCurve = result.shape.length === 1 && result.shape[0] > 1 && real;
  return views.map(([title, view, of]) => card(title, isCurve
    ? signalPlot(title, real.map((value, index) => of(value, imag[index])))
    : picture(title, `/jobs/${id}/estimate?format=png&view=${view}`)));
}

export const detectorCards = ({ id, links }) => [
  card("Outliers", picture("Outliers", `/jobs/${id}/outliers?format=png`, false), el("p", { class: "hint" }, "Red measurements were rejected. They are laid out as you sent them.")),
  links.probe && card("Fitted probe", picture("Fitted probe", `/jobs/${id}/probe?format=png`)),
];

export function downloads({ id, links }) {
  const failure = el("div");
  const button = (name, format, text) => el("button", {
    type: "button",
    onclick: () => download(`/jobs/${id}/${name}?format=${format}`, `${name}-${id.slice(0, 8)}.${FORMATS[format]}`).catch((error) => show(failure, errorBox(error))),
  }, text);
  return card("Downloads", el("div", { class: "actions" },
    Object.entries(FORMATS).map(([format, suffix]) => button("estimate", format, `Estimate .${suffix}`)),
    button("outliers", "npy", "Outliers .npy"), button("trace", "csv", "Trace .csv"), links.probe && button("probe", "npy", "Probe .npy")), failure);
}
