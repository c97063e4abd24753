package datastore

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv/badgerkv"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var (
	testSwarm  = sign.SwarmID{1}
	alice, bob = testKey(1), testKey(2)
	here       = Place{Group: 3, Seat: 1}
	elsewhere  = Place{Group: 4, Seat: 1}
	finished   = avid.State{Spread: true, Ready: true, Done: true}
	classes    = []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating}
)

func testKey(i byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{i}, ed25519.SeedSize))
}

// got is for what cannot fail unless the test is broken.
func failsAs(t testing.TB, err error, kind fault.Kind) {
	t.Helper()
	if !kind.Is(err) {
		t.Fatalf("have the error %v, want one of kind %v", err, kind)
	}
}

func sized[T any](usual, short T) T {
	if testing.Short() {
		return short
	}
	return usual
}

func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}

type lockedBuffer struct {
	mu   sync.Mutex
	text []byte
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.text = append(b.text, p...)
	return len(p), nil
}

func (b *lockedBuffer) has(text string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return bytes.Contains(b.text, []byte(text))
}

// fixture is a store on a disk that claims to be small, and so has small files.
type fixture struct {
	*Store
	t        testing.TB
	o        Options
	log      lockedBuffer
	memory   *memkv.Disk   // if it is set, Badger is not used
	settle   time.Duration // how long the engine waits for a folder to change
	realDisk bool
	free     atomic.Int64 // what the disk claims to have, beside the ballast
}

func closedFixture(t testing.TB) *fixture {
	f := &fixture{t: t, settle: 20 * time.Millisecond}
	f.free.Store(1 << 40)
	f.o = Options{
		Dir: filepath.Join(t.TempDir(), "data"), Swarm: testSwarm, Node: sign.Public(testKey(9)), Seats: 4,
		Log: slog.New(slog.NewTextHandler(&f.log, nil)),
	}
	t.Cleanup(f.stop)
	return f
}

func newFixture(t testing.TB, changes ...func(*Options)) *fixture {
	f := closedFixture(t)
	for _, change := range changes {
		change(&f.o)
	}
	f.start()
	f.occupy()
	return f
}

func (f *fixture) occupy() { f.wait(f.Occupy(here), f.Occupy(elsewhere)) }

func (f *fixture) path(name string) string { return filepath.Join(f.o.Dir, name) }

func (f *fixture) ballast() int64 {
	if info, err := os.Stat(f.path("ballast")); err == nil {
		return info.Size()
	}
	return 0
}

func (f *fixture) tryOpen(o Options) (*Store, error) {
	if f.memory != nil {
		return openOn(f.memory.Engine(), o)
	}
	options := engineOptions(o)
	options.Settle = f.settle
	if !f.realDisk {
		options.DiskSpace = func(dir string) (free, total int64, err error) {
			_, _, err = badgerkv.DiskSpace(dir)
			return f.free.Load() - f.ballast(), 256 * mib, err
		}
	}
	return openOn(badgerkv.New(options), o)
}

func (f *fixture) start() {
	f.t.Helper()
	store, err := f.tryOpen(f.o)
	expect.OK(f.t, err)
	f.Store = store
}

func (f *fixture) stop() {
	if f.Store != nil {
		expect.OK(f.t, f.Close())
	}
}

func (f *fixture) restart() { f.t.Helper(); f.stop(); f.start() }

// await tries the disk as the store's own timer would, but more often.
func (f *fixture) await(what string, done func() bool) {
	f.t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if f.tendIdle(); time.Now().After(deadline) {
			f.t.Fatalf("waited in vain for %s; the trouble is %v", what, f.Trouble())
		}
	}
}

func (f *fixture) awaitReopening() {
	f.t.Helper()
	f.await("the store to open again", func() bool { return len(f.Reopened()) > 0 })
	<-f.Reopened()
	expect.OK(f.t, f.Trouble())
}

// clone copies the files as they are, which for a running store is what kill -9 leaves.
func (f *fixture) clone() *fixture {
	c := closedFixture(f.t)
	c.o.Seats = f.o.Seats
	expect.OK(f.t, os.CopyFS(c.o.Dir, os.DirFS(f.o.Dir)))
	return c
}

func (f *fixture) files(pattern string) []string {
	return expect.Value(filepath.Glob(filepath.Join(f.o.Dir, pattern)))
}

func (f *fixture) wait(writes ...*Write) {
	f.t.Helper()
	for _, w := range writes {
		expect.OK(f.t, w.Wait())
	}
}

// contents returns every key and value but the ledger.
func (f *fixture) contents() map[string]string {
	all := map[string]string{}
	expect.OK(f.t, f.view(func(t *tx) error {
		for item := range t.items(nil, nil) {
			if k := item.Key(); k[0] != ledgerKey && k[0] != engineKey {
				all[string(k)] = string(t.raw(k))
			}
		}
		return nil
	}))
	return all
}

// kinds counts the keys of each kind.
func (f *fixture) kinds() map[string]int {
	counts := map[string]int{}
	for k := range f.contents() {
		counts[k[:1]]++
	}
	return counts
}

// sound fails unless the totals and the indexes agree with the records.
func (f *fixture) sound() {
	f.t.Helper()
	expect.Equal(f.t, "drift of the totals", expect.Value(f.drift()), Totals{})
	before := f.contents()
	expect.OK(f.t, f.reindex())
	expect.Equal(f.t, "indexes made anew are the same", reflect.DeepEqual(f.contents(), before), true)
}

