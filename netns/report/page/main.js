// Keeps the three views on the same group and time. The slider steps through the changes.

const run = JSON.parse(byId("run").textContent);
const views = [new NetworkMap(run), new Sequence(run, goTo), new Charts(run, goTo)];
const slider = byId("slider");
let changes = [];

function show(position, time = undefined) {
  slider.value = position = Math.max(0, Math.min(position, changes.length - 1));
  const change = changes[position];
  time ??= change.time;
  byId("time").textContent = `${time.toFixed(4)} s`;
  byId("change").textContent = (time > change.time ? `since ${change.time.toFixed(4)} s: ` : "") + change.text;
  byId("back").disabled = position === 0;
  byId("forth").disabled = position === changes.length - 1;
  for (const view of views) view.show(byId("group").value, time);
}

function goTo(time) {
  show(changes.findLastIndex((change) => change.time <= time), time);
}

// Simultaneous changes share a slider position. The page opens just before the data stops, or at
// the end of the run if there was none.
function chooseGroup() {
  const group = byId("group").value;
  changes = [{ time: Math.min(0, run.changes[0]?.time ?? 0) - 1e-6, text: "the start" }];
  for (const { time, text } of run.changes.filter((each) => [null, group].includes(each.group))) {
    if (changes.at(-1).time === time) changes.at(-1).text += `; ${text}`;
    else changes.push({ time, text });
  }
  slider.max = changes.length - 1;
  const sent = run.spans.filter((span) =>
    span.kind === "data" && span.group === group && run.nodes[span.node].kind === "host");
  goTo(sent.length ? Math.max(...sent.map((span) => span.end - (span.end - span.start) / 20)) : run.end);
}

document.title = `${run.name} - pimlab`;
byId("name").textContent = run.name;
byId("about").textContent = run.about;
for (const failure of run.failures) add(byId("failures"), "li", {}, failure);
for (const group of run.groups) add(byId("group"), "option", {}, group);
byId("group").onchange = chooseGroup;
slider.oninput = () => show(+slider.value);
byId("back").onclick = () => show(+slider.value - 1);
byId("forth").onclick = () => show(+slider.value + 1);
chooseGroup();
