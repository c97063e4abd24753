// Package object builds objects of any size, directories and encryption out of
// stripes. docs/formats-objects.md has the formats.
//
// A write that fails pins nothing. A read gives exactly the bytes that were
// written or an error, whatever their writer stored. All transfers of a Service
// share one memory budget, and wait their turn for it.
package object

import (
	"cmp"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/task"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Options configures a Service. The zero value works, without encryption.
type Options struct {
	// Identity is the text of an age key file with X25519 keys. The first one
	// encrypts, and all of them decrypt.
	Identity string
	// Class and Gamma apply to writes that give none. Class defaults to standard.
	Class encoding.Class
	Gamma float64
	// Memory bounds the payload buffers of all transfers together, in bytes. It
	// defaults to 72 MiB, and is raised to what one transfer needs.
	Memory int64
	// Wait is how long a new transfer queues for memory before it fails as
	// Unavailable. It defaults to 20 seconds.
	Wait time.Duration
	// Spool is a folder for the unfinished stripes of slow uploads, while others
	// need their memory. It defaults to the system's temporary folder.
	Spool string
	// Now reads the wall clock, for retention. It defaults to time.Now.
	Now func() time.Time
}

// Service reads and writes the objects of one writer. It is safe for concurrent use.
type Service struct {
	store  stripe.Store
	keys   keyring
	class  encoding.Class
	gamma  float64
	budget *budget
	spool  string
	now    func() time.Time

	// checked holds the headers of stripes read lately, which the store can read
	// again by range.
	checked *cache[kzgfree.CID, *kzgfree.Header]
	indexes *cache[kzgfree.CID, *index]
	ciphers *cache[kzgfree.CID, *payloadKey]
	// owned says of encrypted blobs whether this writer made them.
	owned      *cache[kzgfree.CID, bool]
	blocks     *cache[blockKey, []byte]
	pages      *cache[blockKey, *page]
	names      *cache[avid.PinID, string]
	prefetcher *prefetcher
	// These share out memory for the entries of directories, going in and coming out.
	dirMemory, batches, haves *semaphore.Weighted
	drafts                    *drafts
	// sealed holds the pins of the latest uploads in pieces, by their ids.
	sealed *cache[string, stripe.Pin]
	// locking keeps two requests from each making a retained pin of one root.
	locking [16]chan struct{}
	// converting is held for the conversion of one pin, so that all of them need room for one object.
	converting task.Lock
	// replaced counts the times that a conversion was about to remove old pins.
	replaced *atomic.Int64
	readers  *readers
}

// New returns a Service on top of store.
func New(store stripe.Store, o Options) (*Service, error) {
	keys, err := parseKeyring(o.Identity)
	if err != nil {
		return nil, err
	}
	s := &Service{
		store: store, keys: keys, class: cmp.Or(o.Class, encoding.Standard), gamma: o.Gamma, spool: o.Spool,
		checked: newCache[kzgfree.CID, *kzgfree.Header](), indexes: newCache[kzgfree.CID, *index](), ciphers: newCache[kzgfree.CID, *payloadKey](),
		owned: newCache[kzgfree.CID, bool](), blocks: newCache[blockKey, []byte](), pages: newCache[blockKey, *page](), names: newCache[avid.PinID, string](),
		prefetcher: &prefetcher{}, converting: task.NewLock(), replaced: new(atomic.Int64), readers: newReaders(),
		haves: semaphore.NewWeighted(havesBytes), drafts: &drafts{byID: map[stripe.DraftID]*draft{}}, sealed: newCache[string, stripe.Pin](),
		dirMemory: semaphore.NewWeighted(dirBuilderBytes), batches: semaphore.NewWeighted(sortingBytes),
	}
	if s.now = o.Now; s.now == nil {
		s.now = time.Now
	}
	if _, err := s.Code(0, 0); err != nil {
		return nil, err
	}
	s.budget = newBudget(cmp.Or(o.Memory, defaultMemory), cmp.Or(o.Wait, defaultWait), store.Seats(), store.Congested)
	s.store = budgeted{store, s.budget}
	for i := range s.locking {
		s.locking[i] = make(chan struct{}, 1)
	}
	return s, nil
}

// Code returns the code of a new object, and fills in the defaults. A gamma alone implies the one class that has one.
func (s *Service) Code(class encoding.Class, gamma float64) (encoding.Code, error) {
	return s.CodeOf(WriteOptions{Class: class, Gamma: gamma})
}

// CodeOf returns the code that a write with some options would get now.
func (s *Service) CodeOf(o WriteOptions) (encoding.Code, error) {
	class, gamma := o.Class, o.Gamma
	if gamma != 0 {
		if class = cmp.Or(class, encoding.Regenerating); class != encoding.Regenerating {
			return encoding.Code{}, fault.Malformed.Errorf("class %v has no gamma: leave it out, or choose class regenerating", class)
		}
	}
	seats := s.store.Seats()
	code, err := encoding.Choose(cmp.Or(class, s.class), seats, cmp.Or(gamma, s.gamma))
	// A setting that was fine must not stop every put, or the daemon, because the swarm has grown.
	if err != nil && (gamma == 0 || o.Setting) && cmp.Or(class, s.class) == encoding.Regenerating && s.store.Generation() > 0 {
		return nearestCode(seats, cmp.Or(gamma, s.gamma, defaultGamma))
	}
	return code, err
}
