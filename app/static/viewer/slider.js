// A choice of one frame, slice or mode. They are counted from 0, as in the results.
import { el } from "../dom.js";

export class Slider {
  constructor(onChange, ...extras) {
    const oninput = ({ target }) => target.value !== "" && target.validity.valid && onChange(this.move(Number(target.value)));
    this.name = el("span");
    this.handle = el("input", { type: "range", value: 0, oninput });
    this.number = el("input", { type: "number", min: 0, value: 0, oninput });
    this.end = el("span", { class: "soft" });
    this.node = el("div", { class: "slider", hidden: true }, this.name, extras, this.handle, this.number, this.end);
  }

  move(index) {
    return (this.handle.value = this.number.value = index);
  }

  span(name, count) {
    this.name.textContent = name;
    this.handle.ariaLabel = name;
    this.number.ariaLabel = `${name} number`;
    this.handle.max = this.number.max = count - 1;
    this.end.textContent = `0 to ${count - 1}`;
    this.node.hidden = !(count > 1);
  }
}
