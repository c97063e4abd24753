// The swarm at a glance.

import { bar, card, failure, fill, h, loading, named, notice, pill, refresh, table } from './dom.js';
import { count, marginTone, number, size } from './format.js';
import { bucketsNotice, generationsCard, growthNotice } from './generations.js';
import { healthCard } from './health.js';
import { live, poll } from './live.js';
import { writersCard } from './quota.js';
import { trafficChart } from './traffic.js';

const maxMoves = 10;
const stateTones = { ready: 'good', syncing: 'warn', rebuilding: 'warn', forming: 'idle', down: 'bad', failing: 'bad', 'lacking shares': 'bad', 'failing audits': 'bad', full: 'warn' };

// conditions never calls a node with a fault ready, whatever the node says.
const conditions = ({ faults, state, missing }) =>
  (faults?.length ? faults.map((fault) => (fault === 'rebuilding' && !missing ? 'syncing' : fault)) : [state]);
const toneOf = (member) => stateTones[conditions(member)[0]] ?? 'idle';

const sum = (members, field) => members.reduce((total, member) => total + member[field], 0);
const repeat = (times, make) => Array.from({ length: times }, (_, i) => make(i));
const pips = (tones) => h('div.pips', { 'aria-hidden': 'true' }, tones.map((tone) => h(`i.${tone}`)));
const tile = (title, figure, unit, picture, note) =>
  h('section.card.tile', h('h2', title), h('p', h('strong', figure), ' ', h('span.dim', unit)), picture, h('p.note', note));

function marginTile({ forming, needed, available, margin, tolerates, seats, generations }) {
  if (forming) {
    return tile('Still forming', needed, needed === 1 ? 'more node needed' : 'more nodes needed',
      pips(repeat(seats, (i) => (i < seats - needed ? 'good' : 'empty'))), `Then it can take ${count(tolerates, 'failure')}.`);
  }
  if (margin < 0 && available) return tile('At risk', -margin, margin === -1 ? 'fault too many' : 'faults too many', pips(['bad']), 'Enough nodes answer, but not all have their shares, or room.');
  if (margin < 0) return tile('Unavailable', -margin, margin === -1 ? 'node must return' : 'nodes must return', pips(['bad']), 'Some data cannot be read or written.');
  return tile('Can take', margin, margin === 1 ? 'more failure' : 'more failures',
    pips(repeat(tolerates, (i) => (i < margin ? marginTone(margin) : margin ? 'empty' : 'warn'))),
    generations.length > 1 ? `At best ${tolerates}, until all is converted.` : `At best it takes ${tolerates}.`);
}

function tiles(swarm) {
  const storage = swarm.members.filter((member) => member.role === 'storage');
  const up = storage.filter((member) => member.up);
  const [used, capacity, missing, held] = ['used', 'capacity', 'missing', 'stripes'].map((field) => sum(up, field));
  const others = swarm.members.length - storage.length;
  return h('div.tiles',
    marginTile(swarm),
    tile('Storage nodes', `${up.length} of ${storage.length}`, 'up', pips(storage.map(toneOf)),
      others ? `And ${count(others, 'member')} without seats.` : `They share ${count(swarm.groups * swarm.generations.length, 'group')}.`),
    tile('Capacity', size(used), 'used', bar('Capacity used', used, capacity), `${size(capacity - used)} free on live nodes.`),
    missing
      ? tile('Rebuilding', number(missing), missing === 1 ? 'share to go' : 'shares to go', bar('Shares in place', held, held + missing), `${number(held)} are in place.`)
      : tile('Shares', number(held), 'in place', bar('Shares in place', held, held), 'Nothing is being rebuilt.'));
}

function memberRow(member) {
  const { name, zone, role, up, used, capacity, stripes, missing } = member;
  const tags = [member.self && 'this node', member.admin && 'admin', role !== 'storage' && role, member.leaving && 'leaving',
    member.replaced ? 'replaced' : member.benched && 'gets no seats', zone];
  const state = conditions(member).join(', ');
  const stores = role === 'storage';
  const rebuilt = `${Math.floor((100 * stripes) / (stripes + missing))}%`;
  return [
    [h('strong', { title: member.peer_id }, named(name)), tags.filter(Boolean).map((tag) => h('span.tag', named(tag))),
      member.accusers?.length > 0 && h('p.detail', 'Fails the audits of ', named(member.accusers.join(', ')))],
    pill(toneOf(member), missing ? `${state} ${rebuilt}` : state),
    stores && `${member.seats}${member.learning ? ` + ${member.learning}` : ''}`,
    stores && (up ? number(stripes) : '–'),
    stores && (up ? h('div.usage', `${size(used)} of ${size(capacity)}`, bar(`Space used on ${name}`, used, capacity)) : '–'),
  ];
}

function movesCard({ moves }) {
  const row = (move) => [[named(move.from), ' → ', named(move.to)], move.group, move.seat, move.waiting];
  return moves.length > 0 && card('Seats on the move', h('span.dim', count(moves.length, 'move')),
    table([['Move', 'half'], ['Group', 'wide figure'], ['Seat', 'wide figure'], ['Waits for', 'half dim']], moves.slice(0, maxMoves).map(row)),
    moves.length > maxMoves && h('footer', h('span.dim', h('code', 'avidp2p swarm ls'), ' lists the rest.')));
}

function overview(swarm) {
  const columns = [['Node', 'grow'], ['State', ''], ['Seats', 'wide figure'], ['Shares', 'wide figure'], ['Space', 'wide figure']];
  const about = `${swarm.public ? 'Public' : 'Private'} swarm · epoch ${number(swarm.epoch)}`;
  const members = swarm.members.toSorted((a, b) => a.name.localeCompare(b.name, undefined, { numeric: true }));
  return [tiles(swarm), generationsCard(swarm), card('Nodes', h('span.dim', about), table(columns, members.map(memberRow))), movesCard(swarm)];
}

function warnings({ set_aside: setAside, upgrade }) {
  return [
    setAside.map(({ path, bytes, disposable }) => notice(disposable ? 'idle' : 'warn', `A damaged database of ${size(bytes)} was set aside.`,
      h('code', path), disposable ? ' can be deleted: the other seats have all that it held.' : ' may hold the last copy of some shares, so keep it.')),
    upgrade?.possible && notice('idle', `The swarm can be raised to format level ${upgrade.level}.`,
      'Run ', h('code', 'avidp2p swarm upgrade'), ` on the admin’s node. Then ${upgrade.brings}.`),
  ];
}

const trafficCard = () => card('Traffic', h('span.dim', named(live.status.name), ' with the other nodes'), trafficChart(live));

export function swarmView(signal) {
  const members = h('div.stack', h('div.card', loading('Asking the nodes…')));
  const alerts = h('div.stack');
  const writers = h('div.stack');
  const own = h('div.stack');
  let shown = false;
  poll('v1/swarm', signal, (swarm, error) => {
    if (swarm) refresh(members, overview(swarm));
    else if (!shown) fill(members, h('div.card', failure('The swarm cannot be shown', error, () => location.reload())));
    members.classList.toggle('stale', shown && !swarm);
    shown ||= Boolean(swarm);
  });
  const showOwn = () => {
    refresh(alerts, healthCard(live), live.status && [warnings(live.status), growthNotice(live.status), bucketsNotice(live.status)]);
    refresh(writers, live.status && writersCard(live.status));
    refresh(own, live.status && trafficCard());
  };
  live.addEventListener('change', showOwn, { signal });
  showOwn();
  return [h('h1.unseen', 'Swarm'), alerts, members, writers, own];
}
