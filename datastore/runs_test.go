package datastore

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
	"github.com/avidp2p/avidp2p/internal/wire"
)

type unpin = record.Signed[record.Tombstone]

func memoryFixture(t testing.TB) *fixture {
	f := closedFixture(t)
	f.memory = memkv.New(0)
	f.start()
	f.occupy()
	return f
}

func numbered(number uint32, until int64) grant {
	return expect.Value(record.Sign(alice, testSwarm, record.Grant{Nonce: [16]byte{1}, Series: 7, Number: number, RetainUntil: until}))
}

func runOf(first, last uint32, until int64) unpin {
	return expect.Value(record.Sign(alice, testSwarm, record.Tombstone{Grant: record.Grant{Series: 7, Number: first, RetainUntil: until}, Last: last, Issued: until}))
}

func (f *fixture) isEnded(g grant) bool {
	return len(expect.Value(f.Tombstones([]avid.PinID{record.PinOf(g)}))) > 0
}

// balanced fails unless the sums by group agree with the records, and with each writer's total.
func (f *fixture) balanced() {
	f.t.Helper()
	expect.OK(f.t, f.view(func(t *tx) error { expect.Equal(f.t, "drift by group", t.groupDrift(), map[string]int64{}); return nil }))
	rows, _, err := f.Accounts().ByGroup(sign.PublicKey{}, 100)
	expect.OK(f.t, err)
	var sum int64
	for _, row := range rows {
		sum += row.Bytes
	}
	expect.Equal(f.t, "sum of all groups", sum, f.Totals().Charged)
}

func TestRunsEndTheSamePinsInAnyOrder(t *testing.T) {
	const numbers = 120
	s := newShare(1, 700)
	var grants []grant
	for n := range uint32(numbers) {
		grants = append(grants, numbered(n+1, int64(n%3)*10))
	}
	for seed := range uint64(6) {
		r := rand.New(rand.NewPCG(seed, 0))
		var unpins []unpin
		for range 60 {
			first := 1 + r.Uint32N(numbers)
			length := []uint32{1, 1, 2, 3, 4, 8, 1 + 20*uint32(seed)}[r.IntN(7)]
			unpins = append(unpins, runOf(first, first+r.Uint32N(length), 10*r.Int64N(3)))
		}
		for range 20 {
			unpins = append(unpins, tombstoneOf(grants[r.IntN(numbers)]))
		}
		var kept []map[string]bool
		for range 2 {
			f := memoryFixture(t)
			for _, g := range grants {
				f.wait(f.Save(s.whole(g)), f.Seal(here, sealOf(g, "", 1), NoQuota))
			}
			r.Shuffle(len(unpins), func(i, j int) { unpins[i], unpins[j] = unpins[j], unpins[i] })
			for _, u := range unpins {
				f.wait(f.Unpin(u, NoQuota))
			}
			for _, g := range grants {
				want := slices.ContainsFunc(unpins, func(u unpin) bool {
					a, b := u.Body(), g.Body()
					return a.Grant == b || a.Grant.Number <= b.Number && b.Number <= a.Last && b.RetainUntil <= a.Grant.RetainUntil
				})
				expect.Equal(t, fmt.Sprint("ended, sealed and stored of ", g.Body().Number),
					[]bool{f.isEnded(g), expect.Value(f.Sealed(record.PinOf(g))), expect.Value(f.History().GrantOf(record.PinOf(g))).Bytes() != nil}, []bool{want, !want, !want})
			}
			before := f.contents()
			for _, u := range unpins {
				f.wait(f.Unpin(u, NoQuota))
			}
			expect.Equal(t, "the store after all has been sent again is the same", maps.Equal(f.contents(), before), true)
			f.sound()
			f.balanced()
			records := map[string]bool{}
			for _, entry := range f.entries() {
				records[string(entry.Tombstone)] = true
			}
			kept = append(kept, records)
		}
		expect.Equal(t, "both stores keep the same records", maps.Equal(kept[0], kept[1]), true)
	}
}

