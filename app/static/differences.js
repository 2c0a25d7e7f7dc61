// The settings in which some jobs differ.
import { FOLDS } from "./form/fields.js";
import { ROLES } from "./form/roles.js";
import { modelOf } from "./models.js";
import { length, short } from "./words.js";

const FIELDS = Object.values(FOLDS).flat();
const MOST_LISTED = 4;

function flattened(value, path, job) {
  const name = path.split(".").at(-1);
  if (name in job.inputs) return [[path, job.inputs[name].filename ?? "given"]];
  if (value?.constructor !== Object) return [[path, value]];
  return Object.entries(value).flatMap(([key, inner]) => flattened(inner, path ? `${path}.${key}` : key, job));
}

function inWords(path, value, { request }) {
  const field = FIELDS.find((one) => one.path === path && (one.models?.includes(modelOf(request)) ?? true));
  const name = path.split(".").at(-1);
  const title = field?.label ?? ROLES[name] ?? (path === "operator.type" ? "Instrument" : name[0].toUpperCase() + name.slice(1).replaceAll("_", " "));
  if (value === undefined) return [title, null];
  if (field?.aspect && request.operator.find?.includes(field.aspect)) return [title, "From the data"];
  const write = (one) => (typeof one !== "number" ? String(one) : /^(beam|length)/.test(field?.kind) ? length(one, 6) : short(one, 8));
  const values = [value].flat();
  const listed = values.slice(0, MOST_LISTED).map(write).join(", ") + (values.length > MOST_LISTED ? ", …" : "");
  return [title, field?.choices?.[value === field.usual && !(value in field.choices) ? "" : value] ?? listed];
}

/** Gives [title, a text or null for each job] for each setting that is not the same in all. */
export function differences(jobs) {
  const settings = jobs.map((job) => new Map(flattened(job.request, "", job)));
  const paths = new Set(settings.flatMap((one) => [...one.keys()]));
  for (const path of ["label", "operator.find"]) paths.delete(path);
  return [...paths].flatMap((path) => {
    const words = jobs.map((job, index) => inWords(path, settings[index].get(path), job));
    const distinct = new Set(words.map(([, text], index) => JSON.stringify([text, settings[index].get(path)])));
    return distinct.size > 1 ? [[words[0][0], words.map(([, text]) => text)]] : [];
  });
}
