import { setToken } from './api.js';
import { h, notice } from './dom.js';

// tokenIn finds the token in a login link.
export const tokenIn = (text) => new URLSearchParams(text.split('#')[1]?.replaceAll('+', '%2B')).get('token');

export function loginView(reason) {
  const input = h('input', { id: 'token', type: 'password', required: true, autofocus: true, autocomplete: 'off' });
  const onsubmit = (event) => {
    event.preventDefault();
    setToken(tokenIn(input.value) ?? input.value);
  };
  return h('form.card.login', { onsubmit },
    h('img', { src: 'web/logo.svg', alt: '', width: 44, height: 44 }),
    h('h1', 'Log in to this node'),
    h('p.dim', 'On its machine, ', h('code', 'avidp2p status'), ' prints a link that logs you in. Or paste the text of ',
      h('code', 'api.token'), ' from the node’s home, or a token from ', h('code', 'avidp2p token create'), '.'),
    !isSecureContext && notice('warn', 'This connection is not encrypted.', 'Others on the network can read your token and your files.'),
    reason && h('div', { role: 'alert' }, notice('bad', 'Not logged in.', reason)),
    h('label', { for: 'token' }, 'Token or link'),
    input,
    h('button.primary', 'Log in'));
}
