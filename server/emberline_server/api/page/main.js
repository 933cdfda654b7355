// The search, the token, the form, and keeping the page up to date.

import { $, afterPause, api, bytes, element, fill, latestOnly, reported, rounded, tell } from "./common.js";
import { readRequest, showFields } from "./form.js";
import { convertedRange } from "./plot.js";
import { plotHolding } from "./viewer.js";
import { follow, readProducts, session, show } from "./work.js";

const MOST_STRETCHES = 3; // that are spelt out

const form = $("form");
const [askHoldings, askSources] = [latestOnly(), latestOnly()];
let seen = null; // the token and the finished jobs, when the lists were last read
let timer;

const span = (ends, digits) => [...new Set(ends.map((end) => rounded(end, digits)).map((end) => (end < 1e-3 ? end.toExponential() : end)))].join("–");
const more = (page) => (page.next ? [element("li", { className: "faint" }, "There are more: narrow the search.")] : []);

// The held stretches on a bar, which spans all that the list has, in the logarithm of wavelength.
function coverage(stretches, [least, most]) {
  const place = (wavenumber) => (100 * Math.log(most / wavenumber)) / Math.log(most / least);
  return element("span", { className: "coverage" }, ...stretches.map(([low, high]) => {
    const part = element("span");
    Object.assign(part.style, { left: `${place(high)}%`, width: `${place(low) - place(high)}%` });
    return part;
  }));
}

function holdingRow(holding, ends) {
  const { id, molecule, source, options, wavenumbers, temperatures, pressures, resolving_power: power } = holding;
  const inMicrons = (stretch) => span(convertedRange(stretch, "um"), 4);
  const stretches = wavenumbers.length > MOST_STRETCHES
    ? `${inMicrons([wavenumbers[0][0], wavenumbers.at(-1)[1]])} µm in ${wavenumbers.length} parts`
    : `${wavenumbers.map(inMicrons).reverse().join(", ")} µm`;
  const given = Object.entries(options).map(([name, value]) => `, ${name} ${JSON.stringify(value).replace(/[{}"]/g, "")}`).join("");
  const ranges = [stretches, `${span(temperatures, 3)} K`, `${span(pressures, 2)} bar`, `R ${rounded(power, 2).toLocaleString("en")}`];
  return element("li", {}, element("button", { key: id, className: "name holding", onclick: () => plotHolding(holding) },
    element("b", {}, molecule), element("span", { className: "faint" }, ` ${source}${given}`),
    coverage(wavenumbers, ends), element("span", { className: "faint" }, ranges.map((each) => each.replace(/(?<!,) /g, "\u00a0")).join(" · "))));
}

async function findHoldings(query) {
  const page = await askHoldings(`v1/library?${query}`);
  if (!page) return;
  const all = page.holdings.flatMap(({ wavenumbers }) => wavenumbers.flat());
  const rows = page.holdings.map((holding) => holdingRow(holding, [Math.min(...all), Math.max(...all)]));
  fill($("holdings"), [...rows, ...more(page)], "None is held. A fit's tables add to the library, and so does a table submitted here.");
}

async function findSources(query) {
  const page = await askSources(`v1/sources?${query}`);
  if (!page) return;
  const rows = page.sources.map(({ name, held, note }) =>
    element("li", {},
      element("button", { key: name, className: "name", onclick: () => chooseSource(name) }, name),
      element("span", { className: "faint", title: note }, held ? "held" : note)));
  fill($("sources"), [...rows, ...more(page)], "No source matches.");
}

// The sources may have to wait for a site, and the library does not wait for them.
const search = reported("trouble", () => {
  const query = new URLSearchParams({ limit: 100, q: $("search").value.trim() });
  return Promise.all([findHoldings(query), findSources(query)]);
});

function chooseSource(name) {
  const { source, kind } = form.elements;
  source.value = name;
  if (name.startsWith("cia:") || name === "builtin:H2-H2") kind.value = "cia";
  else if (kind.value === "cia" && !name.startsWith("upload:")) kind.value = "tiles";
  showFields(form);
  source.focus();
}

async function readAccount() {
  const { name, role, used_bytes: used, quota_bytes: quota } = await api("v1/account");
  Object.assign(session, { name, role });
  $("account").textContent = name ? `${name}, ${role}${quota === null ? "" : `: ${bytes(used)} of ${bytes(quota)}`}` : "";
}

async function refresh() {
  let pause = 4000;
  try {
    const { version, workers, device, needs_token: needsToken } = await api("health");
    session.needsToken = needsToken;
    $("token-label").hidden = !needsToken;
    $("health").textContent = `${version} · ${workers.length ? `${workers.length} worker${workers.length > 1 ? "s" : ""} on ${device}` : "no workers"}`;
    if (needsToken && !$("token").value) throw new Error("This server needs a token. Enter yours above.");
    if (seen === null) await readAccount();
    const [isBusy, done] = await follow();
    if (done !== seen) {
      search();
      await Promise.all([seen === null || readAccount(), readProducts()]);
      seen = done;
    }
    if (isBusy) pause = 500;
    tell("trouble", "");
  } catch (error) {
    tell("trouble", error.message);
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, pause);
}

form.elements.kind.onchange = () => showFields(form);
form.onsubmit = reported("refusal", async (event) => {
  event.preventDefault();
  show(await api("v1/jobs", "POST", readRequest(form)));
  refresh();
});
$("search").oninput = afterPause(search);
$("token").value = sessionStorage.getItem("token") ?? "";
$("token").oninput = afterPause(() => {
  sessionStorage.setItem("token", $("token").value);
  $("account").textContent = "";
  seen = null;
  refresh();
});

showFields(form);
refresh();
