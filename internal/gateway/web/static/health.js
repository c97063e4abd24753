// The swarm's health in words for someone who has not read the manual.

import { h, icon, named, notice, pill } from './dom.js';
import { count, marginTone } from './format.js';

const command = (text) => h('code', `avidp2p ${text}`);

// What each kind of concern means for its reader, after the gateway's own sentence.
const advice = {
  lost_stripes: () => 'Some files cannot be read until then. Switch on every node that is off, and keep old disks.',
  // While too few answer, it may be this node that is cut off, and a silent disk may hold the last copy.
  down: ({ state }) => ['Switch it on, or check its network.',
    state !== 'unavailable' && [' If it is gone for good, run ', command('swarm remove'), ' on the admin’s node.']],
  failing_disk: () => 'Replace the disk. The other nodes then fill the new one.',
  failing_audits: () => 'The other nodes asked it for samples of what it should hold, and it could not show them. Check its disk.',
  full: () => 'It takes no new data. Remove old versions, give it more room, or add a node.',
  nearly_full: () => 'Remove old versions, give it more room, or add a node.',
  rebuilding: () => 'It is fetching what it lacks from the others, and needs no help. Leave it on.',
  liar: () => 'None of that was used. Check its disk, or remove it.',
  duplicate: () => 'Stop one of the two daemons, and let it join from an empty home.',
  replacing: () => 'Other nodes are taking over what it held. Leave them on.',
  replaced: () => 'Other nodes now hold what it held.',
};

// onlyOld is true of an unavailable swarm whose newest seats still work.
const onlyOld = ({ generations = [] }) => generations.some(({ active, margin }) => active && margin >= 0) && generations.some(({ margin }) => margin < 0);

// verdict returns a tone, a headline, and what follows from it.
function verdict({ state, margin, concerns, generations }) {
  const spare = `Any ${margin === 1 ? 'one' : margin} ${state === 'ok' ? '' : 'more '}node${margin === 1 ? '' : 's'} can fail, and nothing is lost.`;
  if (state === 'unavailable' && onlyOld({ generations })) return ['bad', 'Some of your data cannot be reached just now', 'What is converted, or was stored since the swarm grew, still works.'];
  if (state === 'unavailable') return ['bad', 'Your data cannot be reached just now', 'Reading and storing work again once enough nodes are back.'];
  if (concerns.some(({ kind }) => kind === 'lost_stripes')) return ['bad', 'Some data may be lost', 'The rest can be read as usual.'];
  if (margin < 0) return ['bad', 'Your data is at risk', 'More nodes are in trouble than the swarm is built for. Switch none off.'];
  if (margin === 0) return ['warn', 'Everything works, with no node to spare', 'If one more fails, storing stops and data may be out of reach. Switch none off.'];
  if (state !== 'ok') return ['warn', 'Everything works, with less to spare', spare];
  return concerns.some(({ kind }) => kind !== 'replaced') ? ['warn', 'Your data is safe, but something needs a look', spare] : ['good', 'Your data is safe', spare];
}

export function healthCard({ status, error }) {
  if (!status || error || status.state === 'forming') return null; // The banner tells these.
  const [tone, headline, meaning] = verdict(status.health);
  const { health } = status;
  const sentence = ({ node, text }) => [named(node && text.startsWith(node) ? text : text[0].toUpperCase() + text.slice(1)), '. '];
  const line = ([kind, concerns]) => h('li', h('strong', concerns.map(sentence)), h('span.dim', advice[kind]?.(health)));
  return h(`section.card.wellbeing.${tone}`, icon(tone === 'good' ? 'safe' : 'alert'),
    h('div', h('h2', headline), h('p.dim', meaning), h('ul', [...Map.groupBy(health.concerns, ({ kind }) => kind)].map(line))));
}

// healthSummary returns the pill in the header, and the warning below it, if any.
export function healthSummary({ status, error }) {
  if (error) return [pill('bad', 'No connection'), notice('bad', 'What you see may be out of date.', error.message)];
  if (!status) return [];
  if (status.state === 'forming') {
    return [pill('idle', 'Forming'), notice('idle', 'The swarm is forming.',
      `It needs ${status.seats} storage nodes. For each, run `, h('code', 'avidp2p swarm invite'), ' on the admin’s node.')];
  }
  const { available, tolerates, unreachable, faults, trouble } = status;
  const few = (items) => (items.length > 5 ? count(items.length, 'node') : items.join(', '));
  const others = Object.entries(faults).filter(([name]) => !unreachable.includes(name));
  const reasons = [
    unreachable.length > 0 && `No answer from ${few(unreachable)}.`,
    ...others.slice(0, 5).map(([name, fault]) => `${name} is ${fault}.`),
  ].filter(Boolean).join(' ');
  if (!available) {
    const title = others.some(([, fault]) => fault === 'failing') ? 'Too few nodes work.' : 'Too few nodes answer.';
    const effect = onlyOld(status.health) ? 'What is not converted cannot be read' : 'Reads and writes fail';
    return [pill('bad', 'Unavailable'), notice('bad', title, `${effect} until more return. ${reasons}`)];
  }
  const warning = trouble ? notice('bad', 'This node cannot store.', trouble)
    : tolerates < 0 && notice('warn', 'Some group has too many faults.', `Switch no node off. ${reasons}`);
  if (status.health.concerns.some(({ kind }) => kind === 'lost_stripes')) return [pill('bad', 'Data missing'), warning];
  if (status.state === 'failing') return [pill('bad', 'Disk failing'), warning];
  if (unreachable.length) return [pill('warn', `${count(unreachable.length, 'node')} down`), warning];
  if (status.state !== 'ready') return [pill('warn', status.state === 'rebuilding' ? 'Rebuilding' : 'Catching up'), warning];
  if (others.length) return [pill('warn', others.length === 1 ? `1 node ${others[0][1]}` : `${others.length} nodes with faults`), warning];
  if (status.health.concerns.some(({ kind }) => kind !== 'replaced')) return [pill('warn', 'Needs a look'), warning];
  return [pill(marginTone(tolerates), 'All nodes up'), warning];
}
