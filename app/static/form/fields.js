// Every field of the form: where it goes in a request, which models have it, and when it must be asked for.
// An `offered` field may stay blank, but helps enough to stand in front. `when`, `offered` and `needed` get
// { model, roles, stated, value(name) }; `stated` maps what the files say.

const FRAMED = "ptychography fourier-ptychography single-pattern focus-series pupil coded-diffraction";
const PROPAGATED = "ptychography single-pattern focus-series coded-diffraction";
const LENS = "fourier-ptychography pupil";
const YES_NO = { true: "Yes", false: "No" };
const FOUND = { "": "From the data", ...YES_NO };
const NEAR = { fresnel: "Fresnel", "angular-spectrum": "Angular spectrum" };

const always = () => true;
const isNear = ({ value }) => value("propagation") in NEAR;
const isFar = (known) => !isNear(known);
const fileHasPositions = ({ stated }) => ["positions", "translation", "scan_step"].some((name) => stated.has(name));
const lacksPositions = (known) => !known.roles.has("positions") && !fileHasPositions(known);
const lacksSigns = ({ roles }) => !roles.has("signs");
const lacksLeds = ({ roles, stated }) => !roles.has("illumination") && !stated.has("leds");
const isRobustAm = ({ value }) => !value("method");

function positionsAreLengths(known) {
  const unit = known.value("positions_unit") || (known.roles.has("positions") ? known.stated.get("table_unit") : fileHasPositions(known) && "m");
  return known.model === "ptychography" && (unit ? unit !== "pixel" : /[a-z]$/i.test(known.value("step")));
}

const needsWavelength = (known) => isNear(known) || (positionsAreLengths(known) && !["frequency_step", "object_pixel_size"].some((name) => known.stated.has(name)));
const needsDetector = (known) => isNear(known) || (needsWavelength(known) && !known.stated.has("angular_pixel_size") && !known.value("angular_pixel_size"));

/** `path` ends in the field's name. `kind` is one of those in values.js. */
const field = (path, label, models, more = {}) => ({ path, label, models: models?.split(" "), name: path.split(".").at(-1), kind: "text", ...more });
const choice = (path, label, models, choices, more) => field(path, label, models, { kind: "choice", choices, ...more });
const led = (name, label, more) => field(`operator.leds.${name}`, label, "fourier-ptychography", { name: `led_${name}`, when: lacksLeds, ...more });
const at = (name) => `operator.propagation.${name}`;

