// Chooses the view from the URL's fragment, and keeps the frame around it current.

import { loggedIn, session, setToken } from './api.js';
import { blank, fill, h, refresh } from './dom.js';
import { healthSummary } from './health.js';
import { live, mayWrite, watch } from './live.js';
import { loginView, tokenIn } from './login.js';
import { objectView } from './object.js';
import { pinsView } from './pins.js';
import { parseName, parsePlace } from './place.js';
import { linksView } from './share.js';
import { swarmView } from './swarm.js';
import { versionsView } from './versions.js';

const main = document.querySelector('main');
const byID = (id) => document.getElementById(id);

let viewing = new AbortController();
let watching = new AbortController();

function choose(signal, reason) {
  const place = parsePlace(location.hash);
  const name = parseName(location.hash);
  if (!loggedIn()) return ['Log in', loginView(reason)];
  if (place) return ['Pins', objectView(place, signal)];
  if (name) return ['Pins', versionsView(name, signal)];
  if (location.hash === '#/links') return ['Links', linksView(signal)];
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

// showStatus also hides what the token may not do. The gateway would refuse it anyway.
function showStatus() {
  document.body.classList.toggle('may-write', mayWrite());
  byID('role').hidden = live.role !== 'read';
  const [summary, warning] = healthSummary(live);
  refresh(byID('health'), summary);
  refresh(byID('banner'), warning);
}

function begin(reason) {
  watching.abort();
  watching = new AbortController();
  if (loggedIn()) watch(watching.signal);
  document.body.classList.toggle('logged-in', loggedIn());
  showStatus();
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
live.addEventListener('change', showStatus);
byID('log-out').addEventListener('click', () => setToken(''));
addEventListener('hashchange', () => takeLink() || show());
// A browser would leave the page for a file dropped on a view that takes none.
for (const type of ['dragover', 'drop']) {
  addEventListener(type, (event) => event.dataTransfer.types.includes('Files') && event.preventDefault());
}
if (!takeLink()) begin();
