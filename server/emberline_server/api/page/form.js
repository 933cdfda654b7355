// From the form's fields to a request. The server checks the values; this only reads them.

function number(text, what) {
  if (!text?.trim() || !Number.isFinite(Number(text))) throw new Error(`${what}: "${text ?? ""}" is not a number.`);
  return Number(text);
}

const words = (text) => text.replace(/\s*=\s*/g, "=").split(/[\s,]+/).filter(Boolean);
export const numbers = (text, what) => words(text).map((word) => number(word, what));

export function showFields(form) {
  for (const label of form.querySelectorAll("[data-kinds]")) {
    label.hidden = !label.dataset.kinds.split(" ").includes(form.elements.kind.value);
  }
}

export function readRequest(form) {
  const fields = Object.fromEntries(new FormData(form));
  const { kind, method, unit } = fields;
  const grid = { range: [Number(fields.low), Number(fields.high)], unit, points: Number(fields.points) };
  const request = { kind, source: fields.source.trim(), grid };
  if (kind !== "cia" && fields.broadening.trim()) {
    const pairs = words(fields.broadening).map((word) => word.split("="));
    request.broadening = Object.fromEntries(pairs.map(([gas, share = "1"]) => [gas, number(share, "Broadening")]));
  }
  if (kind === "cross-sections" || kind === "tiles") request.pressures = numbers(fields.pressures, "Pressures");
  if (kind === "cross-sections") Object.assign(request, { method, temperatures: numbers(fields.temperatures, "Temperatures") });
  if (kind === "tiles") request.temperature_ranges = request.pressures.map(() => numbers(fields.span, "Temperatures"));
  return request;
}
