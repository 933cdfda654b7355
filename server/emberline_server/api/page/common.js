// Calls to the API, and what builds the page. Text from users or the server is only ever set as text.

export const ROOT = new URL(".", location.href).href.replace(/\/$/, "");
export const $ = (id) => document.getElementById(id);
export const rounded = (value, digits = 3) => +value.toPrecision(digits);

export function element(tag, { label, key, ...properties } = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  if (label) node.setAttribute("aria-label", label);
  if (key) node.dataset.key = key;
  node.append(...children);
  return node;
}

// A list's new rows. The keyboard's focus stays on the control with the same key.
export function fill(list, rows, otherwise = "") {
  const key = list.contains(document.activeElement) && document.activeElement.dataset.key;
  list.replaceChildren(...(rows.length || !otherwise ? rows : [element("li", { className: "faint" }, otherwise)]));
  if (key) ([...list.querySelectorAll("[data-key]")].find((node) => node.dataset.key === key) ?? list.querySelector("button"))?.focus();
}

export function tell(id, message) {
  $(id).textContent = message;
  $(id).hidden = !message;
}

export const reported = (id, action) => async (...values) => {
  try {
    await action(...values);
    tell(id, "");
  } catch (error) {
    tell(id, error.message);
  }
};

export async function call(path, method = "GET", body) {
  const headers = { "Content-Type": "application/json" };
  if ($("token").value.trim()) headers.Authorization = `Bearer ${$("token").value.trim()}`;
  const response = await fetch(`${ROOT}/${path}`, { method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The server does not answer.");
  });
  if (response.ok) return response;
  throw new Error((await response.json().catch(() => ({}))).error ?? `The server answers with HTTP ${response.status}.`);
}

export const api = async (...values) => (await call(...values)).json();

// A function that calls the API, and resolves to null if it was called again in the meantime.
export function latestOnly() {
  let calls = 0;
  return async (path) => {
    const own = ++calls;
    const reply = await api(path);
    return own === calls ? reply : null;
  };
}

export function afterPause(action, pause = 200) {
  let waiting;
  return () => {
    clearTimeout(waiting);
    waiting = setTimeout(action, pause);
  };
}

export function bytes(size) {
  const power = Math.min(Math.floor(Math.log10(Math.max(size, 1)) / 3), 4);
  return `${rounded(size / 1000 ** power)} ${["bytes", "kB", "MB", "GB", "TB"][power]}`;
}
