package record

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	// MaxName bounds a pin's name.
	MaxName = 1024
	// MaxLabel bounds the name of a space or a head.
	MaxLabel = 64
	// The end of the year 9999, beyond which dates cannot be written.
	maxUnixSeconds = 253402300799
)

// Grant starts a pin.
type Grant struct {
	// Node alone may store stripes under the pin. Every seat sees the grant, and
	// could otherwise spend the writer's quota with it.
	Node  sign.PublicKey `cbor:"node"`
	Nonce [16]byte       `cbor:"nonce"`
	// RetainUntil, in Unix seconds, is the time before which seats refuse to unpin.
	RetainUntil int64 `cbor:"retain,omitempty"`
	// Number counts, from 1, the grants that the node has made under one random Series.
	// Begun is when it made this one, in Unix milliseconds. All are 0 before format level 2.
	Series uint64 `cbor:"series,omitempty"`
	Number uint32 `cbor:"number,omitempty"`
	Begun  int64  `cbor:"begun,omitempty"`
	// Label, if set, is the hash of the only seal that the pin may have. It needs format level 2.
	Label [32]byte `cbor:"label,omitzero"`
}

// Seal completes a pin and says what it holds.
type Seal struct {
	Grant   Grant          `cbor:"grant"`
	Space   []byte         `cbor:"space,omitempty"`
	Root    kzgfree.CID    `cbor:"root"`
	Name    []byte         `cbor:"name,omitempty"`
	Size    int64          `cbor:"size"`
	Class   encoding.Class `cbor:"class"`
	Kind    kzgfree.Kind   `cbor:"kind"`
	Created int64          `cbor:"created"` // Unix nanoseconds, by the writer's clock
	// First is the earliest date of the twins that this seal replaces. Only a numbered grant's
	// seal can have it, so it needs format level 2.
	First int64 `cbor:"first,omitempty"`
	// Copy is set if a conversion made the pin. That too needs a numbered grant.
	Copy Copy `cbor:"copy,omitzero"`
}

// Copy ties a pin to the one whose bytes it holds in another code, and whose name and dates it has.
type Copy struct {
	// Origin is the pin that a put made. Number counts the copies since, from 1.
	Origin avid.PinID `cbor:"origin"`
	Number uint32     `cbor:"number"`
	// From is the root that was copied.
	From kzgfree.CID `cbor:"from,omitzero"`
	// Replaces is the pin that is to go, if any.
	Replaces avid.PinID `cbor:"replaces,omitzero"`
}

// IsCopy reports whether a conversion made the pin.
func (s Seal) IsCopy() bool { return s.Copy != Copy{} }

// Tombstone ends a pin for good.
type Tombstone struct {
	Grant Grant `cbor:"grant"`
	// Issued, in Unix seconds, is when the unpin of a retained pin was signed. It is
	// never before the retention's end. It needs format level 2.
	Issued int64 `cbor:"issued,omitempty"`
	// Last makes it the end of a run: of every pin of the grant's series, from its Number to
	// Last, that is retained no longer than the grant says. That grant has no other field.
	Last uint32 `cbor:"last,omitempty"`
}

// Head sets a named value. With Sequence 0 it has no value, and claims its term.
type Head struct {
	Name     []byte      `cbor:"name"`
	Term     Term        `cbor:"term"`
	Sequence uint64      `cbor:"seq"`
	Value    kzgfree.CID `cbor:"value"`
}

// Term orders the gateways that write one head. The nonce makes it unique.
type Term struct {
	_      struct{} `cbor:",toarray"`
	Number uint64
	Nonce  [16]byte
}

// Pass lets a node list the writer's pins.
type Pass struct {
	Node sign.PublicKey `cbor:"node"`
}

func (Grant) domain() sign.Domain     { return "avidp2p/grant/1" }
func (Seal) domain() sign.Domain      { return "avidp2p/seal/1" }
func (Tombstone) domain() sign.Domain { return "avidp2p/tombstone/1" }
func (Head) domain() sign.Domain      { return "avidp2p/head/1" }
func (Pass) domain() sign.Domain      { return "avidp2p/pass/1" }

