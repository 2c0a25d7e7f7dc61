// The form of a job: from dropped files, or from an earlier job whose arrays the service still has.
import { call, json } from "../api.js";
import { button, el, errorBox, hint, options, show } from "../dom.js";
import { MODELS, modelOf } from "../models.js";
import { jobName } from "../words.js";
import { Inspection } from "./inspection.js";
import { MEASURED, MODEL_OF, ROLES, TYPED, impliedModel } from "./roles.js";
import { Settings } from "./settings.js";
import { Sources } from "./sources.js";
import { setAt } from "./values.js";

const MOST_TYPED = 10_000;
const NEEDED_FILES = {
  matrix: [["matrix", "phases"], "Drop the matrix too."],
  ptychography: [["positions", "translation", "scan_step"], "Drop the scan's positions too, or describe its raster."],
  "fourier-ptychography": [["illumination", "leds"], "Drop the directions of the LEDs too, or describe their grid."],
};
const pathOf = (role) => (role in MODEL_OF ? `operator.${role}` : role);

export async function showRerun(place, id) {
  const form = new JobForm(await json(`/jobs/${id}`));
  show(place, form.node);
  form.heading.focus();
}

export class JobForm {
  sources = new Sources((source) => this.update(source));
  settings = new Settings(() => this.update());
  inspection = new Inspection();
  model = el("select", { onchange: () => { this.isModelChosen = true; this.update(); } },
    options({ "": "Choose one…", ...Object.fromEntries(Object.entries(MODELS).map(([model, { name }]) => [model, name])) }));
  label = el("input", { maxlength: 200, placeholder: "optional" });
  advice = hint();
  trouble = el("div");
  go = el("button", { class: "primary large" }, "Recover");

  constructor(earlier = null) {
    this.earlier = earlier;
    this.heading = el("h1", { tabindex: -1 }, earlier ? "Run again" : "Recover an image");
    const lead = earlier
      ? ["Change any setting of ", el("a", { href: `#/jobs/${earlier.id}` }, jobName(earlier)), ". Nothing is uploaded again."]
      : "Send what the detector recorded, dead pixels and cosmic rays included. No mask is needed.";
    const example = button("Run an example", () => this.submit(example, async () => (await call("/example")).text()), { id: "example", hidden: Boolean(earlier) });
    this.choices = el("div", { class: "card choices" },
      el("label", {}, "Instrument", this.model), this.advice, this.settings.asked, this.settings.folds, el("label", {}, "Label", this.label), this.go);
    const form = el("form", { class: "controls", novalidate: true, onsubmit: (event) => {
      event.preventDefault();
      this.submit(this.go, () => this.sources.settled().then(() => this.typing).then(() => this.request()));
    } }, el("div", { class: "card files" }, this.sources.node, this.dropZone()), this.choices);
    this.node = el("div", { class: "new-job" },
      el("div", { class: "intro" }, el("div", {}, this.heading, el("p", {}, lead)), example),
      this.trouble, el("div", { class: "workbench" }, this.inspection.node, form));
    for (const name of ["dragover", "dragleave", "drop"]) this.node.addEventListener(name, (event) => this.onDrag(event));
    if (earlier) this.begin(earlier);
    this.update();
  }

  dropZone() {
    const input = el("input", { id: "files", type: "file", multiple: true, onchange: () => {
      this.sources.addFiles([...input.files]);
      input.value = "";
    } });
    return el("label", { class: "drop" }, input, el("strong", {}, "Drop files here, or choose them"),
      el("span", {}, "The frames, and whatever else you have: positions, a probe, masks or a matrix."),
      el("span", {}, "CXI, NeXus, HDF5, TIFF, NumPy, MATLAB, MRC, DM4, CBF, CSV, zip and more"));
  }

  onDrag(event) {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    this.node.classList.toggle("is-dragged-over", event.type === "dragover");
    if (event.type === "drop") this.sources.addFiles([...event.dataTransfer.files]);
  }

  begin({ request }) {
    this.isModelChosen = true;
    this.model.value = modelOf(request);
    this.label.value = request.label ?? "";
    this.settings.fill(request, this.model.value);
    this.sources.addInputsOf(this.earlier);
  }

  retry() {
    show(this.trouble);
    for (const source of this.sources.all) if (!source.info && !source.choices.length) source.read();
  }

