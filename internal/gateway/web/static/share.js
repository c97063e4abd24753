// Links for other people: making one, and the list from which they are revoked.

import { closeButton, confirmRemoval, copyable, dialogAction, openDialog } from './actions.js';
import { call, withQuery } from './api.js';
import { blank, detail, fill, h, icon, iconButton, named, notice } from './dom.js';
import { moment, newestFirst } from './format.js';
import { listing } from './listing.js';
import { pageOf } from './place.js';

const lifetimes = { '1h': '1 hour', '1d': '1 day', '7d': '7 days', '30d': '30 days', '1y': '1 year', never: 'Until revoked' };

// The gateway gives only a path, unless it has been told its public address.
const addressOf = ({ url }) => (url.startsWith('/') ? new URL(url.slice(1), location).href : url);

const ending = ({ expires }) => (expires ? `until ${moment(expires)}` : 'until it is revoked');

function linkText(share) {
  const address = addressOf(share);
  const local = /^(localhost|127\.[\d.]+|\[::1\])$/.test(new URL(address).hostname);
  return [
    h('p.dim', `Anyone who has this link can read ${share.directory ? 'all that is in this folder' : 'this file'}, and nothing else, ${ending(share)}.`),
    copyable('link', address),
    local && notice('warn', 'It works only on this machine.', 'Set ', h('code', 'api_url'), ' to the address by which others reach the node.'),
    h('div.buttons', closeButton('Done')),
  ];
}

function askToShare({ place, name, directory }) {
  const lifetime = h('select', { id: 'lifetime' }, Object.entries(lifetimes).map(([value, text]) => h('option', { value, selected: value === '7d' }, text)));
  // The path is percent-encoded already, and in a query only these would mean something else.
  const path = place.path.join('/').replace(/[+&;]/g, encodeURIComponent);
  const [create, refusal] = dialogAction('button.primary', 'Make a link', 'Not shared.', async () => {
    const share = await call('POST', withQuery(`v1/shares?path=${path}`, { cid: place.cid, expires: lifetime.value }));
    fill(body, linkText(share));
    body.querySelector('button').focus();
  });
  const body = h('div',
    h('p.dim', `The link opens ${directory ? 'this folder and all below it' : 'this file'} as it is in this version, without a login.`),
    h('label.field', 'It lasts', lifetime), refusal, h('div.buttons', closeButton('Cancel'), create));
  openDialog(['Share ', named(name)], body);
}

// Without text the button is an icon.
export function shareButton(item, text) {
  const onclick = () => askToShare(item);
  const button = text ? h('button', { onclick }, icon('share'), text) : iconButton('share', `Share ${item.name}`, onclick);
  button.classList.add('writes');
  return button;
}

function row(share, reload) {
  const place = { cid: share.cid, path: share.path.split('/').filter(Boolean).map(encodeURIComponent) };
  const revoke = () => confirmRemoval({
    verb: 'Revoke', past: 'Revoked', name: `the link to ${share.name}`, url: `v1/shares/${share.id}`,
    warning: 'It stops working at once. What its holders have downloaded stays with them.',
  }, reload);
  return [
    h('div.name', icon(share.directory ? 'directory' : 'file'), h('div', h('a', { href: pageOf(place) }, named(share.name)),
      h('span.tags', share.token && h('span.tag', 'by ', named(share.token))), detail(share.expires && `until ${moment(share.expires)}`))),
    moment(share.created),
    share.expires ? moment(share.expires) : 'never',
    [iconButton('share', `Show the link to ${share.name}`, () => openDialog(['The link to ', named(share.name)], linkText(share))),
      iconButton('close', `Revoke the link to ${share.name}`, revoke)],
  ];
}

export function linksView(signal) {
  const [list, reload] = listing({
    title: 'Shared links',
    url: 'v1/shares',
    field: 'shares',
    hint: 'Filter by name',
    order: newestFirst,
    columns: [['Opens', 'grow'], ['Made', 'wide dim'], ['Expires', 'wide dim'], ['Actions', 'actions']],
    row: (share) => row(share, reload),
    empty: blank('share', 'Nothing is shared', h('p', 'Press Share on a file or a folder to get a link for a friend.')),
  }, signal);
  return [h('h1.unseen', 'Links'), list];
}
