// One image, or several side by side with one camera and one contrast.
import { el, errorBox, oneAtATime, options, show } from "../dom.js";
import { Camera } from "./camera.js";
import { Contrast } from "./contrast.js";
import { fetchPlanes } from "./plane.js";
import { curvePlot, profilePlot, valuesAt } from "./readings.js";
import { Screen } from "./screen.js";
import { Slider } from "./slider.js";
import { Toolbar } from "./toolbar.js";

const DEFAULTS = { view: "magnitude", unwrap: false, level: false, isLog: false, colours: "grey", axis: 0, index: null, drawsLine: false };
const FETCHED = ["view", "unwrap", "level", "axis", "index"];
const RESCALING = ["view", "unwrap", "level", "isLog"];
const AXES = { 0: "along axis 0", 1: "along axis 1", 2: "along axis 2" };

export class Viewer {
  camera = new Camera();
  settings = { ...DEFAULTS };
  planes = [];
  onSlice = () => {};

  /** `titles` has an entry for each screen. `extras` lead the toolbar. */
  constructor({ titles = [null], extras = [], takesWheel = true } = {}) {
    const { camera } = this;
    this.titles = titles;
    this.readout = el("output", { class: "readout", "aria-live": "off" });
    const onPoint = (place) => { this.readout.textContent = place && this.planes.length ? valuesAt(place, this.planes, this.isPhase ? " rad" : "") : ""; };
    this.screens = titles.map((title) => new Screen("Image", { camera, title, takesWheel, onPoint }));
    this.toolbar = new Toolbar(this, extras);
    this.contrast = new Contrast(() => this.paint());
    this.axes = el("select", { "aria-label": "Axis", onchange: ({ target }) => this.change({ axis: Number(target.value), index: null }) }, options(AXES));
    this.slider = new Slider((index) => this.change({ index }), this.axes);
    this.stage = el("div", { class: "stage" }, this.screens.map((screen) => screen.node));
    [this.curve, this.profile, this.trouble] = [el("div", { class: "curve" }), el("div", { class: "profile" }), el("div")];
    this.footer = el("div", { class: "footer", hidden: true }, this.readout, this.contrast.node);
    this.node = el("div", { class: "viewer" }, this.toolbar.node, this.trouble, this.stage, this.curve, this.slider.node, this.footer, this.profile);
    this.toolbar.draw({ isCurve: true });
    this.refresh = oneAtATime(() => this.load());
    camera.addEventListener("change", () => this.drawnLine !== camera.line && this.drawProfile());
  }

  /** `sources` has a { path, query, pixelSize } for each screen. */
  open({ name, sources, sliceName = "Slice", isVolume = false, keepsView = false, ...settings }) {
    Object.assign(this, { name, sources, sliceName, isVolume, version: null });
    if (!keepsView) {
      this.settings = { ...DEFAULTS, ...settings };
      this.contrast.chosen = null;
      this.camera.set({ zoom: 1, centre: null, line: null });
    }
    return this.refresh();
  }

  change(changes) {
    Object.assign(this.settings, changes);
    const touches = (names) => names.some((name) => name in changes);
    if (touches(RESCALING)) this.contrast.chosen = null;
    if ("drawsLine" in changes) this.camera.set({ line: changes.drawsLine ? this.firstLine() : null });
    if ("axis" in changes) this.camera.reset();
    if (!touches(FETCHED)) return this.present();
    this.node.ariaBusy = true;
    return this.refresh();
  }

  say(text) {
    if (!this.planes.length) for (const screen of this.screens) screen.say(text);
  }

  async load() {
    const { sources } = this;
    const query = Object.fromEntries(FETCHED.map((name) => [name, this.settings[name]]));
    try {
      const found = await Promise.all(sources.map((source) => fetchPlanes(source.path, { ...query, ...source.query })));
      show(this.trouble);
      const version = found.map((one) => one?.version ?? Math.random()).join();
      if (found.includes(null) || sources !== this.sources || version === this.version) return;
      Object.assign(this, { version, planes: found.map((one) => one.planes[0]), isComplex: found.some((one) => one.complex) });
      this.isPhase = this.isComplex && query.view === "phase";
      this.slider.span(this.sliceName, Math.min(...found.map((one) => one.slices ?? 1)));
      if (query.index === this.settings.index) this.slider.move((this.settings.index = found[0].index ?? null) ?? 0);
      this.onSlice(found[0].index ?? 0);
      this.camera.frame(this.planes[0]);
      this.present();
    } catch (error) {
      show(this.trouble, errorBox(error));
    } finally {
      this.node.ariaBusy = false;
    }
  }

  present() {
    const { planes, isComplex, isPhase, settings } = this;
    if (!planes.length) return;
    const isCurve = planes.every((plane) => plane.rows === 1 || plane.columns === 1);
    this.quantity = isPhase ? "phase (rad)" : isComplex ? "magnitude" : "value";
    const label = isComplex ? `${this.name}, ${this.quantity}` : this.name;
    this.toolbar.draw({ isComplex, isPhase, isCurve });
    this.axes.hidden = !this.isVolume;
    this.axes.value = settings.axis;
    this.stage.hidden = this.footer.hidden = isCurve;
    this.node.classList.toggle("is-curve", isCurve);
    show(this.curve, isCurve && curvePlot(label, planes, this.seriesNames));
    if (isCurve) return;
    const isLog = settings.isLog && !isPhase;
    const floor = isLog && Math.min(...planes.map((plane) => plane.floor));
    this.shown = isLog ? planes.map((plane) => plane.logarithmic(floor)) : planes;
    this.contrast.fit(this.shown, isLog, settings.colours);
    for (const screen of this.screens) screen.canvas.ariaLabel = label;
    this.paint();
    this.drawProfile();
  }

  paint() {
    const { colours, drawsLine, axis } = this.settings;
    this.contrast.draw(colours);
    this.screens.forEach((screen, index) => {
      const sizes = this.sources[index].pixelSize;
      const pixelSize = sizes?.length === 3 ? sizes.toSpliced(axis, 1) : sizes?.length === 2 && !axis ? sizes : null;
      screen.set({ plane: this.shown[index], range: this.contrast.range, colours, drawsLine, pixelSize });
    });
  }

  get seriesNames() {
    return this.titles.map((title) => title ?? this.quantity);
  }

  firstLine() {
    const { middle, home, zoom } = this.camera;
    return [-1, 1].map((side) => [middle[0], middle[1] + (side * 0.35 * (home[3] - home[1])) / zoom]);
  }

  drawProfile() {
    const line = (this.drawnLine = this.camera.line);
    show(this.profile, line && profilePlot(line, this.planes, this.seriesNames, this.screens[0].pixelSize));
  }
}
