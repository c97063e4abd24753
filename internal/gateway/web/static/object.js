// One object, or one path in a directory.

import { copyable, downloadLink, openLink, pinTags, unpinButton } from './actions.js';
import { call, withQuery } from './api.js';
import { contents } from './contents.js';
import { failure, fill, h, icon, loading, named, trail } from './dom.js';
import { moment, newestFirst, pinName, shortCID, size } from './format.js';
import { isPicture, preview } from './pictures.js';
import { decodeName, pageOf, suffix } from './place.js';
import { shareButton } from './share.js';
import { stripesCard } from './stripes.js';
import { versionChoice } from './versions.js';

const way = ({ cid, path }, rootName) =>
  trail(...[rootName, ...path.map(decodeName)].map((name, depth) => [name, pageOf({ cid, path: path.slice(0, depth) })]));

function pinLines(pins) {
  if (pins instanceof Error) return h('span.dim', pins.message);
  if (!pins.length) return h('span.dim', 'None of yours. It lasts only as long as another writer’s pin.');
  const leave = () => (location.hash = '#/');
  return pins.map((pin) =>
    h('div.copyable', h('span', named(pinName(pin)), h('span.dim', ` · ${moment(pin.created)}`), pinTags({ ...pin, encrypted: false })), unpinButton(pin, leave)));
}

function summary(item, object, pins, signal) {
  const fact = (term, ...value) => [h('dt', term), h('dd', value)];
  const root = item.place.path.length === 0;
  const file = object.type === 'file';
  return h('section.card.summary',
    h('header',
      h('div.name', icon(object.type), h('div', h('h1', named(item.name)),
        h('p.dim', [size(object.size), `${object.class} class`].join(' · '), pinTags(object)))),
      h('div.buttons', file && openLink(item),
        object.type !== 'symlink' && [shareButton(item, 'Share'), downloadLink(item, file ? 'Download' : 'Download as tar')])),
    file && isPicture(item.name) && preview(item, object.size, signal),
    h('dl.facts',
      root ? fact('CID', copyable('CID', object.cid)) : fact('Modified', moment(object.modified)),
      object.target && fact('Points to', named(object.target)),
      object.public && fact('URL', copyable('URL', new URL(`v1/blobs/${suffix(item.place)}`, location).href)),
      root && fact('Pinned as', pinLines(pins))));
}

export function objectView(place, signal) {
  const view = h('div.stack');
  async function load() {
    fill(view, h('div.card', loading('Asking the swarm…')));
    // The object may well be readable while its pins cannot be listed.
    const listed = call('GET', withQuery('v1/pins', { cid: place.cid }), signal).then((page) => page.pins.sort(newestFirst), (error) => error);
    const heading = (pins) => h('div.heading', way(place, pins[0]?.name || shortCID(place.cid)), pins[0]?.name && versionChoice(pins[0], place, signal));
    try {
      const [object, pins] = await Promise.all([call('GET', `v1/objects/${suffix(place)}`, signal), listed]);
      const rootName = pins[0]?.name || shortCID(place.cid);
      const name = place.path.length ? decodeName(place.path.at(-1)) : rootName;
      const item = { place, name, directory: object.type === 'directory', open: object.public };
      document.title = `${name} · avidp2p`;
      fill(view, heading(pins), summary(item, object, pins, signal),
        item.directory && contents(item, signal), !place.path.length && stripesCard(object, signal));
    } catch (error) {
      // Why it cannot be read is what the stripes show.
      const unreachable = error.status === 503 && stripesCard({ cid: place.cid, size: Infinity }, signal);
      // A file that this version lacks may be in another.
      fill(view, heading(await listed),
        h('div.card', failure(error.status === 404 ? 'Not found' : 'This cannot be opened', error, load)), unreachable);
    }
  }
  load();
  return view;
}
