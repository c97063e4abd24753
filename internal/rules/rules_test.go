package rules

import (
	"crypto/ed25519"
	"slices"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

var (
	key                      = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	gateway, second, anyNode = sign.PublicKey{1}, sign.PublicKey{2}, sign.PublicKey{3}

	until         = time.Unix(1000, 0)
	before, after = until.Add(-time.Second), until.Add(time.Second)
	plain         = record.Grant{Node: gateway}
	retained      = record.Grant{Node: gateway, RetainUntil: until.Unix()}
)

func signed[B record.Body](t *testing.T, body B) record.Signed[B] {
	t.Helper()
	r, err := record.Sign(key, sign.SwarmID{}, body)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func atLevel(t *testing.T, level int) *swarm.Descriptor {
	t.Helper()
	d, err := swarm.New(key, swarm.Genesis{Seats: 4, Level: level, Members: []swarm.Member{
		{Node: second, Name: "second", Writer: sign.Public(key)}, {Node: anyNode, Name: "any", Writer: sign.PublicKey{4}},
	}})
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func TestOnlyLevelTwoHasDatedUnpins(t *testing.T) {
	clocks := []time.Time{after.Add(time.Hour), after}
	one, two := atLevel(t, 1), atLevel(t, 2)
	dated := NewUnpin(two, retained, clocks)
	if dated.Issued != after.Unix() || NewUnpin(one, retained, clocks).Issued != 0 || NewUnpin(two, plain, nil).Issued != 0 {
		t.Errorf("at level 2 the date is %d", dated.Issued)
	}
	if err := CheckUnpin(one, dated, after); !fault.Stale.Is(err) {
		t.Errorf("at level 1: %v", err)
	}
	if early, due := CheckUnpin(two, dated, before), CheckUnpin(two, dated, until); !fault.Retained.Is(early) || due != nil {
		t.Errorf("early: %v; when due: %v", early, due)
	}
}

func TestAnUndatedUnpinOfARetainedPinMustComeFromItsWriter(t *testing.T) {
	d := atLevel(t, 2)
	for from, believed := range map[sign.PublicKey]bool{gateway: true, second: true, anyNode: false, {9}: false} {
		if err := CheckSender(d, signed(t, record.Tombstone{Grant: retained}), from); (err == nil) != believed {
			t.Errorf("from %v: %v", from, err)
		}
		for _, other := range []record.Tombstone{{Grant: plain}, {Grant: retained, Issued: until.Unix()}} {
			if err := CheckSender(d, signed(t, other), from); err != nil {
				t.Errorf("%+v from %v: %v", other, from, err)
			}
		}
	}
}

func TestWhichUnpinsAListingBelieves(t *testing.T) {
	undated, dated := record.Tombstone{Grant: retained}, record.Tombstone{Grant: retained, Issued: until.Unix()}
	for name, c := range map[string]struct {
		unpin          record.Tombstone
		shown, replies int
		now            time.Time
		ended, settled bool
	}{
		"of a plain pin":                      {record.Tombstone{Grant: plain}, 1, 3, before, true, true},
		"dated":                               {dated, 1, 3, after, true, true},
		"dated ahead of this clock":           {dated, 1, 3, before, false, false},
		"dated ahead, at t+1 seats":           {dated, 2, 3, before, true, true},
		"undated, while a seat is to answer":  {undated, 1, 3, after, false, false},
		"undated, and k seats are without it": {undated, 1, 4, after, false, true},
		"undated, at t+1 seats":               {undated, 2, 3, after, true, true},
	} {
		replies := make([][]Tombstone, c.replies)
		for i := range c.shown {
			replies[i] = slices.Repeat([]Tombstone{signed(t, c.unpin)}, 3) // repeats do not count
		}
		if pins, settled := Ended([]avid.PinID{record.PinOf(signed(t, c.unpin))}, replies, avid.ThresholdsOf(4), c.now); (len(pins) == 1) != c.ended || settled != c.settled {
			t.Errorf("%s: ends %v, settled: %v", name, pins, settled)
		}
	}
}

func TestAPutReplacesOnlyItsTwinsThatAreNotRetained(t *testing.T) {
	own := record.Seal{Grant: record.Grant{Nonce: [16]byte{1}}, Name: []byte("name")}
	var listed []Seal
	for _, other := range []record.Seal{
		own, {Grant: plain, Name: own.Name, Created: 1 << 60}, {Grant: retained, Name: own.Name},
		{Grant: record.Grant{Nonce: [16]byte{2}}, Name: []byte("other")},
		{Grant: record.Grant{Nonce: [16]byte{3}}, Name: own.Name, Space: []byte("s3")},
	} {
		listed = append(listed, signed(t, other))
	}
	if got := Replaced(own, listed, before); !slices.Equal(got, []record.Grant{plain}) {
		t.Errorf("before the date it replaces %v", got)
	}
	if got := Replaced(own, listed, after); !slices.Equal(got, []record.Grant{plain, retained}) {
		t.Errorf("after the date it replaces %v", got)
	}
}