func (f *fixture) entries(groups ...Place) []wire.Entry {
	cursors := []wire.Cursor{{Group: wire.TombstoneLog}}
	for _, at := range groups {
		cursors = append(cursors, wire.Cursor{Group: at.Group})
	}
	return expect.Value(f.Journal(cursors, 1<<20)).Entries
}

type grant = record.Signed[record.Grant]

func grantOf(writer ed25519.PrivateKey, nonce int) grant {
	var body record.Grant
	binary.BigEndian.PutUint64(body.Nonce[:], uint64(nonce))
	return expect.Value(record.Sign(writer, testSwarm, body))
}

func keyOf(g grant) ed25519.PrivateKey {
	if g.Writer() == sign.Public(bob) {
		return bob
	}
	return alice
}

func tombstoneOf(g grant) record.Signed[record.Tombstone] {
	return expect.Value(record.Sign(keyOf(g), testSwarm, record.Tombstone{Grant: g.Body()}))
}

func sealOf(g grant, space string, root byte) record.Signed[record.Seal] {
	return expect.Value(record.Sign(keyOf(g), testSwarm, record.Seal{Grant: g.Body(), Space: []byte(space), Root: kzgfree.CID{root}}))
}

func headOf(name string, term, sequence uint64) record.Signed[record.Head] {
	return expect.Value(record.Sign(alice, testSwarm, record.Head{Name: []byte(name), Term: record.Term{Number: term}, Sequence: sequence}))
}

// share is a stripe, with what seat 1 gets of it.
type share struct {
	*kzgfree.Header
	stripe *kzgfree.Stripe
	sent   []byte
	lines  []*kzgfree.Line
}

func shareIn(code encoding.Code, seed, size int) share {
	s := share{stripe: expect.Value(kzgfree.Commit(code, kzgfree.Data, noise(seed, size)))}
	s.Header, s.sent = s.stripe.Header(), bytes.Join(s.stripe.Share(here.Seat), nil)
	s.lines = expect.Value(s.VerifyShare(here.Seat, s.sent))
	return s
}

func codeOf(class encoding.Class, seats int) encoding.Code {
	return expect.Value(encoding.Choose(class, seats, 0))
}

func newShare(seed, size int) share { return shareIn(codeOf(encoding.Standard, 4), seed, size) }

func (s share) id(g grant) avid.Instance { return avid.Instance{CID: s.CID(), Pin: record.PinOf(g)} }

// vote is an update with no lines.
func (s share) vote(g grant, state avid.State) Update {
	return Update{Place: here, Header: s.Header, Grant: g, Quota: NoQuota, State: state}
}

// whole is all that a healthy dispersal writes, at once.
func (s share) whole(g grant) Update {
	u := s.vote(g, finished)
	u.Lines, u.Ack = s.lines, true
	return u
}

// spread is the update for an S that lacks the last so many seats.
func (s share) spread(g grant, late int) Update {
	group := avid.Group{Swarm: testSwarm}
	for i := range s.Seats() {
		group.Seats = append(group.Seats, sign.Public(testKey(byte(i))))
	}
	w := avid.NewWriter(group, s.id(g))
	for i := range s.Seats() - late {
		_ = w.UponAck(i, group.Sign(testKey(byte(i)), i, avid.Ack, s.id(g)))
	}
	w.Close()
	acks, elements := w.Spread(s.stripe, here.Seat)
	keep := expect.Value(group.VerifySpread(s.Header, record.PinOf(g), here.Seat, acks, elements))
	u := s.vote(g, avid.State{Spread: true, Owed: keep.Late()})
	u.Keep = keep
	return u
}

// forged returns a share of a stripe that is no codeword, and the proof of that.
func forged(seed, size int) (share, *kzgfree.Fraud) {
	bad := forge.Encode(codeOf(encoding.Standard, 4), noise(seed, size)).Spoil(forge.Padding, 0).Commit()
	s := share{Header: expect.Value(kzgfree.ParseHeader(bad.Header)), sent: bad.Share(here.Seat)}
	s.lines = expect.Value(s.VerifyShare(here.Seat, s.sent))
	var rows []kzgfree.Run
	for i := range s.Needed() {
		rows = append(rows, expect.Value(s.VerifyRun(i, 0, s.Needed(), bad.Run(i, 0, s.Needed()))))
	}
	return s, expect.Value(s.Retrieve(make([]byte, s.Needed()*s.LineSize()), rows))
}

// fill stores shares, the i-th under alice's pin i.
func (f *fixture) fill(first, count, size int) (shares []share) {
	var writes []*Write
	for i := first; i < first+count; i++ {
		s := newShare(i, size)
		s.stripe.Release()
		shares, writes = append(shares, s), append(writes, f.Save(s.whole(grantOf(alice, i))))
	}
	f.wait(writes...)
	return shares
}

// serve asks for a share. It fails the test if it gets wrong bytes.
func (f *fixture) serve(s share) error {
	answer, data, err := f.Answer(here, s.CID(), avid.Ask{Seat: here.Seat, Part: avid.SharePart})
	defer data.Release()
	if err == nil && answer != avid.Have {
		err = fmt.Errorf("the answer is %d", answer)
	} else if err == nil && !bytes.Equal(data.B, s.sent) {
		f.t.Errorf("wrong bytes of %v were served", s.CID())
	}
	return err
}

func (f *fixture) serves(shares ...share) {
	f.t.Helper()
	for _, s := range shares {
		expect.OK(f.t, f.serve(s))
	}
}
