// Each panel builds its figures once, and returns a function that shows new content.
// That function returns whether there was anything to show.

import { colour, enclose, layer, plot, setRange, shading } from "./plot.js";
import { readout } from "./pointer.js";
import { element, figure, put, utc } from "./text.js";

const XY = ["x", "y"];
const LOG = { x_axis_type: "log", y_axis_type: "log" };
const DATED = { x_axis_type: "datetime" };
const LINE = { line_color: colour("data"), line_width: 1.6, line_join: "round" };
const DOTS = { fill_color: colour("data"), line_color: null, size: 4.5 };
const FIT = { ...LINE, line_color: colour("fit"), line_width: 1.3 };
const GUESS = { ...LINE, line_color: colour("wary"), line_width: 1.3, line_dash: [2, 2] };
const RINGS = { fill_color: null, line_color: colour("wary"), size: 4.5 };

const times = (factor, values) => values.map((value) => (value ?? NaN) * factor);
const column = (rows, index) => rows.map((row) => row[index]);
const alone = (values) => values.map((value, i) => (isNaN(values[i - 1]) && isNaN(values[i + 1]) ? value : NaN));
const spread = ([first, last], { length }) =>
  Array.from({ length }, (_, i) => first + ((last - first) * i) / Math.max(length - 1, 1));

function field() {
  const chart = plot("#field .plot", "Time (UTC)", "Field (nT)", DATED);
  const invalid = shading(chart, colour("bad"), 0.2);
  const line = layer(chart, "line", XY, LINE);
  const lone = layer(chart, "scatter", XY, DOTS);
  const [estimated, loneEstimates] = [layer(chart, "line", XY, GUESS), layer(chart, "scatter", XY, RINGS)];
  let estimates = [];
  const words = (y, i) => {
    if (y === null) return "no valid reading";
    return isNaN(estimates[i]) ? figure(y, 4, "nT") : `estimate ~${figure(y, 3, "nT")}, not valid`;
  };
  const pointed = readout(chart, (x, y, i) => `${utc(x / 1000)} UTC · ${words(y, i)}`);
  return (content) => {
    if (!content) return false;
    const [x, y] = [times(1000, content.time), times(1, content.field_nt)];
    estimates = times(1, content.estimate_nt);
    const either = y.map((value, i) => (isNaN(value) ? estimates[i] : value));
    chart.yaxes[0].visible = either.some(Number.isFinite);
    enclose(chart.y_range, either, 0.001);
    setRange(chart.x_range, Math.min(x[0], x.at(-1) - 20_000), x.at(-1));
    invalid(times(1000, column(content.invalid, 0)), times(1000, column(content.invalid, 1)));
    line(x, y);
    lone(x, alone(y));
    estimated(x, estimates);
    loneEstimates(x, alone(estimates));
    pointed(x, either);
    return true;
  };
}

function noise() {
  const chart = plot("#noise .plot", "Frequency (Hz)", "Density (pT/√Hz)", LOG);
  const line = layer(chart, "line", XY, LINE);
  const pointed = readout(chart, (x, y) => `${figure(x, 2, "Hz")} · ${figure(y, 2, "pT/√Hz")}`);
  return (content) => {
    const known = content?.pt_rthz.filter((value) => value > 0);
    if (!known?.length) return false;
    const decades = known.map(Math.log10);
    const [low, high] = [Math.floor(Math.min(...decades)), Math.ceil(Math.max(...decades))];
    // Up to two decades, BokehJS would space the ticks linearly.
    setRange(chart.y_range, 0.9 * 10 ** low, 1.1 * 10 ** Math.max(high, low + 2));
    setRange(chart.x_range, content.hz[0], content.hz.at(-1));
    line(content.hz, times(1, content.pt_rthz));
    pointed(content.hz, times(1, content.pt_rthz));
    put("noise-note", `${figure(content.valid_s, 1, "s")} of valid samples`);
    return true;
  };
}

