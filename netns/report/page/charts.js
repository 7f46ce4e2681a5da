// Draws a chart for each flow of a group: delay above, and lost and duplicated packets below.

class Charts {
  // All coordinates are in a 480 by 138 view box. The time axis runs from LEFT to RIGHT. Delay is
  // drawn between y = 76 and y = 10, and the packet counts upward from y = 122.
  static LEFT = 58;
  static RIGHT = 470;

  constructor(run, goTo) {
    this.run = run;
    this.goTo = goTo;
  }

  x(time) {
    return Charts.LEFT + ((Charts.RIGHT - Charts.LEFT) * Math.max(0, time)) / (this.run.end || 1);
  }

  show(group, time) {
    if (group !== this.group) {
      this.group = group;
      byId("charts").replaceChildren();
      const flows = this.run.flows.filter((flow) => flow.group === group);
      flows.sort((a, b) => b.lost + b.duplicates - a.lost - a.duplicates);
      this.cursors = flows.map((flow) => this.paint(flow));
      if (!flows.length) byId("charts").textContent = "No host joined a group that was sent to.";
    }
    for (const cursor of this.cursors) cursor.setAttribute("d", `M${this.x(time)} 4V122`);
  }

  paint(flow) {
    const { LEFT, RIGHT } = Charts, figure = add(byId("charts"), "figure");
    const caption = add(figure, "figcaption");
    add(caption, "b", {}, flow.receiver);
    caption.append(` from ${flow.source}: ${flow.sent} sent, ${flow.lost} lost, ${flow.duplicates} duplicates`);
    const svg = draw(figure, "svg", { viewBox: "0 0 480 138" });
    const slowest = Math.max(...flow.bins.map((bin) => bin[1] ?? 0), 0.001);
    const most = Math.max(...flow.bins.flatMap((bin) => bin.slice(2)), 1);
    const label = (x, y, text, anchor) => draw(svg, "text", { x, y, "text-anchor": anchor }, text);
    draw(svg, "path", { class: "axis", d: [10, 76, 122].map((y) => `M${LEFT} ${y}H${RIGHT}`).join("") });
    label(LEFT - 4, 13, `${+slowest.toPrecision(3)} ms`, "end");
    label(LEFT - 4, 79, "0 ms", "end");
    label(LEFT - 4, 94, `${most} pkt`, "end");
    label(LEFT - 4, 124, "0", "end");
    for (let n = 0; n <= 4; n++) {
      const time = (this.run.end * n) / 4;
      label(this.x(time), 134, `${+time.toPrecision(3)} s`, n === 4 ? "end" : "middle");
    }
    let line = "", broken = true;
    for (const [time, delay, lost, doubled] of flow.bins) {
      const x = this.x(time);
      if (delay !== null) line += `${broken ? "M" : "L"}${x} ${76 - (66 * delay) / slowest}h0.1`;
      broken = delay === null;
      for (const [kind, count, shift] of [["lost", lost, 0], ["doubled", doubled, 1]]) {
        if (!count) continue;
        const height = Math.max(2, (32 * count) / most);
        const bar = draw(svg, "rect", { class: kind, x: x + shift, y: 122 - height, width: 2.1, height });
        draw(bar, "title", {}, `${count} ${kind} at ${time.toFixed(2)} s`);
      }
    }
    draw(svg, "path", { class: "delay", d: line });
    svg.onclick = (event) => {
      const box = svg.getBoundingClientRect(), x = ((event.clientX - box.left) * 480) / box.width;
      this.goTo((Math.max(0, x - LEFT) / (RIGHT - LEFT)) * this.run.end);
    };
    return draw(svg, "path", { class: "cursor" });
  }
}
