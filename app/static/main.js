import { apiKey, setApiKey } from "./api.js";
import { errorBox, show } from "./dom.js";
import { showJob } from "./job.js";
import { showList } from "./list.js";
import "./submit.js";
import { retryUploads } from "./uploads.js";

const [view, newView, keyForm, keyInput] = ["view", "new-view", "key-form", "key"].map((id) => document.getElementById(id));
let visit = new AbortController();

async function route() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  const [, section, id] = location.hash.split("/");
  for (const link of document.querySelectorAll("nav a")) {
    if (link.hash === `#/${section ?? ""}`) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
  newView.hidden = section === "jobs";
  document.title = "robustam";
  show(view);
  try {
    if (section === "jobs") await (id ? showJob(view, encodeURIComponent(id), signal) : showList(view, signal));
  } catch (error) {
    if (!signal.aborted) show(view, errorBox(error));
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
  document.getElementById("form-error").hidden = true;
  retryUploads();
  route();
});
document.getElementById("key-button").addEventListener("click", () => (keyForm.hidden ? askForKey() : (keyForm.hidden = true)));
addEventListener("key-needed", askForKey);
addEventListener("hashchange", route);
route();
