// Draws the control messages as a sequence diagram, one page at a time. Each node that appears on
// the page has a column.

class Sequence {
  // The periodic message types, which are hidden at first.
  static ROUTINE = /^(hello|bootstrap|candidate-rp|igmp-query|link-(state|probe|echo).*|path-(probe|echo)|bgp-.*|bgmp-(open|keepalive))$/;
  static PAGE = 30; // messages on one page
  static ROW = 26; // the height of one message, in pixels

  constructor(run, goTo) {
    this.run = run;
    this.goTo = goTo;
    this.hidden = new Set();
    const counts = new Map();
    for (const { type } of run.messages) counts.set(type, (counts.get(type) ?? 0) + 1);
    for (const [type, count] of [...counts].sort()) {
      const label = add(byId("types"), "label");
      const box = add(label, "input", { type: "checkbox", value: type });
      const more = run.left_out[type];
      label.append(more ? `${type} (the first ${count} of ${count + more})` : `${type} (${count})`);
      box.checked = !Sequence.ROUTINE.test(type);
      if (!box.checked) this.hidden.add(type);
      box.onchange = () => {
        box.checked ? this.hidden.delete(type) : this.hidden.add(type);
        this.show(this.group, this.time);
      };
    }
    byId("earlier").onclick = () => this.turn(this.first - Sequence.PAGE);
    byId("later").onclick = () => this.turn(this.first + Sequence.PAGE);
  }

  show(group, time) {
    Object.assign(this, { group, time });
    this.messages = this.run.messages.filter(({ type, groups }) =>
      !this.hidden.has(type) && (!groups.length || groups.includes(group)));
    const latest = Math.max(0, this.messages.findLastIndex((message) => message.time <= time));
    this.turn(latest - (latest % Sequence.PAGE));
    const scroll = byId("scroll"), y = (latest - this.first) * Sequence.ROW;
    if (y < scroll.scrollTop || y > scroll.scrollTop + scroll.clientHeight - 90)
      scroll.scrollTop = y - scroll.clientHeight / 2;
  }

  // Draws the page that starts with the message at this index.
  turn(first) {
    const total = this.messages.length, page = this.messages.slice(first, first + Sequence.PAGE);
    this.first = first;
    byId("earlier").disabled = first === 0;
    byId("later").disabled = first + Sequence.PAGE >= total;
    byId("page").textContent = total ? `${first + 1} to ${first + page.length} of ${total}` : "none";
    const lanes = [...new Set(page.flatMap((message) => [message.from, ...message.to]))];
    const step = Math.max(17, Math.min(130, (byId("scroll").clientWidth - 190) / lanes.length));
    const x = (node) => 80 + step * lanes.indexOf(node);
    const width = Math.max(byId("scroll").clientWidth - 16, 130 + step * lanes.length);
    const [head, body] = [byId("lanes"), byId("sequence")];
    const height = Sequence.ROW * page.length + 8, slanted = step < 70;
    for (const [svg, tall] of [[head, slanted ? 54 : 20], [body, height]]) {
      svg.replaceChildren();
      svg.setAttribute("width", width);
      svg.setAttribute("height", tall);
    }
    for (const node of lanes) {
      const name = this.run.nodes[node].name;
      const place = slanted
        ? { transform: `translate(${x(node)} 50) rotate(-50)` }
        : { x: x(node), y: 15, "text-anchor": "middle" };
      draw(draw(head, "text", place, shortened(name, slanted ? 9 : step / 7.5)), "title", {}, name);
      draw(body, "path", { class: "lane", d: `M${x(node)} 0V${height}` });
    }
    page.forEach((message, row) => this.paint(message, row * Sequence.ROW, x, width));
  }

  paint(message, y, x, width) {
    const state = message === this.chosen ? " chosen" : message.time > this.time ? " future" : "";
    const row = draw(byId("sequence"), "g", { class: "message" + state });
    draw(row, "rect", { y, width, height: Sequence.ROW });
    draw(row, "text", { x: 4, y: y + 22 }, message.time.toFixed(4));
    for (const to of message.to) draw(row, "path", { d: arrow(x(message.from), y + 20, x(to), y + 20) });
    const left = Math.min(x(message.from), ...message.to.map(x), width - 300) + 4;
    const words = `${message.type} ${message.summary.replace(/^upstream \S+, holdtime \d+, /, "")}`;
    draw(row, "text", { x: left, y: y + 14 }, shortened(words, (width - left) / 6.4));
    row.onclick = () => {
      this.chosen = message;
      const names = (nodes) => nodes.map((node) => this.run.nodes[node].name).join(", ");
      const fields = Object.entries(message.fields).map(([key, value]) =>
        `${key}: ${typeof value === "string" ? value : JSON.stringify(value)}`);
      byId("fields").textContent =
        `${message.type} from ${names([message.from])} to ${names(message.to)}\n${fields.join("   ")}`;
      this.goTo(message.time);
    };
  }
}
