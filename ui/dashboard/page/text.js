// What the pages share: requests, and values as words.
// Whatever comes from a message enters the page by `textContent`.

export const NOTHING = "—";

const STATES = new Map([
  ["locked", ["Locked", "good"]],
  ["calibrating", ["Calibrating", "wary"]],
  ["acquiring", ["Acquiring", "wary"]],
  ["lost", ["Lock lost", "bad"]],
  ["fault", ["Fault", "bad"]],
  ["stale", ["Stale", "bad"]],
  ["offline", ["Offline", "bad"]],
  ["away", ["Service away", "bad"]],
  ["unreachable", ["Dashboard away", "bad"]],
]);

export const stateOf = (state) => STATES.get(state) ?? [state, "bad"];

/** Return the JSON at an address of the dashboard's process, or null. */
export async function ask(address, patience_ms) {
  try {
    const response = await fetch(address, { signal: AbortSignal.timeout(patience_ms) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

export function notify(notices) {
  const list = document.getElementById("notices");
  if (list.textContent !== notices.join("")) {
    list.replaceChildren(...notices.map((notice) => element("li", notice)));
  }
}

/** Set the text of an element, or of the one with that id. */
export function put(place, text) {
  const target = typeof place === "string" ? document.getElementById(place) : place;
  if (target.textContent !== text) target.textContent = text;
}

export function element(tag, text = "") {
  return Object.assign(document.createElement(tag), { textContent: text });
}

export function figure(value, decimals, unit = "", scale = 1) {
  if (value == null) return NOTHING;
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  const number = (value * scale).toLocaleString("en", digits).replaceAll(",", "\u202f");
  return `${number} ${unit}`.trim();
}

/** Say why an estimate is not valid, and how well its offset is known. */
export function doubt({ reason, offset_sigma_nt }) {
  const why = reason ? ` (${reason.slice(0, 32)})` : "";
  const offset = offset_sigma_nt == null ? "unknown" : `±\u00a0${Number(offset_sigma_nt.toPrecision(2))}\u00a0nT`;
  return `Estimate, not valid${why}; offset ${offset}`;
}

export function utc(time_s) {
  return new Date(1000 * time_s).toISOString().slice(11, 19);
}

export function dated(time_s) {
  return new Date(1000 * time_s).toISOString().slice(0, 19).replace("T", " ");
}

export function span(seconds) {
  if (seconds < 100) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}