const INSTRUMENT = [
  choice(at("type"), "Propagation", "ptychography", { "": "From the data", "far-field": "Far field", ...NEAR },
    { name: "propagation", usual: "far-field", aspect: "propagation", fallback: ({ stated }) => stated.has("propagation") && "fresnel" }),
  choice(at("type"), "Propagation", "coded-diffraction", { "": "Far field", ...NEAR }, { name: "propagation", usual: "far-field" }),
  choice(at("type"), "Propagation", "focus-series", { "": "Angular spectrum", fresnel: "Fresnel" }, { name: "propagation", usual: "angular-spectrum", fallback: () => "angular-spectrum" }),
  field(at("wavelength"), "Wavelength or energy", PROPAGATED, { kind: "beam", example: "532 nm, 8 keV or 200 kV", needed: needsWavelength }),
  field(at("distance"), "Sample to detector", "ptychography single-pattern", { kind: "length", example: "1.2 m", needed: needsDetector }),
  field(at("distance"), "Distance of each frame", "focus-series coded-diffraction", { name: "distances", kind: "lengths", example: "-50, 0, 50 µm", needed: isNear, isWide: true }),
  field(at("pixel_size"), "Detector pixel", "ptychography single-pattern coded-diffraction", { kind: "lengths", example: "55 µm", needed: needsDetector }),
  field(at("pixel_size"), "Pixel, on the sample", "focus-series", { kind: "lengths", example: "0.65 µm", needed: always }),
  field(at("focus_distance"), "Focus to sample", "ptychography focus-series coded-diffraction", { kind: "length", example: "3.65 mm", aspect: "focus_distance", when: isNear }),
  field(at("angular_pixel_size"), "Angle of a pixel", "ptychography single-pattern", { example: "0.8 mrad", when: isFar }),
  field(at("oversampling"), "Oversampling", "ptychography coded-diffraction", { usual: 1, when: isFar }),
  choice(at("centered"), "Zero frequency", "ptychography", { "": "From the data", true: "At the centre", false: "In the corner" }, { usual: true, aspect: "centered", when: isFar }),
  choice(at("centered"), "Zero frequency", "single-pattern coded-diffraction", { "": "At the centre", false: "In the corner" }, { usual: true, when: isFar }),

  field("operator.raster.step", "Step of a raster", "ptychography", { kind: "step", example: "0.5 µm, or 6 pixels as 6", when: ({ roles }) => !roles.has("positions"), needed: lacksPositions }),
  field("operator.raster.shape", "Raster's rows × columns", "ptychography", { name: "raster_shape", kind: "list", example: "20 × 30", when: ({ roles }) => !roles.has("positions"), needed: (known) => lacksPositions(known) && known.stated.get("axes") < 4 }),
  choice("operator.raster.snake", "Every second row runs back", "ptychography", { "": "No", true: "Yes" }, { usual: false, when: ({ roles }) => !roles.has("positions") }),
  choice("operator.positions_unit", "Unit of the positions", "ptychography", { "": "The file's, or pixels", pixel: "pixels", m: "m", cm: "cm", mm: "mm", um: "µm", nm: "nm", angstrom: "Å", pm: "pm" },
    { offered: ({ roles, stated }) => roles.has("positions") && !stated.has("table_unit") }),
  choice("operator.refine_probe", "Fit the probe too", "ptychography", { "": "If it is a guess", ...YES_NO },
    { offered: ({ roles }) => roles.has("probe"), fallback: ({ stated }) => stated.has("probe_with_frames") && "true" }),
  field("operator.modes", "Probe modes", "ptychography", { usual: "auto" }),
  choice("operator.refine_positions", "Correct the positions", "ptychography", { "": "Yes", false: "No" }, { usual: true }),
  choice("operator.swap_axes", "Swap the scan's axes", "ptychography", FOUND, { usual: false, aspect: "orientation" }),
  choice("operator.flip_rows", "Flip its rows", "ptychography", FOUND, { usual: false, aspect: "orientation" }),
  choice("operator.flip_columns", "Flip its columns", "ptychography", FOUND, { usual: false, aspect: "orientation" }),

  field("operator.wavelength", "Wavelength", LENS, { kind: "length", example: "532 nm", needed: always }),
  field("operator.numerical_aperture", "Numerical aperture", LENS, { example: "0.1", needed: always }),
  field("operator.pixel_size", "Pixel, on the sample", LENS, { name: "sample_pixel_size", kind: "lengths", example: "1.6 µm", needed: always }),
  field("operator.magnification", "Magnification, if that is the camera's pixel", "fourier-ptychography", { name: "camera_magnification", usual: 1 }),
  led("count", "LEDs, rows × columns", { kind: "some", example: "15 × 15", needed: always }),
  led("pitch", "From LED to LED", { kind: "lengths", example: "4 mm", needed: always }),
  led("distance", "LEDs to sample", { kind: "length", example: "90 mm", needed: always }),
  led("order", "Order of lighting", { kind: "choice", choices: { "": "Row by row", snake: "Back and forth", spiral: "Spiral, outwards" }, usual: "raster", offered: always }),
  led("offset", "LEDs off the axis: row, column", { kind: "lengths", example: "0.3, -1 mm" }),
  led("radius", "Radius that is lit", { kind: "length", example: "20 mm" }),
  led("slide_thickness", "Thickness of the slide", { kind: "length", usual: 0 }),
  field("operator.defocus_step", "From plane to plane", "pupil", { kind: "length", example: "300 nm", when: ({ value }) => !value("distances"), needed: always }),
  field("operator.defocus", "Defocus of each frame, if uneven", "pupil", { name: "distances", kind: "lengths", example: "-1, 0, 2 µm", offered: ({ roles }) => roles.has("distances"), isWide: true }),
  field("operator.refractive_index", "Refractive index", "pupil", { usual: 1, offered: ({ value }) => value("numerical_aperture") >= 1 }),
  field("operator.defocus", "Defocus", "fourier-ptychography", { kind: "length", example: "10 µm" }),
  field("operator.upsampling", "Upsampling", "fourier-ptychography", { example: "4" }),
  field("operator.support_radius", "Object's radius (pixels)", "single-pattern", { usual: "from the data", when: ({ roles }) => !roles.has("support"), offered: always }),

  field("operator.shape", "Shape of the signal", "matrix hadamard", { kind: "list", example: "64 × 64", needed: (known) => known.model === "hadamard" && lacksSigns(known) }),
  field("operator.modulations", "Modulations", "hadamard", { example: "8", when: lacksSigns, needed: always }),
  field("operator.seed", "Seed of the signs", "hadamard", { example: "7", when: lacksSigns, needed: always }),
  choice("operator.ordering", "Row order", "hadamard", { "": "Natural", sequency: "Sequency", dyadic: "Dyadic" }, { usual: "natural" }),
  choice("operator.order", "Flattening", "hadamard", { "": "Row-major", "column-major": "Column-major" }, { usual: "row-major" }),
  choice("batch_axis", "Many problems", "matrix hadamard coded-diffraction", { "": "No", 0: "One in each row", 1: "One in each column" },
    { offered: ({ model, stated }) => model === "matrix" && stated.get("axes") === 2 }),
  choice("signal", "Signal", null, { "": "Like the model", real: "Real", complex: "Complex" }),
  choice("nonnegative", "Real and never negative", null, { "": "No", true: "Yes" }, { usual: false, offered: ({ model }) => model === "single-pattern" }),
];

