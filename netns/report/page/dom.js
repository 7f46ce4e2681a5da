// Helpers that create DOM and SVG elements. Text is never parsed as markup, so any name is safe.

const byId = (id) => document.getElementById(id);

function fill(element, parent, attributes, text) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  parent.append(element);
  return element;
}

function add(parent, tag, attributes = {}, text = undefined) {
  return fill(document.createElement(tag), parent, attributes, text);
}

function draw(parent, tag, attributes = {}, text = undefined) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  return fill(element, parent, attributes, text);
}

function shortened(text, most) {
  const letters = [...text];
  return letters.length > most ? letters.slice(0, most - 1).join("") + "…" : text;
}

// Returns the path of an arrow. `along` is the position of its head, from 0 to 1.
function arrow(x1, y1, x2, y2, along = 1) {
  const length = Math.hypot(x2 - x1, y2 - y1) || 1;
  const [dx, dy] = [(x2 - x1) / length, (y2 - y1) / length];
  const [x, y] = [x1 + (x2 - x1) * along, y1 + (y2 - y1) * along];
  const wing = (side) => `${x - 6 * dx + side * dy} ${y - 6 * dy - side * dx}`;
  return `M${x1} ${y1}L${x2} ${y2}M${x} ${y}L${wing(2.5)}L${wing(-2.5)}Z`;
}
