// Jobs and products: their pages, and the one that is open.

import { $, ROOT, api, bytes, element, fill, latestOnly, reported, rounded } from "./common.js";
import { curl, python } from "./snippets.js";
import { plotProduct } from "./viewer.js";

const PAGE = 10;
const WHEN = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hour12: false };

export const session = { needsToken: false, name: null, role: "operator" };
let shown = null; // the job, or the product in a job's form, that is open

const isActive = (job) => job.state === "queued" || job.state === "running";
const subject = ({ kind, source, grid }) =>
  `${kind}${source ? ` of ${source}` : ""}${grid ? `, ${grid.range.map((end) => rounded(end, 7)).join("–")} cm⁻¹` : ""}`;
const duration = (seconds) =>
  seconds < 60 ? `${Math.ceil(seconds)} s` : seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${rounded(seconds / 3600, 2)} h`;

function standing({ state, place, seconds_left: left, cancelled_by: by }) {
  if (place) return `number ${place} in the queue${left ? `, starts in about ${duration(left)}` : ""}`;
  return `${state}${by ? ` by ${by}` : left ? `, about ${duration(left)} left` : ""}`;
}

// Returns the function that reads the present page again.
function paged(what, row) {
  const [back, on] = $(`${what}-pages`).children;
  const [ask, trail] = [latestOnly(), []];
  let [next, drawn] = [null, ""];
  async function read() {
    const page = await ask(`v1/${what}?limit=${PAGE}${trail.length ? `&after=${trail.at(-1)}` : ""}`);
    if (!page) return [];
    const state = JSON.stringify([page, session]);
    if (state !== drawn) fill($(what), page[what].map(row), "None.");
    [next, drawn] = [page.next, state];
    [back.ariaDisabled, on.ariaDisabled, back.parentNode.hidden] = [!trail.length, !next, !trail.length && !next];
    return page[what];
  }
  back.onclick = reported("trouble", () => trail.pop() && read());
  on.onclick = reported("trouble", () => next && next !== trail.at(-1) && trail.push(next) && read());
  return read;
}

const opener = (key, request, open) =>
  element("button", { key, className: "name", onclick: reported("trouble", async () => (await open(), $("title").focus())) }, subject(request));

const readJobs = paged("jobs", (job) => {
  const mayCancel = isActive(job) && (session.role === "operator" || job.waiting.includes(session.name));
  const cancel = reported("trouble", () => api(`v1/jobs/${job.id}`, "DELETE").then(follow));
  const who = isActive(job) ? job.waiting.join(", ") : job.owner ?? "";
  return element("li", {}, opener(job.id, job.request, async () => show(await api(`v1/jobs/${job.id}`))),
    element("span", { className: "faint" }, `${who} ${new Date(job.created).toLocaleString([], WHEN)}`),
    job.state === "running" ? element("progress", { value: job.progress, label: job.stage }) : "",
    element("span", { className: job.state }, standing(job)),
    mayCancel ? element("button", { key: `cancel ${job.id}`, onclick: cancel }, "Cancel") : "");
});

export const readProducts = paged("products", ({ id, request, size }) => {
  const open = async () => show({ ...(await api(`v1/products/${id}`)), state: "done", product: id });
  return element("li", {}, opener(id, request, open), element("span", { className: "faint" }, bytes(size)));
});

export function show(job) {
  const isNew = job.id !== shown?.id || job.state !== shown.state;
  shown = job;
  $("result").hidden = false;
  $("status").className = job.state;
  $("status").textContent = job.error ?? (job.url ? `Done. Zarr group: ${job.url}`
    : job.stage ? `${job.stage}: ${Math.round(100 * job.progress)} %` : `The job is ${standing(job)}.`);
  if (!isNew) return;
  $("title").textContent = subject(job.request);
  $("python").textContent = python(ROOT, job.request);
  $("in-python").hidden = !$("python").textContent;
  $("curl").textContent = curl(ROOT, job.request, session.needsToken);
  fill($("notices"), job.notices.map((notice) => element("li", {}, notice)));
  $("plot-product").hidden = !job.product || job.request.kind !== "cross-sections";
}

// Brings the jobs up to date. Returns whether any is under way, and a text that changes when one is done.
export async function follow() {
  const jobs = await readJobs();
  if (shown && isActive(shown)) {
    const job = await api(`v1/jobs/${shown.id}`);
    if (job.id === shown.id) show(job);
  }
  const all = shown ? [...jobs, shown] : jobs;
  return [all.some(isActive), [...new Set(all.map(({ product }) => product).filter(Boolean))].sort().join()];
}

async function copy(button) {
  const text = $(button.dataset.copy);
  getSelection().selectAllChildren(text);
  // Browsers offer the clipboard's API only over HTTPS and on localhost.
  if (navigator.clipboard) await navigator.clipboard.writeText(text.textContent);
  else document.execCommand("copy");
  button.textContent = "Copied";
  setTimeout(() => (button.textContent = "Copy"), 1500);
}

for (const button of document.querySelectorAll("[data-copy]")) button.onclick = reported("trouble", () => copy(button));
$("plot-product").onclick = reported("trouble", () => plotProduct(shown.product));
