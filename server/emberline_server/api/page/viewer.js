// The plotted species: their temperatures and pressures, the range, and downloads.

import { $, afterPause, api, call, element, fill, reported } from "./common.js";
import { numbers } from "./form.js";
import { converted, convertedRange, draw } from "./plot.js";

// Of Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS = ["#d55e00", "#0088d0", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#999999"];
const download = $("download");

const series = [];
let range = null; // cm-1; null for the whole
let loads = 0;
let added = 0;

const whole = () => [Math.min(...series.map(({ extent }) => extent[0])), Math.max(...series.map(({ extent }) => extent[1]))];
const within = (value, [low, high]) => low <= value && value <= high;

// At the last one's temperature and pressure if that is in its range, for comparing.
export function plotHolding(holding) {
  const { id, molecule, source, mass, wavenumbers, temperatures, pressures, typical, notices } = holding;
  const last = series.at(-1);
  const isLike = last && within(last.temperature, temperatures) && within(last.pressure, pressures);
  const [temperature, pressure] = isLike ? [last.temperature, last.pressure] : typical;
  const read = async (own, query) =>
    (await api(`v1/library/${id}/curves?${new URLSearchParams({ temperature: own.temperature, pressure: own.pressure, ...query })}`)).curves;
  const extent = [wavenumbers[0][0], wavenumbers.at(-1)[1]];
  return add({ holding: id, name: molecule, source, mass, extent, notices, temperature, pressure, read });
}

export async function plotProduct(id) {
  const { molecule, mass, notices, request } = (await api(`v1/products/${id}/zarr/zarr.json`)).attributes;
  const choices = { temperature: request.temperatures, pressure: request.pressures };
  const read = async (own, query) => {
    const indices = { temperature_index: choices.temperature.indexOf(own.temperature), pressure_index: choices.pressure.indexOf(own.pressure) };
    return [await api(`v1/products/${id}/curve?${new URLSearchParams({ ...indices, ...query })}`)];
  };
  const first = { temperature: choices.temperature[0], pressure: choices.pressure[0] };
  return add({ name: molecule, source: request.source, mass, extent: request.grid.range, notices, choices, ...first, read });
}

async function add(one) {
  const colour = COLOURS.find((each) => series.every((other) => other.colour !== each)) ?? COLOURS[added % COLOURS.length];
  series.push({ ...one, key: String(++added), colour, curves: [], remark: element("span", { className: "failed wide", role: "status" }) });
  if (range && (range[1] < one.extent[0] || range[0] > one.extent[1])) range = null;
  list();
  $("viewer").scrollIntoView({ block: "nearest" });
  await load();
}

function condition(one, name, unit) {
  const properties = { key: `${name} ${one.key}`, label: `${name} of ${one.name}, ${unit}` };
  const field = one.choices
    ? element("select", properties, ...one.choices[name].map((value) => element("option", {}, String(value))))
    : element("input", { ...properties, type: "number", step: "any" });
  field.value = one[name];
  field.onchange = () => {
    one[name] = Number(field.value);
    offerDownload();
    load();
  };
  return element("label", {}, field, ` ${unit}`);
}

function row(one) {
  const swatch = element("span", { className: "swatch" });
  swatch.style.background = one.colour;
  const remove = () => {
    series.splice(series.indexOf(one), 1);
    list();
    if (!series.length) $("search").focus();
    load();
  };
  const notices = element("ul", { className: "notices" }, ...one.notices.map((notice) => element("li", {}, notice)));
  return element("li", {}, swatch,
    element("span", { className: "name" }, element("b", {}, one.name), element("span", { className: "faint" }, ` ${one.source}`)),
    condition(one, "temperature", "K"), condition(one, "pressure", "bar"),
    element("button", { key: `remove ${one.key}`, label: `Remove ${one.name}`, onclick: remove }, "Remove"),
    one.remark,
    one.notices.length ? element("details", { className: "wide faint" }, element("summary", {}, `Notices: ${one.notices.length}`), notices) : "");
}

function list() {
  $("figure").hidden = !series.length;
  $("empty").hidden = !!series.length;
  fill($("series"), series.map(row));
  const held = series.filter(({ holding }) => holding);
  download.hidden = !held.length;
  download.elements.series.replaceChildren(...held.map(({ key, name }) => element("option", { value: key }, name)));
  offerDownload();
}

