package datastore

import (
	"crypto/ed25519"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestTrustOutlivesARestartAndIsBounded(t *testing.T) {
	f := newFixture(t)
	f.wait(f.Remember(kzgfree.CID{0}, Checked), f.Remember(kzgfree.CID{0}, Own), f.Remember(kzgfree.CID{0}, Checked))
	f.restart()
	expect.Equal(t, "trust", expect.Value(f.Trust(kzgfree.CID{0})), Own)
	all := f.contents()
	expect.Equal(t, "the records", [3]string{all["v"+string(make([]byte, 32))], all["V\x00\x00\x00\x00"], all["y"]}, [3]string{"\x02", string(make([]byte, 32)), "\x01"})

	const slots = 5
	for i := range byte(12) {
		f.wait(f.write(func(t *tx) error { return t.remember(kzgfree.CID{i}, Checked, slots) }))
	}
	for i := range byte(12) {
		expect.Equal(t, "remembered", expect.Value(f.Trust(kzgfree.CID{i})) == Checked, i >= 12-slots)
	}
	expect.Equal(t, "records", [2]int{f.kinds()["v"], f.kinds()["V"]}, [2]int{slots, slots})
}

func TestASeatVouchesOnlyForTheWriterThatEncoded(t *testing.T) {
	f := newFixture(t)
	vouches := func(s share, writer ed25519.PrivateKey) bool {
		return expect.Value(f.Vouches(here.Group, s.CID(), []sign.PublicKey{{1}, sign.Public(writer)}))
	}
	from := func(u Update, origin Origin) Update {
		u.Origin = origin
		return u
	}
	told := newShare(1, 100)
	f.wait(f.Save(from(told.whole(grantOf(bob, 1)), Adopted)))
	f.wait(f.Save(from(told.whole(grantOf(alice, 1)), Encoded)), f.Save(told.vote(grantOf(alice, 1), finished)))
	expect.Equal(t, "told so", [2]bool{vouches(told, alice), vouches(told, bob)}, [2]bool{true, false})

	// These are as format 1 has them.
	old, rebuilt := newShare(2, 100_000), newShare(3, 100)
	f.wait(f.Save(old.whole(grantOf(alice, 2))))
	f.wait(f.Save(old.whole(grantOf(bob, 2))))
	learned := rebuilt.vote(grantOf(bob, 2), avid.State{Ready: true})
	learned.Lines = rebuilt.lines
	f.wait(f.Save(learned))
	f.restart()
	expect.Equal(t, "untold", [3]bool{vouches(old, alice), vouches(old, bob), vouches(rebuilt, bob)}, [3]bool{true, false, false})
	f.wait(f.Save(old.whole(grantOf(alice, 3))), f.Unpin(tombstoneOf(grantOf(alice, 2)), NoQuota))
	expect.Equal(t, "without the first pin", [2]bool{vouches(old, alice), vouches(old, bob)}, [2]bool{false, false})
}
