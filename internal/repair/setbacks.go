package repair

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// setbacks gives each stripe whose recovery has failed a backoff of its own, so that it holds
// up no other.
type setbacks struct {
	limits Limits

	mu    sync.Mutex
	byCID map[kzgfree.CID]setback
}

type setback struct {
	attempts int
	// err is what the last attempt ended with.
	err     error
	wait    time.Duration
	retryAt time.Time
	// awaited is when the healer first left the share to a writer that is sending it.
	awaited time.Time
}

func (s *setbacks) of(cid kzgfree.CID) setback {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byCID[cid]
}

// expire ends every backoff.
func (s *setbacks) expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for cid, b := range s.byCID {
		b.wait, b.retryAt = 0, time.Time{}
		s.byCID[cid] = b
	}
}

// awaitWriter reports whether to go on waiting for a writer, who could send for ever.
func (s *setbacks) awaitWriter(cid kzgfree.CID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	b, known := s.byCID[cid]
	if b.awaited.IsZero() && (known || len(s.byCID) < s.limits.Setbacks) {
		b.awaited = time.Now()
		s.byCID[cid] = b
	}
	return time.Since(b.awaited) < quorum.Patience
}

// note files an attempt, and returns how many in a row have failed. It returns 0 if it has no
// room to count them.
func (s *setbacks) note(cid kzgfree.CID, err error) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	b, known := s.byCID[cid]
	if err == nil || !known && len(s.byCID) >= s.limits.Setbacks {
		delete(s.byCID, cid)
		return 0
	}
	b.attempts, b.err, b.wait = b.attempts+1, err, wake.Doubled(b.wait, healDelay, s.limits.MaxBackoff)
	b.retryAt = time.Now().Add(b.wait)
	s.byCID[cid] = b
	return b.attempts
}

// keep drops the setbacks of stripes that a pass has not met since it began.
func (s *setbacks) keep(met map[kzgfree.CID]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.byCID, func(cid kzgfree.CID, _ setback) bool { return !met[cid] })
}

func (s *setbacks) has(cid kzgfree.CID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, known := s.byCID[cid]
	return known
}

func (s *setbacks) lasting() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	cids := []string{}
	for cid, b := range s.byCID {
		if b.attempts >= attemptsBeforeReport && len(cids) < maxSetbacksShown {
			cids = append(cids, cid.String())
		}
	}
	slices.Sort(cids)
	return cids
}
