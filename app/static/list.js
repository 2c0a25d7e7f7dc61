import { json } from "./api.js";
import { badge, el, jobName, pause, show, when } from "./dom.js";

const row = (job) => el("tr", {},
  el("td", {}, el("a", { href: `#/jobs/${job.id}` }, jobName(job))), el("td", {}, badge(job)), el("td", {}, when(job.created_at)));

export async function showList(view, signal) {
  let page = await json("/jobs");
  if (signal.aborted) return;
  const rows = el("tbody");
  let isFirstPage = true;
  const older = el("button", { type: "button", onclick: async () => {
    isFirstPage = false;
    page = await json(`/jobs?cursor=${page.next_cursor}`);
    rows.append(...page.jobs.map(row));
    older.hidden = !page.next;
  } }, "Show older jobs");
  const heading = el("h1", { tabindex: -1 }, "Jobs");
  const table = el("table", {}, el("thead", {}, el("tr", {}, ["Job", "Outcome", "Submitted"].map((text) => el("th", { scope: "col" }, text)))), rows);
  const empty = el("p", {}, "No jobs yet. ", el("a", { href: "#/" }, "Start one."));
  show(view, el("div", { class: "intro" }, heading), el("div", { class: "card" }, table, empty), older);
  heading.focus();

  for (let drawn = ""; !signal.aborted && isFirstPage; ) {
    const state = JSON.stringify(page);
    if (state !== drawn && !rows.contains(document.activeElement)) {  // keeps the keyboard's place
      show(rows, page.jobs.map(row));
      [drawn, older.hidden, table.hidden, empty.hidden] = [state, !page.next, !page.jobs.length, page.jobs.length > 0];
    }
    await pause(2000);
    const fresh = signal.aborted ? page : await json("/jobs").catch(() => page);
    if (isFirstPage) page = fresh;
  }
}
