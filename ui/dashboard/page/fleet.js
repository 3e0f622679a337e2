// A row for each sensor. Old rows are never left on show as live.

import { NOTHING, ask, doubt, element, figure, notify, put, stateOf } from "./text.js";

const PAUSE_MS = 1000;
const PATIENCE_MS = 3000;

const body = document.querySelector("tbody");

// Rows are changed in place, since a link that is replaced between press and release is no click.
function blank() {
  const row = element("tr");
  row.append(element("th"), ...Array.from({ length: 4 }, () => element("td")));
  row.cells[0].append(element("a"), Object.assign(element("span", "Simulated"), { className: "badge" }));
  return row;
}

function fill(row, { sensor, state, sound, simulated, reading, estimate, notes }) {
  const [link, badge] = row.cells[0].children;
  const [label, tone] = stateOf(state);
  const field = estimate ? `~${figure(estimate.estimate_nt, 3)}` : figure(reading?.field_nt, 4);
  const texts = [label, field, reading ? figure(reading.sigma_nt, 4) : NOTHING];
  row.dataset.tone = tone === "good" && !sound ? "wary" : tone;
  row.classList.toggle("estimated", Boolean(estimate));
  link.href = `history.html?${new URLSearchParams({ sensor })}`;
  badge.hidden = !simulated;
  put(link, sensor);
  const remarks = estimate ? [doubt(estimate), ...notes] : notes;
  [...texts, remarks.join("\n")].forEach((text, i) => put(row.cells[i + 1], text));
}

async function poll() {
  const table = await ask("roster", PATIENCE_MS);
  setTimeout(poll, PAUSE_MS);
  const { rows = [], source, trouble } = table ?? { trouble: "The dashboard's own process does not answer." };
  notify(trouble ? [trouble] : []);
  while (body.rows.length > rows.length) body.lastChild.remove();
  rows.forEach((row, i) => fill(body.rows[i] ?? body.appendChild(blank()), row));
  document.getElementById("fleet").classList.toggle("empty", !rows.length);
  const unsound = rows.filter((row) => !row.sound).length;
  put("count", `${rows.length} heard at ${source} · ${unsound} in need of attention`);
}

poll();
