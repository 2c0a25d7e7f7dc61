// A finished job's files.
import { download } from "../api.js";
import { button, card, el, errorBox, options, show } from "../dom.js";

const FORMATS = { hdf5: "Everything .h5", tiff: "Estimate .tif", npy: "Estimate .npy", mat: "Estimate .mat", csv: "Estimate .csv", png: "Picture .png" };
const NO_ARRAYS = ["self", "events", "preview", "estimate", "trace"];

export function downloadsCard({ id, links }) {
  const failure = el("div");
  const get = (name, format) => download(`/jobs/${id}/${name}?format=${format}`, `${name}-${id.slice(0, 8)}`)
    .then(() => show(failure), (error) => show(failure, errorBox(error)));
  const others = Object.keys(links).filter((name) => !NO_ARRAYS.includes(name));
  const other = el("select", { "aria-label": "Another array" }, options(Object.fromEntries(others.map((name) => [name, name.replaceAll("_", " ")]))));
  return card("Downloads",
    el("div", { class: "actions" }, Object.entries(FORMATS).map(([format, text]) => button(text, () => get("estimate", format))), button("Trace .csv", () => get("trace", "csv"))),
    el("div", { class: "actions" }, other, button("Download it as .npy", () => get(other.value, "npy"))), failure);
}
