// A paged table with a filter, for pins and for a folder's entries.

import { call, withQuery } from './api.js';
import { blank, card, failure, fill, h, icon, loading, table } from './dom.js';
import { number } from './format.js';

const rowsPerPage = 25;
// Sorting and filtering happen here, so the items are loaded this many at a time.
const batch = 5000;
// A search may find nothing in page after page.
const maxRequests = 25;
const typingPauseMs = 250;

// listing shows the items under options.field of the pages at options.url. It
// returns its element, a function that loads it anew, and one that only draws it anew.
// These options may be left out:
//   hint                    the filter's label; without it there is no filter
//   search(text)            the URL of what matches, if the gateway is to do the filtering
//   combine(items, whole)   turns the items into those that get a row
//   draw(items)             what to show for a page's items, if not the table
//   loaded(items)           is told of all that have come
//   tools                   further controls for the header
export function listing(options, signal) {
  let items = [];
  let next = '';
  // Going back in the browser returns to the same page and filter.
  let page = history.state?.page ?? 0;
  let request = new AbortController();
  let pause;
  let shown = false;

  const filter = h('input', { type: 'search', placeholder: options.hint, 'aria-label': options.hint, value: history.state?.text, oninput: typed });
  const body = h('div', loading('Loading…'));
  const position = h('span.dim', { role: 'status' });
  const more = h('button', { onclick: () => load(items, next) }, 'Load more');
  const earlier = h('button', { onclick: () => turnTo(page - 1) }, 'Previous');
  const later = h('button', { onclick: () => turnTo(page + 1) }, 'Next');
  const footer = h('footer', { hidden: true }, position, more, earlier, later);

  function typed() {
    if (!options.search) return shown && turnTo(0);
    request.abort();
    clearTimeout(pause);
    [shown, footer.hidden, page] = [false, true, 0];
    fill(body, loading('Looking…'));
    pause = setTimeout(reload, typingPauseMs);
  }

  function turnTo(wanted) {
    const text = filter.value.trim();
    const fold = (name) => name.normalize().toLowerCase();
    const matches = options.search ? items : items.filter((item) => fold(item.name).includes(fold(text)) || item.cid === text);
    const found = options.combine?.(matches, !next && !matches.some((item) => item.cid === text)) ?? matches;
    const lastPage = Math.max(0, Math.ceil(found.length / rowsPerPage) - 1);
    page = Math.max(0, Math.min(wanted, lastPage));
    if (page !== (history.state?.page ?? 0) || text !== (history.state?.text ?? '')) history.replaceState({ page, text }, '');
    const first = page * rowsPerPage;
    const rows = found.slice(first, first + rowsPerPage);
    const focused = body.querySelector(':focus')?.outerHTML;
    if (rows.length) fill(body, options.draw?.(rows) || table(options.columns, rows.map(options.row)));
    else if (text) fill(body, blank('search', next ? 'Nothing matches so far' : 'Nothing matches', options.unmatched?.(text)));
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
      const text = filter.value.trim();
      const url = options.search && text ? options.search(text) : options.url;
      let [cursor, requests] = [after, 0];
      do {
        const reply = await call('GET', withQuery(url, { after: cursor }), wanted);
        loaded.push(...reply[options.field]);
        cursor = reply.next;
      } while (cursor && loaded.length < batch && ++requests < maxRequests);
      [items, next, shown] = [kept.concat(loaded).sort(options.order), cursor, true];
      options.loaded?.(items);
      turnTo(page);
    } catch (error) {
      if (wanted.aborted) return;
      [shown, footer.hidden] = [false, true];
      fill(body, failure('The list could not be loaded', error, () => load(kept, after)));
    }
  }

  const reload = () => load([], '');
  reload();
  const tools = [options.tools, options.hint && h('label.search', icon('search'), filter)];
  return [card(options.title, tools, body, footer), reload, () => shown && turnTo(page)];
}
