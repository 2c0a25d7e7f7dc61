// The colour bar, with a handle and a number at each end.
import { button, el } from "../dom.js";
import { short } from "../words.js";
import { gradient, suited } from "./colours.js";

const STEPS = 1000;

export class Contrast {
  /** Null follows the data. */
  chosen = null;

  constructor(onChange) {
    const choose = (end, value) => {
      const range = this.range.with(end, value);
      if (Number.isFinite(value) && range[0] < range[1]) this.chosen = range;
      onChange();
    };
    const ends = ["Lowest", "Highest"];
    this.handles = ends.map((name, end) => el("input", {
      type: "range", max: STEPS, "aria-label": `${name} colour`,
      oninput: ({ target }) => choose(end, this.reach[0] + (target.value / STEPS) * (this.reach[1] - this.reach[0])),
    }));
    this.numbers = ends.map((name, end) => el("input", {
      "aria-label": `${name} value`,
      onchange: ({ target }) => {
        target.blur();
        choose(end, this.isLog ? Math.log10(target.value) : parseFloat(target.value));
      },
    }));
    this.bar = el("div", { class: "colour-bar" }, this.handles);
    this.automatic = button("Auto", () => {
      this.chosen = null;
      onChange();
    }, { title: "Set the contrast from the data" });
    this.node = el("div", { class: "contrast" }, this.numbers[0], this.bar, this.numbers[1], this.automatic);
  }

  get range() {
    return this.chosen ?? this.natural;
  }

  /** `planes` are as they are painted. */
  fit(planes, isLog, colours) {
    const union = (tail) => planes.map((plane) => plane.range(tail)).reduce((a, b) => [Math.min(a[0], b[0]), Math.max(a[1], b[1])]);
    const [low, high] = (this.natural = isLog ? union(0.0002) : suited(union(0.002), colours));
    this.reach = [low - (high - low) / 4, high + (high - low) / 4];
    this.isLog = isLog;
  }

  draw(colours) {
    const [from, to] = this.reach;
    const shares = this.range.map((value) => Math.min(Math.max((value - from) / (to - from), 0), 1));
    // Enough digits to tell the two ends apart.
    const digits = 3 + Math.max(Math.floor(Math.log10(Math.max(...this.range.map(Math.abs)) / (this.range[1] - this.range[0]))), 0);
    this.range.forEach((value, end) => {
      this.handles[end].value = shares[end] * STEPS;
      if (document.activeElement !== this.numbers[end]) this.numbers[end].value = short(this.isLog ? 10 ** value : value, Math.min(digits, 9));
    });
    const style = { "--colours": gradient(colours), "--from": shares[0], "--to": shares[1] };
    for (const [name, value] of Object.entries(style)) this.bar.style.setProperty(name, value);
    this.automatic.setAttribute("aria-pressed", !this.chosen);
  }
}
