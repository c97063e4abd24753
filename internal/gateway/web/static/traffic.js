// The chart of what this node exchanges with the others.

import { h, svg } from './dom.js';
import { size } from './format.js';
import { historyMs, totalTraffic } from './live.js';

// An idle node's chatter should not fill the chart.
const minScale = 64 * 1024;
const minute = 60 * 1000;
const directions = ['sent', 'received'];

export function trafficChart({ rates, status }) {
  const last = rates.at(-1);
  const peak = Math.max(0, ...rates.flatMap((rate) => [rate.sent, rate.received]));
  const scale = 2 ** Math.ceil(Math.log2(Math.max(minScale, peak)));
  const minutes = last ? Math.min(historyMs / minute, Math.ceil((last.until - rates[0].since) / minute)) : 1;
  const x = (time) => Math.max(0, 100 - ((last.until - time) / (minutes * minute)) * 100).toFixed(2);

  function series(direction) {
    const point = (time, rate) => `${x(time)},${(100 - (rate[direction] / scale) * 100).toFixed(2)}`;
    const points = [point(rates[0].since, rates[0]), ...rates.map((rate) => point(rate.until, rate))].join(' ');
    return svg('g', { class: direction },
      svg('polygon', { points: `${x(rates[0].since)},100 ${points} 100,100` }), svg('polyline', { points }));
  }

  const totals = totalTraffic(status);
  return h('div.padded.stack',
    h('div.rates', directions.map((direction) => h(`div.${direction}`,
      h('span.dim', direction === 'sent' ? 'Sent' : 'Received'),
      last && h('strong', `${size(last[direction])}/s`),
      h('span.dim', `${size(totals[direction])} in all`)))),
    h('div.chart',
      h('div.scale', [scale, scale / 2, 0].map((value) => h('span', value ? `${size(value).replace('.0', '')}/s` : '0'))),
      svg('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none', role: 'img', 'aria-label': `Traffic, at most ${size(peak)} a second` },
        svg('path', { d: 'M0 0H100M0 50H100M0 100H100' }), last && directions.map(series)),
      h('div.times', h('span', `${minutes} min ago`), h('span', 'now'))));
}
