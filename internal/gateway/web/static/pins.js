import { downloadLink, itemOf, pinTags, unpinButton } from './actions.js';
import { blank, detail, h, icon, named, notice, refresh } from './dom.js';
import { count, day, moment, newestFirst, originOf, pinName, size } from './format.js';
import { listing } from './listing.js';
import { live } from './live.js';
import { pageOf, versionsOf } from './place.js';
import { quotaCard } from './quota.js';
import { shareButton } from './share.js';
import { uploader, uploads } from './upload.js';

// byName keeps the first pin of each name, and counts its versions. Unless the
// list is whole, a later version may be among the pins that it lacks.
function byName(pins, whole) {
  const groups = Map.groupBy(pins, (pin) => pin.name || pin);
  return [...groups.values()].map((versions) => ({
    ...versions[0], pins: versions.length, versions: new Set(versions.map(originOf)).size, unsure: !whole && versions[0].name !== '',
  }));
}

function row(pin, reload) {
  const several = pin.pins > 1 || pin.unsure;
  const versions = several && h('a.tag', { href: versionsOf(pin.name), 'aria-label': `Versions of ${pin.name}` },
    icon('clock'), pin.unsure ? 'all versions' : pin.versions > 1 ? count(pin.versions, 'version') : count(pin.pins, 'pin'));
  return [
    h('div.name', icon(pin.directory ? 'directory' : 'file'),
      h('div', h('a', { href: pageOf(pin) }, named(pinName(pin))), h('span.tags', versions, pinTags(pin)), detail(day(pin.created), size(pin.size)))),
    size(pin.size),
    pin.class,
    moment(pin.created),
    // Which of several versions to remove is chosen in their own list.
    [downloadLink(itemOf(pin)), shareButton(itemOf(pin)), several ? h('span.quiet.writes') : unpinButton(pin, reload)],
  ];
}

const keysReminder = () => notice('warn', 'Your keys have no backup yet.',
  'If this machine is lost, so is all that you have encrypted. Run ', h('code', 'avidp2p keys export'), ' on it, and keep the file elsewhere.');

function offerToOpen(text) {
  const cid = text.match(/\bbafy[a-z2-7]{50,}/)?.[0];
  return cid && h('a.button', { href: pageOf({ cid }) }, 'Look for this CID in the swarm');
}

export function pinsView(signal) {
  const standing = h('div.stack');
  let anyPins = false;
  const [list, reload] = listing({
    title: 'Your pins',
    url: 'v1/pins',
    field: 'pins',
    hint: 'Filter by name or CID',
    order: (a, b) => newestFirst(a, b) || a.name.localeCompare(b.name),
    combine: byName,
    loaded: (pins) => {
      anyPins = pins.length > 0;
      choose();
    },
    columns: [['Name', 'grow'], ['Size', 'wide figure'], ['Class', 'wide dim'], ['Pinned', 'wide dim'], ['Actions', 'actions']],
    row: (pin) => row(pin, reload),
    empty: blank('file', 'Nothing is pinned yet', h('p.writes', 'Drop a file above, or run ', h('code', 'avidp2p put FILE'), '.')),
    unmatched: offerToOpen,
  }, signal);
  uploads.addEventListener('pinned', reload, { signal });
  live.addEventListener('recovered', reload, { signal });

  const usual = h('div.stack', standing, uploader(signal), list);
  const early = h('div.card', blank('clock', 'Nothing can be pinned yet',
    h('p', 'This page goes on by itself once the swarm has formed.'), h('a.button', { href: '#/swarm' }, 'See who has joined')));
  const choose = () => {
    usual.hidden = live.status?.state === 'forming';
    early.hidden = !usual.hidden;
    refresh(standing, live.status && quotaCard(live.status), anyPins && live.role === 'admin' && live.status?.keys_exported === false && keysReminder());
  };
  live.addEventListener('change', choose, { signal });
  choose();
  return [h('h1.unseen', 'Pins'), usual, early];
}
