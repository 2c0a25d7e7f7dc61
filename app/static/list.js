// All jobs, with the runs of the same measurements together.
import { json } from "./api.js";
import { differences } from "./differences.js";
import { button, el, errorBox, hint, pause, show } from "./dom.js";
import { layer } from "./job/layers.js";
import { outcomeBadge, resolutionText } from "./job/outcome.js";
import { aboutModel } from "./models.js";
import { thumbnail } from "./viewer/thumbnail.js";
import { counted, dataName, duration, jobName, percent, when } from "./words.js";

const MOST_SETTINGS = 5;

export async function showList(place, signal) {
  const first = await json("/page/jobs");
  if (signal.aborted) return;
  const list = new JobList(first);
  show(place, list.node);
  list.heading.focus();
  while (!signal.aborted) {
    await pause(2000);
    if (!signal.aborted && !document.hidden) await json("/page/jobs").then((page) => list.renew(page), () => {});
  }
}

class JobList {
  chosen = new Set();
  pictures = new Map();
  groups = el("div");
  heading = el("h1", { tabindex: -1 }, "Jobs");
  compare = button("Compare", () => { location.hash = `#/compare/${[...this.chosen].join("/")}`; }, { class: "primary", disabled: true });
  older = button("Show older jobs", () => this.extend().catch((error) => this.groups.append(errorBox(error))));
  node = el("div", {}, el("div", { class: "intro" }, el("div", {}, this.heading, el("p", {}, "Tick two to see them side by side.")), this.compare), this.groups, this.older);

  constructor({ jobs, next_cursor: cursor }) {
    Object.assign(this, { jobs, cursor });
    this.draw();
  }

  async extend() {
    const page = await json(`/page/jobs?cursor=${this.cursor}`);
    Object.assign(this, { jobs: [...this.jobs, ...page.jobs], cursor: page.next_cursor, isExtended: true });
    this.draw();
  }

  renew({ jobs, next_cursor: cursor }) {
    if (this.isExtended || JSON.stringify(jobs) === JSON.stringify(this.jobs)) return;
    const focused = this.groups.contains(document.activeElement) && document.activeElement.id;
    Object.assign(this, { jobs, cursor }).draw();
    if (focused) document.getElementById(focused)?.focus();
  }

  draw() {
    const groups = [...Map.groupBy(this.jobs, (job) => job.data).values()];
    show(this.groups, groups.map((runs) => this.group(runs)), !groups.length && el("p", { class: "card" }, "No jobs yet. ", el("a", { href: "#/" }, "Start one.")));
    this.older.hidden = !this.cursor;
  }

  group(runs) {
    const changed = differences(runs);
    const settingsOf = (index) => changed.filter(([, texts]) => texts[index] !== null).map(([title, texts]) => `${title}: ${texts[index]}`);
    return el("section", { class: "card runs" },
      runs.length > 1 && el("h2", {}, `${counted(runs.length, "run")} of ${dataName(runs[0]) ?? "the same measurements"}`),
      runs.map((job, index) => this.row(job, settingsOf(index))));
  }

  row(job, settings) {
    const { id, result } = job;
    const isTrusted = result && job.verdict !== "unreliable";
    const figures = [
      isTrusted && result.resolution && `resolution ${resolutionText(result.resolution)}`,
      result?.explained != null && `${percent(Math.max(result.explained, 0))} explained`, result && duration(result.solve_seconds),
    ];
    const tick = el("input", { type: "checkbox", id: `tick-${id}`, "aria-label": `Compare ${id.slice(0, 8)}`, checked: this.chosen.has(id), disabled: !result, onchange: () => {
      this.chosen[tick.checked ? "add" : "delete"](id);
      this.compare.disabled = this.chosen.size !== 2;
    } });
    return el("div", { class: "run" }, tick,
      el("a", { href: `#/jobs/${id}`, class: "picture", tabindex: -1, "aria-hidden": "true" }, this.picture(job)),
      el("div", { class: "about" },
        el("a", { href: `#/jobs/${id}`, id: `open-${id}` }, jobName(job)),
        hint([aboutModel(job.request).name, when(job.created_at), id.slice(0, 8)].join(" · ")),
        el("div", { class: "chips" }, settings.slice(0, MOST_SETTINGS).map((text) => el("span", {}, text)), settings.length > MOST_SETTINGS && el("span", {}, "…"))),
      el("div", { class: "outcome" }, outcomeBadge(job), hint(figures.filter(Boolean).join(" · "))));
  }

  picture(job) {
    const key = `${job.id} ${job.status}`;
    if (job.links.preview && !this.pictures.has(key)) {
      const { sources: [{ path }], view, unwrap, level, colours } = layer("estimate", [job]);
      this.pictures.set(key, thumbnail("Thumbnail", path, { view, unwrap, level, side: 256 }, { colours }));
    }
    return this.pictures.get(key);
  }
}
