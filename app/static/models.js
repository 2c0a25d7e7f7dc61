// The instruments that the page knows, and how the viewer first shows what each finds.

export const MODELS = {
  ptychography: { name: "Ptychography", view: "phase" },
  "fourier-ptychography": { name: "Fourier ptychography", view: "magnitude" },
  "single-pattern": { name: "Single diffraction pattern", view: "magnitude" },
  "focus-series": { name: "Focus series", view: "phase", unwrap: true, type: "coded-diffraction" },
  pupil: { name: "Pupil from a point spread function", view: "phase", unwrap: true, level: true, colours: "blue-red" },
  "coded-diffraction": { name: "Coded diffraction", view: "magnitude" },
  hadamard: { name: "Hadamard modulation", view: "magnitude" },
  matrix: { name: "Matrix", view: "magnitude" },
};

export function modelOf({ operator }) {
  const isSeries = operator.type === "coded-diffraction" && !operator.masks && operator.propagation?.type !== "far-field";
  return isSeries ? "focus-series" : operator.type;
}

export const aboutModel = (request) => MODELS[modelOf(request)] ?? { name: request.operator.type, view: "magnitude" };

export const hasFrames = (request) => !["matrix", "hadamard"].includes(request.operator.type) && request.batch_axis == null;
