// What an array can be in a request, and what its name or its file suggests.

export const ROLES = {
  "": "Choose what this is…",
  intensities: "Intensities (counts)", amplitudes: "Amplitudes",
  positions: "Scan positions", probe: "Probe", illumination: "Directions of the LEDs", pupil: "Pupil",
  distances: "Distances (m)", wavelength: "Wavelength (m)",
  masks: "Coding masks", matrix: "Matrix", phases: "Matrix, as phases", signs: "Hadamard signs",
  bad_pixels: "Bad pixels (nonzero is bad)", good_pixels: "Good pixels (nonzero is good)", dark: "Dark frame", flat: "Flat field",
  support: "Support", initial_estimate: "Initial estimate", reference: "True signal",
};
export const MEASURED = ["intensities", "amplitudes"];
/** Their numbers are written into the form's field of the same name. */
export const TYPED = ["distances", "wavelength"];
/** The arrays that belong to the operator, and the model that each implies. */
export const MODEL_OF = {
  matrix: "matrix", phases: "matrix", signs: "hadamard", masks: "coded-diffraction", probe: "ptychography", positions: "ptychography",
  illumination: "fourier-ptychography", pupil: "fourier-ptychography",
};

const BY_NAME = [
  [/bad/, "bad_pixels"], [/good/, "good_pixels"], [/dark/, "dark"], [/flat/, "flat"], [/^ref|truth/, "reference"], [/support/, "support"],
  [/(^|[^a-z])amp/, "amplitudes"], [/intens|count|frame|^data$/, "intensities"], [/^phases/, "phases"], [/matrix|^a$/, "matrix"],
  [/^signs/, "signs"], [/masks/, "masks"], [/probe/, "probe"], [/^pos(?!t)|positions|^scan$/, "positions"], [/illumination/, "illumination"],
  [/^(pupil|aberration)$/, "pupil"], [/^distances$/, "distances"], [/^(wavelength|wlength)$/, "wavelength"],
  [/^mask$/, ""],  // which way round, only its owner knows
];
const DETECTOR_FORMATS = ["cbf", "edf", "spe", "mib", "empad"];

export const roleNamed = (name) => BY_NAME.find(([pattern]) => pattern.test(name.split("/").at(-1).toLowerCase()))?.[1];

export function guessedRole(name, info) {
  const sides = info.shape.filter((side) => side > 1);
  if (info.geometry?.quantity) return info.geometry.quantity;
  if (info.axes?.includes("frame") && (info.geometry || info.holds.length)) return "intensities";
  const named = roleNamed(name);
  if (named !== undefined && (named !== "positions" || sides.length < 3 || sides.includes(2))) return named;
  if (info.geometry || DETECTOR_FORMATS.includes(info.format) || (sides.length > 2 && info.dtype.includes("int"))) return "intensities";
  return sides.length === 1 && !info.dtype.startsWith("complex") ? "amplitudes" : "";
}

const MODEL_OF_LAYOUT = { hawk: "single-pattern", "led-stack": "fourier-ptychography", "focus-series": "focus-series" };

export function impliedModel({ roles, stated }) {
  if (stated.get("layout") in MODEL_OF_LAYOUT) return MODEL_OF_LAYOUT[stated.get("layout")];
  if (stated.has("leds")) return "fourier-ptychography";
  const role = Object.keys(MODEL_OF).find((name) => roles.has(name));
  if (role) return MODEL_OF[role];
  if (["positions", "translation", "scan_step"].some((name) => stated.has(name))) return "ptychography";
  return roles.has("distances") ? "focus-series" : "";
}
