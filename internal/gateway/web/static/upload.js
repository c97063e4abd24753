// The drop zone and the queue of uploads, which go on while other views are shown.

import { put } from './api.js';
import { bar, fill, h, icon, iconButton, named, toast } from './dom.js';
import { packChosen, packDropped } from './folder.js';
import { size } from './format.js';
import { mayWrite } from './live.js';

// A browser has six connections to a host, and the rest of the page needs some.
const parallel = 2;

// uploads fires "pinned" for each that ends well.
export const uploads = new EventTarget();

const waiting = [];
let running = 0;

const classes = {
  '': 'As set in the node’s config.toml.',
  standard: 'With 4 seats it outlives one lost disk, at 2.67 times the size. Repairs move the least.',
  compact: 'With 4 seats it outlives one lost disk, at 1.33 times the size. Repairs move the most.',
  regenerating: 'With 4 seats it outlives two lost disks, at twice the size.',
};
const classHint = h('span.dim', { id: 'class-hint' }, classes['']);
const classChoice = h('select', { id: 'class', 'aria-describedby': 'class-hint', onchange: () => fill(classHint, classes[classChoice.value]) },
  Object.keys(classes).map((name) => h('option', { value: name }, name || 'default')));
const encrypt = h('input', { id: 'encrypt', type: 'checkbox', 'aria-describedby': 'encrypt-hint' });
const queue = h('ul.queue', { 'aria-label': 'Uploads' });

function advance() {
  while (running < parallel && waiting.length) {
    running++;
    waiting.shift()().finally(() => {
      running--;
      advance();
    });
  }
}

// pack returns the bytes, and may take a while over a folder.
function enqueue(name, directory, pack) {
  const query = { name, class: classChoice.value, encrypt: encrypt.checked, format: directory && 'tar' };
  const cancel = new AbortController();
  const progress = bar(`Upload of ${name}`, 0, 1);
  const state = h('span.state');
  const retry = iconButton('again', `Try ${name} again`, () => wait());
  const item = h('li', h('div.name', icon(directory ? 'directory' : 'file'), named(name)), state, progress,
    h('span.actions', retry, iconButton('close', `Cancel ${name}`, () => {
      cancel.abort();
      item.remove();
    })));

  function report(text, failed = false) {
    fill(state, failed ? h('span', { role: 'alert' }, text) : text);
    item.classList.toggle('failed', failed);
    retry.hidden = !failed;
  }

  async function send() {
    try {
      const blob = await pack();
      cancel.signal.throwIfAborted();
      await put(blob, query, cancel.signal, (sent) => {
        progress.value = sent / blob.size;
        report(sent < blob.size ? `${size(sent)} of ${size(blob.size)}` : 'Waiting for the seats…');
      });
      item.remove();
      toast('good', 'Pinned ', named(name));
      uploads.dispatchEvent(new Event('pinned'));
    } catch (error) {
      report(error.message, true);
    }
  }

  function wait() {
    progress.value = 0;
    report('Waiting…');
    waiting.push(send);
    advance();
  }

  queue.append(item);
  wait();
}

const enqueueFile = (file) => enqueue(file.name, false, () => file);

function enqueueDropped(item) {
  const entry = item.webkitGetAsEntry();
  if (entry?.isDirectory) enqueue(entry.name, true, () => packDropped(entry));
  else if (item.kind === 'file') enqueueFile(item.getAsFile());
}

function enqueueFolder(files) {
  if (files.length) enqueue(files[0].webkitRelativePath.split('/')[0], true, () => packChosen(files));
}

function chooser(selector, text, attributes, take) {
  const onchange = () => {
    take([...input.files]);
    input.value = ''; // Else choosing the same again would be no change.
  };
  const input = h('input', { type: 'file', hidden: true, onchange, ...attributes });
  return [h(selector, { onclick: () => input.click() }, text), input];
}

const zone = h('div.drop', icon('upload'),
  h('div', h('h2', 'Drop files or folders to pin them'), h('p.dim', 'Each is coded into shares and spread over the swarm.')),
  h('div.buttons',
    chooser('button.primary', 'Choose files', { id: 'files', multiple: true }, (files) => files.forEach(enqueueFile)),
    chooser('button', 'Choose a folder', { id: 'folder', webkitdirectory: true }, enqueueFolder)));

const panel = h('section.card.uploader.writes', zone,
  h('div.options',
    h('div', h('label', { for: 'class' }, 'Class'), classChoice, classHint),
    h('div', h('label', encrypt, 'Encrypt'), h('span.dim', { id: 'encrypt-hint' }, 'Only this node’s keys can read it.'))),
  queue);

addEventListener('beforeunload', (event) => running && event.preventDefault());

// uploader takes drops anywhere on the page, until signal aborts.
export function uploader(signal) {
  const on = (type, listener) => addEventListener(type, listener, { signal });
  on('dragover', (event) => zone.classList.toggle('over', event.dataTransfer.types.includes('Files')));
  on('dragleave', () => zone.classList.remove('over'));
  on('drop', (event) => {
    zone.classList.remove('over');
    if (mayWrite()) [...event.dataTransfer.items].forEach(enqueueDropped);
    else if (event.dataTransfer.types.includes('Files')) toast('bad', 'This login can only read.');
  });
  return panel;
}
