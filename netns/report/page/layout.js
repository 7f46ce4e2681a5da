// Positions the nodes so that distances on the page follow hop counts. It minimises stress by
// stochastic gradient descent. In a large network, hops are counted from a sample of nodes only.

function layout(count, edges) {
  const PIVOTS = 300, ROUNDS = 40;
  let seed = 1;
  // The Lehmer generator MINSTD. Its seed is fixed, so a network always gets the same layout.
  const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const neighbours = Array.from({ length: count }, () => []);
  for (const [a, b] of edges) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  // Each term is [node, node, the distance wanted between them].
  const terms = edges.map(([a, b]) => [a, b, 1]);
  // The pivots are the sampled nodes. Their number is limited to give about 300,000 terms.
  const pivots = Math.min(count, PIVOTS, Math.ceil(3e5 / count));
  let widest = 1;
  for (let n = 0; n < pivots; n++) {
    const pivot = Math.floor((n * count) / pivots);
    const hops = new Map([[pivot, 0]]);
    for (const [point, distance] of hops)
      for (const next of neighbours[point]) if (!hops.has(next)) hops.set(next, distance + 1);
    const beyond = [...hops.values()].pop() + 1; // the distance assumed to disconnected nodes
    widest = Math.max(widest, beyond);
    for (let point = 0; point < count; point++)
      if (point !== pivot) terms.push([pivot, point, hops.get(point) ?? beyond]);
  }
  for (let n = terms.length - 1; n > 0; n--) {
    const other = Math.floor(random() * (n + 1));
    [terms[n], terms[other]] = [terms[other], terms[n]];
  }
  const points = neighbours.map(() => ({ x: random(), y: random() }));
  for (let round = 0; round < ROUNDS; round++) {
    const stepSize = widest ** 2 * (0.02 / widest ** 2) ** (round / (ROUNDS - 1));
    for (const [a, b, wanted] of terms) {
      const [p, q] = [points[a], points[b]];
      const [dx, dy] = [p.x - q.x, p.y - q.y];
      const distance = Math.hypot(dx, dy) || 1e-6;
      const move = (Math.min(1, stepSize / wanted ** 2) * (distance - wanted)) / distance / 2;
      p.x -= move * dx; p.y -= move * dy;
      q.x += move * dx; q.y += move * dy;
    }
  }
  return rotated(points);
}

// Rotates the points so that their longest extent is horizontal.
function rotated(points) {
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [x, y] = [mean((p) => p.x), mean((p) => p.y)];
  const angle = Math.atan2(
    2 * mean((p) => (p.x - x) * (p.y - y)), mean((p) => (p.x - x) ** 2 - (p.y - y) ** 2)) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = points.map((p) => (
    { x: (p.x - x) * cos + (p.y - y) * sin, y: (p.y - y) * cos - (p.x - x) * sin }));
  return turned[0].x > 0 ? turned.map((p) => ({ x: -p.x, y: p.y })) : turned;
}
