// What was read, before anything is solved: the frames, where they were taken, and the geometry.
import { json } from "../api.js";
import { el, facts, hint, show } from "../dom.js";
import { extent, pointsPlot } from "../plots/points.js";
import { Viewer } from "../viewer/viewer.js";
import { counted, length, lengths, short } from "../words.js";
import { MEASURED } from "./roles.js";

const PHOTON_EV_METRES = 1.23984198e-6;
const photons = (metres) => (metres > 1e-11 && metres < 1e-8 ? ` (${short(PHOTON_EV_METRES / metres / 1000, 4)} keV)` : "");
const GEOMETRY = {
  wavelength: ["Wavelength", (metres) => length(metres, 4) + photons(metres)],
  distance: ["Sample to detector", lengths], pixel_size: ["Detector pixel", lengths], focus_distance: ["Focus to sample", lengths],
  object_pixel_size: ["Object pixel", lengths], scan_step: ["Scan step", lengths], led_distance: ["LEDs to sample", lengths],
  defocus: ["Defocus", length], led_offset: ["LEDs off the axis", (pair) => pair.map((one) => (one ? length(one) : "0")).join(", ")],
  distances: ["Distances", lengths],
  angular_pixel_size: ["Angle of a pixel", (angles) => `${short([angles].flat()[0] * 1000)} mrad`],
  numerical_aperture: ["Numerical aperture", short], magnification: ["Magnification", short], saturation: ["Saturation", (level) => short(level, 6)],
};
const HELD = { translation: "positions", dark: "dark frame", flat: "flat field", leds: "LEDs" };

export class Inspection {
  viewer = new Viewer({ takesWheel: false });
  geometry = el("div");
  scan = el("div", { class: "scan" });
  node = el("div", { class: "inspection", hidden: true }, this.viewer.node, el("div", { class: "card stated" }, this.geometry, this.scan));

  update(sources) {
    const frames = sources.withRole(...MEASURED) ?? sources.ready.find(({ role, info }) => !role && info.shape.length > 1);
    const holdsPoints = frames?.info.holds.some((name) => ["positions", "translation", "leds"].includes(name));
    const table = sources.withRole("positions", "illumination") ?? (holdsPoints ? frames : null);
    this.node.hidden = !frames || frames.info.sparse;
    if (frames && frames.path !== this.framesPath) this.showFrames(frames);
    if (table?.path !== this.pointsPath) this.showPoints(table);
    [this.framesPath, this.pointsPath] = [frames?.path, table?.path];
  }

  showFrames({ path, info }) {
    this.viewer.open({ name: "Measured frame", sliceName: "Frame", sources: [{ path: `${path}/plane` }], isLog: true, colours: "magma" });
    const stated = Object.entries(GEOMETRY).filter(([name]) => info.geometry?.[name] != null);
    show(this.geometry, el("h2", {}, "What the file says"), facts([
      ["Shape", info.shape.join(" × ")],
      ...stated.map(([name, [title, text]]) => [title, text(info.geometry[name])]),
      ["It also holds", info.holds.map((name) => HELD[name] ?? name).join(", ")],
    ]), !stated.length && hint("It states no geometry."));
  }

  async showPoints(table) {
    show(this.scan);
    const { points, step, unit } = table ? await json(`${table.path}/points`).catch(() => ({})) : {};
    if (!points?.length || table.path !== this.pointsPath) return;
    const areLeds = table.role === "illumination" || table.info.holds.includes("leds");
    const spans = extent(points).map(([low, high]) => high - low);
    const size = unit === "m" ? lengths(spans) : `${spans.map((span) => short(span)).join(" × ")} ${unit || (areLeds ? "in sine" : "")}`;
    const plot = pointsPlot(areLeds ? "The LEDs" : "The scan's positions", points, { onPick: (index) => this.viewer.change({ index: index * step }) });
    this.viewer.onSlice = (index) => plot.mark(Math.floor(index / step));
    this.viewer.onSlice(this.viewer.settings.index ?? 0);
    show(this.scan, plot.node, hint(`${step > 1 ? "About " : ""}${counted(points.length * step, areLeds ? "LED" : "position")} over ${size}`));
  }
}
