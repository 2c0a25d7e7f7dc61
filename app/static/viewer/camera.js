// What part of an image is seen. Screens that share a camera move together.
// Places are [down, across], as fractions of the image, so they outlast a change of its size.

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Camera extends EventTarget {
  /** Top, left, bottom and right of what fills the screen at zoom 1. */
  home = [0, 0, 1, 1];
  zoom = 1;
  /** Null follows the home. */
  centre = null;
  /** The two ends of a profile. */
  line = null;

  get middle() {
    return this.centre ?? [0, 1].map((axis) => (this.home[axis] + this.home[axis + 2]) / 2);
  }

  set(changes) {
    Object.assign(this, changes);
    this.dispatchEvent(new Event("change"));
  }

  frame({ box, rows, columns }) {
    if (!this.centre) this.set({ home: box.map((edge, index) => edge / (index % 2 ? columns : rows)) });
  }

  reset() {
    this.set({ zoom: 1, centre: null });
  }

  pan(shift) {
    this.set({ centre: this.middle.map((place, axis) => clamp(place + shift[axis], 0, 1)) });
  }

  /** `anchor` stays where it is on the screen. */
  magnify(factor, anchor = this.middle) {
    const zoom = clamp(this.zoom * factor, 0.25, 1000);
    const centre = this.middle.map((place, axis) => clamp(anchor[axis] + ((place - anchor[axis]) * this.zoom) / zoom, 0, 1));
    this.set({ zoom, centre });
  }
}