function fit() {
  const near = plot("#fit .plot:first-child", "Time from pump on (µs)", "Detector (mV)");
  const far = plot("#fit .plot:last-child", "Time from pump on (ms)", "Amplitude (mV)");
  const pulse = shading(near, colour("fit"), 0.12);
  const [nearFit, nearData] = [layer(near, "line", XY, FIT), layer(near, "scatter", XY, DOTS)];
  const [farFit, farData] = [layer(far, "line", XY, FIT), layer(far, "scatter", XY, DOTS)];
  const inMillivolts = (unit) => (x, y) => `${figure(x, 2, unit)} · ${figure(y, 2, "mV")}`;
  const nearPointed = readout(near, inMillivolts("µs"));
  const farPointed = readout(far, inMillivolts("ms"));
  const draw = (set, scale, span_s, volts) =>
    set(times(scale, spread(span_s, volts)), times(1000, volts));
  return (content) => {
    put("ridge-note", `· ${figure(content?.limit_fraction, 1, "%", 100)} of limit`);
    if (!content?.trace) return false;
    const { trace } = content;
    setRange(near.x_range, ...times(1e6, trace.span_s));
    enclose(near.y_range, times(1000, [...trace.data_v, ...trace.fit_v]), 1e-6);
    enclose(far.x_range, times(1000, trace.decay_span_s), 0.01);
    enclose(far.y_range, times(1000, [0, ...trace.decay_data_v, ...trace.decay_fit_v]), 1e-6);
    pulse([0], [1e6 * trace.width_s]);
    draw(nearFit, 1e6, trace.span_s, trace.fit_v);
    draw(nearData, 1e6, trace.span_s, trace.data_v);
    draw(farFit, 1e3, trace.decay_span_s, trace.decay_fit_v);
    draw(farData, 1e3, trace.decay_span_s, trace.decay_data_v);
    draw(nearPointed, 1e6, trace.span_s, trace.data_v);
    draw(farPointed, 1e3, trace.decay_span_s, trace.decay_data_v);
    const notes = [
      `${utc(content.time)} UTC`,
      `Larmor ${figure(content.larmor_hz, 3, "kHz", 1e-3)}`,
      `W ${figure(content.pumped_rate, 0, "/s")}`,
      `χ²/\u2060ν ${figure(content.reduced_chi2, 2)}`,
      `SNR ${figure(content.snr, 0)}`,
    ];
    put("fit-note", notes.map((note) => note.replaceAll(" ", "\u00a0")).join(" · "));
    return true;
  };
}

function ridge() {
  const chart = plot("#ridge .plot", "Pumped rate W (1000/s)", "Duty cycle (%)", LOG);
  const shade = { fill_color: colour("data"), fill_alpha: 0.11, line_color: null };
  const outlines = layer(chart, "patches", ["xs", "ys"], shade);
  const crest = layer(chart, "line", XY, { ...LINE, line_width: 1, line_dash: [4, 3] });
  const ring = { size: 14, fill_color: null, line_color: colour("ink"), line_width: 1.5 };
  const best = layer(chart, "scatter", XY, ring);
  const dot = { size: 10, fill_color: colour("fit"), line_color: colour("card") };
  const now = layer(chart, "scatter", XY, dot);
  const pointed = readout(chart, (x, y) => `W ${figure(x, 0, "/s", 1000)} · best duty ${figure(y, 2, "%")}`);
  const rates = (values) => times(1e-3, values);
  const duties = (values) => times(100, values);
  const mark = (set, points) => set(rates(column(points, 0)), duties(column(points, 1)));
  return (content) => {
    if (!content) return false;
    setRange(chart.x_range, ...rates(content.rate_span));
    setRange(chart.y_range, ...duties(content.duty_span));
    outlines(column(content.outlines, 0).map(rates), column(content.outlines, 1).map(duties));
    crest(rates(content.crest[0]), duties(content.crest[1]));
    pointed(rates(content.crest[0]), duties(content.crest[1]));
    mark(best, content.best);
    mark(now, [content.now]);
    return true;
  };
}

function dark() {
  const chart = plot("#dark .plot", "Time (UTC)", "W0 (1/s)", DATED);
  const bars = layer(chart, "segment", ["x0", "y0", "x1", "y1"], { ...LINE, line_alpha: 0.5 });
  const dots = layer(chart, "scatter", XY, { ...DOTS, size: 6 });
  const pointed = readout(chart, (x, y) => `${utc(x / 1000)} UTC · ${figure(y, 1, "/s")}`);
  return (rows) => {
    if (!rows.length) return false;
    const [x, y] = [times(1000, column(rows, 0)), times(1, column(rows, 1))];
    const end = (sign) => rows.map((row, i) => y[i] + sign * row[2]);
    enclose(chart.x_range, x, 5000);
    enclose(chart.y_range, [...end(-1), ...end(1)], 1);
    bars(x, end(-1), x, end(1));
    dots(x, y);
    pointed(x, y);
    put("dark-note", `${figure(rows.at(-1)[1], 1)} ± ${figure(rows.at(-1)[2], 1, "/s")}`);
    return true;
  };
}

function events() {
  const row = ({ time, name, reason, good }) => {
    const item = element("li");
    const when = element("time", utc(time));
    when.title = new Date(1000 * time).toISOString();
    item.classList.toggle("good", good);
    item.append(when, element("b", name.replaceAll("_", " ")), element("span", reason));
    return item;
  };
  return (list) => {
    document.querySelector("#events ol").replaceChildren(...list.map(row));
    return list.length > 0;
  };
}

export const panels = {
  field: field(),
  noise: noise(),
  fit: fit(),
  ridge: ridge(),
  dark: dark(),
  events: events(),
};
