// Previews. The browser fetches and scales each picture itself, as an image, in
// which not even SVG can run a script.

import { blobURL, signature } from './actions.js';
import { fill, h, icon, loading } from './dom.js';
import { size } from './format.js';

// A larger picture is fetched only if it is opened and asked for.
export const maxUnaskedBytes = 16 * 2 ** 20;
// A browser has six connections to a host, and the rest of the page needs some.
const parallel = 3;

export const isPicture = (name) => /\.(jpe?g|jfif|png|gif|webp|avif|bmp|svg|ico|hei[cf])$/i.test(name);

// fetchPicture gives an image once it has come whole.
async function fetchPicture(item, alt, signal) {
  const image = h('img', { alt, src: blobURL(item, {}, await signature(item)) });
  return new Promise((resolve, reject) => {
    const cancel = () => {
      image.removeAttribute('src');
      reject(signal.reason);
    };
    if (signal.aborted) cancel();
    signal.addEventListener('abort', cancel);
    image.onload = () => resolve(image);
    image.onerror = () => reject(new Error('This picture cannot be shown here. Try to download it.'));
  });
}

export function preview(item, bytes, signal) {
  const frame = h('div.preview');
  const show = async () => {
    fill(frame, loading('Fetching the picture…'));
    fill(frame, await fetchPicture(item, item.name, signal).catch((error) => h('p.dim', error.message)));
  };
  if (bytes <= maxUnaskedBytes) show();
  else fill(frame, h('button', { onclick: show }, icon('picture'), `Show the picture (${size(bytes)})`));
  return frame;
}

// loadThumbnails takes pairs of an item and a frame, and fills the frames in order.
export function loadThumbnails(wanted, signal) {
  const work = async () => {
    while (wanted.length && !signal.aborted) {
      const [item, frame] = wanted.shift();
      fill(frame, await fetchPicture(item, '', signal).catch(() => icon('picture')));
    }
  };
  for (let i = 0; i < parallel; i++) work();
}