func TestARunTakesThePlaceOfAllThatItEnds(t *testing.T) {
	f, s := memoryFixture(t), newShare(1, 700)
	var writes []*Write
	for n := uint32(1); n <= 1000; n++ {
		switch g := numbered(n, 0); n % 4 {
		case 0:
			writes = append(writes, f.Unpin(runOf(n, n, 0), NoQuota))
		case 1: // whose unpin this store has missed
			writes = append(writes, f.Save(s.whole(g)), f.Seal(here, sealOf(g, "", 1), NoQuota))
		default:
			writes = append(writes, f.Unpin(tombstoneOf(g), NoQuota))
		}
	}
	f.wait(writes...)
	f.wait(f.Unpin(runOf(1, 1000, 0), -NoQuota)) // even from a writer that may store nothing
	expect.Equal(t, "keys", f.kinds(), map[string]int{"G": 2, "d": 1, "D": 1, "S": 1, "j": 1, "w": 1, "U": 1})
	expect.Equal(t, "usage", expect.Value(f.Usage(sign.Public(alice))), minChargeBytes)

	expect.Error(t, f.Save(s.whole(numbered(5, 0))).Wait(), ErrUnpinned)
	expect.Error(t, f.Seal(here, sealOf(numbered(5, 0), "", 1), NoQuota).Wait(), ErrUnpinned)
	f.wait(f.Unpin(tombstoneOf(numbered(5, 0)), NoQuota), f.Unpin(runOf(2000, 3000, 0), -NoQuota))
	expect.Equal(t, "usage after a replay, and a run that frees nothing", expect.Value(f.Usage(sign.Public(alice))), minChargeBytes)

	retained, others := numbered(5, 99), expect.Value(record.Sign(bob, testSwarm, numbered(5, 0).Body()))
	f.wait(f.Save(s.whole(retained)), f.Seal(here, sealOf(retained, "", 1), NoQuota), f.Save(s.whole(others)))
	expect.Equal(t, "a retained pin within the run, or another writer's, has ended", f.isEnded(retained) || f.isEnded(others), false)
}

func TestOnlyNeighborsWithoutASealAreOfferedForMerging(t *testing.T) {
	f := memoryFixture(t)
	for _, n := range []uint32{1, 2, 4, 6, 7, 8, 9, 10, 21} {
		f.wait(f.Unpin(tombstoneOf(numbered(n, 0)), NoQuota))
	}
	f.wait(f.Unpin(runOf(11, 20, 0), NoQuota), f.Unpin(runOf(30, 40, 0), NoQuota), f.Seal(here, sealOf(numbered(7, 99), "", 1), NoQuota))
	for _, limit := range []int{3, 4, 100} {
		var offered []uint32
		for from := new(avid.PinID); from != nil; {
			records, next, err := f.History().Mergeable(sign.Public(alice), *from, limit)
			expect.OK(t, err)
			for _, raw := range records {
				offered = append(offered, expect.Value(record.Load[record.Tombstone](testSwarm, raw)).Body().Grant.Number)
			}
			from = next
		}
		expect.Equal(t, fmt.Sprint("offered in pages of ", limit), slices.Compact(offered), []uint32{1, 2, 8, 9, 10, 11, 21})
	}
	for number, want := range map[uint32]bool{3: false, 7: true, 15: true, 22: false, 41: false} {
		expect.Equal(t, fmt.Sprint("ended ", number), expect.Value(f.History().NumberEnded(record.PinOf(numbered(number, 99)))), want)
	}
}

func TestAWriterPaysForAStripeOnce(t *testing.T) {
	const size = 10_000
	f, s := memoryFixture(t), newShare(1, size)
	usage := func() []int64 {
		return []int64{expect.Value(f.Usage(sign.Public(alice))), expect.Value(f.Usage(sign.Public(bob)))}
	}
	again := s.whole(grantOf(alice, 2))
	again.Quota = size + minChargeBytes
	f.wait(f.Save(s.whole(grantOf(alice, 1))), f.Save(again), f.Save(s.whole(grantOf(bob, 1))))
	expect.Equal(t, "usage", usage(), []int64{size + minChargeBytes, size})
	again.Grant = grantOf(alice, 3)
	failsAs(t, f.Save(again).Wait(), fault.Quota)

	f.wait(f.Unpin(tombstoneOf(grantOf(alice, 1)), NoQuota))
	expect.Equal(t, "with one pin and a tombstone", usage(), []int64{size + minChargeBytes, size})
	f.wait(f.Unpin(tombstoneOf(grantOf(alice, 2)), NoQuota))
	expect.Equal(t, "with two tombstones", usage(), []int64{2 * minChargeBytes, size})
	expect.OK(t, f.Drop(here.Group))
	expect.Equal(t, "without the group", usage(), []int64{2 * minChargeBytes, 0})
	f.balanced()
}