async function load() {
  const own = ++loads;
  if (!series.length) return void (range = null);
  const [low, high] = range ?? whole();
  const query = { low, high, bins: Math.min(Math.ceil($("plot").clientWidth * devicePixelRatio) || 1, 4000) };
  $("plot").setAttribute("aria-busy", true);
  const replies = await Promise.all(series.map(async (one) => {
    try {
      const curves = high < one.extent[0] || low > one.extent[1] ? [] : await one.read(one, query);
      return [curves, curves.length ? "" : "Nothing is held in this range."];
    } catch (error) {
      return [[], error.message];
    }
  }));
  if (own !== loads) return;
  series.forEach((one, n) => ([one.curves, one.remark.textContent] = replies[n]));
  redraw();
  $("plot").setAttribute("aria-busy", false);
}

function redraw() {
  if (!series.length) return;
  const [shown, unit] = [range ?? whole(), $("unit").value];
  const digits = Math.max(5, Math.ceil(Math.log10(shown[1] / (shown[1] - shown[0]))) + 4);
  [$("low").value, $("high").value] = convertedRange(shown, unit).map((end) => +end.toPrecision(digits));
  const onPoint = (point) => ($("readout").textContent = point ? `${point[0].toPrecision(digits)}, ${point[1].toExponential(1)}` : "");
  draw($("plot"), series, { range: shown, unit, valueUnit: $("value-unit").value, onZoom: zoom, onPoint });
}

function zoom([low, high]) {
  const [first, last] = whole();
  const wanted = [Math.max(low, first), Math.min(high, last)];
  if (!(wanted[1] - wanted[0] > 1e-8 * wanted[1])) return redraw();
  range = wanted[0] === first && wanted[1] === last ? null : wanted;
  load();
}

// Scale the range about its middle, and move it by a share of its width, in the logarithm.
function move(factor, shift = 0) {
  const [[low, high], [first, last]] = [range ?? whole(), whole()].map((ends) => ends.map(Math.log));
  const half = Math.min(((high - low) * factor) / 2, (last - first) / 2);
  const middle = (low + high) / 2 + (high - low) * shift * ($("unit").value === "cm-1" ? 1 : -1);
  const kept = Math.min(Math.max(middle, first + half), last - half);
  zoom(2 * half < last - first ? [Math.exp(kept - half), Math.exp(kept + half)] : whole());
}

const chosen = () => series.find(({ key }) => key === download.elements.series.value);

function offerDownload() {
  for (const name of chosen() ? ["temperature", "pressure"] : []) download.elements[name].value = chosen()[name];
}

download.onsubmit = reported("not-downloaded", async (event) => {
  event.preventDefault();
  const { format, temperature, pressure, resolving_power } = Object.fromEntries(new FormData(download));
  const [low, high] = range ?? whole();
  const query = new URLSearchParams({ format, low, high, resolving_power, unit: $("unit").value, value_unit: $("value-unit").value });
  for (const value of numbers(temperature, "Temperatures")) query.append("temperature", value);
  for (const value of numbers(pressure, "Pressures")) query.append("pressure", value);
  const response = await call(`v1/library/${chosen().holding}/export?${query}`);
  const name = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
  const href = URL.createObjectURL(await response.blob());
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
});
download.elements.series.onchange = offerDownload;
download.elements.format.onchange = () => ($("power").hidden = download.elements.format.value !== "ktable");

const KEYS = { "+": [0.5], "=": [0.5], "-": [2], ArrowLeft: [1, -0.25], ArrowRight: [1, 0.25], 0: [Infinity] };
$("plot").onkeydown = (event) => {
  if (!(event.key in KEYS) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  move(...KEYS[event.key]);
};
$("zoom-in").onclick = () => move(0.5);
$("zoom-out").onclick = () => move(2);
$("reset").onclick = $("plot").ondblclick = () => move(Infinity);
// One end may be typed past the other, on the way to a new range.
$("low").onchange = $("high").onchange = () => {
  const [low, high] = [$("low").valueAsNumber, $("high").valueAsNumber];
  if (!(0 < low && low < high)) return;
  const ends = [low, high].map((end) => converted(end, $("unit").value));
  zoom([Math.min(...ends), Math.max(...ends)]);
};
$("unit").onchange = $("value-unit").onchange = redraw;
matchMedia("(prefers-color-scheme: dark)").onchange = redraw;
window.onresize = afterPause(redraw, 100);
