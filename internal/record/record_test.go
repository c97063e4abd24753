package record

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"math"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var (
	swarm      = sign.SwarmID{1}
	alice, bob = ed25519.NewKeyFromSeed(make([]byte, 32)), ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32))

	grant = Grant{Node: sign.PublicKey{2}, Nonce: [16]byte{3}, RetainUntil: 2e9}
	seal  = Seal{Grant: grant, Space: []byte("s3"), Root: kzgfree.CID{4}, Name: []byte("a\xff"), Size: 5, Class: encoding.Compact, Kind: kzgfree.Data, Created: 6}
	head  = Head{Name: []byte("catalog"), Term: Term{Number: 7, Nonce: [16]byte{8}}, Sequence: 9, Value: kzgfree.CID{10}}
)

func signed[B Body](body B) Signed[B] {
	r, err := Sign(alice, swarm, body)
	if err != nil {
		panic(err)
	}
	return r
}

// samples has one record of each kind, in the order of kindsOf.
func samples() [][]byte {
	return [][]byte{signed(grant).Bytes(), signed(seal).Bytes(), signed(Tombstone{Grant: grant}).Bytes(), signed(head).Bytes(), signed(Pass{grant.Node}).Bytes()}
}

func reads[B Body](raw []byte, verify bool) bool {
	read := Load[B]
	if verify {
		read = Verify[B]
	}
	_, err := read(swarm, raw)
	return err == nil
}

