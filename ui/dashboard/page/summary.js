// The top of the page: state, reading, drive and notices. It shows only what is live.

import { NOTHING, doubt, figure, notify, put, span, stateOf, utc } from "./text.js";

const LIMITS = new Map([
  ["detector", "Detector noise"],
  ["room", "The room"],
  ["calibration", "The calibration"],
]);

export function showSummary(summary) {
  const { state, reading, estimate, time, conditions, systematic_nt } = summary;
  const away = state === "away" || state === "unreachable";
  const notices = away ? [absence(summary)] : summary.alarms;
  let [label, tone] = stateOf(state);
  if (tone === "good" && (!reading || notices.length)) tone = "wary";

  document.body.classList.toggle("away", away);
  document.getElementById("glance").dataset.tone = tone;
  document.title = `${summary.sensor ?? ""} bellbloom`;
  // What was last drawn stays on show while nothing comes, and so does its label.
  if ("simulated" in summary) document.getElementById("simulated").hidden = !summary.simulated;
  put("sensor", summary.sensor ?? "");
  put("state", summary.hold ? `${label}, frequency held` : label);
  document.getElementById("glance").classList.toggle("estimated", Boolean(estimate));
  put("value", estimate ? `~${figure(estimate.estimate_nt, 3)}` : figure(reading?.field_nt, 4));
  put("detail", reading ? uncertainty(reading) : estimate ? doubt(estimate) : "No valid reading");
  put("clock", time ? `up ${span(summary.uptime_s)} · ${utc(time)} UTC` : "");
  put("pwm", figure(summary.pwm_hz, 1, "Hz"));
  put("duty", figure(summary.duty, 2, "%", 100));
  put("pump", figure(summary.pump_v, 3, "V"));
  put("signal", figure(summary.signal_v, 2, "mV", 1000));
  put("calibrated", summary.calibrated ? `${span(time - summary.calibrated)} ago` : NOTHING);
  put("dropped", figure(summary.dropped, 0));
  put("limit", LIMITS.get(conditions?.limit) ?? conditions?.limit.slice(0, 20) ?? NOTHING);
  put("swing", figure(conditions?.swing_nt, 1, "nT"));
  put("widths", conditions ? widths(conditions) : NOTHING);
  put("systematic", systematic_nt == null ? NOTHING : `within ${figure(systematic_nt, 2, "nT")}`);
  notify(notices);
}

function widths({ linewidth_hz, bandwidth_hz }) {
  return `±${figure(linewidth_hz, 2, "", 1e-3)}; ${figure(bandwidth_hz, 1, "kHz", 1e-3)}`;
}

function uncertainty({ sigma_nt, time }) {
  return `± ${Number(sigma_nt.toPrecision(2))} nT at ${utc(time)} UTC`;
}

function absence({ state, reason, silent_s, address }) {
  const rest = "Nothing below is live.";
  if (state === "unreachable") return `The dashboard's own process does not answer. ${rest}`;
  if (reason) return `The service is offline: ${reason}. ${rest}`;
  if (silent_s) return `Nothing has come from ${address} for ${span(silent_s)}. ${rest}`;
  return `Waiting for a service at ${address}.`;
}
