// The gateway's HTTP API. URLs are relative, so a proxy may put it under any path.

const tokenKey = 'avidp2p.token';

// session fires "change" on logging in or out; the detail says why it was forced.
export const session = new EventTarget();

function stored(action) {
  try {
    return action(localStorage);
  } catch {
    return null; // With site data blocked, the login lasts as long as the page.
  }
}

let token = stored((storage) => storage.getItem(tokenKey));

export const loggedIn = () => Boolean(token);

export function setToken(text, reason) {
  // A header can carry nothing else, and the gateway will say that it is wrong.
  token = text.trim().replace(/[^!-~]/g, '?');
  stored((storage) => (token ? storage.setItem(tokenKey, token) : storage.removeItem(tokenKey)));
  session.dispatchEvent(new CustomEvent('change', { detail: reason }));
}

addEventListener('storage', (event) => {
  if (event.key === tokenKey) setToken(event.newValue ?? '');
});

const noAnswer = 'The node does not answer. Check that its daemon is running.';

function problem(status, body, sentToken) {
  let detail = `the gateway answered with status ${status}`;
  try {
    detail = JSON.parse(body).detail ?? detail;
  } catch {
    // A proxy's own error page says nothing that the status does not.
  }
  const message = /^[a-z]+[ :]/.test(detail) ? `${detail[0].toUpperCase()}${detail.slice(1)}.` : `${detail}.`;
  if (status === 401 && sentToken === token) setToken('', message);
  return Object.assign(new Error(message), { status });
}

export function withQuery(path, query) {
  const text = new URLSearchParams(Object.entries(query).filter(([, value]) => value)).toString();
  return text ? `${path}${path.includes('?') ? '&' : '?'}${text}` : path;
}

export async function call(method, url, signal) {
  const sentToken = token;
  let reply, body;
  try {
    reply = await fetch(url, { method, signal, headers: { Authorization: `Bearer ${token}`, Accept: 'application/json' } });
    body = await reply.text();
  } catch {
    throw new Error(noAnswer);
  }
  if (!reply.ok) throw problem(reply.status, body, sentToken);
  return body ? JSON.parse(body) : null;
}

// put uses XMLHttpRequest because fetch reports no progress of an upload.
export function put(blob, query, signal, onProgress) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    const sentToken = token;
    request.open('PUT', withQuery('v1/blobs', query));
    request.setRequestHeader('Authorization', `Bearer ${token}`);
    request.setRequestHeader('Content-Type', 'application/octet-stream');
    request.upload.onprogress = (event) => onProgress(event.loaded);
    request.onload = () =>
      request.status === 201 ? resolve() : reject(problem(request.status, request.responseText, sentToken));
    request.onerror = request.onabort = () =>
      reject(new Error('The upload broke off: the node stopped answering, or the file could not be read.'));
    signal.addEventListener('abort', () => request.abort());
    request.send(blob);
  });
}
