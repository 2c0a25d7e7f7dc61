// The fields of the form. Those that the files leave open stand in front; the rest are folded away.
import { el, options } from "../dom.js";
import { lengths } from "../words.js";
import { FOLDS } from "./fields.js";
import { KINDS, beamPath, beamPaths, beamText, setAt, valueAt } from "./values.js";

const IN_METRES = ["beam", "length", "lengths"];

export class Settings {
  asked = el("div", { class: "fields" });
  folds = el("div", { class: "folds" });
  entries = [];

  constructor(onChange) {
    for (const [title, fields] of Object.entries(FOLDS)) {
      const home = el("div", { class: "fields" });
      this.folds.append(el("details", {}, el("summary", {}, title), home));
      for (const field of fields) {
        const input = field.choices ? el("select", {}, options({ "": "", ...field.choices })) : el("input", { spellcheck: "false", autocomplete: "off" });
        if (field.choices) input.prepend(input.querySelector('[value=""]'));  // numbers as keys come first
        input.value = "";
        // Not on leaving the field: the form would shift under the click that leaves it.
        input.addEventListener("input", () => {
          input.ariaInvalid = null;
          onChange();
        });
        this.entries.push({ ...field, home, input, node: el("label", { class: field.isWide && "wide" }, field.label, input) });
      }
    }
  }

  /** `known` is what the files and the choice of a model say. */
  arrange(known) {
    const ofModel = this.entries.filter(({ models }) => known.model && (!models || models.includes(known.model)));
    const text = (entry) => entry?.input.value.trim() || entry?.fallback?.(known) || "";
    known = { ...known, value: (name) => text(ofModel.find((entry) => entry.name === name)) };
    this.active = ofModel.filter((entry) => entry.when?.(known) ?? true);
    this.textOf = text;
    this.isComplete = true;
    const places = new Map([[this.asked, []], ...this.entries.map(({ home }) => [home, []])]);
    for (const entry of this.active) {
      const stated = entry.choices ? undefined : known.stated.get(entry.name);
      const isNeeded = stated === undefined && entry.needed?.(known);
      const isAsked = entry.isAsked || isNeeded || entry.offered?.(known);
      this.isComplete &&= !isNeeded || Boolean(text(entry));
      places.get(isAsked ? this.asked : entry.home).push(entry.node);
      if (entry.choices) continue;
      const fromFile = stated !== undefined && `${IN_METRES.includes(entry.kind) ? lengths(stated, 4) : stated}, from the file`;
      entry.input.placeholder = fromFile || (entry.usual ?? `as ${entry.example}`);
    }
    for (const [place, nodes] of places) {
      // A field that stays is not moved, or it would lose the keyboard.
      for (const node of [...place.children]) if (!nodes.includes(node)) node.remove();
      nodes.forEach((node, index) => place.children[index] !== node && place.insertBefore(node, place.children[index] ?? null));
      if (place !== this.asked) place.parentNode.hidden = !nodes.length;
    }
  }

  type(name, numbers) {
    for (const { input, kind } of this.entries.filter((entry) => entry.name === name)) {
      input.value = KINDS[kind].written(numbers.length > 1 ? numbers : numbers[0]);
    }
  }

  /** Shows an earlier request. What it left to the defaults, or to the data, stays blank. */
  fill(request, model) {
    const { find } = request.operator;
    for (const entry of this.entries.filter(({ models }) => !models || models.includes(model))) {
      const value = valueAt(request, entry.path);
      const isBlank = value == null || (value === entry.usual && (!entry.aspect || find?.includes(entry.aspect)));
      const text = entry.kind === "beam" ? beamText(request, entry.path) : isBlank ? "" : KINDS[entry.kind].written(value, request);
      if (entry.choices && !(text in entry.choices)) entry.input.append(...options({ [text]: text }));
      entry.input.value = entry.filled = text;
      entry.isAsked = Boolean(text);
    }
  }

  /** Into a request that may hold more than the form knows. */
  write(request) {
    const own = this.entries.filter((entry) => this.active.includes(entry) || entry.filled !== undefined);
    for (const { path, kind } of own) for (const one of kind === "beam" ? beamPaths(path) : [path]) setAt(request, one, undefined);
    setAt(request, "operator.raster", undefined);
    if (own.some((entry) => entry.aspect && entry.input.value !== entry.filled)) setAt(request, "operator.find", undefined);
    for (const entry of this.active) {
      const text = this.textOf(entry);
      if (text) setAt(request, entry.kind === "beam" ? beamPath(entry.path, text) : entry.path, KINDS[entry.kind].read(text));
    }
  }

  /** Brings forward the field that the service refused. */
  blame(path) {
    const entry = this.active.find((one) => (one.kind === "beam" ? beamPaths(one.path) : [one.path]).some((own) => `${path}.`.startsWith(`${own}.`)));
    if (entry) [entry.isAsked, entry.input.ariaInvalid] = [true, true];
    return entry?.input;
  }
}
