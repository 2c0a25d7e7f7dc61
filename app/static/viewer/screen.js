// A plane on a canvas. Only what is visible is painted, from a copy about as fine as the screen,
// so the work of a pan does not grow with the image.
import { el } from "../dom.js";
import { counted, length, roundBelow } from "../words.js";
import { Camera } from "./camera.js";
import { painted } from "./colours.js";
import { listen } from "./gestures.js";

const MOST_PAINTED = 2_500_000;
const SHARP_FROM = 5;  // screen pixels to an entry, from which entries show as squares
const scratch = el("canvas");

export class Screen {
  /** What is painted: the plane, or its logarithm. */
  plane = null;
  range = [0, 1];
  colours = "grey";
  /** In metres, [down, across]. */
  pixelSize = null;

  constructor(label, { camera = new Camera(), title, hasScale = true, takesWheel = false, onPoint = () => {} } = {}) {
    Object.assign(this, { camera, hasScale, takesWheel, onPoint });
    this.canvas = el("canvas", { role: "img", "aria-label": label, tabindex: 0 });
    this.scale = el("div", { class: "scale-bar", hidden: true });
    this.message = el("p", { class: "message" });
    this.node = el("div", { class: "screen" }, this.canvas, title && el("span", { class: "tag" }, title), this.scale, this.message);
    camera.addEventListener("change", () => this.redraw());
    new ResizeObserver(() => this.redraw()).observe(this.node);
    listen(this);
  }

  set(changes) {
    Object.assign(this, changes);
    if (this.plane) this.message.textContent = "";
    this.redraw();
  }

  say(text) {
    this.set({ plane: null });
    this.message.textContent = text;
  }

  redraw() {
    this.pending ??= requestAnimationFrame(() => {
      this.pending = null;
      this.draw();
    });
  }

  /** The [height, width] of the whole image on the screen, and its top left corner. */
  get layout() {
    const { camera, plane, pixelSize, node } = this;
    const room = [node.clientHeight, node.clientWidth];
    const sides = [plane.rows * (pixelSize ? pixelSize[0] / pixelSize[1] : 1), plane.columns];
    const fit = Math.min(...sides.map((side, axis) => room[axis] / side / (camera.home[axis + 2] - camera.home[axis])));
    const size = sides.map((side) => side * fit * camera.zoom);
    return { room, size, corner: camera.middle.map((place, axis) => room[axis] / 2 - place * size[axis]) };
  }

  placeOf(point) {
    const { size, corner } = this.layout;
    return point.map((offset, axis) => (offset - corner[axis]) / size[axis]);
  }

  draw() {
    const { canvas, node, plane } = this;
    const [width, height] = [node.clientWidth, node.clientHeight].map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const context = canvas.getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, width, height);
    this.scale.hidden = !plane || !this.hasScale;
    if (!plane || !width || !height) return;
    const { layout } = this;
    this.drawImage(context, layout);
    if (this.camera.line) this.drawLine(context, layout);
    if (this.hasScale) this.drawScale(layout);
    canvas.dataset.shape = `${plane.rows} ${plane.columns}`;
    // Until it is zoomed, a finger on the picture scrolls the page.
    canvas.classList.toggle("holds-touch", this.camera.zoom > 1 || Boolean(this.drawsLine));
    canvas.classList.toggle("draws-line", Boolean(this.drawsLine));
  }

  drawImage(context, { room, size, corner }) {
    let { plane } = this;
    let entry = [size[0] / plane.rows, size[1] / plane.columns];
    const visible = () => Math.min(room[0] / entry[0], plane.rows) * Math.min(room[1] / entry[1], plane.columns);
    while (plane.values.length > 1 && (Math.max(...entry) * devicePixelRatio < 0.7 || visible() > MOST_PAINTED)) {
      [plane, entry] = [plane.halved, entry.map((side) => 2 * side)];
    }
    const [top, left] = [0, 1].map((axis) => Math.max(Math.floor(-corner[axis] / entry[axis]) - 1, 0));
    const [bottom, right] = [plane.rows, plane.columns].map((end, axis) => Math.min(Math.ceil((room[axis] - corner[axis]) / entry[axis]) + 1, end));
    if (bottom <= top || right <= left) return;
    const image = painted(plane, [top, left, bottom, right], this.range, this.colours);
    Object.assign(scratch, { width: image.width, height: image.height });
    scratch.getContext("2d").putImageData(image, 0, 0);
    context.imageSmoothingEnabled = entry[1] < (this.colours === "marks" ? 1 : SHARP_FROM);
    context.drawImage(scratch, corner[1] + left * entry[1], corner[0] + top * entry[0], image.width * entry[1], image.height * entry[0]);
  }

  drawLine(context, { size, corner }) {
    const ends = this.camera.line.map((place) => [1, 0].map((axis) => corner[axis] + place[axis] * size[axis]));
    const path = new Path2D();
    path.arc(...ends[0], 3, 0, 2 * Math.PI);
    path.moveTo(...ends[0]);
    path.lineTo(...ends[1]);
    for (const [strokeStyle, lineWidth] of [["#0009", 4], ["#fbbf24", 2]]) Object.assign(context, { strokeStyle, lineWidth }).stroke(path);
  }

  drawScale({ room, size }) {
    const across = (this.plane.columns * this.plane.step * (this.pixelSize?.[1] ?? 1)) / size[1];
    const span = Math.max(roundBelow(across * Math.min(room[1] / 3, 150)), this.pixelSize ? 0 : 1);
    this.scale.textContent = this.pixelSize ? length(span) : counted(span, "pixel");
    this.scale.style.setProperty("--span", `${span / across}px`);
  }
}
