// The picture of an object's stripes against the nodes whose seats hold them.

import { call } from './api.js';
import { card, failure, fill, h, icon, loading, named, pill } from './dom.js';
import { count, marginTone, number, shortCID } from './format.js';

// A check costs a request for each stripe and seat, so a large one waits for a click.
const maxUnaskedBytes = 2 ** 30;
// Beyond this many columns their figures no longer fit.
const maxLabelled = 40;

const conditions = { ok: 'proved its share', missing: 'lacks its share', wrong: 'sent wrong data', silent: 'did not answer' };

function verdict(check) {
  const stripes = `${check.partial ? 'at least ' : ''}${count(check.stripes, 'stripe')}`;
  if (check.tolerates < 0) return [pill('bad', 'Unreadable now'), `Too few seats answer for ${number(check.unreadable)} of ${stripes}.`];
  const margin = check.tolerates ? `It can lose ${count(check.tolerates, 'more seat')}.` : 'It can lose no more seats.';
  if (check.degraded) return [pill('warn', 'Degraded'), `Some seat fails for ${number(check.degraded)} of ${stripes}. ${margin}`];
  return [pill('good', 'Whole'), `Every seat proved its share of ${stripes}. ${margin}`];
}

function cell(stripe, node) {
  const seat = stripe.seats.findIndex(({ peer_id }) => peer_id === node.peer_id);
  if (seat < 0) return h('td');
  const { condition } = stripe.seats[seat];
  const label = `Stripe ${shortCID(stripe.cid)}, seat ${seat}: ${node.name} ${conditions[condition]}`;
  return h('td', h(`i.share.${condition}`, { role: 'img', title: label, 'aria-label': label }));
}

function grid({ nodes, weakest }) {
  const row = (node) => h('tr', h('th', { scope: 'row' }, named(node.name)), weakest.map((stripe) => cell(stripe, node)),
    h('td.total', `${number(node.ok)} of ${number(node.ok + node.missing + node.wrong + node.silent)}`));
  const margin = (stripe) => h(`td.margin.${marginTone(stripe.tolerates)}`, { title: stripe.problem }, stripe.tolerates < 0 ? '×' : stripe.tolerates);
  const picture = h('table.stripes', h('tbody', nodes.map(row)),
    weakest.length <= maxLabelled && h('tfoot', h('tr', h('th.dim', { scope: 'row' }, 'can lose'), weakest.map(margin), h('td.total'))));
  picture.style.setProperty('--stripes', weakest.length);
  return h('div.scroll', { tabindex: 0, role: 'group', 'aria-label': 'Shares, by node and stripe' }, picture);
}

function picture(check) {
  const shown = check.weakest.length < check.stripes ? `The ${check.weakest.length} weakest stripes` : 'One column a stripe, the weakest first';
  const problem = check.weakest.find((stripe) => stripe.problem)?.problem;
  return h('div.padded.stack',
    h('p.verdict', { role: 'status' }, verdict(check)),
    problem && h('p.dim', problem),
    check.nodes.length > 0 && [grid(check), h('div.legend',
      Object.entries(conditions).map(([name, meaning]) => h('span', h(`i.share.${name}`), meaning)), h('span.aside', shown))]);
}

export function stripesCard({ cid, size }, signal) {
  const body = h('div', h('p.padded.dim', 'A check asks every seat to prove a random part of each stripe. For a large object that takes a while.'));
  async function check() {
    if (button.ariaDisabled === 'true') return;
    button.ariaDisabled = true;
    fill(body, loading('Asking every seat for a proof…'));
    fill(body, await call('GET', `v1/checks/${cid}`, signal).then(picture, (error) => failure('The check failed', error, check)));
    button.ariaDisabled = false;
  }
  const button = h('button', { id: 'check', onclick: check }, icon('again'), 'Check now');
  if (size <= maxUnaskedBytes) check();
  return card('Stripes and seats', button, body);
}
