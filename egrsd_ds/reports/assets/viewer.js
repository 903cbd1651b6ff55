// Joins the controls, the text, the token's numbers and the charts.

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const text = new TokenText(byId("text"));
const view = { trace: null, weights: null, gamma: report.gamma, cursor: 0, start: 0 };

function floats(base64) {
  const bytes = new DataView(Uint8Array.from(atob(base64), (c) => c.charCodeAt(0)).buffer);
  return Float32Array.from({ length: bytes.byteLength / 4 }, (_, at) => bytes.getFloat32(4 * at, true));
}

function openTrace() {
  const saved = report.traces[byId("completion").value];
  const trace = {
    ...saved,
    entropy: floats(saved.entropy),
    teacher: floats(saved.teacher_logprob),
    noContext: floats(saved.no_context_logprob),
    student: floats(saved.student_logprob),
  };
  const first = trace.entropy.subarray(0, 60);
  Object.assign(view, { trace, start: 0, cursor: first.indexOf(Math.max(...first)) });
  const gold = trace.gold ? [element("b", "   Answer "), trace.gold] : [];
  byId("problem").replaceChildren(element("b", "Problem "), trace.problem, ...gold);
  text.show(trace.pieces, trace.replies);
  text.mark(view.cursor, false);
  reweigh();
}

function reweigh() {
  const { trace, gamma } = view;
  const weights = (view.weights = weigh(trace, gamma, Number(byId("window").value), report));
  byId("gamma-value").textContent = Number(gamma.toPrecision(4));
  byId("window-value").textContent = weights.window;
  const scale = colourScale(byId("colour").value, trace, weights, report);
  text.paint(scale);
  byId("legend").replaceChildren(...legendOf(scale));
  const floor = Math.fround(report.floor);
  const atFloor = weights.gate.filter((gate) => gate <= floor).length;
  byId("effect").textContent = trace.own_gate ?
    `In this completion your gate's mean weight is ${mean(weights.gate).toFixed(3)}.` :
    `In this completion the gate removes ${(100 * (1 - mean(weights.gate))).toFixed(1)}% of the ` +
    `weight, and ${atFloor} of ${trace.pieces.length.toLocaleString("en")} tokens sit at the floor.`;
  redraw();
}

function redraw() {
  const { trace, weights, cursor: t } = view;
  const { first, count } = text.spans[t];
  const part = count > 1 ? `, part ${t - first + 1} of ${count} of` : "";
  byId("token-place").textContent = `Token ${t}${part}`;
  byId("token-text").textContent = `“${visible(trace.pieces[first])}”`;
  const rows = [
    ["entropy", "Entropy H (nats)", trace.entropy[t]],
    ["normalised", "Normalised Ĥ", trace.entropy[t] / report.largest[0]],
    ["ahead", `Ĥ after lookahead, W = ${weights.compared}`, weights.ahead[t] / report.largest[0]],
    ["regime", "Regime", regime(trace.entropy[t], weights.ahead[t], report)],
    ["gate", trace.own_gate ? "Your gate" : `Gate ω, W = ${weights.window}`, weights.gate[t]],
    ["teacher", "Teacher's log p", trace.teacher[t]],
    ["student", "Student's log p", trace.student[t]],
    ["log-ratio", "Log-ratio δ", trace.teacher[t] - trace.student[t]],
    ["context", "… from the context", trace.teacher[t] - trace.noContext[t]],
    ["adapter", "… from the weights", trace.noContext[t] - trace.student[t]],
    ["magnitude", `Magnitude w, A ${trace.correct ? ">" : "<"} 0`, magnitude(trace, t, report)],
  ];
  byId("numbers").replaceChildren(...rows.flatMap(([id, name, value]) => [
    element("dt", name),
    Object.assign(element("dd", value.toFixed?.(4) ?? value), { id: `token-${id}` }),
  ]));
  drawChart(byId("chart"), trace, weights, view.start, t);
  drawOverview(byId("overview"), trace, view.start);
}

function chartFrom(start) {
  view.start = clip(start, 0, Math.max(view.trace.pieces.length - STRETCH, 0));
}

function select(token, reveal) {
  const t = (view.cursor = clip(token, 0, view.trace.pieces.length - 1));
  if (t < view.start || t >= view.start + STRETCH) chartFrom(t - STRETCH / 2);
  text.mark(t, reveal);
  redraw();
}

function setGamma(gamma) {
  view.gamma = byId("gamma").value = gamma;
}

function reset() {
  setGamma(report.gamma);
  byId("window").value = report.window;
}

report.traces.forEach((trace, at) => {
  const [count, full] = [trace.pieces.length, trace.full_length].map((n) => n.toLocaleString("en"));
  const length = count === full ? `${count} tokens` : `first ${count} of ${full} tokens`;
  byId("completion").add(new Option(`${trace.name} · ${trace.correct ? "correct" : "wrong"} · ${length}`, at));
});
byId("gamma").max = Math.max(2, Math.ceil(report.gamma));
byId("window").max = report.largest.length - 1;

byId("completion").addEventListener("change", openTrace);
byId("colour").addEventListener("change", reweigh);
byId("window").addEventListener("input", reweigh);
// The slider takes any value, so that it can start at the report's; by hand it moves in hundredths.
byId("gamma").addEventListener("input", (event) => {
  setGamma(Math.round(event.target.value * 100) / 100);
  reweigh();
});
byId("reset").addEventListener("click", () => {
  reset();
  reweigh();
});
byId("text").addEventListener("mousemove", (event) => {
  const t = text.tokenAt(event);
  if (t !== undefined && t !== view.cursor) select(t, false);
});
byId("text").addEventListener("keydown", (event) => {
  const t = { ArrowLeft: view.cursor - 1, ArrowRight: view.cursor + 1, Home: 0, End: Infinity }[event.key];
  if (t === undefined || event.altKey || event.metaKey) return;
  event.preventDefault();
  select(t, true);
});
byId("text").addEventListener("scroll", () => {
  const [first, last] = text.shown();
  if (view.cursor >= first && view.cursor <= last) return;
  chartFrom(first);
  redraw();
});
byId("chart").addEventListener("click", (event) => {
  const count = Math.min(STRETCH, view.trace.pieces.length);
  select(view.start + Math.floor(shareAt(byId("chart"), event) * count), true);
});
byId("overview").addEventListener("click", (event) => {
  select(Math.floor(shareAt(byId("overview"), event) * view.trace.pieces.length), true);
});

reset();
openTrace();
