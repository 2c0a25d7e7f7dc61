// Every string becomes a text node, so names and labels can never become markup.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat().filter((child) => child || child === 0);

export const el = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const show = (node, ...children) => node.replaceChildren(...present(children));

export const card = (title, ...children) => el("div", { class: "card" }, el("h2", {}, title), ...children);

export const errorBox = (error) => el("p", { class: "error", role: "alert" }, error.message);

export function badge(job) {
  const state = job.verdict ?? job.status;
  return el("span", { class: `badge ${state}` }, state);
}

export const jobName = (job) => job.label || `Job ${job.id.slice(0, 8)}`;

export const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

export function short(value) {
  const size = Math.abs(value);
  return size && (size < 1e-3 || size >= 1e5) ? value.toExponential(1) : String(Number(value.toPrecision(3)));
}

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
