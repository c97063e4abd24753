// One object, or one path in a directory.

import { copyable, downloadLink, openLink, pinTags, unpinButton } from './actions.js';
import { call, withQuery } from './api.js';
import { blank, failure, fill, h, icon, loading, named } from './dom.js';
import { moment, pinName, shortCID, size } from './format.js';
import { listing } from './listing.js';
import { decodeName, inside, pageOf, suffix } from './place.js';
import { stripesCard } from './stripes.js';

function trail({ cid, path }, rootName) {
  const names = [rootName, ...path.map(decodeName)];
  const step = (name, depth) =>
    h('li', depth < path.length ? h('a', { href: pageOf({ cid, path: path.slice(0, depth) }) }, named(name)) : named(name));
  return h('nav.trail', { 'aria-label': 'Path' }, h('ol', h('li', h('a', { href: '#/' }, 'Pins')), names.map(step)));
}

function entryRow(parent, entry) {
  const item = { ...parent, place: inside(parent.place, entry), name: entry.name, directory: entry.type === 'directory' };
  const link = entry.type === 'symlink';
  const name = link ? [named(entry.name), h('span.dim', ' → ', named(entry.target))] : h('a', { href: pageOf(item.place) }, named(entry.name));
  return [h('div.name', icon(entry.type), h('div', name)), !link && size(entry.size), moment(entry.modified), !link && downloadLink(item)];
}

function contents(item, signal) {
  const [list] = listing({
    title: 'Contents',
    url: `v1/blobs/${suffix(item.place)}`,
    field: 'entries',
    hint: 'Filter by name',
    order: (a, b) => (b.type === 'directory') - (a.type === 'directory'),
    columns: [['Name', 'grow'], ['Size', 'figure'], ['Modified', 'wide dim'], ['Actions', 'actions']],
    row: (entry) => entryRow(item, entry),
    empty: blank('directory', 'This folder is empty'),
  }, signal);
  return list;
}

function pinLines(pins) {
  if (pins instanceof Error) return h('span.dim', pins.message);
  if (!pins.length) return h('span.dim', 'None of yours. It lasts only as long as another writer’s pin.');
  const leave = () => (location.hash = '#/');
  return pins.map((pin) =>
    h('div.copyable', h('span', named(pinName(pin)), h('span.dim', ` · ${moment(pin.created)}`), pinTags({ ...pin, encrypted: false })), unpinButton(pin, leave)));
}

function summary(item, object, pins) {
  const fact = (term, ...value) => [h('dt', term), h('dd', value)];
  const root = item.place.path.length === 0;
  const file = object.type === 'file';
  return h('section.card.summary',
    h('header',
      h('div.name', icon(object.type), h('div', h('h1', named(item.name)),
        h('p.dim', [size(object.size), `${object.class} class`].join(' · '), pinTags(object)))),
      h('div.buttons', file && openLink(item), object.type !== 'symlink' && downloadLink(item, file ? 'Download' : 'Download as tar'))),
    h('dl.facts',
      root ? fact('CID', copyable('CID', object.cid)) : fact('Modified', moment(object.modified)),
      object.target && fact('Points to', named(object.target)),
      !object.encrypted && fact('URL', copyable('URL', new URL(`v1/blobs/${suffix(item.place)}`, location).href)),
      root && fact('Pinned as', pinLines(pins))));
}

export function objectView(place, signal) {
  const view = h('div.stack');
  async function load() {
    fill(view, h('div.card', loading('Asking the swarm…')));
    // The object may well be readable while its pins cannot be listed.
    const listed = call('GET', withQuery('v1/pins', { cid: place.cid }), signal).then((page) => page.pins, (error) => error);
    try {
      const [object, pins] = await Promise.all([call('GET', `v1/objects/${suffix(place)}`, signal), listed]);
      const rootName = pins[0]?.name || shortCID(place.cid);
      const name = place.path.length ? decodeName(place.path.at(-1)) : rootName;
      const item = { place, name, directory: object.type === 'directory', encrypted: object.encrypted };
      document.title = `${name} · avidp2p`;
      fill(view, trail(place, rootName), summary(item, object, pins),
        item.directory && contents(item, signal), !place.path.length && stripesCard(object, signal));
    } catch (error) {
      // Why it cannot be read is what the stripes show.
      const unreachable = error.status === 503 && stripesCard({ cid: place.cid, size: Infinity }, signal);
      fill(view, trail(place, shortCID(place.cid)),
        h('div.card', failure(error.status === 404 ? 'Not found' : 'This cannot be opened', error, load)), unreachable);
    }
  }
  load();
  return view;
}
