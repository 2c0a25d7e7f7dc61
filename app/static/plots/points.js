// A scan's positions on equal axes, as the image has them: rows downwards.
import { el } from "../dom.js";

const MARGIN = 14;

export function extent(points) {
  return [0, 1].map((axis) => points.reduce(([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]));
}

/** `tails` are drawn from each point, in the same units. Gives { node, mark(index) }. */
export function pointsPlot(label, points, { tails, onPick } = {}) {
  const canvas = el("canvas", { class: onPick ? "points can-pick" : "points", role: "img", "aria-label": label });
  const ends = extent(points);
  let [marked, spots] = [null, []];

  function draw() {
    const room = [canvas.clientHeight, canvas.clientWidth];
    if (!room[1]) return;
    const context = Object.assign(canvas, { height: room[0] * devicePixelRatio, width: room[1] * devicePixelRatio }).getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    const scale = Math.min(...ends.map(([low, high], axis) => (room[axis] - 2 * MARGIN) / (high - low || Number.MIN_VALUE)), 1e300);
    const spotOf = (point) => [1, 0].map((axis) => room[axis] / 2 + (point[axis] - (ends[axis][0] + ends[axis][1]) / 2) * scale);
    spots = points.map(spotOf);
    const [dots, lines] = [new Path2D(), new Path2D()];
    const radius = Math.min(Math.max(32 / Math.sqrt(points.length), 0.7), 3) * (tails ? 0.7 : 1);
    spots.forEach(([x, y], index) => {
      dots.moveTo(x, y);
      dots.arc(x, y, radius, 0, 2 * Math.PI);
      if (!tails) return;
      lines.moveTo(x, y);
      lines.lineTo(x + tails[index][1] * scale, y + tails[index][0] * scale);
    });
    Object.assign(context, { strokeStyle: "#e07b1a", lineWidth: 1.25 }).stroke(lines);
    Object.assign(context, { fillStyle: "#2f5fe0" }).fill(dots);
    if (!spots[marked]) return;
    context.arc(...spots[marked], 6, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: "#111827", lineWidth: 2 }).stroke();
  }

  canvas.addEventListener("click", ({ offsetX, offsetY }) => {
    const distances = spots.map(([x, y]) => Math.hypot(x - offsetX, y - offsetY));
    onPick?.(distances.reduce((best, distance, index) => (distance < distances[best] ? index : best), 0));
  });
  new ResizeObserver(draw).observe(canvas);
  return { node: canvas, mark: (index) => { marked = index; draw(); } };
}
