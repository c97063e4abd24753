// What a folder holds, as a list or as pictures, and the search below it.

import { downloadLink } from './actions.js';
import { withQuery } from './api.js';
import { blank, detail, h, icon, named } from './dom.js';
import { moment, size } from './format.js';
import { listing } from './listing.js';
import { isPicture, loadThumbnails, maxUnaskedBytes } from './pictures.js';
import { inside, pageOf, suffix } from './place.js';
import { shareButton } from './share.js';

// The choice holds for all folders until the page is loaded again. It is never the
// default, since a page of photographs is a lot for a phone's data plan.
let asPictures = false;

const showsPicture = (entry) => entry.type === 'file' && isPicture(entry.name);

const iconOf = (entry) => icon(showsPicture(entry) ? 'picture' : entry.type);

const itemOf = (folder, entry) =>
  ({ ...folder, place: inside(folder.place, entry), name: entry.name.split('/').at(-1), directory: entry.type === 'directory' });

function row(folder, entry) {
  const item = itemOf(folder, entry);
  const link = entry.type === 'symlink';
  const name = link ? [named(item.name), h('span.dim', ' → ', named(entry.target))] : h('a', { href: pageOf(item.place) }, named(item.name));
  const within = entry.name.slice(0, -item.name.length - 1);
  return [
    h('div.name', iconOf(entry), h('div', name, within && h('p.detail', 'in ', named(within)), detail(moment(entry.modified), !link && size(entry.size)))),
    !link && size(entry.size),
    moment(entry.modified),
    !link && [downloadLink(item), shareButton(item)],
  ];
}

function gallery(folder, entries, signal) {
  const wanted = [];
  const tile = (entry) => {
    const [item, frame] = [itemOf(folder, entry), h('div.thumbnail', iconOf(entry))];
    if (showsPicture(entry) && entry.size <= maxUnaskedBytes) wanted.push([item, frame]);
    return h('a', { href: pageOf(item.place), title: entry.name }, frame, named(item.name));
  };
  const tiles = entries.map(tile);
  loadThumbnails(wanted, signal);
  return h('div.gallery', tiles);
}

export function contents(folder, signal) {
  let drawn = new AbortController();
  const onclick = () => {
    toggle.ariaPressed = asPictures = !asPictures;
    redraw();
  };
  const toggle = h('button', { hidden: true, 'aria-pressed': String(asPictures), onclick }, icon('picture'), 'Pictures');
  const [list, , redraw] = listing({
    title: 'Contents',
    url: `v1/blobs/${suffix(folder.place)}`,
    field: 'entries',
    hint: 'Find a name',
    search: (text) => withQuery(`v1/matches/${suffix(folder.place)}`, { text }),
    order: (a, b) => (b.type === 'directory') - (a.type === 'directory'),
    tools: toggle,
    loaded: (entries) => (toggle.hidden = !entries.some(showsPicture)),
    draw: (entries) => {
      drawn.abort();
      drawn = new AbortController();
      return asPictures && !toggle.hidden && gallery(folder, entries, AbortSignal.any([signal, drawn.signal]));
    },
    columns: [['Name', 'grow'], ['Size', 'wide figure'], ['Modified', 'wide dim'], ['Actions', 'actions']],
    row: (entry) => row(folder, entry),
    empty: blank('directory', 'This folder is empty'),
  }, signal);
  return list;
}
