// A uPlot chart in the page's style, as wide as its place.
import { el } from "../dom.js";
import { short } from "../words.js";

export const SERIES_COLOURS = ["#2f5fe0", "#e07b1a", "#15915a", "#8a94a6"];
const AXIS = { stroke: "#5b6679", font: "11px Inter, sans-serif", grid: { stroke: "#edf0f5", width: 1 }, ticks: { show: false } };
const WHOLE_STEPS = Array.from({ length: 30 }, (_, index) => [1, 2, 5][index % 3] * 10 ** Math.floor(index / 3));

export const bars = () => ({ paths: uPlot.paths.bars({ size: [0.8, 40] }), fill: SERIES_COLOURS[0], width: 0 });

/** `data` has the values across, and then those of each series. Gives { node, update }. */
export function plot(label, { across, series, isLog, isCounted, height = 190, acrossText = short, upText = short, onPick }, data) {
  const node = el("div", { class: "plot", role: "img", "aria-label": label });
  const reading = (text) => (_, value) => (value == null ? "" : text(value, 4));
  const labels = (text) => (_, ticks) => ticks.map((tick) => (tick == null ? "" : text(tick, 5)));
  const settings = {
    height, padding: [10, 12, 0, 0],
    scales: { x: { time: false }, y: { distr: isLog ? 3 : 1 } },
    cursor: { y: false, drag: { x: !onPick } },
    axes: [
      { ...AXIS, size: 24, values: labels(acrossText), ...(isCounted && { incrs: WHOLE_STEPS }) },
      { ...AXIS, size: 48, space: 26, values: labels(upText), grid: { ...AXIS.grid, ...(isLog && { filter: (_, ticks) => ticks.map(onlyDecades) }) } },
    ],
    series: [
      { label: across, value: reading(acrossText) },
      ...series.map((one) => ({ stroke: SERIES_COLOURS[0], width: 1.75, points: { show: false }, value: reading(upText), ...one })),
    ],
  };
  let chart = null;
  // uPlot listens to the window, so it lives only while its node is on the page.
  new ResizeObserver(() => {
    const width = node.clientWidth;
    if (!width) chart = chart?.destroy();
    else if (!chart) chart = new uPlot({ ...settings, width }, data, node);
    else if (chart.width !== width) chart.setSize({ width, height });
  }).observe(node);
  node.style.minHeight = `${height + 28}px`;
  if (onPick) node.addEventListener("click", () => chart.cursor.idx != null && onPick(chart.cursor.idx));
  const update = (fresh, freshLabel = label) => {
    node.ariaLabel = freshLabel;
    chart?.setData(fresh);
    data = fresh;
  };
  return { node, update };
}

const onlyDecades = (tick) => (Math.abs(Math.log10(tick) - Math.round(Math.log10(tick))) < 1e-6 ? tick : null);
