// Draws the network and a group's trees at one moment. A LAN is drawn as a point of its own.

class NetworkMap {
  constructor(run) {
    this.run = run;
    this.svg = byId("map");
    // The places are the nodes, followed by a point for each LAN. `hubs` gives the place of each
    // link's LAN point, or null. A wire is a line between two places.
    this.places = [...run.nodes];
    this.hubs = run.links.map((link) =>
      link.ends.length > 2 ? this.places.push({ name: link.name, kind: "lan" }) - 1 : null);
    this.wires = run.links.flatMap(({ ends }, n) =>
      (this.hubs[n] === null ? [ends] : ends.map((end) => [end, this.hubs[n]]))
        .map((wire) => Object.assign([...wire], { link: n })));
    this.whole = layout(this.places.length, this.wires);
    this.spans = [];
    this.listen();
  }

  // Lays out the whole network again, or only the links that the group has used.
  arrange() {
    [this.points, this.shown] = [this.whole, this.wires];
    const used = new Set(this.run.spans.filter((s) => s.group === this.group).map((s) => s.link));
    const wires = this.wires.filter((wire) => used.has(wire.link));
    if (byId("only").checked && wires.length) {
      const places = [...new Set(wires.flat())];
      const points = layout(places.length, wires.map((ends) => ends.map((end) => places.indexOf(end))));
      [this.points, this.shown] = [[], wires];
      places.forEach((place, n) => (this.points[place] = points[n]));
    }
    this.fit(this.points.filter(Boolean));
  }

  listen() {
    byId("only").onchange = byId("fit").onclick = onresize = () => this.arrange();
    this.svg.onpointermove = (event) => {
      if (event.buttons) this.move(1, event.movementX, event.movementY);
    };
    this.svg.onwheel = (event) => {
      event.preventDefault();
      const factor = event.deltaY < 0 ? 1.25 : 0.8, box = this.svg.getBoundingClientRect();
      const [x, y] = [event.clientX - box.left, event.clientY - box.top];
      this.move(factor, x * (1 - factor), y * (1 - factor));
    };
  }

  // Scales and centres the view so that all these points are visible.
  fit(points) {
    const box = this.svg.getBoundingClientRect();
    const extent = (axis) => {
      const values = points.map((point) => point[axis]).sort((a, b) => a - b);
      return { size: values.at(-1) - values[0] || 1, middle: (values.at(-1) + values[0]) / 2 };
    };
    const [x, y] = [extent("x"), extent("y")];
    const scale = Math.min((box.width - 90) / x.size, (box.height - 60) / y.size, 170);
    this.view = { scale, x: box.width / 2 - x.middle * scale, y: box.height / 2 - y.middle * scale };
    this.paint();
  }

  move(factor, dx, dy) {
    const { scale, x, y } = this.view;
    this.view = { scale: scale * factor, x: x * factor + dx, y: y * factor + dy };
    this.paint();
  }

  show(group, time) {
    this.spans = this.run.spans.filter(
      (span) => [null, group].includes(span.group) && span.start <= time && time < span.end);
    if (group === this.group) return this.paint();
    this.group = group;
    this.arrange();
  }

  // Returns the position of a place in pixels.
  at(place) {
    const point = this.points[place];
    return [this.view.x + point.x * this.view.scale, this.view.y + point.y * this.view.scale];
  }

  // Returns what a node's port leads to: the LAN's point, or the node at the other end.
  beyond(node, link) {
    return this.hubs[link] ?? this.run.links[link].ends.find((end) => end !== node);
  }

  paint() {
    this.svg.replaceChildren();
    this.busy = new Set();
    const visible = ({ node, link }) =>
      this.points[node] && (link === null || this.points[this.beyond(node, link)]);
    const of = (kind) => this.spans.filter((span) => span.kind === kind && visible(span));
    const line = (from, to) => `M${this.at(from)}L${this.at(to)}`;
    draw(this.svg, "path", { class: "wire", d: this.shown.map((ends) => line(...ends)).join("") });
    for (const { node, link } of of("data")) {
      draw(this.svg, "path", { class: "data", d: line(node, this.beyond(node, link)) });
      this.busy.add(node).add(this.beyond(node, link));
    }
    for (const { node, link } of of("down"))
      if (link !== null) draw(this.svg, "path", { class: "cut", d: line(node, this.beyond(node, link)) });
    for (const [kind, side] of [["shared", 3], ["source", -3]])
      for (const { node, link, upstream } of of(kind)) {
        this.branch(kind, this.beyond(node, link), node, side);
        if (this.hubs[link] !== null && upstream !== null)
          this.branch(kind, upstream, this.hubs[link], side);
      }
    for (const { node } of of("register"))
      for (const rp of of("rp")) this.branch("register", node, rp.node, 0);
    const down = of("down").filter((span) => span.link === null);
    this.paintNodes(new Set(of("rp").map((s) => s.node)), new Set(down.map((s) => s.node)));
  }

  // Draws an arrow in the direction of the data, beside the link.
  branch(kind, from, to, side) {
    const [[x1, y1], [x2, y2]] = [this.at(from), this.at(to)];
    const length = (Math.hypot(x2 - x1, y2 - y1) || 1) * (from < to ? 1 : -1);
    const [dx, dy] = [(side * (y2 - y1)) / length, (side * (x1 - x2)) / length];
    const path = draw(this.svg, "path", { class: kind, d: arrow(x1 + dx, y1 + dy, x2 + dx, y2 + dy, 0.6) });
    draw(path, "title", {}, `${this.places[from].name} > ${this.places[to].name}`);
    this.busy.add(from).add(to);
  }

  // Draws the nodes. A name is hidden while it would overlap a more important one.
  paintNodes(rps, down) {
    // The importance of a place: RPs first, then hosts and routers that are on a tree.
    const rank = (n) => 4 * rps.has(n) + this.busy.has(n) * (this.places[n].kind === "host" ? 3 : 2);
    const order = [...this.places.keys()].filter((n) => this.points[n]).sort((a, b) => rank(b) - rank(a));
    const few = order.length < 80, largeNodes = few && this.view.scale > 70;
    const [shapes, labels, taken] = [draw(this.svg, "g"), draw(this.svg, "g"), []];
    const box = this.svg.getBoundingClientRect();
    for (const n of order) {
      const { name, kind, domain, address } = this.places[n], [x, y] = this.at(n);
      if (x < -50 || y < -50 || x > box.width + 50 || y > box.height + 50) continue;
      const r = kind === "lan" ? 3 : largeNodes ? 9 : rank(n) ? 5 : 2.5;
      const classes = ["node", rank(n) && "busy", rps.has(n) && "rp", down.has(n) && "down"];
      const shape = draw(shapes, "rect", {
        class: classes.filter(Boolean).join(" "), x: x - r, y: y - r, width: 2 * r, height: 2 * r,
        rx: kind === "host" ? 0 : r,
      });
      draw(shape, "title", {}, [name, kind, address, domain && `domain ${domain}`].filter(Boolean).join(", "));
      const text = shortened(name, 18) + (rps.has(n) ? " (RP)" : "") + (domain && largeNodes ? ` [${domain}]` : "");
      const half = 3.7 * text.length + 2;
      const free = (top) => taken.every((t) => Math.abs(t.x - x) > t.half + half || Math.abs(t.top - top) > 14);
      const top = [y - r - 5, y + r + 14].find(free);
      if (top === undefined || !(rank(n) || few || this.view.scale > 150)) continue;
      taken.push({ x, top, half });
      draw(labels, "text", { x, y: top, class: rank(n) ? "" : "idle" }, text);
    }
  }
}
