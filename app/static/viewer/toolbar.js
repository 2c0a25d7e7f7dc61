// The viewer's buttons. Each changes one entry of its settings.
import { button, el, options } from "../dom.js";
import { COLOUR_MAPS } from "./colours.js";

export class Toolbar {
  constructor(viewer, extras) {
    const { camera } = viewer;
    this.viewer = viewer;
    const choice = (text, view) => button(text, () => viewer.change({ view }));
    const toggle = (text, name, title) => button(text, () => viewer.change({ [name]: !viewer.settings[name] }), { title });
    this.views = { magnitude: choice("Magnitude", "magnitude"), phase: choice("Phase", "phase") };
    this.toggles = {
      unwrap: toggle("Unwrap", "unwrap", "Remove the jumps of 2π"),
      level: toggle("Remove ramp", "level", "Subtract the plane that fits the phase best"),
      isLog: toggle("Log", "isLog", "A logarithmic scale of colours"),
      drawsLine: toggle("Profile", "drawsLine", "Drag across the image to plot its values"),
    };
    this.colours = el("select", { "aria-label": "Colours", onchange: ({ target }) => viewer.change({ colours: target.value }) },
      options(Object.fromEntries(COLOUR_MAPS.map((name) => [name, name]))));
    this.zoom = button("", () => camera.reset(), { class: "zoom", "aria-label": "Fit to the screen", title: "Fit to the screen" });
    const tell = () => { this.zoom.textContent = camera.centre ? `${Number(camera.zoom.toPrecision(2))}×` : "Fit"; };
    camera.addEventListener("change", tell);
    tell();
    const fill = () => (document.fullscreenElement ? document.exitFullscreen() : viewer.node.requestFullscreen());
    this.viewGroup = el("div", { class: "group" }, Object.values(this.views));
    this.imageTools = el("div", { class: "tools" }, this.colours, this.toggles.drawsLine,
      el("div", { class: "group" },
        button("−", () => camera.magnify(1 / 2), { "aria-label": "Zoom out" }), this.zoom, button("+", () => camera.magnify(2), { "aria-label": "Zoom in" })),
      document.fullscreenEnabled && button("", fill, { class: "expand", "aria-label": "Full screen", title: "Full screen" }));
    this.node = el("div", { class: "toolbar" },
      el("div", { class: "tools" }, extras, this.viewGroup, this.toggles.unwrap, this.toggles.level, this.toggles.isLog), this.imageTools);
  }

  draw({ isComplex, isPhase, isCurve }) {
    const { settings } = this.viewer;
    for (const [view, node] of Object.entries(this.views)) node.setAttribute("aria-pressed", settings.view === view);
    for (const [name, node] of Object.entries(this.toggles)) node.setAttribute("aria-pressed", Boolean(settings[name]));
    this.viewGroup.hidden = !isComplex;
    this.toggles.unwrap.hidden = this.toggles.level.hidden = !isPhase;
    this.toggles.isLog.hidden = isPhase || isCurve;
    this.imageTools.hidden = isCurve;
    this.colours.value = settings.colours;
    this.colours.hidden = !COLOUR_MAPS.includes(settings.colours);
  }
}
