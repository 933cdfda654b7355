// Curves on a logarithmic axis, drawn by uPlot. Ranges are in cm-1 and values in cm2, whatever is shown.

const PER_CM = { um: 1e4, nm: 1e7, angstrom: 1e8 };
const AXES = { um: "Wavelength (µm)", nm: "Wavelength (nm)", angstrom: "Wavelength (Å)", "cm-1": "Wavenumber (cm⁻¹)" };
const VALUES = { cm2: "Cross-section (cm²)", m2: "Cross-section (m²)", "cm2/g": "Opacity (cm²/g)" };
const ATOMIC_MASS = 1.6605390666e-24; // g
const DECADES = 10; // shown below each series' highest value

let chart = null;

// From cm-1 to a unit, and also back.
export const converted = (value, unit) => (unit in PER_CM ? PER_CM[unit] / value : value);
export const convertedRange = (ends, unit) => ends.map((end) => converted(end, unit)).sort((a, b) => a - b);

const power = (decade) => `10${[...String(decade)].map((each) => (each === "-" ? "⁻" : "⁰¹²³⁴⁵⁶⁷⁸⁹"[each])).join("")}`;

// A bin of several points is drawn from its least to its most. A null breaks the line where nothing is held.
function table({ curves, mass }, unit, valueUnit) {
  const scale = { cm2: 1, m2: 1e-4, "cm2/g": 1 / (mass * ATOMIC_MASS) }[valueUnit];
  const decade = (value) => Math.log10(Math.max(value, 1e-45) * scale);
  const step = ({ wavenumber }) => (wavenumber.at(-1) - wavenumber[0]) / Math.max(wavenumber.length - 1, 1);
  const points = curves.flatMap((curve, index) => {
    const own = curve.wavenumber.flatMap((x, n) =>
      curve.least[n] === curve.most[n] ? [[x, decade(curve.most[n])]] : [[x, decade(curve.least[n])], [x * (1 + 1e-12), decade(curve.most[n])]]);
    const [end, next] = [curve.wavenumber.at(-1), curves[index + 1]];
    const isGap = next && next.wavenumber[0] - end > step(curve) + step(next);
    return isGap ? [...own, [(end + next.wavenumber[0]) / 2, null]] : own;
  });
  const shown = points.map(([x, y]) => [converted(x, unit), y]).sort((a, b) => a[0] - b[0]);
  return [shown.map(([x]) => x), shown.map(([, y]) => y)];
}

function decades(tables) {
  const ends = tables.map(([, values]) => values.filter((value) => value !== null)).filter((values) => values.length)
    .map((values) => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))]);
  if (!ends.length) return [-24, -20];
  const top = Math.floor(Math.max(...ends.map(([, most]) => most))) + 1;
  return [Math.floor(Math.min(...ends.map(([least, most]) => Math.max(least, most - DECADES)))), top];
}

export function draw(frame, series, { range, unit, valueUnit, onZoom, onPoint }) {
  const tables = series.map((each) => table(each, unit, valueUnit));
  const ends = convertedRange(range, unit);
  const { color: ink, borderColor: rule, fontFamily } = getComputedStyle(frame);
  const axis = { stroke: ink, grid: { stroke: rule, width: 1 }, ticks: { stroke: rule, width: 1 }, font: `13px ${fontFamily}`, labelFont: `14px ${fontFamily}` };
  const options = {
    width: frame.clientWidth,
    height: frame.clientHeight,
    padding: [10, 22, 0, 0],
    legend: { show: false },
    cursor: { drag: { setScale: false, dist: 4 }, points: { show: false }, bind: { dblclick: () => null } },
    scales: { x: { time: false, distr: ends[1] > 8 * ends[0] ? 3 : 1, range: () => ends }, y: { range: () => decades(tables) } },
    axes: [
      { ...axis, label: AXES[unit], size: 32, space: 85, values: (_, ticks) => ticks.map((tick) => (tick === null ? "" : String(+tick.toPrecision(11)))) },
      { ...axis, label: VALUES[valueUnit], size: 50, incrs: [1, 2, 5, 10], values: (_, ticks) => ticks.map(power) },
    ],
    series: [{}, ...series.map(({ colour }) => ({ stroke: colour, width: 1.4, alpha: series.length > 1 ? 0.85 : 1, pxAlign: 0, points: { show: false } }))],
    hooks: {
      setSelect: [({ select, posToVal }) => select.width > 0 && onZoom(convertedRange([select.left, select.left + select.width].map((x) => posToVal(x, "x")), unit))],
      setCursor: [({ cursor, posToVal }) => onPoint(cursor.left < 0 ? null : [posToVal(cursor.left, "x"), 10 ** posToVal(cursor.top, "y")])],
    },
  };
  chart?.destroy();
  chart = new uPlot(options, uPlot.join([[ends, [null, null]], ...tables]).toSpliced(1, 1), frame);
  frame.setAttribute("aria-label", `${VALUES[valueUnit]} of ${series.map(({ name }) => name).join(" and ")} against ${AXES[unit]}`);
}
