// Which page the address asks for.
import { apiKey, setApiKey } from "./api.js";
import { showComparison } from "./compare.js";
import { el, errorBox, show } from "./dom.js";
import { JobForm, showRerun } from "./form/form.js";
import { showJob } from "./job/job.js";
import { showList } from "./list.js";

const [view, keyForm, keyInput] = ["view", "key-form", "key"].map((id) => document.getElementById(id));
// It keeps its files while other pages are visited.
let newJob = new JobForm();
let visit = new AbortController();

function showPage(place, [section, ...ids], signal) {
  if (section === "jobs") return ids[0] ? showJob(place, ids[0], signal) : showList(place, signal);
  if (section === "again") return showRerun(place, ids[0]);
  if (section === "compare") return showComparison(place, ids, signal);
  if (newJob.isSent) newJob = new JobForm();
  return show(place, newJob.node);
}

async function route() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  const steps = location.hash.split("/").slice(1).map(encodeURIComponent);
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#/${steps[0] ?? ""}` ? "page" : null;
  document.title = "robustam";
  // A page that is left while it loads goes on to fill a place that nobody sees.
  const place = el("div");
  show(view, place);
  try {
    await showPage(place, steps, signal);
  } catch (error) {
    show(place, errorBox(error));
    if (error.status === undefined) throw error;
  }
}

function askForKey() {
  if (!keyForm.hidden) return;
  keyForm.hidden = false;
  keyInput.value = apiKey();
  keyInput.focus();
}

keyForm.addEventListener("submit", (event) => {
  event.preventDefault();
  setApiKey(keyInput.value.replace(/[^!-~]/g, ""));
  keyForm.hidden = true;
  newJob.retry();
  route();
});
document.getElementById("key-button").addEventListener("click", () => (keyForm.hidden ? askForKey() : (keyForm.hidden = true)));
addEventListener("key-needed", askForKey);
addEventListener("hashchange", route);
// A file that misses the form must not replace the page.
for (const name of ["dragover", "drop"]) addEventListener(name, (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
route();
