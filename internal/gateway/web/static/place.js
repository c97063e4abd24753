// A place is an object, or something inside a directory: { cid, path }. The names
// in path stay percent-encoded, since they are bytes and need not be UTF-8.

const prefix = '#/object/';

export const suffix = ({ cid, path = [] }) => [cid, ...path].join('/');

export const pageOf = (place) => prefix + suffix(place);

const encodeBytes = (bytes) => bytes.replace(/[^\w.~-]/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);

// The name of an entry that a search has found is a path.
export function inside({ cid, path }, entry) {
  const names = entry.name_bytes ? atob(entry.name_bytes).split('/').map(encodeBytes) : entry.name.split('/').map(encodeURIComponent);
  return { cid, path: [...path, ...names] };
}

// Unlike decodeURIComponent, this takes any bytes.
export const decodeName = (name) => new URLSearchParams(`name=${name.replace(/[+&]/g, encodeURIComponent)}`).get('name');

// parsePlace refuses whatever would lead a request out of the object.
export function parsePlace(hash) {
  if (!hash.startsWith(prefix)) return null;
  const [cid, ...path] = hash.slice(prefix.length).replace(/[?#\\]/g, encodeURIComponent).split('/').filter(Boolean);
  const stays = (name) => !['.', '..'].includes(decodeName(name));
  return cid && [cid, ...path].every(stays) ? { cid, path } : null;
}

const versionsPrefix = '#/versions/';

export const versionsOf = (name) => versionsPrefix + encodeURIComponent(name);

export const parseName = (hash) => (hash.startsWith(versionsPrefix) ? decodeName(hash.slice(versionsPrefix.length)) : null);