// kindsOf lists the kinds that the bytes can be read as.
func kindsOf(raw []byte, verify bool) (kinds []int) {
	for kind, as := range []func([]byte, bool) bool{reads[Grant], reads[Seal], reads[Tombstone], reads[Head], reads[Pass]} {
		if as(raw, verify) {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}

func TestVectors(t *testing.T) {
	plain := signed(Grant{Node: grant.Node, Nonce: grant.Nonce})
	have := fmt.Sprintf("pin %v\nplain-pin %v\nplain-grant %x\n", PinOf(signed(grant)), PinOf(plain), plain.Bytes())
	for i, name := range []string{"grant", "seal", "tombstone", "head", "pass"} {
		have += fmt.Sprintf("%s %x\n", name, samples()[i])
	}
	if want, err := os.ReadFile("testdata/records.txt"); err != nil || have != string(want) {
		t.Fatalf("the records are now (%v):\n%s", err, have)
	}
}

func TestARecordReadsBackAsItsOwnKindAlone(t *testing.T) {
	for kind, raw := range samples() {
		if loaded, verified := kindsOf(raw, false), kindsOf(raw, true); !slices.Equal(loaded, []int{kind}) || !slices.Equal(verified, loaded) {
			t.Errorf("kind %d loads as %v and verifies as %v", kind, loaded, verified)
		}
	}
	r, err := Verify[Seal](swarm, signed(seal).Bytes())
	if err != nil || !reflect.DeepEqual(r.Body(), seal) || r.Writer() != sign.Public(alice) {
		t.Fatalf("%+v, %v", r.Body(), err)
	}
}

func TestAnyChangeIsRefused(t *testing.T) {
	for _, raw := range samples() {
		variants := [][]byte{append(bytes.Clone(raw), 0)}
		for i := range raw {
			changed := bytes.Clone(raw)
			changed[i] ^= 1 << (i % 8)
			variants = append(variants, changed, raw[:i])
		}
		for _, variant := range variants {
			if kinds := kindsOf(variant, true); kinds != nil {
				t.Fatalf("%x verifies as kind %v", variant, kinds)
			}
		}
	}
	if _, err := Verify[Grant](sign.SwarmID{2}, signed(grant).Bytes()); !fault.Malformed.Is(err) {
		t.Fatalf("in another swarm: %v", err)
	}
}

func TestALaterVersionIsRefusedByName(t *testing.T) {
	_, err := Verify[Grant](swarm, codec.Marshal(map[string]int{"v": 2, "body": 1}))
	if !errors.Is(err, codec.ErrVersion) || !fault.Malformed.Is(err) {
		t.Fatal(err)
	}
}

// refused checks a body both as its writer and as a peer who got it signed anyway.
func refused[B Body](t *testing.T, body B, kind fault.Kind) {
	t.Helper()
	_, signing := Sign(alice, swarm, body)
	_, verifying := Verify[B](swarm, codec.Marshal(envelope[B]{version, sign.Public(alice), body, body.domain().Sign(alice, swarm, codec.Marshal(body))}))
	if !kind.Is(signing) || !fault.Malformed.Is(verifying) {
		t.Errorf("signing gives %v, and verifying %v", signing, verifying)
	}
}

func TestLimits(t *testing.T) {
	largest := Seal{
		Grant: Grant{RetainUntil: maxUnixSeconds}, Space: make([]byte, MaxLabel), Name: make([]byte, MaxName),
		Size: math.MaxInt64, Class: math.MaxUint8, Kind: math.MaxUint8, Created: math.MinInt64,
	}
	if !reads[Seal](signed(largest).Bytes(), true) || !reads[Head](signed(Head{Name: make([]byte, MaxLabel)}).Bytes(), true) {
		t.Error("a record at its limits is refused")
	}
	refused(t, Seal{Name: make([]byte, MaxName+1)}, fault.TooLarge)
	refused(t, Seal{Name: make([]byte, MaxSize)}, fault.TooLarge)
	refused(t, Seal{Space: make([]byte, MaxLabel+1)}, fault.TooLarge)
	refused(t, Head{Name: make([]byte, MaxLabel+1)}, fault.TooLarge)
	refused(t, Seal{Size: -1}, fault.Malformed)
	refused(t, Seal{Created: 7, First: 6}, fault.Malformed)
	refused(t, Seal{Grant: tenth, Created: 7, First: 7}, fault.Malformed)
	refused(t, Grant{RetainUntil: -1}, fault.Malformed)
	refused(t, Seal{Grant: Grant{RetainUntil: maxUnixSeconds + 1}}, fault.Malformed)
	refused(t, Tombstone{Grant: Grant{RetainUntil: math.MaxInt64}}, fault.Malformed)
	refused(t, Tombstone{Grant: Grant{RetainUntil: 10}, Issued: 9}, fault.Malformed)
	refused(t, Tombstone{Issued: 9}, fault.Malformed)
}

func TestAPinBelongsToOneWriterSwarmAndRetention(t *testing.T) {
	pin := PinOf(signed(grant))
	if PinOf(signed(seal)) != pin || PinOf(signed(Tombstone{Grant: grant})) != pin {
		t.Error("the records of one pin disagree on its id")
	}
	byBob, _ := Sign(bob, swarm, Tombstone{Grant: grant})
	elsewhere, _ := Sign(alice, sign.SwarmID{2}, Tombstone{Grant: grant})
	for i, other := range []Signed[Tombstone]{byBob, elsewhere, signed(Tombstone{Grant: Grant{Node: grant.Node, Nonce: grant.Nonce}})} {
		if PinOf(other) == pin {
			t.Errorf("tombstone %d names the pin", i)
		}
	}
	if !bytes.Equal(SealOrder(signed(seal)), slices.Concat(seal.Root[:], pin[:])) {
		t.Error("seals are not ordered by root and pin")
	}
	if !(Grant{}).Retention().IsZero() || grant.Retention().Format(time.RFC3339) != "2033-05-18T03:33:20Z" {
		t.Errorf("retained until %v", grant.Retention())
	}
}

func TestHeadsAreOrderedByTermThenSequence(t *testing.T) {
	ordered := []Head{
		{Term: Term{Number: 1, Nonce: [16]byte{1}}},
		{Term: Term{Number: 1, Nonce: [16]byte{1}}, Sequence: 9},
		{Term: Term{Number: 1, Nonce: [16]byte{2}}},
		{Term: Term{Number: 2}},
	}
	for i, a := range ordered {
		for j, b := range ordered {
			if a.After(b) != (i > j) {
				t.Errorf("head %d after head %d: %v", i, j, a.After(b))
			}
		}
	}
}

func FuzzVerify(f *testing.F) {
	known := samples()
	for _, raw := range known {
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if kinds := kindsOf(raw, false); len(kinds) > 1 {
			t.Fatalf("it loads as the kinds %v", kinds)
		}
		// A key of small order can be forged for, but nobody's data hangs on one.
		if writer := sign.Public(alice); bytes.Contains(raw, writer[:]) {
			if kinds := kindsOf(raw, true); kinds != nil && !bytes.Equal(raw, known[kinds[0]]) {
				t.Fatal("a record that was never signed verifies")
			}
		}
	})
}