func (g Grant) check() error {
	if g.RetainUntil < 0 || g.RetainUntil > maxUnixSeconds {
		return fault.Malformed.Errorf("retain-until must lie between 1970 and 9999")
	}
	if g.Number > MaxNumber || g.Number == 0 && (g.Series != 0 || g.Begun != 0) {
		return fault.Malformed.Errorf("a grant of a series has a number from 1 to %d", MaxNumber)
	}
	return nil
}

func (s Seal) check() error {
	if s.Size < 0 {
		return fault.Malformed.Errorf("the size is negative")
	}
	if s.First != 0 && (s.Grant.Number == 0 || s.First < 0 || s.First >= s.Created) {
		return fault.Malformed.Errorf("only the seal of a numbered grant has a first date, which is before its own")
	}
	if s.IsCopy() && (s.Grant.Number == 0 || s.Copy.Number == 0 || len(s.Space) > 0) {
		return fault.Malformed.Errorf("only a user's pin with a numbered grant can be a copy, and copies are counted from 1")
	}
	return errors.Join(s.Grant.check(), s.checkBound(), checkLength("name", len(s.Name), MaxName), checkLength("space", len(s.Space), MaxLabel))
}

func (t Tombstone) check() error {
	if t.Issued != 0 && (t.Grant.RetainUntil == 0 || t.Issued < t.Grant.RetainUntil) {
		return fault.Malformed.Errorf("only the unpin of a retained pin has a date, which is not before the retention's end")
	}
	if g := t.Grant; t.IsRun() && (g.Number == 0 || t.Last < g.Number || t.Last > MaxNumber || g.RetainUntil != 0 && t.Issued == 0 ||
		g != Grant{Node: g.Node, Series: g.Series, Number: g.Number, RetainUntil: g.RetainUntil}) {
		return fault.Malformed.Errorf("a run names only a series, numbers in order and a retention, and has a date if it ends retained pins")
	}
	return t.Grant.check()
}

func (h Head) check() error { return checkLength("head's name", len(h.Name), MaxLabel) }
func (Pass) check() error   { return nil }

func (g Grant) grant() Grant     { return g }
func (s Seal) grant() Grant      { return s.Grant }
func (t Tombstone) grant() Grant { return t.Grant }

// PinOf returns the id of the pin that a record is about. The id covers the
// writer, so nobody else's record can name that pin. A run is about many: see EndedBy.
func PinOf[B interface {
	Body
	grant() Grant
}](r Signed[B]) avid.PinID {
	writer, grant := r.Writer(), r.Body().grant()
	hash := blake3.Sum256(slices.Concat([]byte("avidp2p/pin/1\x00"), r.swarm[:], writer[:], codec.Marshal(grant)))
	if grant.Number == 0 {
		return hash
	}
	return numberedID(SeriesOf(r.swarm, writer, grant), grant, hash)
}

// Retention returns the end of the pin's retention, or the zero time.
func (g Grant) Retention() time.Time {
	if g.RetainUntil == 0 {
		return time.Time{}
	}
	return time.Unix(g.RetainUntil, 0).UTC()
}

// Compare orders terms.
func (t Term) Compare(other Term) int {
	return cmp.Or(cmp.Compare(t.Number, other.Number), bytes.Compare(t.Nonce[:], other.Nonce[:]))
}

// After reports whether h comes later than other.
func (h Head) After(other Head) bool {
	return cmp.Or(h.Term.Compare(other.Term), cmp.Compare(h.Sequence, other.Sequence)) > 0
}

// SealOrder returns the bytes by which seals are listed: root, then pin.
func SealOrder(seal Signed[Seal]) []byte {
	root, pin := seal.Body().Root, PinOf(seal)
	return slices.Concat(root[:], pin[:])
}
