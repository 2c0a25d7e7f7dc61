// A small still picture of a plane.
import { el } from "../dom.js";
import { painted, suited } from "./colours.js";
import { fetchPlanes } from "./plane.js";

const CURVE_SIDE = 96;

function drawCurve(canvas, plane) {
  const [low, high] = plane.range(0);
  const context = Object.assign(canvas, { width: CURVE_SIDE, height: CURVE_SIDE }).getContext("2d");
  plane.values.forEach((value, index) => context.lineTo(
    CURVE_SIDE * (0.08 + (0.84 * index) / plane.values.length), CURVE_SIDE * (0.8 - (0.6 * (value - low)) / (high - low))));
  Object.assign(context, { strokeStyle: "#93b4ff", lineWidth: 1.5 }).stroke();
}

export function thumbnail(label, path, query, { colours = "grey" } = {}) {
  const canvas = el("canvas", { class: "thumbnail", role: "img", "aria-label": label, width: 1, height: 1 });
  fetchPlanes(path, query).then((found) => {
    const plane = found?.planes[0];
    if (!plane) return;
    if (colours !== "marks" && (plane.rows === 1 || plane.columns === 1)) drawCurve(canvas, plane);
    else {
      const image = painted(plane, plane.box, colours === "marks" ? [0, 1] : suited(plane.range(), colours), colours);
      Object.assign(canvas, { width: image.width, height: image.height }).getContext("2d").putImageData(image, 0, 0);
    }
    canvas.dataset.shape = `${plane.rows} ${plane.columns}`;
  }, () => { canvas.title = "The picture could not be loaded."; });
  return canvas;
}
