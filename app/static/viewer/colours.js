// Colour maps, as stops taken from Matplotlib's, and painting with them.

const STOPS = {
  grey: "000000 ffffff",
  viridis: "440154 481e70 443982 3a528b 30678d 287b8e 20908c 20a485 35b778 5ec961 90d643 c7e01f fde724",
  magma: "000003 0f0b2c 2b115e 50127b 711f81 922b80 b63679 d7456b f0605d fb8861 feaf78 fdd698 fbfcbf",
  twilight: "e1d8e2 b3c6ce 7ba0c2 6175ba 5d43a4 4d176e 2f1436 581547 8d2c50 b25652 c5886c d3bbab e1d8e1",
  "blue-red": "053061 1c5c9e 3783ba 6bacd0 a7cfe4 d6e7f1 f7f6f6 fcdfce f7b799 e48065 c94641 a41328 67001f",
  marks: "273043 ff5c5c",
};
export const COLOUR_MAPS = Object.keys(STOPS).filter((name) => name !== "marks");

/** A map that is white in the middle has zero there. */
export const suited = ([low, high], name) => (name === "blue-red" && low < 0 && high > 0 ? [Math.min(low, -high), Math.max(high, -low)] : [low, high]);

export const gradient = (name) => `linear-gradient(to right, #${STOPS[name].replaceAll(" ", ", #")})`;

const TABLES = Object.fromEntries(Object.entries(STOPS).map(([name, text]) => {
  const stops = text.split(" ").map((hex) => hex.match(/../g).map((pair) => parseInt(pair, 16)));
  const bytes = Array.from({ length: 256 }, (_, level) => {
    const place = (level / 255) * (stops.length - 1);
    const first = Math.min(Math.floor(place), stops.length - 2);
    return [...stops[first].map((from, channel) => from + (place - first) * (stops[first + 1][channel] - from)), 255];
  });
  return [name, new Uint32Array(Uint8ClampedArray.from(bytes.flat()).buffer)];
}));

/** A part of a plane in colours. NaN stays transparent. */
export function painted({ values, columns }, [top, left, bottom, right], [low, high], name) {
  const image = new ImageData(right - left, bottom - top);
  const pixels = new Uint32Array(image.data.buffer);
  const table = TABLES[name];
  const gain = 256 / (high - low || 1);
  for (let row = top, index = 0; row < bottom; row++) {
    for (let from = row * columns + left, end = from + right - left; from < end; from++, index++) {
      const level = (values[from] - low) * gain;
      if (level === level) pixels[index] = table[level < 0 ? 0 : level > 255 ? 255 : level | 0];
    }
  }
  return image;
}
