// Any frame beside its fit, their difference and its outliers, with one camera.
import { button, card, el, errorBox, hint, oneAtATime, show } from "../dom.js";
import { Camera } from "../viewer/camera.js";
import { Contrast } from "../viewer/contrast.js";
import { fetchPlanes } from "../viewer/plane.js";
import { valuesAt } from "../viewer/readings.js";
import { Screen } from "../viewer/screen.js";
import { Slider } from "../viewer/slider.js";
import { counted } from "../words.js";

const TITLES = { measured: "Measured", fitted: "Fit", difference: "Difference", outliers: "Outliers" };
const root = (intensity) => Math.sqrt(Math.max(intensity, 0));

export class Frames {
  index = 0;
  planes = {};
  onFrame = () => {};

  constructor(job) {
    this.job = job;
    const camera = new Camera();
    const readout = el("output", { class: "readout", "aria-live": "off" });
    const onPoint = (place) => { readout.textContent = place ? valuesAt(place, [this.planes.measured, this.planes.fitted].filter(Boolean)) : ""; };
    this.screens = Object.fromEntries(Object.entries(TITLES).map(([name, title]) => [name, new Screen(title, { camera, title, hasScale: false, onPoint })]));
    this.screens.fitted.node.hidden = this.screens.difference.node.hidden = !job.links.fitted_frames;
    this.slider = new Slider((index) => this.go(index));
    this.contrast = new Contrast(() => this.paint());
    this.remark = el("div");
    this.node = card("Frames", el("div", { class: "viewer frames" },
      el("div", { class: "stage" }, Object.values(this.screens).map((screen) => screen.node)),
      this.slider.node, el("div", { class: "footer" }, readout, this.contrast.node)), this.remark);
    this.refresh = oneAtATime(() => this.load().catch((error) => show(this.remark, errorBox(error))));
    // A rocking curve has its peak in the middle, along whichever axis it was taken.
    const { shape } = job.result;
    if (job.request.operator.type === "single-pattern" && shape.length === 3) this.index = shape.at(job.request.frame_axis ?? 0) >> 1;
    this.refresh();
  }

  go(index) {
    this.index = this.slider.move(index);
    this.refresh();
  }

  async load() {
    const { planes, names, slices, index, nearest_fit: nearest } = await fetchPlanes(`/page/jobs/${this.job.id}/frames/${this.index}`);
    const { measured, fitted, outliers } = (this.planes = Object.fromEntries(names.map((name, place) => [name, planes[place]])));
    // The fit has no hot pixels to stretch the scale.
    const { floor } = measured;
    this.logs = { measured: measured.logarithmic(floor), fitted: fitted?.logarithmic(floor) };
    this.contrast.fit([fitted?.quantile(1) > 4 * floor ? this.logs.fitted : this.logs.measured], true);
    const difference = fitted?.mapped((value, place) => root(measured.values[place]) - root(value));
    const reach = difference ? 2 * Math.max(...difference.range(0.03).map(Math.abs)) : 1;
    this.screens.difference.set({ plane: difference, range: [-reach, reach], colours: "blue-red" });
    this.screens.outliers.set({ plane: outliers, colours: "marks" });
    this.paint();
    this.slider.span("Frame", slices);
    this.slider.move(this.index);
    this.onFrame(index);
    const rejected = outliers.values.reduce((count, value) => count + value, 0);
    show(this.remark, hint(
      this.job.result.bad_frames.includes(index) ? "This frame was set aside as a whole. " : `${counted(rejected, "pixel")} of this frame ${rejected === 1 ? "was" : "were"} rejected. `,
      "Intensities are on a log scale, after the detector's corrections. ",
      fitted && "The difference is of their square roots: red where more was measured.",
      !fitted && nearest != null && ["Of so many frames, only some fits are kept. ", button(`Go to frame ${nearest}`, () => this.go(nearest), { class: "small" })]));
  }

  paint() {
    this.contrast.draw("magma");
    for (const [name, plane] of Object.entries(this.logs)) this.screens[name].set({ plane, range: this.contrast.range, colours: "magma" });
  }
}
