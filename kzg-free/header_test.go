package kzgfree

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
)

func TestInnerHashIsBlake3InKeyedMode(t *testing.T) {
	block := payloadOf(2 * hashSize)
	keyed := blake3.New(hashSize, []byte("avidp2p merkle inner node v1...."))
	must(keyed.Write(block))
	if got := innerHash(hash(block), hash(block[hashSize:])); got != hash(keyed.Sum(nil)) || got == leafHash(block) {
		t.Fatalf("got %x", got)
	}
}

func TestHeaderThatContradictsItselfIsRefused(t *testing.T) {
	eachShape(t, func(f fixture) {
		toggle := func(roots *hashes) {
			if *roots = make(hashes, f.Seats()*hashSize-len(*roots)); len(*roots) == 0 {
				*roots = nil
			}
		}
		for name, change := range map[string]func(*headerFields){
			"class":           func(h *headerFields) { h.Class = 4 },
			"few seats":       func(h *headerFields) { h.Seats = 3 },
			"many seats":      func(h *headerFields) { h.Seats = 129 },
			"no data rows":    func(h *headerFields) { h.Needed = 0 },
			"all data rows":   func(h *headerFields) { h.Needed = h.Seats },
			"negative length": func(h *headerFields) { h.Length = -1 },
			"long payload":    func(h *headerFields) { h.Length = f.StripeSize() + 1 },
			"element size":    func(h *headerFields) { h.Element++ },
			"short roots":     func(h *headerFields) { h.Rows = h.Rows[1:] },
			"columns":         func(h *headerFields) { toggle(&h.Columns) },
			"bundles":         func(h *headerFields) { toggle(&h.Bundles) },
		} {
			fields := f.fields
			change(&fields)
			if _, err := ParseHeader(codec.Marshal(fields)); err == nil {
				f.Errorf("%s: accepted", name)
			}
		}
		raw := f.Bytes()
		longForm := slices.Concat([]byte{0xb8, raw[0] & 0x1f}, raw[1:])
		extraKey := slices.Concat([]byte{raw[0] + 1, 0x61, 'a', 0}, raw[1:])
		for i, bad := range [][]byte{nil, raw[:len(raw)-1], append(slices.Clone(raw), 0), longForm, extraKey} {
			if _, err := ParseHeader(bad); err == nil {
				f.Errorf("spelling %d: accepted", i)
			}
		}
		fields := f.fields
		fields.Version++
		if _, err := ParseHeader(codec.Marshal(fields)); !errors.Is(err, codec.ErrVersion) {
			f.Errorf("another version: %v", err)
		}
	})
}

func TestLimitsHoldForEveryCode(t *testing.T) {
	for n := encoding.MinSeats; n <= encoding.MaxSeats; n++ {
		for class := encoding.Standard; class <= encoding.Regenerating; class++ {
			for l := range n {
				code, err := encoding.NewCode(class, n, l)
				if err != nil {
					continue
				}
				for _, length := range []int{code.StripeSize(), code.StripeSize() * 9 / 10} {
					roots := make(hashes, n*hashSize)
					h := newHeader(must(code.Layout(length)), 255, roots, roots, nil)
					if len(h.Bytes()) > MaxHeaderSize || h.FraudLimit() > MaxFraudSize {
						t.Errorf("%+v: header of %d bytes, fraud proof of %d", code, len(h.Bytes()), h.FraudLimit())
					}
				}
			}
		}
	}
}

func TestKindChangesTheCIDAndNeedNotBeKnown(t *testing.T) {
	commit := func(kind Kind) *Header { return must(Commit(shapes[0].code(), kind, []byte("x"))).Header() }
	if later := must(ParseHeader(commit(200).Bytes())); later.Kind() != 200 || later.CID() == commit(Data).CID() {
		t.Fatalf("kind %d, CID %v", later.Kind(), later.CID())
	}
}

func TestCommitRefusesMoreThanAStripe(t *testing.T) {
	code := shapes[0].code()
	if _, err := Commit(code, Data, make([]byte, code.StripeSize()+1)); !fault.TooLarge.Is(err) {
		t.Fatal(err)
	}
}

func TestParseCID(t *testing.T) {
	id := CIDOf([]byte("header"))
	parsed := must(cid.Decode(id.String()))
	if sum := must(parsed.Prefix().Sum([]byte("header"))); !sum.Equals(parsed) || !strings.HasPrefix(id.String(), "bafyr4i") {
		t.Fatalf("got %v, but go-cid makes %v", id, sum)
	}
	for _, text := range []string{" " + id.String() + "\n", strings.ToUpper(id.String()), must(parsed.StringOfBase('z')), must(parsed.StringOfBase('0'))} {
		if got, err := ParseCID(text); got != id || err != nil {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	sha := must(multihash.Sum(nil, multihash.SHA2_256, -1))
	short := must(multihash.Encode(id[:20], multihash.BLAKE3))
	for _, text := range []string{
		"", "b", id.String()[:50], id.String() + "aa", strings.Repeat("b", 1000), cid.NewCidV0(sha).String(),
		cid.NewCidV1(cid.DagCBOR, sha).String(), cid.NewCidV1(cid.Raw, parsed.Hash()).String(), cid.NewCidV1(cid.DagCBOR, short).String(),
	} {
		if _, err := ParseCID(text); !fault.Malformed.Is(err) {
			t.Errorf("%.70q: %v", text, err)
		}
	}
}
