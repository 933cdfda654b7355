// The Python and the curl line that get a request's product.

const METHODS = { lines: "lines", "partition-functions": "header", "cross-sections": "cross_sections", table: "table", tiles: "table", cia: "cia" };

function literal(value) {
  if (Array.isArray(value)) return `[${value.map(literal).join(", ")}]`;
  if (typeof value === "boolean") return value ? "True" : "False";
  if (typeof value !== "object") return JSON.stringify(value);
  return `{${Object.entries(value).map(([key, each]) => `${JSON.stringify(key)}: ${literal(each)}`).join(", ")}}`;
}

const given = (request) => Object.fromEntries(Object.entries(request).filter(([, value]) => value !== null && value !== false));

export function python(root, request) {
  const { kind, source, grid, temperature_ranges: ranges, ...options } = given(request);
  if (ranges) options.temperature_range = ranges;
  const method = METHODS[kind];
  if (!method) return "";
  const keywords = Object.entries(options).map(([name, value]) => `, ${name}=${literal(value)}`).join("");
  return [
    "import emberline as el",
    `grid = el.Grid((${grid.range.join(", ")}), ${literal(grid.unit)}, ${grid.points})`,
    `result = el.connect(${literal(root)}).${method}(${literal(source)}, grid${keywords})`,
  ].join("\n");
}

export function curl(root, request, needsToken) {
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  const token = needsToken ? ' -H "Authorization: Bearer $EMBERLINE_TOKEN"' : "";
  return `curl ${quoted(`${root}/v1/jobs`)}${token} -H 'Content-Type: application/json' -d ${quoted(JSON.stringify(given(request)))}`;
}
