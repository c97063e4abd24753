package p2p

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
)

var errNoAddress = errors.New("no address is known for it (give one with --peer)")

// dialer is the part of a link that spaces out its dials. link.mu guards it.
type dialer struct {
	attempt  *attempt // in progress
	failures int      // in a row
	lastErr  error
	retryAt  time.Time // after a success it binds only maintain, not callers
}

// attempt is one dial, shared by all who want the connection.
type attempt struct {
	// settled is closed by release when waiting longer is of no use: the peer is
	// connected, or seems down although the search may go on.
	settled chan struct{}
	release func()
}

// connect returns a connection whose handshake succeeded. It fails fast for a peer that is down.
func (l *link) connect(ctx context.Context) (network.Conn, error) {
	if conn := l.best(); conn != nil {
		return conn, nil
	}
	if a := l.startDial(); a != nil {
		select {
		case <-a.settled:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if conn := l.best(); conn != nil {
		return conn, nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.lastErr == nil {
		return nil, errors.New("the connection was lost")
	}
	return nil, l.lastErr
}

// startDial returns the attempt in progress, or nil if it is too soon for one.
func (l *link) startDial() *attempt {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.attempt != nil || l.failures > 0 && time.Now().Before(l.retryAt) {
		return l.attempt
	}
	if time.Since(l.retryAt) > failureMemory {
		l.failures = 0
	}
	settled, failures := make(chan struct{}), l.failures
	a := &attempt{settled, sync.OnceFunc(func() { close(settled) })}
	if l.host.spawn(func() { l.dial(a, failures) }) {
		l.attempt = a
	}
	return l.attempt
}

// resetBackoff forgets past failures, because something has changed. An attempt in
// progress does not know of the change, so the next caller starts another.
func (l *link) resetBackoff() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failures, l.attempt, l.retryAt = 0, nil, time.Time{}
}

func (l *link) dial(a *attempt, failures int) {
	h := l.host
	defer a.release()
	if failures > 0 {
		defer time.AfterFunc(downWait, a.release).Stop()
	}
	// A peer that stays away is looked up less often: that costs many requests.
	search := h.standing(l.id) == Member && (failures < briefFailures || failures%4 == 0)
	// The DHT dials what it finds, so dead addresses need not time out first.
	slow := time.AfterFunc(slowDial, func() {
		if search {
			h.spawn(func() { h.lookUp(l.id) })
		}
	})
	err := l.dialKnown()
	if slow.Stop() && err != nil && search {
		l.mu.Lock()
		l.lastErr = err
		l.mu.Unlock()
		if !errors.Is(err, errNoAddress) {
			defer time.AfterFunc(downWait, a.release).Stop()
		}
		if h.lookUp(l.id) {
			err = l.dialKnown()
		}
	}

	l.mu.Lock()
	l.lastErr = err
	if l.attempt == a {
		l.attempt = nil
		l.retryAt = time.Now().Add(4 * minBackoff) // in case it hangs up at once
		if err != nil {
			l.retryAt = time.Now().Add(jitter(min(minBackoff<<min(l.failures, 10), maxBackoff)))
			l.failures++
		}
	}
	l.mu.Unlock()
	if err != nil && failures == briefFailures && h.ctx.Err() == nil {
		h.log.Warn("cannot reach a node; still trying", "node", l.name(), "error", printable{err})
	}
	h.wake()
}

func (h *Host) resetAllBackoffs() {
	for _, l := range h.allLinks() {
		l.resetBackoff()
	}
	h.wake()
}

// dialKnown dials the addresses at hand and shakes hands with the peer.
func (l *link) dialKnown() error {
	h := l.host
	ctx, cancel := context.WithTimeout(h.ctx, dialTimeout)
	defer cancel()
	h.p2p.Peerstore().AddAddrs(l.id, h.book.addrs(l.id), peerstore.TempAddrTTL)
	// libp2p's own backoff grows to minutes, and would hide a node's return.
	h.network.Backoff().Clear(l.id)
	conn, err := h.network.DialPeer(ctx, l.id)
	if err != nil {
		return h.explainDial(err)
	}
	g := l.startHandshake(conn)
	<-g.done
	l.mu.Lock()
	defer l.mu.Unlock()
	return g.err
}

// explainDial turns libp2p's report, a line for each address, into a sentence.
func (h *Host) explainDial(err error) error {
	if mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return fmt.Errorf("another node, %s, answers at its address", mismatch.Actual)
	}
	failed, ok := errors.AsType[*swarm.DialError](err)
	switch {
	case !ok && errors.Is(err, context.DeadlineExceeded) && h.hasPSK:
		// Under the wrong key, each end may wait for the rest of a garbled message.
		return fmt.Errorf("no answer within %v: it is down, or differs in its pre-shared key", dialTimeout)
	case !ok && errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("no answer within %v", dialTimeout)
	case !ok:
		return err
	case len(failed.DialErrors) == 0:
		return errNoAddress
	}
	var causes []string
	for _, e := range failed.DialErrors[:min(len(failed.DialErrors), 3)] {
		cause := e.Cause.Error()
		switch skew := clockError(e.Cause); {
		case skew != nil:
			cause = skew.Error()
		case errors.Is(e.Cause, swarm.ErrGaterDisallowedConnection):
			cause = "this node listens only on loopback, so it dials nothing else (see --listen)"
		case strings.Contains(cause, "tls: ") || strings.Contains(cause, "x509: "):
			// TLS starts only once the pre-shared keys have matched.
			cause = "the TLS handshake failed: " + cause[strings.LastIndex(cause, ": ")+2:]
		case strings.Contains(cause, "failed to negotiate security protocol"):
			cause = "the handshake failed, as it does when two nodes differ in their pre-shared key"
		default:
			cause = strings.TrimSpace(cause[strings.LastIndex(cause, ": ")+1:])
		}
		causes = append(causes, fmt.Sprintf("%s: %s", e.Address, cause))
	}
	return errors.New(strings.Join(causes, "; "))
}

// keepConnected dials whichever of the wanted peers are due, and returns the
// time until the next one is.
func (h *Host) keepConnected() time.Duration {
	p := h.policy.Load()
	next := maintainInterval
	want := func(l *link) {
		if l.best() != nil {
			return
		}
		l.mu.Lock()
		wait := time.Until(l.retryAt)
		l.mu.Unlock()
		if wait > 0 {
			next = min(next, wait)
		} else {
			l.startDial()
		}
	}
	for id := range p.neighbors {
		want(h.link(id))
	}
	// Any one live address leads to the rest of the swarm.
	if len(h.connectedMembers()) == 0 {
		for _, id := range h.book.entryPoints(p) {
			want(h.link(id))
		}
	}
	return max(next, minBackoff/2)
}
