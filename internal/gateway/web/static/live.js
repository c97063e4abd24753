// The node's status, polled for as long as the user is logged in.

import { call } from './api.js';

const pollMs = 2000;
// A frozen daemon accepts a request and never answers it.
const patienceMs = 15000;
export const historyMs = 5 * 60 * 1000;

// live fires "change" after each poll, and "recovered" when the swarm can be used
// again. Its rates are in bytes a second, each over the time from "since" to "until".
export const live = Object.assign(new EventTarget(), { status: null, error: null, rates: [], role: null });

export const mayWrite = () => ['write', 'admin'].includes(live.role);

// poll hands each reply, or error, to take, until signal aborts.
export async function poll(url, signal, take) {
  while (!signal.aborted) {
    const result = await call('GET', url, AbortSignal.any([signal, AbortSignal.timeout(patienceMs)]))
      .then((reply) => [reply, null], (error) => [null, error]);
    if (!signal.aborted) take(...result);
    await new Promise((resolve) => setTimeout(resolve, pollMs));
  }
}

export function totalTraffic(status) {
  const sum = (direction) => Object.values(status.traffic).reduce((total, bytes) => total + bytes[direction], 0);
  return { sent: sum('sent'), received: sum('received') };
}

const unusable = () => live.error || live.status?.state === 'forming' || live.status?.available === false;

export function watch(signal) {
  let last = null;
  Object.assign(live, { status: null, error: null, rates: [], role: null });
  const known = new AbortController();
  poll('v1/token', AbortSignal.any([signal, known.signal]), (token) => {
    if (!token) return;
    known.abort();
    live.role = token.role;
    live.dispatchEvent(new Event('change'));
  });
  poll('v1/status', signal, (status, error) => {
    const now = status && { time: Date.now(), ...totalTraffic(status) };
    if (now && last) {
      // A restarted node counts from zero again.
      const rate = (direction) => (Math.max(0, now[direction] - last[direction]) * 1000) / (now.time - last.time);
      live.rates = live.rates.filter(({ until }) => until > now.time - historyMs);
      live.rates.push({ since: last.time, until: now.time, sent: rate('sent'), received: rate('received') });
    }
    last = now;
    const wasUnusable = unusable();
    Object.assign(live, { status: status ?? live.status, error });
    live.dispatchEvent(new Event('change'));
    if (wasUnusable && !unusable()) live.dispatchEvent(new Event('recovered'));
  });
}
