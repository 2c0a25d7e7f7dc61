// Two jobs side by side, with one zoom and one contrast.
import { json } from "./api.js";
import { differences } from "./differences.js";
import { card, el, hint, options, show, table } from "./dom.js";
import { layer, layerNames } from "./job/layers.js";
import { figures, outcomeBadge } from "./job/outcome.js";
import { Viewer } from "./viewer/viewer.js";
import { jobName, when } from "./words.js";

const SIDES = ["A", "B"];

export async function showComparison(place, ids, signal) {
  const finished = (await json("/page/jobs")).jobs.filter((job) => job.result);
  if (signal.aborted) return;
  const heading = el("h1", { tabindex: -1 }, "Compare");
  const intro = el("div", { class: "intro" }, el("div", {}, heading, el("p", {}, "Zoom, contrast and profile apply to both.")));
  if (!ids[1]) {
    const others = finished.filter((job) => job.id !== ids[0]);
    const partner = others.find((job) => job.data === finished.find(({ id }) => id === ids[0])?.data) ?? others[0];
    if (partner) location.replace(`#/compare/${partner.id}/${ids[0]}`);
    else show(place, intro, el("p", { class: "card" }, "There is no other finished job yet. ", el("a", { href: `#/again/${ids[0]}` }, "Run this one again"), " with other settings."));
    return;
  }
  const jobs = await Promise.all(ids.slice(0, 2).map((id) => json(`/jobs/${id}`)));
  const unfinished = jobs.find((job) => job.status !== "succeeded");
  if (unfinished) return show(place, intro, el("p", { class: "card" }, el("a", { href: `#/jobs/${unfinished.id}` }, jobName(unfinished)), " has no result."));

  const shared = Object.entries(layerNames(jobs[0])).filter(([name]) => name in layerNames(jobs[1]));
  const layers = el("select", { "aria-label": "What to show", hidden: shared.length < 2, onchange: () => viewer.open(layer(layers.value, jobs)) }, options(Object.fromEntries(shared)));
  const viewer = new Viewer({ titles: SIDES, extras: [layers] });
  viewer.open(layer("estimate", jobs));
  show(place, el("div", { class: "comparison" }, intro,
    el("div", { class: "sides" }, jobs.map((_, side) => chooser(side, jobs, finished))), viewer.node,
    el("div", { class: "cards wide" }, card("Settings that differ", settingsTable(jobs)), card("Outcome", outcomeTable(jobs)))));
  heading.focus();
}

function chooser(side, jobs, finished) {
  const choices = [...finished, ...jobs].map((job) => [job.id, `${jobName(job)} · ${when(job.created_at)} · ${job.id.slice(0, 8)}`]);
  const select = el("select", { "aria-label": `Job ${SIDES[side]}`, onchange: () => {
    location.hash = `#/compare/${jobs.map((job) => job.id).with(side, select.value).join("/")}`;
  } }, options(Object.fromEntries(choices)));
  select.value = jobs[side].id;
  return el("div", {}, el("strong", {}, SIDES[side]), select, el("a", { href: `#/jobs/${jobs[side].id}` }, "Open"));
}

const sideBySide = (rows) => table(["", ...SIDES], el("tbody", {}, rows.map(([title, cells]) =>
  el("tr", {}, el("th", { scope: "row" }, title), cells.map((cell) => el("td", {}, cell || "not given"))))));

function settingsTable(jobs) {
  const rows = differences(jobs);
  return rows.length ? sideBySide(rows) : hint("None.");
}

function outcomeTable(jobs) {
  const found = jobs.map((job) => new Map(figures(job.result).filter(([, text]) => text)));
  const titles = new Set(found.flatMap((one) => [...one.keys()]));
  return sideBySide([["Verdict", jobs.map(outcomeBadge)], ...[...titles].map((title) => [title, found.map((one) => one.get(title) ?? "unknown")])]);
}
