// A swarm that has grown: what each generation holds, and what is left to do.

import { card, h, named, notice, pill, table } from './dom.js';
import { count, marginTone, size } from './format.js';

const maxWriters = 3;

// withCommands sets what a gateway's sentence has in backticks as code.
const withCommands = (text) => named(text.split('`').map((part, i) => (i % 2 ? h('code', part) : part)));

const stageOf = ({ stage, active }) => (stage !== 'open' ? stage : active ? 'active' : 'old');
const heldIn = ({ bytes, use_known: known }) => (known ? size(bytes) : bytes ? `at least ${size(bytes)}` : 'unknown');

function whose({ writers }) {
  const one = ({ name, key, bytes }, i) => [i > 0 && ', ', named(name || `${key.slice(0, 12)}…`), writers.length > 1 && ` (${size(bytes)})`];
  return writers.length > 0 && h('p.detail', 'For ', writers.slice(0, maxWriters).map(one), writers.length > maxWriters && ` and ${writers.length - maxWriters} more`);
}

function row(generation) {
  const { number, seats, margin, tolerates } = generation;
  return [
    [h('strong', `Generation ${number}`), h('p.detail', `${count(seats, 'seat')}, ${stageOf(generation)}`), whose(generation)],
    pill(marginTone(margin), margin < 0 ? `${-margin} short` : `${margin} of ${tolerates}`),
    heldIn(generation),
  ];
}

export function generationsCard({ generations }) {
  const steps = ({ number, next }) => next.length > 0 && h('div.steps', h('h3', `Generation ${number}`), h('ul', next.map((line) => h('li', withCommands(line)))));
  return generations.length > 1 && card('Generations', h('span.dim', 'New data goes to the active one'),
    table([['Generation', 'grow'], ['Can lose', ''], ['Holds', 'figure']], generations.map(row)), generations.map(steps));
}

export function growthNotice({ health: { more_seats: seats }, upgrade }) {
  return seats > 0 && notice('idle', `The swarm has the nodes for ${seats} seats, of which ${Math.floor((seats - 1) / 3)} may fail.`,
    upgrade ? 'Once it is upgraded, run ' : 'Run ', h('code', `avidp2p swarm grow --seats ${seats}`), ' on the admin’s node.');
}

export function bucketsNotice({ s3_conversion: left }) {
  if (!left) return null;
  const parts = [left.bytes_left > 0 && size(left.bytes_left), left.locks_left > 0 && count(left.locks_left, 'lock'), left.catalog_left && 'the list of keys'];
  return notice(left.error ? 'warn' : 'idle', 'This node is converting its buckets.', `Leave it on. Left to do: ${parts.filter(Boolean).join(', ')}.`,
    left.error && [' The last attempt failed, and will be repeated: ', named(left.error)]);
}
