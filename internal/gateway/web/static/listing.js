// A paged table with a filter, for pins and for a folder's entries.

import { call, withQuery } from './api.js';
import { blank, card, failure, fill, h, icon, loading, table } from './dom.js';
import { number } from './format.js';

const rowsPerPage = 25;
// Sorting and filtering happen here, so the items are loaded this many at a time.
const batch = 5000;

// listing shows the items under options.field of the pages at options.url. It
// returns its element, and a function that loads it anew.
export function listing(options, signal) {
  let items = [];
  let next = '';
  let page = 0;
  let request = new AbortController();

  const filter = h('input', { type: 'search', placeholder: options.hint, 'aria-label': options.hint, oninput: () => turnTo(0) });
  const body = h('div', loading('Loading…'));
  const position = h('span.dim', { role: 'status' });
  const more = h('button', { onclick: () => load(items, next) }, 'Load more');
  const earlier = h('button', { onclick: () => turnTo(page - 1) }, 'Previous');
  const later = h('button', { onclick: () => turnTo(page + 1) }, 'Next');
  const footer = h('footer', { hidden: true }, position, more, earlier, later);

  function turnTo(wanted) {
    const text = filter.value.trim();
    const fold = (name) => name.normalize().toLowerCase();
    const found = items.filter((item) => fold(item.name).includes(fold(text)) || item.cid === text);
    const lastPage = Math.max(0, Math.ceil(found.length / rowsPerPage) - 1);
    page = Math.max(0, Math.min(wanted, lastPage));
    const first = page * rowsPerPage;
    const rows = found.slice(first, first + rowsPerPage);
    const focused = body.querySelector(':focus')?.outerHTML;
    if (rows.length) fill(body, table(options.columns, rows.map(options.row)));
    else if (text) fill(body, blank('search', 'Nothing matches', options.unmatched?.(text)));
    else fill(body, options.empty);
    // An upload that ends must not take the keyboard's place in the list.
    [...body.querySelectorAll('a, button')].find((control) => control.outerHTML === focused)?.focus();

    const range = rows.length ? `${number(first + 1)}–${number(first + rows.length)}` : '0';
    position.textContent = `${range} of ${number(found.length)}${next ? ' loaded so far' : ''}`;
    // A disabled button would drop the keyboard's focus.
    earlier.ariaDisabled = page === 0;
    later.ariaDisabled = page === lastPage;
    more.hidden = !next;
    footer.hidden = !next && lastPage === 0;
  }

  async function load(kept, after) {
    request.abort();
    request = new AbortController();
    const wanted = AbortSignal.any([signal, request.signal]);
    const loaded = [];
    try {
      let cursor = after;
      do {
        const reply = await call('GET', withQuery(options.url, { after: cursor }), wanted);
        loaded.push(...reply[options.field]);
        cursor = reply.next;
      } while (cursor && loaded.length < batch);
      [items, next] = [kept.concat(loaded).sort(options.order), cursor];
      turnTo(page);
    } catch (error) {
      if (wanted.aborted) return;
      footer.hidden = true;
      fill(body, failure('The list could not be loaded', error, () => load(kept, after)));
    }
  }

  const reload = () => load([], '');
  reload();
  return [card(options.title, h('label.search', icon('search'), filter), body, footer), reload];
}
