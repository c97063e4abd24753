// Building blocks of every view. Strings become text nodes or attribute values,
// and are never parsed.

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(name.slice('on'.length), value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? '' : value);
  }
  element.append(...present(children));
  return element;
}

// h makes an element from "tag.class.class", optional attributes, and children.
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split('.');
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  return build(document.createElement(tag), { class: classes.join(' ') || false, ...attributes }, rest);
}

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

export const fill = (element, ...children) => element.replaceChildren(...present(children));

// refresh leaves an element alone if it would not change, so that a poll does not
// disturb a selection, a tooltip or a screen reader.
export function refresh(element, ...children) {
  const next = h('div', children);
  if (next.innerHTML !== element.innerHTML) fill(element, [...next.childNodes]);
}

export const icon = (name) => svg('svg', { class: `icon ${name}`, 'aria-hidden': 'true' }, svg('use', { href: `#i-${name}` }));

// detail is a second line under a name, for what a phone has no column for.
export const detail = (...parts) => h('p.detail.narrow', parts.filter(Boolean).map((part, i) => [i > 0 && ' · ', h('span.whole', part)]));

// named keeps a user's text from reordering what stands around it.
export const named = (text) => h('bdi', text);

export const iconButton = (name, label, onclick) => h('button.quiet', { title: label, 'aria-label': label, onclick }, icon(name));

// A tone is good, warn, bad or idle.
export const pill = (tone, text) => h(`span.pill.${tone}`, text);

export const bar = (label, value, max) => h('progress', { 'aria-label': label, value, max: max || 1 });

export const card = (title, aside, ...body) => h('section.card', h('header', h('h2', title), aside), body);

export const notice = (tone, title, ...text) => h(`div.notice.${tone}`, icon('alert'), h('p', h('strong', title), ' ', text));

export const blank = (iconName, title, ...text) => h('div.blank', icon(iconName), h('h3', title), text);

export const loading = (text) => h('p.loading', { role: 'status' }, text);

export const failure = (title, error, retry) =>
  h('div', { role: 'alert' }, blank('alert', title, h('p', error.message), h('button', { onclick: retry }, icon('again'), 'Try again')));

// trail is the way from the list of pins to a view: each step is [name, link].
export function trail(...steps) {
  const step = ([name, href], i) => h('li', i < steps.length - 1 ? h('a', { href }, named(name)) : named(name));
  return h('nav.trail', { 'aria-label': 'Path' }, h('ol', h('li', h('a', { href: '#/' }, 'Pins')), steps.map(step)));
}

// Each column is [title, class]; the class goes to all of its cells.
export function table(columns, rows) {
  const cells = (row) => row.map((cell, i) => h('td', { class: columns[i][1] }, cell));
  return h('table.list',
    h('thead', h('tr', columns.map(([title, kind]) => h('th', { scope: 'col', class: kind }, h('span', title))))),
    h('tbody', rows.map((row) => h('tr', cells(row)))));
}

export function toast(tone, ...text) {
  const message = h(`p.${tone}`, text);
  fill(document.getElementById('toast'), message);
  setTimeout(() => message.remove(), tone === 'bad' ? 12000 : 4000);
}
