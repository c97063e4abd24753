// What writers have stored, against what they may.

import { bar, card, h, named, table } from './dom.js';
import { size } from './format.js';

const nearlyUsedUp = 0.9;

const toneOf = ({ used, quota }) => (used >= quota ? 'bad' : used >= nearlyUsedUp * quota ? 'warn' : 'good');

// Seats that do not answer cannot be counted.
const amount = (used, known) => `${known ? '' : 'at least '}${size(used)}`;

export function quotaCard(status) {
  const { used, quota, use_known: known } = status;
  if (!quota) return used > 0 && h('p.card.quota', h('span', 'You store ', h('strong', amount(used, known)), '. ', h('span.dim', 'You have no quota.')));
  const left = used >= quota ? 'Nothing more can be stored until you unpin something.' : known && `${size(quota - used)} left`;
  return h(`div.card.quota.${toneOf(status)}`, h('p', 'You use ', h('strong', amount(used, known)), ' of your quota of ', h('span.whole', size(quota))),
    bar('Quota used', used, quota), h('span.dim', left));
}

const states = { open: 'not listed', removed: 'removed', purged: 'purged' };

export function writersCard({ writers, writer: own, use_known: known }) {
  const row = (writer) => [
    [h('strong', { title: writer.key }, named(writer.name || `${writer.key.slice(0, 12)}…`)),
      [writer.key === own && 'you', states[writer.state]].filter(Boolean).map((tag) => h('span.tag', tag))],
    amount(writer.used, known),
    writer.quota ? h(`div.${toneOf(writer)}`, size(writer.quota), bar('Quota used', writer.used, writer.quota)) : h('span.dim', 'none'),
  ];
  return writers?.length > 0 && card('Writers', h('span.dim', 'Sizes before coding'),
    table([['Writer', 'grow'], ['Stores', 'figure'], ['Quota', 'figure']], writers.toSorted((a, b) => b.used - a.used || (a.name ?? '').localeCompare(b.name ?? '')).map(row)));
}