func TestWhatFormat1ChargedTwiceIsMigrated(t *testing.T) {
	const size = 10_000
	f, s := memoryFixture(t), newShare(1, size)
	for i := range 3 {
		f.wait(f.Save(s.whole(grantOf(alice, i))))
	}
	f.wait(f.Seal(here, sealOf(grantOf(alice, 0), "", 1), NoQuota), f.Unpin(tombstoneOf(grantOf(bob, 0)), NoQuota), f.write(func(t *tx) error {
		for k, stored := range maps.Collect(func(yield func(string, instanceRecord) bool) {
			for k, stored := range scan[instanceRecord](t, key(instanceKey), nil) {
				yield(string(k), stored)
			}
		}) {
			stored.Charge = size
			set(t, dbKey(k), stored)
		}
		t.charge(here.Group, sign.Public(alice), 2*(size-minChargeBytes))
		for _, k := range append(t.keys(key(stakeKey), nil, 9), t.keys(key(groupUsageKey), nil, 9)...) {
			t.delete(k)
		}
		return nil
	}))
	f.wait(f.Save(s.whole(grantOf(alice, 3))), f.Unpin(tombstoneOf(grantOf(alice, 1)), NoQuota))
	expect.Equal(t, "before", expect.Value(f.Usage(sign.Public(alice))), 3*size+2*minChargeBytes)
	for range 2 {
		expect.OK(t, f.Accounts().Migrate())
		expect.Equal(t, "after", expect.Value(f.Usage(sign.Public(alice))), size+4*minChargeBytes)
		f.balanced()
	}
}

func TestAPurgeLeavesOnlyRetainedPinsAndOtherWriters(t *testing.T) {
	f, own, shared := memoryFixture(t), newShare(1, 700), newShare(2, 700)
	plain, retained := numbered(1, 0), numbered(2, 50)
	f.wait(f.Save(own.whole(plain)), f.Save(shared.whole(plain)), f.Save(own.whole(retained)), f.Save(shared.whole(grantOf(bob, 1))),
		f.Seal(here, sealOf(plain, "", 1), NoQuota), f.Seal(here, sealOf(retained, "", 1), NoQuota),
		f.Unpin(tombstoneOf(grantOf(alice, 9)), NoQuota), f.Unpin(tombstoneOf(numbered(3, 0)), NoQuota), f.Unpin(runOf(5, 9, 40), NoQuota))
	expect.Value(f.Head(here, headOf("h", 1, 1), NoQuota))

	expect.Equal(t, "the next date", expect.Value(f.Accounts().Purge(sign.Public(alice), 0)), 40)
	expect.Equal(t, "the next date", expect.Value(f.Accounts().Purge(sign.Public(alice), 49)), 50)
	expect.Equal(t, "sealed", []bool{expect.Value(f.Sealed(record.PinOf(plain))), expect.Value(f.Sealed(record.PinOf(retained)))}, []bool{false, true})
	f.serves(own, shared)
	expect.Error(t, f.Save(own.whole(plain)).Wait(), ErrUnpinned)
	expect.Error(t, f.Seal(here, sealOf(plain, "", 1), NoQuota).Wait(), ErrUnpinned)
	f.wait(f.Save(shared.whole(retained))) // as a seat that rebuilds does

	expect.Equal(t, "the next date", expect.Value(f.Accounts().Purge(sign.Public(alice), 50)), 0)
	f.wait(f.Unpin(tombstoneOf(plain), NoQuota), f.Unpin(runOf(5, 9, 40), NoQuota))
	_, err := f.Head(here, headOf("h", 2, 1), NoQuota)
	expect.Error(t, err, ErrUnpinned)
	expect.Equal(t, "keys", f.kinds(), map[string]int{"G": 2, "x": 1, "s": 1, "l": 2, "i": 1, "p": 1, "q": 1, "j": 1, "w": 1, "U": 1})
	f.serves(shared)
	f.sound()
	f.balanced()
}

