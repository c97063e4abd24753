// What can be done to an object, wherever it is shown.

import { call, withQuery } from './api.js';
import { fill, h, icon, iconButton, named, notice, toast } from './dom.js';
import { day, pinName, preciseMoment, size } from './format.js';
import { suffix } from './place.js';

// A browser's own requests cannot carry the token, so unless anyone may read an
// object, its URL is signed.
export const blobURL = ({ place }, query, link) => withQuery(`v1/blobs/${suffix(place)}`, { ...query, link });

export const signature = async ({ place, open }) => (open ? '' : (await call('POST', `v1/links/${place.cid}`)).link);

function blobLink(selector, item, query, attributes, ...content) {
  const onclick = async (event) => {
    event.preventDefault();
    try {
      h('a', { ...attributes, href: blobURL(item, query, await signature(item)) }).click();
    } catch (error) {
      toast('bad', error.message);
    }
  };
  return h(selector, { ...attributes, href: blobURL(item, query), onclick: !item.open && onclick }, content);
}

export const itemOf = (pin) => ({ place: { cid: pin.cid, path: [] }, name: pinName(pin), directory: pin.directory });

// An item is { place, name, directory, open }, and is open if it is known that
// anyone may read it. Without text the link is an icon.
export function downloadLink(item, text) {
  const query = item.directory ? { format: 'tar', filename: `${item.name}.tar` } : { filename: item.name };
  const label = !text && `Download ${query.filename}`;
  return blobLink(text ? 'a.button.primary' : 'a.button.quiet', item, query,
    { download: true, title: label, 'aria-label': label }, icon('download'), text);
}

export const openLink = (item) => blobLink('a.button', item, {}, { target: '_blank' }, icon('open'), 'Open');

export const retained = (pin) => new Date(pin.retain_until) > new Date();

export const pinTags = (pin) => [
  pin.encrypted && h('span.tag', icon('lock'), 'encrypted'),
  retained(pin) && h('span.tag', { title: 'Nobody can unpin it before then' }, icon('clock'), `until ${day(pin.retain_until)}`),
];

// openDialog shows a question until it is closed, or the view changes.
export function openDialog(title, ...content) {
  const dialog = h('dialog', { 'aria-labelledby': 'question', onclose: () => dialog.remove() }, h('h2', { id: 'question' }, title), content);
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

export const closeButton = (text, attributes) => h('button', { onclick: (event) => event.target.closest('dialog').close(), ...attributes }, text);

// dialogAction returns a button that runs act once at a time, and a place for its failure.
export function dialogAction(selector, text, failed, act) {
  const refusal = h('div', { role: 'alert' });
  const onclick = async () => {
    if (button.ariaDisabled === 'true') return;
    button.ariaDisabled = true;
    try {
      await act();
    } catch (error) {
      button.ariaDisabled = false;
      if (button.isConnected) fill(refusal, notice('bad', failed, error.message));
      else toast('bad', error.message);
    }
  };
  const button = h(selector, { onclick }, text);
  return [button, refusal];
}

// confirmRemoval asks before it deletes what is at url.
export function confirmRemoval({ verb, past, name, warning, url }, done) {
  const [confirm, refusal] = dialogAction('button.danger', verb, `Not ${past.toLowerCase()}.`, async () => {
    await call('DELETE', url);
    dialog.close();
    toast('good', `${past} `, named(name));
    document.querySelector('main').focus({ preventScroll: true }); // The button is about to go.
    done();
  });
  const dialog = openDialog([`${verb} `, named(name), '?'], h('p.dim', warning), refusal,
    h('div.buttons', closeButton('Cancel', { autofocus: true }), confirm));
}

function confirmUnpin(pin, done) {
  const warning = `This removes the version of ${preciseMoment(pin.created)}. Unless another pin holds the same data, ` +
    `the swarm deletes all ${size(pin.size)} of it, and links to it stop working. This cannot be undone.`;
  confirmRemoval({ verb: 'Unpin', past: 'Unpinned', name: pinName(pin), warning, url: `v1/pins/${pin.pin}` }, done);
}

export function unpinButton(pin, done) {
  const button = iconButton('unpin', `Unpin ${pinName(pin)}`, () =>
    retained(pin) ? toast('bad', `Nobody can remove this pin before ${day(pin.retain_until)}.`) : confirmUnpin(pin, done));
  button.classList.add('writes');
  button.ariaDisabled = retained(pin);
  return button;
}

// copyable falls back on selecting the text: only secure pages get the clipboard.
export function copyable(label, text) {
  const code = h('code', text);
  const copy = async () => {
    try {
      await navigator.clipboard.writeText(text);
      toast('good', `Copied the ${label}`);
    } catch {
      getSelection().selectAllChildren(code);
    }
  };
  return h('span.copyable', code, iconButton('copy', `Copy the ${label}`, copy));
}
