// Mouse, touch and keys on a screen.

const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
const ZOOM_KEYS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };

export function listen(screen) {
  const { canvas, camera } = screen;
  const pointers = new Map();
  const pointOf = (event) => [event.offsetY, event.offsetX];
  const drag = (from, to) => {
    const [before, after] = [from, to].map((point) => screen.placeOf(point));
    camera.pan(before.map((place, axis) => place - after[axis]));
  };
  const on = (name, handle) => canvas.addEventListener(name, (event) => screen.plane && handle(event), { passive: false });

  on("pointerdown", (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, pointOf(event));
    const place = screen.placeOf(pointOf(event));
    screen.onPoint(place);
    if (screen.drawsLine) camera.set({ line: [place, place] });
  });
  on("pointermove", (event) => {
    const [before, point] = [pointers.get(event.pointerId), pointOf(event)];
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (before) pointers.set(event.pointerId, point);
    if (before && other) {
      const [was, is] = [before, point].map((one) => Math.hypot(one[0] - other[0], one[1] - other[1]) || 1);
      camera.magnify(is / was, screen.placeOf(other));
    } else if (before && screen.drawsLine) camera.set({ line: [camera.line[0], screen.placeOf(point)] });
    else if (before) drag(before, point);
    screen.onPoint(screen.placeOf(point));
  });
  for (const name of ["pointerup", "pointercancel"]) on(name, (event) => pointers.delete(event.pointerId));
  on("pointerleave", (event) => event.pointerType === "mouse" && screen.onPoint(null));
  on("dblclick", () => camera.reset());
  on("wheel", (event) => {
    // A small picture lets the page scroll past, until it is clicked.
    if (!screen.takesWheel && !event.ctrlKey && document.activeElement !== canvas) return;
    event.preventDefault();
    const distance = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
    camera.magnify(Math.exp(-Math.max(Math.min(distance, 200), -200) / 400), screen.placeOf(pointOf(event)));
  });
  on("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) drag(ARROWS[event.key].map((sign) => 60 * sign), [0, 0]);
    else if (event.key in ZOOM_KEYS) camera.magnify(ZOOM_KEYS[event.key]);
    else if (event.key === "0") camera.reset();
    else return;
    event.preventDefault();
  });
}
