// Describes elements, and brings the page into line with a description. Elements that stay are
// kept, and with them the focus and the scroll position. Text can only ever become a text node.

const SVG = "http://www.w3.org/2000/svg";
const described = new WeakMap();

/** `h("p.note", {title: "…"}, "text")`. A prop that starts with "on" or "." sets a property. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const hasProps = rest[0]?.constructor === Object && !rest[0].tag;
  const { key, ...props } = hasProps ? rest.shift() : {};
  props.class = [...classes, props.class].filter(Boolean).join(" ") || null;
  const children = rest.flat(Infinity).filter((child) => child || child === 0);
  return { tag, key, props, children: children.map((child) => (child.tag ? child : `${child}`)) };
}

export function patch(parent, children) {
  const spare = [...parent.childNodes];
  const nodes = children.map((child) => {
    const index = spare.findIndex((node) => isSame(described.get(node), child));
    return update(index < 0 ? create(parent, child) : spare.splice(index, 1)[0], child);
  });
  spare.forEach((node) => node.remove());
  nodes.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index]);
  });
}

function isSame(old, child) {
  return old !== undefined && old.tag === child.tag && old.key === child.key;
}

function create(parent, child) {
  if (!child.tag) return document.createTextNode("");
  const isSvg = child.tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function update(node, child) {
  const old = described.get(node);
  described.set(node, child);
  if (!child.tag) {
    if (old !== child) node.data = child;
    return node;
  }
  for (const name of Object.keys({ ...old?.props, ...child.props })) {
    if (old?.props[name] !== child.props[name]) set(node, name, child.props[name]);
  }
  const isCustom = child.tag.includes("-"); // It looks after its own children.
  if (!isCustom) patch(node, child.children);
  return node;
}

function set(node, name, value) {
  // A handler that happened to return false would cancel its event.
  if (name.startsWith("on")) node[name] = value && ((event) => void value(event));
  else if (name.startsWith(".")) node[name.slice(1)] = value;
  else if (name.startsWith("--")) node.style.setProperty(name, value);
  else if (value == null) node.removeAttribute(name);
  else node.setAttribute(name, value);
}
