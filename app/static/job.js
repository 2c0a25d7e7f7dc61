// The page of one job, from its submission to its end.
import { address, apiKey, call, json } from "./api.js";
import { card, el, errorBox, jobName, pause, show, when } from "./dom.js";
import { convergencePlot, residualHistogram } from "./plots.js";
import { detectorCards, downloads, figures, signalCards, verdictInWords } from "./result.js";

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

function asCurl({ request, inputs }) {
  const files = new Map();
  for (const [name, info] of Object.entries(inputs)) {
    const { part } = request.operator[name] ?? request[name];
    // curl gives ; , and quotes a meaning of its own in a file name.
    if (part) files.set(part.replaceAll("=", "_"), (info.filename ?? `${name}.npy`).replace(/["\\]/g, "\\$&"));
  }
  return [
    `curl ${quoted(address("/recover"))} -H 'Prefer: wait=60'`,
    apiKey() && '-H "Authorization: Bearer $ROBUSTAM_API_KEY"',
    ...[...files].map(([part, filename]) => `-F ${quoted(`${part}=@"${filename}"`)}`),
    `--form-string ${quoted(`request=${JSON.stringify(request)}`)}`,
  ].filter(Boolean).join(" \\\n  ");
}

function stateInWords(job) {
  if (job.status === "succeeded") return verdictInWords(job.result);
  const parts = job.parts > 1 ? ` ${job.parts_done} of ${job.parts} parts are done.` : "";
  const [word, rest] = {
    queued: ["Queued.", "It starts when a worker is free."], running: ["Running.", `The plot grows as it goes.${parts}`],
    failed: ["Failed.", job.error?.detail], cancelled: ["Cancelled.", "There is no result."],
  }[job.status];
  return [el("strong", {}, word), ` ${rest}`];
}

export async function showJob(view, id, signal) {
  let job = await json(`/jobs/${id}`);
  if (signal.aborted) return;
  const [state, body, trouble] = [el("div", { role: "status" }), el("div"), el("div")];
  const act = (path, method) => call(path, { method }).then(() => true, (error) => show(trouble, errorBox(error)));
  const cancel = el("button", { type: "button", onclick: () => act(`/jobs/${id}/cancel`, "POST") }, "Cancel");
  const remove = el("button", { type: "button", hidden: true, onclick: async () => {
    if (confirm("Delete this job and its result?") && (await act(`/jobs/${id}`, "DELETE"))) location.hash = "#/jobs";
  } }, "Delete");
  const heading = el("h1", { tabindex: -1 }, jobName(job));
  show(view,
    el("div", { class: "intro" }, el("div", {}, heading, el("p", {}, `${job.request.operator.type} · ${job.request.options.method} · ${when(job.created_at)}`)), cancel, remove),
    trouble, state, body,
    el("details", { class: "card" }, el("summary", {}, "This request as curl"), el("pre", {}, asCurl(job))));
  heading.focus();
  document.title = `${jobName(job)} · robustam`;

  for (let told = ""; !signal.aborted; ) {
    if (told !== `${job.status} ${job.parts_done}`) show(state, stateInWords(job));
    told = `${job.status} ${job.parts_done}`;
    state.className = `verdict ${job.verdict ?? job.status}`;
    if (job.finished_at) break;
    show(body, card("Convergence", convergencePlot(job.result?.trace ?? [])));
    try {
      job = await json(`/jobs/${id}`, { headers: { Prefer: "wait=0.3" } });
      show(trouble);
    } catch (error) {
      if (error.status && error.status < 429) throw error;
      show(trouble, errorBox({ message: `${error.message} Trying again; the job is safe.` }));
      await pause(1500);
    }
  }
  [cancel.hidden, remove.hidden] = [true, false];
  show(body, job.status === "succeeded" && !signal.aborted && resultCards(job));
}

function resultCards(job) {
  const { result } = job;
  const notes = result.warnings.filter((note) => result.problems || !result.advice || !note.includes(result.advice));
  return [
    figures(result),
    el("div", { class: "columns" }, signalCards(job), card("Convergence", convergencePlot(result.trace))),
    el("div", { class: "columns" }, detectorCards(job), card("Residuals", residualHistogram(result.residual_histogram))),
    notes.length > 0 && card("Notes", el("ul", { class: "notes" }, notes.map((note) => el("li", {}, note)))),
    downloads(job),
  ];
}
