// The page of one job, from its submission to its end.
import { call, isPassing, json } from "../api.js";
import { button, card, el, errorBox, facts, options, pause, show } from "../dom.js";
import { aboutModel, hasFrames } from "../models.js";
import { convergencePlot, residualHistogram } from "../plots/charts.js";
import { Viewer } from "../viewer/viewer.js";
import { dataName, jobName, when } from "../words.js";
import { batchCard } from "./batch.js";
import { asCurl } from "./curl.js";
import { downloadsCard } from "./downloads.js";
import { beamCard, defectsCard, fluxCard, foundCard, ledsCard, outliersCard, positionsCard, resolutionCard, zernikeCard } from "./fitted.js";
import { Frames } from "./frames.js";
import { layer, layerNames } from "./layers.js";
import { figures, progress, stateInWords, toneOf } from "./outcome.js";

export async function showJob(place, id, signal) {
  const page = new JobPage(await json(`/jobs/${id}`));
  if (signal.aborted) return;
  show(place, page.node);
  page.heading.focus();
  document.title = `${jobName(page.job)} · robustam`;
  while (!page.job.finished_at && !signal.aborted) {
    page.showProgress();
    try {
      page.job = await json(`/jobs/${id}`, { headers: { Prefer: "wait=0.5" } });
      show(page.outage);
    } catch (error) {
      if (!isPassing(error) && error.status < 500) throw error;
      show(page.outage, errorBox({ message: `${error.message} Trying again; the job is safe.` }));
      await pause(1500);
    }
  }
  if (!signal.aborted) page.showEnd();
}

class JobPage {
  state = el("div", { role: "status" });
  actions = el("div", { class: "actions" });
  trouble = el("div");
  outage = el("div");
  numbers = el("div", { class: "card" });
  aside = el("aside");
  below = el("div");
  layers = el("select", { "aria-label": "What to show", hidden: true, onchange: ({ target }) => this.open(target.value) });
  viewer = new Viewer({ extras: [this.layers] });

  constructor(job) {
    this.job = job;
    this.heading = el("h1", { tabindex: -1 }, jobName(job));
    this.convergence = convergencePlot("reference" in job.inputs);
    this.convergenceCard = card("Convergence", this.convergence.node);
    this.workbench = el("div", { class: "workbench" }, this.viewer.node, this.aside);
    const about = [aboutModel(job.request).name, job.label && job.label !== dataName(job) && dataName(job), when(job.created_at), job.id.slice(0, 8)];
    this.node = el("div", { class: "job" },
      el("div", { class: "intro" }, el("div", {}, this.heading, el("p", {}, about.filter(Boolean).join(" · "))), this.actions),
      this.trouble, this.outage, this.state, this.workbench, this.below,
      el("details", { class: "card" }, el("summary", {}, "This request as curl"), el("pre", {}, asCurl(job))));
    if (job.finished_at) return;
    const stop = button("Stop and keep", async () => {
      if (await this.act("/stop", "POST")) Object.assign(stop, { disabled: true, textContent: "Stopping…" });
    }, { class: "primary", title: "End now, and keep the image as it is" });
    show(this.actions, stop, button("Cancel", () => this.act("/cancel", "POST"), { title: "End now, and keep nothing" }));
    show(this.aside, this.numbers, this.convergenceCard);
  }

  act(path, method) {
    show(this.trouble);
    return call(`/jobs/${this.job.id}${path}`, { method }).then(() => true, (error) => show(this.trouble, errorBox(error)));
  }

  open(name, more = {}) {
    this.layers.value = name;
    this.viewer.open({ ...layer(name, [this.job], this.problem), ...more });
  }

  showState() {
    const [headline, rest] = stateInWords(this.job);
    if (this.state.textContent !== `${headline} ${rest}`) show(this.state, el("strong", {}, headline), ` ${rest}`);
    this.state.className = `state ${toneOf(this.job)[0]}`;
  }

  showProgress() {
    const { job, viewer } = this;
    this.showState();
    show(this.numbers, facts(progress(job), "figures progress"));
    this.convergence.draw(job.result?.trace ?? []);
    if (!job.links.preview) viewer.say(job.status === "queued" ? "Waiting for a worker…" : "The first estimate is on its way…");
    else if (viewer.sources) viewer.refresh();
    else this.open("estimate");
  }

  showEnd() {
    const { job } = this;
    const remove = async () => {
      if (confirm("Delete this job and its result?") && (await this.act("", "DELETE"))) location.hash = "#/jobs";
    };
    const hasResult = job.status === "succeeded";
    this.showState();
    show(this.actions,
      el("a", { class: "button primary", href: `#/again/${job.id}` }, "Run again"),
      hasResult && el("a", { class: "button", href: `#/compare/${job.id}` }, "Compare"), button("Delete", remove));
    this.workbench.hidden = !hasResult;
    if (hasResult) this.showResult();
  }

  showResult() {
    const { job } = this;
    const { result } = job;
    const open = (name, more) => {
      this.open(name, more);
      this.viewer.node.scrollIntoView({ block: "nearest", behavior: "smooth" });
    };
    const showProblem = (problem) => {
      this.problem = problem;
      open("estimate", { keepsView: this.layers.value === "estimate", name: `Problem ${problem}` });
      this.layers.options[0].text = `Problem ${problem}`;
    };
    show(this.layers, options(layerNames(job)));
    this.layers.hidden = this.layers.length < 2;
    this.open("estimate", { keepsView: Boolean(this.viewer.sources) });
    if (result.problems) this.layers.options[0].text = "Problem 0";
    else if (result.shape.length === 1) this.layers.options[0].text = "Signal";
    this.convergence.draw(result.trace);
    show(this.numbers, facts(figures(result), "figures"));

    const frames = hasFrames(job.request) && new Frames(job);
    const notes = result.warnings.filter((note) => !result.advice || !note.includes(result.advice));
    const isScan = job.request.operator.type === "ptychography";
    const cards = [
      beamCard(job, open), zernikeCard(job), resolutionCard(job), !isScan && this.convergenceCard, positionsCard(job, frames), ledsCard(job, frames),
      defectsCard(job, open), fluxCard(job, frames), isScan && this.convergenceCard, !frames && outliersCard(job, open), card("Residuals", residualHistogram(result.residual_histogram)),
    ].filter(Boolean);
    show(this.aside, this.numbers, cards.splice(0, result.problems || result.shape.length === 1 ? 1 : 2));
    show(this.below, result.problems && batchCard(result.problems, showProblem), frames.node, el("div", { class: "cards" }, cards),
      el("div", { class: "cards" }, foundCard(job), notes.length > 0 && card("Notes", el("ul", { class: "notes" }, notes.map((note) => el("li", {}, note)))), downloadsCard(job)));
  }
}
