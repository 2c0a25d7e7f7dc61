// The form of a new job.
import { call, json } from "./api.js";
import { addFiles, uploads } from "./uploads.js";

const OPERATOR_OF = { matrix: "matrix", phases: "matrix", signs: "hadamard", masks: "coded-diffraction", probe: "ptychography", positions: "ptychography" };
const [form, errorLine, drop, fileInput] = ["job-form", "form-error", "drop", "files"].map((id) => document.getElementById(id));
const fields = form.elements;

function showRelevantFields() {
  const active = [fields.type.value, fields.method.value];
  if (["coded-diffraction", "ptychography"].includes(fields.type.value)) {
    active.push(fields.propagation.value === "far-field" ? "far-field" : "near-field");
  }
  for (const label of form.querySelectorAll("[data-for]")) {
    label.hidden = !label.dataset.for.split(" ").some((name) => active.includes(name));
  }
}

// Numbers go as text: the service checks them, and a 64-bit seed would not survive as a double.
function values(...names) {
  const given = names.map((name) => fields[name]).filter((field) => !field.closest("label").hidden && field.value.trim());
  return Object.fromEntries(given.map((field) => [field.name, field.type === "checkbox" ? field.checked : field.value.trim()]));
}

function request() {
  const operator = values("type", "shape", "modulations", "seed", "ordering", "order", "refine_probe");
  operator.shape &&= operator.shape.split(/[\s,x×]+/);
  const { propagation: type, ...geometry } = values("propagation", "centered", "oversampling", "wavelength", "pixel_size", "distance", "focus_distance");
  geometry.distance &&= geometry.distance.split(/[\s;]+/);
  if (type) operator.propagation = { type, ...geometry };
  const options = values("method", "inner_solver", "initializer", "time_limit", "tolerance", "max_iterations", "refine");
  const body = { operator, options, ...values("signal", "batch_axis", "label") };
  for (const upload of uploads) {
    if (!upload.info && upload.choices.length) continue;
    if (!upload.info) throw new Error(`${upload.name} could not be read. Mend or remove it.`);
    if (!upload.role) throw new Error(`Choose what ${upload.name} holds.`);
    const holder = upload.role in OPERATOR_OF ? operator : body;
    if (holder[upload.role]) throw new Error(`Two files are marked as ${upload.role}.`);
    holder[upload.role] = { id: upload.info.id };
    if (["amplitudes", "intensities"].includes(upload.role)) body.label ??= upload.name.slice(0, 200);
  }
  if (!body.amplitudes && !body.intensities) throw new Error("Add the measurements, and mark them as amplitudes or intensities.");
  return JSON.stringify(body);
}

async function submit(button, makeBody) {
  button.disabled = errorLine.hidden = true;
  try {
    const job = await json("/recover", { method: "POST", body: await makeBody(), headers: { "Content-Type": "application/json" } });
    location.hash = `#/jobs/${job.id}`;
  } catch (error) {
    Object.assign(errorLine, { textContent: error.message, hidden: false });
    if (error.status !== 401) errorLine.scrollIntoView({ block: "nearest" });
  }
  button.disabled = false;
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  submit(fields.submit, async () => {
    await Promise.all([...uploads].map((upload) => upload.reading));
    return request();
  });
});
form.addEventListener("change", ({ target }) => {
  const upload = [...uploads].find(({ roles }) => roles === target);
  const implied = upload?.info?.geometry ? "ptychography" : OPERATOR_OF[upload?.role];
  if (implied) fields.type.value = implied;
  showRelevantFields();
});
document.getElementById("example").addEventListener("click", ({ target }) => submit(target, async () => (await call("/example")).text()));
fileInput.addEventListener("change", () => {
  addFiles([...fileInput.files]);
  fileInput.value = "";
});
for (const name of ["dragover", "dragleave", "drop"]) {
  document.getElementById("new-view").addEventListener(name, (event) => {
    event.preventDefault();
    drop.classList.toggle("over", name === "dragover");
    if (name === "drop") addFiles([...event.dataTransfer.files]);
  });
}
showRelevantFields();
