// Describes elements, and brings the page into line with a description. Elements that stay are
// kept, and with them the focus and the scroll position. Text can only ever become a text node.

const SVG = "http://www.w3.org/2000/svg";
/** For each element, its children: each a `node` and the description that it has `shown`. */
const mounted = new WeakMap();

/** `h("p.note", {title: "…"}, "text")`. A prop that starts with "on" or "." sets a property. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const hasProps = rest[0]?.constructor === Object && !rest[0].tag;
  const { key, ...props } = hasProps ? rest.shift() : {};
  props.class = [...classes, props.class].filter(Boolean).join(" ") || null;
  return { tag, key, props, children: flatten(rest, []) };
}

function flatten(children, flat) {
  for (const child of children) {
    if (Array.isArray(child)) flatten(child, flat);
    else if (child || child === 0) flat.push(child.tag ? child : `${child}`);
  }
  return flat;
}

export function patch(parent, children) {
  const old = mounted.get(parent) ?? [];
  if (
    old.length === children.length &&
    children.every((child, index) => isSame(old[index], child))
  ) {
    return old.forEach((each, index) => update(each, children[index]));
  }
  const next = children.map((child) => {
    const index = old.findIndex((each) => isSame(each, child));
    return index < 0 ? { node: create(parent, child) } : old.splice(index, 1)[0];
  });
  mounted.set(parent, next);
  old.forEach(({ node }) => node.remove());
  next.forEach((each, index) => {
    update(each, children[index]);
    const there = parent.childNodes[index];
    if (there !== each.node) parent.insertBefore(each.node, there);
  });
}

function isSame({ shown }, child) {
  return shown?.tag === child.tag && shown?.key === child.key;
}

function create(parent, child) {
  if (!child.tag) return document.createTextNode("");
  const isSvg = child.tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function update(each, child) {
  const { node, shown } = each;
  each.shown = child;
  if (!child.tag) {
    if (shown !== child) node.data = child;
    return;
  }
  for (const name in shown?.props) if (!(name in child.props)) set(node, name, null);
  for (const name in child.props) {
    if (shown?.props[name] !== child.props[name]) set(node, name, child.props[name]);
  }
  const isCustom = child.tag.includes("-"); // It looks after its own children.
  if (!isCustom) patch(node, child.children);
}

function set(node, name, value) {
  // A handler that happened to return false would cancel its event.
  if (name.startsWith("on")) node[name] = value && ((event) => void value(event));
  else if (name.startsWith(".")) node[name.slice(1)] = value;
  else if (name.startsWith("--")) node.style.setProperty(name, value);
  else if (value == null) node.removeAttribute(name);
  else node.setAttribute(name, value);
}