  /** What the files say, by the names of the service's `geometry` and `holds`. */
  get known() {
    const [frames, table, probe] = [MEASURED, ["positions"], ["probe"]].map((roles) => this.sources.withRole(...roles));
    const stated = new Map([
      ...Object.entries({ ...table?.info.geometry, ...frames?.info.geometry }), ...(frames?.info.holds ?? []).map((name) => [name, true]),
      ["axes", frames?.info.shape.filter((side) => side > 1).length],
    ]);
    if (frames) stated.set("layout", frames.info.layout);
    if (stated.has("pixel_size") && stated.has("magnification")) stated.set("sample_pixel_size", [stated.get("pixel_size")].flat().map((side) => side / stated.get("magnification")));
    const unit = table?.info.units?.find(Boolean) ?? (table?.info.holds.length ? "m" : null);
    if (unit) stated.set("table_unit", unit);
    // A probe that was saved with its frames is as often a guess as a measurement.
    if (probe?.parcel && probe.parcel === frames?.parcel) stated.set("probe_with_frames", true);
    return { roles: new Set(this.sources.ready.map((source) => source.role)), stated };
  }

  update(source) {
    const { known, sources } = this;
    if (!this.isModelChosen) this.model.value = impliedModel(known);
    const model = this.model.value;
    const [wanted, words] = NEEDED_FILES[model] ?? [];
    const isMissing = wanted && !wanted.some((name) => known.roles.has(name) || known.stated.has(name));
    this.settings.arrange({ ...known, model });
    const isComplete = model && sources.withRole(...MEASURED) && !known.roles.has("") && this.settings.isComplete;
    const isDescribed = this.settings.isComplete && model !== "matrix";
    this.advice.textContent = isMissing && !isDescribed ? words : isComplete ? "Nothing is missing." : this.settings.isComplete ? "" : "Fill in what the files do not say.";
    this.node.classList.toggle("is-empty", !sources.all.length);
    this.choices.hidden = !sources.all.length;
    this.inspection.update(sources);
    if (source?.info && TYPED.includes(source.role) && sources.all.includes(source)) this.typing = Promise.all([this.typing, this.typeIn(source)]);
  }

  async typeIn({ info, role }) {
    if (!info.id || info.shape.reduce((count, side) => count * side, 1) > MOST_TYPED || info.dtype.startsWith("complex")) return;
    await json(`/arrays/${info.id}/data?format=json`).then((values) => this.settings.type(role, [values].flat(Infinity)), (error) => this.complain(error));
  }

  request() {
    const model = this.model.value;
    const request = this.earlier && modelOf(this.earlier.request) === model ? structuredClone(this.earlier.request) : {};
    for (const name of [...Object.keys(this.earlier?.inputs ?? {}), "open"]) setAt(request, pathOf(name), undefined);
    const used = new Set();
    for (const { name, info, choices, role, reference } of this.sources.all) {
      if (!info && choices.length) continue;
      if (!info) throw new Error(`${name} could not be read. Mend or remove it.`);
      if (!role) throw new Error(`Choose what ${name} holds.`);
      if (used.has(role)) throw new Error(`Two files are marked as "${ROLES[role]}".`);
      used.add(role);
      if (!TYPED.includes(role)) setAt(request, pathOf(role), reference);
    }
    if (!MEASURED.some((role) => used.has(role))) throw new Error("Add the measurements, and mark them as intensities or amplitudes.");
    if (!model) throw new Error("Choose the instrument.");
    this.settings.write(request);
    setAt(request, "operator.type", MODELS[model].type ?? model);
    setAt(request, "label", this.label.value.trim() || undefined);
    return JSON.stringify(request);
  }

  async submit(pressed, makeBody) {
    pressed.disabled = true;
    show(this.trouble);
    try {
      const job = await json("/recover", { method: "POST", body: await makeBody(), headers: { "Content-Type": "application/json" } });
      this.isSent = pressed === this.go;
      if (this.isSent) for (const source of this.sources.all) source.parcel?.discard();
      location.hash = `#/jobs/${job.id}`;
    } catch (error) {
      this.complain(error);
    }
    pressed.disabled = false;
  }

  complain(error) {
    const input = this.settings.blame(error.problem?.field);
    const { cause, mend } = error.problem ?? {};
    this.update();
    show(this.trouble, errorBox(input ? { message: `${input.parentNode.firstChild.textContent}: ${cause} ${mend}` } : error));
    if (!this.choices.hidden) this.go.before(this.trouble);
    if (error.status === 401) return;
    input?.focus();
    this.trouble.scrollIntoView({ block: "nearest" });
  }
}
