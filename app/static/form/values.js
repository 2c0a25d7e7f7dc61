// Between what is typed and what a request holds.
// Numbers go as text: the service reads their units, and a 64-bit seed would not survive as a double.
import { length } from "../words.js";

const exact = (metres) => length(metres, 12);
const UNIT = /\s*[^\d\s.]+$/;

/** A comma between digits stays, so that a decimal comma is refused and not misread. */
function items(text) {
  const found = text.split(/\s*[;x×]\s*|,\s+|\s+(?=[-+.\d])/);
  const unit = found.at(-1).match(UNIT)?.[0] ?? "";
  return found.map((item) => (UNIT.test(item) ? item : item + unit));
}

const oneOrMore = (text) => (items(text).length > 1 ? items(text) : text);
const joined = (write) => (value) => [value].flat().map(write).join(", ");

/** For each kind of field, how its text is `read` and how a value is `written`. */
export const KINDS = {
  text: { read: String, written: String },
  choice: { read: (text) => (/^(true|false|-?\d)$/.test(text) ? JSON.parse(text) : text), written: String },
  list: { read: items, written: joined(String) },
  some: { read: oneOrMore, written: joined(String) },
  length: { read: String, written: joined(exact) },
  lengths: { read: oneOrMore, written: joined(exact) },
  beam: { read: String, written: exact },
  step: {
    read: (text) => [oneOrMore(text)].flat().map((item) => (UNIT.test(item) ? item : Number(item))).reduce((first, second) => [first, second]),
    written: (value, { operator: { raster } }) => joined((step) => (raster.unit && raster.unit !== "pixel" ? `${step} ${raster.unit}` : step))(value),
  },
};

export const valueAt = (request, path) => path.split(".").reduce((holder, name) => holder?.[name], request);

/** Undefined takes the value out, and with it the objects that this leaves empty. */
export function setAt(holder, path, value) {
  const [name, ...rest] = path.split(".");
  if (rest.length) setAt((holder[name] ??= {}), rest.join("."), value);
  else holder[name] = value;
  if (holder[name] === undefined || (rest.length && !Object.keys(holder[name]).length)) delete holder[name];
}

/** One field takes a wavelength, an energy or a voltage; its unit says which. */
export const beamPaths = (path) => ["wavelength", "energy", "voltage"].map((name) => path.replace("wavelength", name));

export const beamPath = (path, text) => beamPaths(path)[/ev$/i.test(text) ? 1 : /v$/i.test(text) ? 2 : 0];

export function beamText(request, path) {
  const [wavelength, energy, voltage] = beamPaths(path).map((one) => valueAt(request, one));
  return energy ? `${energy} eV` : voltage ? `${voltage} V` : wavelength ? exact(wavelength) : "";
}
