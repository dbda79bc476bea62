// Text reaches the page only through these functions, and none of them parses markup.

export const $ = (selector) => document.querySelector(selector);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Gives `parent` these children, but keeps each present one that is equal, and so the focus within it.
export function update(parent, children) {
  const present = new Map([...parent.children].map((child) => [child.outerHTML, child]));
  const wanted = children.filter(Boolean).map((child) => {
    const markup = child.outerHTML;
    const kept = present.get(markup);
    present.delete(markup);
    return kept ?? child;
  });
  const staying = new Set(wanted);
  for (const child of [...parent.children]) if (!staying.has(child)) child.remove();
  let next = parent.firstElementChild;
  for (const child of wanted) {
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
}

const known = (format) => (value) => (value == null ? "–" : format(value));
const brief = (number) => Number(number.toPrecision(3));

export const rate = known((bits) => {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, brief(bits))) / 3));
  return `${brief(bits / 1000 ** power)} ${["", "k", "M", "G", "T"][power]}bit/s`;
});
export const percent = known((share) => `${(100 * share).toFixed(share > 0.0005 && share < 0.1 ? 1 : 0)}%`);
export const milliseconds = known((ms) => `${brief(Number(ms.toFixed(2)))} ms`);
export const duration = known((seconds) => milliseconds(seconds * 1000));
export const yesNo = known((flag) => (flag ? "yes" : "no"));
export const count = (number, one, many = `${one}s`) => `${number} ${number === 1 ? one : many}`;
export const address = (host) => host.ips.find((ip) => !ip.includes(":")) ?? host.ips[0] ?? host.mac;
export const byName = new Intl.Collator("en", { numeric: true }).compare;

export const marks = (link) => ["failed", "drained", "impaired", "weak"].filter((mark) => link[mark]);
export const linkState = (link) => marks(link).join(", ") || "up";
