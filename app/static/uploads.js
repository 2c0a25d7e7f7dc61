// The files of a new job: each is uploaded at once, and shows what was read from it.
import { json } from "./api.js";
import { el, errorBox, show } from "./dom.js";

const ROLES = {
  "": "Choose what this is…",
  amplitudes: "Amplitudes", intensities: "Intensities (counts)",
  matrix: "Matrix", phases: "Matrix, as phases", signs: "Hadamard signs", masks: "Masks",
  probe: "Probe", positions: "Scan positions",
  bad_pixels: "Bad pixels", good_pixels: "Good pixels", dark: "Dark frame", flat: "Flat field",
  initial_estimate: "Initial estimate", reference: "True signal",
};
const ROLE_BY_NAME = [
  [/bad/, "bad_pixels"], [/good/, "good_pixels"], [/dark/, "dark"], [/flat/, "flat"], [/^ref|truth/, "reference"],
  [/amp/, "amplitudes"], [/intens|count|frame/, "intensities"], [/phase/, "phases"], [/matrix|^a\.[a-z]+$/, "matrix"],
  [/^signs/, "signs"], [/masks/, "masks"], [/probe/, "probe"], [/^pos/, "positions"],
];
const READ_OPTIONS = { dataset: "Array or column", decimal: "Decimal mark", separator: "Separator", dtype: "Raw type", shape: "Raw shape" };
const list = document.getElementById("uploads");

export const uploads = new Set();

export function addFiles(files) {
  // Numbered frames, and a master with its data files, each make one array.
  const hasMaster = files.some((file) => /master|\.nxs$/i.test(file.name));
  const groups = new Map();
  for (const file of files) {
    const key = hasMaster && /\.(h5|nxs|hdf5)$/i.test(file.name) ? "/" : file.name.replace(/\d+/g, "#");
    groups.set(key, [...(groups.get(key) ?? []), file]);
  }
  for (const group of groups.values()) new Upload(group, {});
}

export function retryUploads() {
  for (const upload of uploads) if (!upload.info) upload.read();
}

function guessedRole(name, info) {
  const named = ROLE_BY_NAME.find(([pattern]) => pattern.test(name.toLowerCase()));
  if (named) return named[1];
  if (info.geometry || ["cbf", "edf", "spe"].includes(info.format)) return "intensities";
  return info.shape.filter((side) => side > 1).length === 1 && !info.dtype.startsWith("complex") ? "amplitudes" : "";
}

class Upload {
  constructor(files, options) {
    Object.assign(this, { files, options, info: null, choices: [] });
    this.name = files.length > 1 ? `${files[0].name} and ${files.length - 1} more` : files[0].name;
    this.roles = el("select", { "aria-label": `What ${this.name} holds` },
      Object.entries(ROLES).map(([value, text]) => el("option", { value }, text)));
    this.outcome = el("div");
    const remove = () => { uploads.delete(this); this.node.remove(); };
    this.node = el("li", {},
      el("div", { class: "what" }, el("strong", {}, this.name), this.outcome, this.optionsForm()),
      this.roles, el("button", { type: "button", onclick: remove, "aria-label": `Remove ${this.name}` }, "Remove"));
    uploads.add(this);
    list.append(this.node);
    this.read();
  }

  get role() { return this.roles.value; }

  optionsForm() {
    const fields = Object.entries(READ_OPTIONS).map(([name, text]) => el("label", {}, text,
      el("input", { value: this.options[name], oninput: (event) => { this.options[name] = event.target.value; } })));
    return el("details", {}, el("summary", { class: "hint" }, "Read it differently"), el("div", { class: "fields" }, fields),
      el("p", {}, el("button", { type: "button", onclick: () => this.read() }, "Read again")));
  }

  read() {
    this.reading = this.send();
  }

  async send() {
    const body = new FormData();
    for (const file of this.files) body.append("file", file);
    for (const [name, value] of Object.entries(this.options)) body.append(name, value);
    this.info = null;
    show(this.outcome, el("p", { class: "hint" }, "Reading…"));
    try {
      const info = (this.info = await json("/arrays", { method: "POST", body }));
      const facts = [info.format, info.dataset, info.shape.join(" × "), info.dtype, info.sparse && "sparse", info.columns?.join(", ")];
      show(this.outcome, el("p", { class: "facts" }, facts.filter(Boolean).join(" · ")), info.notes.map((note) => el("p", { class: "hint" }, note)));
      this.roles.value ||= guessedRole(this.options.dataset ?? this.files[0].name, info);
      this.roles.dispatchEvent(new Event("change", { bubbles: true }));
    } catch (error) {
      const choices = (this.choices = error.problem?.choices ?? []).map((dataset) =>
        el("button", { type: "button", onclick: () => new Upload(this.files, { ...this.options, dataset }) }, `Use ${dataset}`));
      show(this.outcome, choices.length ? el("p", {}, error.problem.cause) : errorBox(error), el("div", { class: "actions" }, choices));
    }
    this.roles.hidden = !this.info;
  }
}
