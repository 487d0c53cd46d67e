// Building the page. Text only ever becomes a text node, so no name can turn into markup.

const SVG = "http://www.w3.org/2000/svg";

const nodes = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function furnish(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style") Object.assign(element.style, value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(children));
  return element;
}

/** Make an element from a tag and its classes, such as "p.faint". */
export function h(spec, attributes, ...children) {
  const [tag, ...classes] = spec.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  return furnish(element, attributes, children);
}

export function svg(tag, attributes, ...children) {
  return furnish(document.createElementNS(SVG, tag), attributes, children);
}

export function fill(parent, ...children) {
  parent.replaceChildren(...nodes(children));
}

/** Like `fill`, but only what differs changes, so focus and selection stay. Listeners are not moved. */
export function refresh(parent, ...children) {
  morph(parent, [...h("div", null, children).childNodes]);
}

function morph(parent, wanted) {
  wanted.forEach((node, n) => {
    const old = parent.childNodes[n];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old.isEqualNode(node)) return;
    else if (old.nodeType === Node.TEXT_NODE) old.data = node.data;
    else {
      for (const { name } of [...old.attributes]) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) {
        if (name === "style") old.style.cssText = value;
        else old.setAttribute(name, value);
      }
      morph(old, [...node.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

/** Each heading is its text, then the classes of its column after a bar: "Lost|number". */
export function table(spec, headings, rows) {
  const columns = headings.map((heading) => heading.split("|"));
  const head = columns.map(([text, kind]) => h("th", { scope: "col", class: kind }, text));
  const body = rows.map((cells) => h("tr", null, cells.map((cell, n) => h("td", { class: columns[n][1] }, cell))));
  return h(spec, null, h("thead", null, h("tr", null, head)), h("tbody", null, body));
}

/** Name the recorder, or the folder, in the page's header and title. */
export function showPlace({ station, device = "" }) {
  refresh(document.querySelector("#place"), h("bdi", null, station), " ", h("bdi.device", null, device));
  document.title = `${station} ${device}`;
}

export const tile = (label, value, note) =>
  h("div.tile", null, h("div.label", null, label), h("div.value", null, value), h("div.faint", null, note));

export const badge = (text, tone) => h("span", { class: `badge ${tone}` }, text);

export const problem = (...text) => h("p.problem", null, text);

export const keyed = (channel) =>
  h("span.keyed", null, h("span.key", { style: { background: channel.colour } }), h("bdi", null, channel.name));
