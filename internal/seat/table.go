package seat

import (
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var errTooManyInstances = fault.Unavailable.Errorf("it has too many writes under way")

// table holds the instances that are in memory. Any can be evicted at any time:
// what matters is on disk, and votes can be asked for again.
type table struct {
	limits Limits
	filled wake.Signal // it is no longer empty

	mu      sync.Mutex
	stripes map[kzgfree.CID]map[slot]*instance
	size    int
	byPeer  map[sign.PublicKey]int
	// receiving counts the disperse requests under way for a stripe.
	receiving map[kzgfree.CID]int
}

// slot tells a stripe's instances apart. A CID does not show its generation, so a liar can
// vote on it in a group where it does not belong. That must not touch the true instance.
type slot struct {
	group swarm.GroupID
	pin   avid.PinID
}

// lease is the part of an instance that the table's lock guards.
type lease struct {
	// cause is the peer whose request or vote brought the instance here. It is
	// zero for the node's own work, which is bounded by itself and does not linger.
	cause    sign.PublicKey
	users    int
	lastUsed time.Time
}

func newTable(limits Limits) *table {
	return &table{
		limits: limits, stripes: map[kzgfree.CID]map[slot]*instance{}, byPeer: map[sign.PublicKey]int{},
		receiving: map[kzgfree.CID]int{}, filled: wake.New(),
	}
}

// acquire returns an instance, which may not be loaded yet. Release it.
func (t *table) acquire(at datastore.Place, id avid.Instance, cause sign.PublicKey) (*instance, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.stripes[id.CID][slot{at.Group, id.Pin}]
	if cause != (sign.PublicKey{}) && (e == nil || e.cause == sign.PublicKey{}) {
		if t.size >= t.limits.Instances || t.byPeer[cause] >= t.limits.InstancesPerPeer {
			return nil, errTooManyInstances
		}
		t.byPeer[cause]++
		t.filled.Send()
	}
	if e == nil {
		e = &instance{id: id, place: at, changed: make(chan struct{})}
		if t.stripes[id.CID] == nil {
			t.stripes[id.CID] = map[slot]*instance{}
		}
		t.stripes[id.CID][slot{at.Group, id.Pin}] = e
		t.size++
	}
	if e.cause == (sign.PublicKey{}) {
		e.cause = cause
	}
	e.users++
	return e, nil
}

func (t *table) release(instances ...*instance) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range instances {
		if e.users, e.lastUsed = e.users-1, time.Now(); e.users == 0 && e.cause == (sign.PublicKey{}) {
			t.removeLocked(e)
		}
	}
}

func (t *table) remove(e *instance) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.removeLocked(e)
}

func (t *table) removeLocked(e *instance) {
	pins, at := t.stripes[e.id.CID], slot{e.place.Group, e.id.Pin}
	if pins[at] != e {
		return
	}
	if delete(pins, at); len(pins) == 0 {
		delete(t.stripes, e.id.CID)
	}
	t.size--
	if t.byPeer[e.cause]--; t.byPeer[e.cause] <= 0 {
		delete(t.byPeer, e.cause)
	}
}

// evict removes the instances that match, by their id, place or lease.
func (t *table) evict(matches func(*instance) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, pins := range t.stripes {
		for _, e := range pins {
			if matches(e) {
				t.removeLocked(e)
			}
		}
	}
}

// expire removes an instance that nobody has used for so long.
func (t *table) expire(e *instance, life time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.users == 0 && time.Since(e.lastUsed) >= life {
		t.removeLocked(e)
	}
}

func (t *table) find(g swarm.GroupID, id avid.Instance) *instance {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stripes[id.CID][slot{g, id.Pin}]
}

func (t *table) ofStripe(cid kzgfree.CID) (found []*instance) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.stripes[cid] {
		found = append(found, e)
	}
	return found
}

// lingering returns the instances that peers brought here.
func (t *table) lingering() (found []*instance) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, pins := range t.stripes {
		for _, e := range pins {
			if e.cause != (sign.PublicKey{}) {
				found = append(found, e)
			}
		}
	}
	return found
}

// receive adds to the count of a stripe's disperse requests, and returns it.
func (t *table) receive(cid kzgfree.CID, change int) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	count := t.receiving[cid] + change
	if t.receiving[cid] = count; count == 0 {
		delete(t.receiving, cid)
	}
	return count
}
