// Chooses the view from the URL's fragment, and keeps the frame around it current.

import { loggedIn, session, setToken } from './api.js';
import { blank, fill, h, notice, pill, refresh } from './dom.js';
import { count, marginTone } from './format.js';
import { live, watch } from './live.js';
import { loginView, tokenIn } from './login.js';
import { objectView } from './object.js';
import { pinsView } from './pins.js';
import { parsePlace } from './place.js';
import { swarmView } from './swarm.js';

const main = document.querySelector('main');
const byID = (id) => document.getElementById(id);

let viewing = new AbortController();
let watching = new AbortController();

function choose(signal, reason) {
  const place = parsePlace(location.hash);
  if (!loggedIn()) return ['Log in', loginView(reason)];
  if (place) return ['Pins', objectView(place, signal)];
  if (location.hash === '#/swarm') return ['Swarm', swarmView(signal)];
  if (['', '#/'].includes(location.hash)) return ['Pins', pinsView(signal)];
  return ['Not found', h('div.card', blank('search', 'There is no such page', h('a.button', { href: '#/' }, 'Go to your pins')))];
}

function show(reason) {
  viewing.abort();
  document.querySelector('dialog')?.close();
  document.querySelector('#toast .bad')?.remove();
  viewing = new AbortController();
  const [section, view] = choose(viewing.signal, reason);
  document.title = `${section} · avidp2p`;
  for (const tab of document.querySelectorAll('.top nav a')) tab.ariaCurrent = tab.textContent === section ? 'page' : null;
  fill(main, view);
  (main.querySelector('[autofocus]') ?? main).focus({ preventScroll: true });
  scrollTo(0, 0);
}

// health returns the summary in the header, and the warning below it, if any.
function health({ status, error }) {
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
    return [pill('bad', 'Unavailable'), notice('bad', title, `Reads and writes fail until more return. ${reasons}`)];
  }
  const warning = trouble ? notice('bad', 'This node cannot store.', trouble)
    : tolerates < 0 && notice('warn', 'Some group has too many faults.', `Switch no node off. ${reasons}`);
  if (status.state === 'failing') return [pill('bad', 'Disk failing'), warning];
  if (unreachable.length) return [pill('warn', `${count(unreachable.length, 'node')} down`), warning];
  if (status.state !== 'ready') return [pill('warn', status.state === 'rebuilding' ? 'Rebuilding' : 'Catching up'), warning];
  if (others.length) return [pill('warn', others.length === 1 ? `1 node ${others[0][1]}` : `${others.length} nodes with faults`), warning];
  return [pill(marginTone(tolerates), 'All nodes up'), warning];
}

function showHealth() {
  const [summary, warning] = health(live);
  refresh(byID('health'), summary);
  refresh(byID('banner'), warning);
}

function begin(reason) {
  watching.abort();
  watching = new AbortController();
  if (loggedIn()) watch(watching.signal);
  document.body.classList.toggle('logged-in', loggedIn());
  showHealth();
  show(reason);
}

// takeLink logs in from a link, and takes its token out of the address bar.
function takeLink() {
  const token = tokenIn(location.hash);
  if (!token) return false;
  history.replaceState(null, '', '#/');
  setToken(token);
  return true;
}

session.addEventListener('change', (event) => begin(event.detail));
live.addEventListener('change', showHealth);
byID('log-out').addEventListener('click', () => setToken(''));
addEventListener('hashchange', () => takeLink() || show());
// A browser would leave the page for a file dropped on a view that takes none.
for (const type of ['dragover', 'drop']) {
  addEventListener(type, (event) => event.dataTransfer.types.includes('Files') && event.preventDefault());
}
if (!takeLink()) begin();
