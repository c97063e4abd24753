// What can be done to an object, wherever it is shown.

import { call, withQuery } from './api.js';
import { fill, h, icon, iconButton, named, notice, toast } from './dom.js';
import { day, pinName, size } from './format.js';
import { suffix } from './place.js';

// A browser's own requests cannot carry the token, so a link to an encrypted
// object is signed when it is followed.
function blobLink(selector, { place, encrypted }, query, attributes, ...content) {
  const url = (link) => withQuery(`v1/blobs/${suffix(place)}`, { ...query, link });
  const onclick = async (event) => {
    event.preventDefault();
    try {
      const { link } = await call('POST', `v1/links/${place.cid}`);
      h('a', { ...attributes, href: url(link) }).click();
    } catch (error) {
      toast('bad', error.message);
    }
  };
  return h(selector, { ...attributes, href: url(), onclick: encrypted && onclick }, content);
}

// An item is { place, name, directory, encrypted }. Without text the link is an icon.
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

function confirmUnpin(pin, done) {
  const refusal = h('div', { role: 'alert' });
  const unpin = async () => {
    if (confirm.ariaDisabled === 'true') return;
    confirm.ariaDisabled = true;
    try {
      await call('DELETE', `v1/pins/${pin.pin}`);
      dialog.close();
      toast('good', 'Unpinned ', named(pinName(pin)));
      document.querySelector('main').focus({ preventScroll: true }); // The button is about to go.
      done();
    } catch (error) {
      confirm.ariaDisabled = false;
      if (dialog.open) fill(refusal, notice('bad', 'Not unpinned.', error.message));
      else toast('bad', error.message);
    }
  };
  const confirm = h('button.danger', { onclick: unpin }, 'Unpin');
  const dialog = h('dialog', { 'aria-labelledby': 'question', onclose: () => dialog.remove() },
    h('h2', { id: 'question' }, 'Unpin ', named(pinName(pin)), '?'),
    h('p.dim', `Unless another pin holds the same data, the swarm deletes all ${size(pin.size)} of it. This cannot be undone.`),
    refusal,
    h('div.buttons', h('button', { autofocus: true, onclick: () => dialog.close() }, 'Cancel'), confirm));
  document.body.append(dialog);
  dialog.showModal();
}

export function unpinButton(pin, done) {
  const button = iconButton('unpin', `Unpin ${pinName(pin)}`, () =>
    retained(pin) ? toast('bad', `Nobody can remove this pin before ${day(pin.retain_until)}.`) : confirmUnpin(pin, done));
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
