// One plane of real numbers from the service. NaN stands where there is nothing to show.
import { call } from "../api.js";

const MOST_SAMPLES = 100_000;

export class Plane {
  constructor(values, [rows, columns], { box = [0, 0, rows, columns], step = 1 } = {}) {
    Object.assign(this, { values, rows, columns, box, step });
  }

  at(row, column) {
    const isInside = row >= 0 && row < this.rows && column >= 0 && column < this.columns;
    return isInside ? this.values[Math.floor(row) * this.columns + Math.floor(column)] : undefined;
  }

  mapped(change) {
    return new Plane(this.values.map(change), [this.rows, this.columns], this);
  }

  /** Some of the finite values in its box, in order. */
  get sorted() {
    if (this._sorted) return this._sorted;
    const [top, left, bottom, right] = this.box;
    const stride = Math.ceil(Math.sqrt(((bottom - top) * (right - left)) / MOST_SAMPLES));
    const some = [];
    for (let row = top; row < bottom; row += stride) {
      for (let column = left; column < right; column += stride) some.push(this.values[row * this.columns + column]);
    }
    return (this._sorted = Float64Array.from(some).filter(Number.isFinite).sort());
  }

  quantile(share) {
    return this.sorted[Math.round(share * (this.sorted.length - 1))] ?? 0;
  }

  /** For its colours: a few wild pixels do not count. */
  range(tail = 0.002) {
    const ends = [[this.quantile(tail), this.quantile(1 - tail)], [this.quantile(0), this.quantile(1)]];
    return ends.find(([low, high]) => high > low) ?? [ends[1][0], ends[1][0] + (Math.abs(ends[1][0]) || 1)];
  }

  /** The value below which a logarithmic scale shows nothing. */
  get floor() {
    const positive = this.sorted.filter((value) => value > 0);
    return positive.length ? Math.max(positive[Math.floor(positive.length / 100)] / 2, positive.at(-1) * 1e-8) : 1;
  }

  logarithmic(floor = this.floor) {
    return this.mapped((value) => Math.log10(Math.max(value, floor)));
  }

  /** Half the size along each axis, averaged so that fine patterns do not alias. */
  get halved() {
    if (this._halved) return this._halved;
    const { values, rows, columns } = this;
    const shape = [Math.ceil(rows / 2), Math.ceil(columns / 2)];
    const means = new values.constructor(shape[0] * shape[1]);
    for (let row = 0, index = 0; row < rows; row += 2) {
      const [upper, lower] = [row * columns, Math.min(row + 1, rows - 1) * columns];
      for (let column = 0; column < columns; column += 2) {
        const next = Math.min(column + 1, columns - 1);
        const mean = (values[upper + column] + values[upper + next] + values[lower + column] + values[lower + next]) / 4;
        means[index++] = mean === mean ? mean : values[upper + column];
      }
    }
    return (this._halved = new Plane(means, shape));
  }
}

/** Gives { planes, version, ...what the service says of them }, or null if there is nothing yet. */
export async function fetchPlanes(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== false);
  const response = await call(`${path}?${new URLSearchParams(given)}`);
  if (response.status === 204) return null;
  const about = JSON.parse(response.headers.get("Robustam-Plane"));
  const values = new (about.dtype === "float32" ? Float32Array : Float64Array)(await response.arrayBuffer());
  const size = about.shape[0] * about.shape[1];
  const planes = Array.from({ length: values.length / size }, (_, index) =>
    new Plane(values.subarray(index * size, (index + 1) * size), about.shape, about));
  return { ...about, planes, version: response.headers.get("ETag") };
}
