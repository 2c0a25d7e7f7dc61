// Every string becomes a text node, so names and labels can never become markup.

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...present(children));
  return node;
}

export const show = (node, ...children) => node.replaceChildren(...present(children));

export const card = (title, ...children) => el("section", { class: "card" }, el("h2", {}, title), children);

export const hint = (...children) => el("p", { class: "hint" }, children);

export const button = (text, onclick, attributes = {}) => el("button", { type: "button", onclick, ...attributes }, text);

export const errorBox = (error) => el("p", { class: "error", role: "alert" }, error.message);

export const options = (choices) => Object.entries(choices).map(([value, text]) => el("option", { value }, text));

/** A list of [name, value], without those that have no value. */
export const facts = (entries, kind = "facts") => el("dl", { class: kind },
  entries.filter((entry) => entry?.[1] || entry?.[1] === 0).map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", {}, value))));

export const table = (headings, body) => el("table", {},
  el("thead", {}, el("tr", {}, headings.map((text) => el("th", { scope: "col" }, text)))), body);

export const badge = (state, text = state) => el("span", { class: `badge ${state}` }, text);

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Runs one call at a time, and once more if others came meanwhile: a slider never queues up work. */
export function oneAtATime(work) {
  let running = null;
  let isStale = false;
  async function drain() {
    try {
      while (isStale) {
        isStale = false;
        await work();
      }
    } finally {
      running = null;
    }
  }
  return () => {
    isStale = true;
    return (running ??= drain());
  };
}
