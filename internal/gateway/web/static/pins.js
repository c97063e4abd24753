import { downloadLink, pinTags, unpinButton } from './actions.js';
import { blank, h, icon, named } from './dom.js';
import { moment, pinName, size } from './format.js';
import { listing } from './listing.js';
import { live } from './live.js';
import { pageOf } from './place.js';
import { uploader, uploads } from './upload.js';

function row(pin, reload) {
  const name = pinName(pin);
  return [
    h('div.name', icon(pin.directory ? 'directory' : 'file'), h('div', h('a', { href: pageOf(pin) }, named(name)), pinTags(pin))),
    size(pin.size),
    pin.class,
    moment(pin.created),
    [downloadLink({ ...pin, name, place: pin }), unpinButton(pin, reload)],
  ];
}

function offerToOpen(text) {
  const cid = text.match(/\bbafy[a-z2-7]{50,}/)?.[0];
  return cid && h('a.button', { href: pageOf({ cid }) }, 'Look for this CID in the swarm');
}

export function pinsView(signal) {
  const [list, reload] = listing({
    title: 'Your pins',
    url: 'v1/pins',
    field: 'pins',
    hint: 'Filter by name or CID',
    order: (a, b) => new Date(b.created) - new Date(a.created) || a.name.localeCompare(b.name),
    columns: [['Name', 'grow'], ['Size', 'figure'], ['Class', 'wide dim'], ['Pinned', 'wide dim'], ['Actions', 'actions']],
    row: (pin) => row(pin, reload),
    empty: blank('file', 'Nothing is pinned yet', h('p', 'Drop a file above, or run ', h('code', 'avidp2p put FILE'), '.')),
    unmatched: offerToOpen,
  }, signal);
  uploads.addEventListener('pinned', reload, { signal });
  live.addEventListener('recovered', reload, { signal });

  const usual = h('div.stack', uploader(signal), list);
  const early = h('div.card', blank('clock', 'Nothing can be pinned yet',
    h('p', 'This page goes on by itself once the swarm has formed.'), h('a.button', { href: '#/swarm' }, 'See who has joined')));
  const choose = () => {
    usual.hidden = live.status?.state === 'forming';
    early.hidden = !usual.hidden;
  };
  live.addEventListener('change', choose, { signal });
  choose();
  return [h('h1.unseen', 'Pins'), usual, early];
}