func TestAPurgedPinHasEndedBeforeTheSweepReachesIt(t *testing.T) {
	f, s := memoryFixture(t), newShare(1, 700)
	plain, retained := s.whole(numbered(1, 0)), s.whole(numbered(2, 50))
	f.wait(f.Save(plain), f.Save(retained), f.write(func(t *tx) error {
		set(t, key(purgedKey).id(sign.Public(alice)), int64(49))
		return nil
	}))
	unpinned := func(u Update) bool {
		return expect.Value(f.Instance(here.Group, avid.Instance{CID: u.Header.CID(), Pin: record.PinOf(u.Grant)})).Unpinned
	}
	expect.Equal(t, "unpinned", []bool{unpinned(plain), unpinned(retained)}, []bool{true, false})
}

func TestADigestSparesTheTombstonesThatBothHave(t *testing.T) {
	const page = 8
	peer, asker := memoryFixture(t), memoryFixture(t)
	lacked := tombstoneOf(grantOf(alice, 300))
	for i := range 600 {
		u := tombstoneOf(grantOf(alice, i))
		if peer.Unpin(u, NoQuota); i != 300 {
			asker.Unpin(u, NoQuota)
		}
	}
	peer.wait(peer.Unpin(runOf(1, 2, 0), NoQuota), asker.Unpin(runOf(1, 2, 0), NoQuota))
	var sent []string
	at := wire.Cursor{Group: wire.TombstoneLog}
	for more := true; more; {
		reply := expect.Value(peer.Journal(nil, page))
		expect.OK(t, peer.History().AddTombstones(&reply, at, expect.Value(asker.History().Digest()), page))
		for _, entry := range reply.Entries {
			if at.Incarnation, at.Sequence = reply.Incarnation, entry.Sequence; entry.Tombstone != nil {
				sent = append(sent, string(entry.Tombstone))
			}
		}
		more = reply.More || len(reply.Entries) >= page
	}
	if !slices.Contains(sent, string(lacked.Bytes())) || !slices.Contains(sent, string(runOf(1, 2, 0).Bytes())) || len(sent) > 12 {
		t.Errorf("%d of 601 were sent, which must be the run, the missing one, and the few that share its hash", len(sent))
	}
	expect.Equal(t, "entries after the cursor", len(expect.Value(peer.Journal([]wire.Cursor{at}, page)).Entries), 0)
}

// TestHistoryVectors pins the keys that format 2 adds for runs and accounts.
func TestHistoryVectors(t *testing.T) {
	f := memoryFixture(t)
	f.wait(f.write(func(t *tx) error { t.ledger.Sequence = 0; t.setRaw(key(migratedKey), nil); return nil }),
		f.Unpin(runOf(2, 5, 60), NoQuota), f.Unpin(tombstoneOf(numbered(7, 0)), NoQuota), f.Save(newShare(1, 600).whole(numbered(1, 0))),
		f.OpenUpload(numbered(1, 0)), f.History().NoteSearch(sign.Public(alice), 8, []sign.PublicKey{{9}}))
	expect.Value(f.Accounts().Purge(sign.Public(bob), 10))
	all, have := f.contents(), fmt.Sprintf("digest %x\n", slices.DeleteFunc(slices.Clone(expect.Value(f.History().Digest())), func(b byte) bool { return b == 0 }))
	for _, k := range slices.Sorted(maps.Keys(all)) {
		if strings.ContainsAny(k[:1], "dDSTqQUxN") {
			have += fmt.Sprintf("%c%x=%x\n", k[0], k[1:], all[k])
		}
	}
	if want, err := os.ReadFile("testdata/history.txt"); err != nil || have != string(want) {
		t.Fatalf("the keys are now (%v):\n%s", err, have)
	}
}
