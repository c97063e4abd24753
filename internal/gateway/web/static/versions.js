// The versions of a name: the pins that have it, by date.

import { downloadLink, itemOf, pinTags, unpinButton } from './actions.js';
import { call, withQuery } from './api.js';
import { blank, detail, fill, h, icon, trail } from './dom.js';
import { day, newestFirst, originOf, preciseMoment, size, timeOfDay } from './format.js';
import { listing } from './listing.js';
import { pageOf, versionsOf } from './place.js';
import { shareButton } from './share.js';

const urlOf = (name) => withQuery('v1/versions', { name });

// isOutdated takes pins with the newest first.
const isOutdated = (pin, i, pins) => i > 0 && originOf(pins[i - 1]) === originOf(pin);

function row(pin, reload) {
  return [
    h('div.name', icon(pin.directory ? 'directory' : 'file'), h('div', h('a', { href: pageOf(pin) }, h('span.whole', day(pin.created)), ' ', h('span.whole', timeOfDay(pin.created))),
      h('span.tags', pin.latest && h('span.tag', 'latest'), pin.outdated && h('span.tag', 'from before a conversion'), pinTags(pin)), detail(size(pin.size)))),
    size(pin.size),
    pin.class,
    [downloadLink(itemOf(pin)), shareButton(itemOf(pin)), unpinButton(pin, reload)],
  ];
}

export function versionsView(name, signal) {
  const [list, reload] = listing({
    title: 'Versions, the newest first',
    url: urlOf(name),
    field: 'pins',
    order: newestFirst,
    combine: (pins) => pins.map((pin, i) => ({ ...pin, latest: i === 0, outdated: isOutdated(pin, i, pins) })),
    columns: [['Date', 'grow'], ['Size', 'wide figure'], ['Class', 'wide dim'], ['Actions', 'actions']],
    row: (pin) => row(pin, reload),
    empty: blank('clock', 'No pin has this name', h('a.button', { href: '#/' }, 'Go to your pins')),
  }, signal);
  return [h('h1.unseen', `Versions of ${name}`), h('div.heading', trail([name])), list];
}

// versionChoice leads to the same path in another version, if the pin has any.
export function versionChoice(pin, { path }, signal) {
  const choice = h('div.versions');
  const offer = ({ pins }) => {
    if (pins.length < 2) return;
    const option = (version, i) =>
      h('option', { value: version.cid, selected: version.pin === pin.pin }, preciseMoment(version.created), i === 0 && ' (latest)',
        isOutdated(version, i, pins) && ' (from before a conversion)');
    const onchange = (event) => (location.hash = pageOf({ cid: event.target.value, path }));
    fill(choice, h('select', { id: 'version', 'aria-label': 'Version', onchange }, pins.sort(newestFirst).map(option)),
      h('a', { href: versionsOf(pin.name) }, 'All versions'));
  };
  call('GET', urlOf(pin.name), signal).then(offer, () => fill(choice, h('a', { href: versionsOf(pin.name) }, 'All versions')));
  return choice;
}