const DETECTOR = [
  field("crop.rows", "Crop rows, first and end", FRAMED, { kind: "list", example: "64 192" }),
  field("crop.columns", "Crop columns", FRAMED, { kind: "list", example: "64 192" }),
  field("bin", "Bin", FRAMED, { kind: "some", example: "2" }),
  field("saturation", "Saturation", null, { example: "65535" }),
  choice("frame_axis", "Frames lie along", FRAMED, { "": "From the shapes", 0: "The first axis", "-1": "The last axis" }),
];

const SOLVER = [
  choice("options.method", "Method", null, { "": "Robust-AM (best)", "median-rwf": "Median-RWF", "prox-linear": "Prox-linear", "robust-phasemax": "RobustPhaseMax" }, { usual: "robust-am" }),
  choice("options.inner_solver", "Inner solver", null, { "": "admm-lad (fastest)", "admm-lp": "admm-lp", subgradient: "subgradient", lp: "lp" }, { usual: "admm-lad", when: isRobustAm }),
  choice("options.initializer", "Start", null, { "": "auto", "median-spectral": "median-spectral", "duchi-ruan": "duchi-ruan", flat: "flat" }, { usual: "auto" }),
  choice("options.refine", "Screening, restarts, final fit", null, { "": "Yes", false: "No" }, { usual: true, when: isRobustAm }),
  field("options.time_limit", "Time limit (s)", null, { usual: 600 }),
  field("options.tolerance", "Tolerance", null, { usual: 1e-7 }),
  field("options.max_iterations", "Most iterations", null, { usual: 1000 }),
  field("options.seed", "Random seed", null, { name: "random_seed", usual: 0 }),
];

export const FOLDS = { "More about the instrument": INSTRUMENT, Detector: DETECTOR, "Solver options": SOLVER };
