// Numbers and states in words. Sizes match those of the command line.

export function size(bytes) {
  let unit = 0;
  for (; bytes >= 1023.95; unit++) bytes /= 1024;
  return unit ? `${bytes.toFixed(1)} ${'KMGTPE'[unit - 1]}iB` : `${Math.round(bytes)} B`;
}

export const number = (n) => n.toLocaleString('en');

export const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? '' : 's'}`;

export const day = (time) => new Date(time).toLocaleDateString(undefined, { dateStyle: 'medium' });

export const moment = (time) => new Date(time).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' });

export const timeOfDay = (time) => new Date(time).toLocaleTimeString(undefined, { timeStyle: 'medium' });

export const preciseMoment = (time) => new Date(time).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'medium' });

// A pin and its converted copies have one origin, and are one version.
export const originOf = (pin) => pin.origin ?? pin.pin;

// A Date has only milliseconds, so closer times go by the digits after those.
export function newestFirst(a, b) {
  const fraction = ({ created }) => Number(created.match(/\.\d+/)?.[0] ?? 0);
  return new Date(b.created) - new Date(a.created) || fraction(b) - fraction(a) || (b.copy ?? 0) - (a.copy ?? 0);
}

// Every CID starts the same, so only its end tells it from others.
export const shortCID = (cid) => `${cid.slice(0, 4)}…${cid.slice(-10)}`;

export const pinName = (pin) => pin.name || shortCID(pin.cid);

export const marginTone = (margin) => (margin > 0 ? 'good' : margin === 0 ? 'warn' : 'bad');
