// Package stripe states what the swarm offers to the layers above it: pinning
// and reading stripes. A node implements it, and stripetest imitates it.
//
// Every method is safe for concurrent use, gives up by itself when the swarm
// makes no progress, and returns errors with a fault kind.
package stripe

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/record"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	// MaxName bounds a pin's name in bytes: room for a path, small enough to list.
	MaxName = record.MaxName
	// MaxLabel bounds the name of a space or of a head.
	MaxLabel = record.MaxLabel
	// MaxPage bounds one page of pins.
	MaxPage = 1000
)

// Store is the swarm, as one writer sees it.
type Store interface {
	Drafts

	// Seats returns the n of the active generation, which new objects are coded for. It can
	// rise at any time. Stripes of an older n are still taken, until ErrRetired.
	Seats() int
	// Growing returns the n of a generation that is not active yet, or 0.
	Growing() int
	// Generation counts the times that Seats has risen, since the swarm began.
	Generation() int
	// Level returns the swarm's format level.
	Level() int
	// Time returns a time that the seats' clocks agree on, in whole seconds.
	Time(ctx context.Context) (time.Time, error)
	// Congested reports whether transfers take long because the node's line is slow.
	// They do advance, so waiting is of use and starting more is not.
	Congested() bool

	// Begin makes a new pin, which the caller must Seal or Abort. One that a crash
	// leaves open is aborted at the next start, as by Abort. A non-zero retainUntil locks every
	// stripe put under the pin, even if it is never sealed.
	Begin(ctx context.Context, retainUntil time.Time) (Upload, error)
	// Retain is Begin for a retained pin that is to be sealed with this label. From format
	// level 2 on, nobody can seal it with another, not even with the writer's key.
	Retain(ctx context.Context, label Label, until time.Time) (Upload, error)
	// For returns the store that makes pins under the same key as a pin. If that key may no
	// longer write, it returns the one that makes new pins.
	For(ctx context.Context, id avid.PinID) (Store, error)

	// Header returns the header of a stored stripe.
	Header(ctx context.Context, cid kzgfree.CID) (*kzgfree.Header, error)
	// Read returns length verified bytes of a stripe's payload. The first read of
	// someone else's stripe fetches and checks all of it, and needs about three times
	// its size in memory. Other reads fetch only slices, or the elements in the range.
	Read(ctx context.Context, header *kzgfree.Header, offset, length int) (*pool.Buffer, error)
	// Wrote reports whether a stripe is known to come from a Put under this writer's key, on
	// any machine. An Add does not make it so.
	Wrote(ctx context.Context, header *kzgfree.Header) bool

	// Pins returns a page of the writer's sealed pins, ordered by root and id. A
	// page may be short or empty and still have a Next.
	Pins(ctx context.Context, query Query) (Page, error)
	// Pin returns one of the writer's sealed pins.
	Pin(ctx context.Context, id avid.PinID) (Pin, error)
	// Secure makes sure that a retained pin stays, though the upload that made it may yet
	// fail. Call it before answering a put with another upload's pin. It is an error if
	// the pin is gone or its retention has ended.
	Secure(ctx context.Context, id avid.PinID) error
	// Confirm returns nil if a listed pin is past the point where its upload could still be
	// undone. Call it before removing other pins on the strength of that one.
	Confirm(ctx context.Context, id avid.PinID) error
	// Unpin removes a sealed pin for good, and with it the stripes that no other
	// pin holds. It is NotFound if the writer has no such pin. If it is refused, the pin
	// stays. If it is Unavailable, the pin may go all the same.
	Unpin(ctx context.Context, id avid.PinID) error

	// Claim takes over the writer's head of that name from whoever held it.
	Claim(ctx context.Context, name string) (Term, error)

	// Check asks every seat for a random slice of its share.
	Check(ctx context.Context, header *kzgfree.Header) ([]SeatHealth, error)
	// Attest collects the signed done of a quorum of the stripe's current seats.
	Attest(ctx context.Context, header *kzgfree.Header) ([]Attestation, error)
}

// Upload is a pin that is not sealed yet.
type Upload interface {
	ID() avid.PinID
	// Ready waits until the line has room for another stripe. A source that is read no
	// sooner sees its upload advance, and loses nothing if it gives up meanwhile.
	Ready(ctx context.Context) error
	// Put returns once the stripe is durable. It needs about the payload's size
	// again in memory, and is done with the payload when it returns. Calls for
	// different stripes should overlap: each waits for several round trips.
	Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (kzgfree.CID, error)
	// Add puts an already stored stripe under this pin too. No share moves while
	// all its seats are up; otherwise it costs a Read and a Put.
	Add(ctx context.Context, header *kzgfree.Header) error
	// Repeated reports whether some stripe may have been stored before it came under this pin. If not,
	// no earlier pin has the same root.
	Repeated() bool
	// Seal completes the pin, after every Put and Add has returned. In the user's
	// space it then removes the pins of the same root and name that were sealed before,
	// unless they are retained or it is a copy. If it fails, call Abort.
	Seal(ctx context.Context, label Label) (Pin, error)
	// Abort unpins, in the background and until it succeeds. After a successful
	// Seal it does nothing, so it can be deferred. A user's pin with a name, whose
	// Seal failed after it had left, is completed instead: a prune may count on it.
	Abort()
}

// Label is what a seal says about its pin. Seats can read all of it.
type Label struct {
	// Space keeps apart the pins that a service manages. The user's is "".
	Space string
	Root  kzgfree.CID
	// Name may hold any bytes.
	Name  string
	Size  int64
	Class encoding.Class
	// Kind is that of the root.
	Kind kzgfree.Kind
	// Copy is zero unless a conversion makes the pin, which needs CopyLevel.
	Copy Copy
}

// Pin is a sealed pin.
type Pin struct {
	Label
	ID          avid.PinID
	Created     time.Time
	RetainUntil time.Time // zero if none; whole seconds
	// FirstPut is set if it has replaced a pin of the same name and root. It is that one's earliest date.
	FirstPut time.Time
	// Former marks a pin of a writer key that the node no longer makes pins with. The
	// node's other machines may not see it, so it cannot stand in for a new pin.
	Former bool
}

// Query selects pins.
type Query struct {
	Space string
	// Root, if set, keeps only the pins of that object.
	Root *kzgfree.CID
	// After is the Next of the page before.
	After string
	// Limit is at most MaxPage, which 0 stands for.
	Limit int
}

// Page is part of a listing. Next is "" on the last.
type Page struct {
	Pins []Pin
	Next string
}

// Term is the right to update a head, until someone claims it again. Its methods
// are for one goroutine at a time.
type Term interface {
	// Head returns the latest value, or false if there is none. At the start of a
	// term that is the last committed value, or a later one whose Commit was cut
	// short. Only a Commit in this term makes it certain that no later term goes
	// back to an earlier value, so commit before unpinning what that one needs.
	Head() (kzgfree.CID, bool)
	// Commit sets the head. It is a Conflict, for good, once the head has been
	// claimed again. After any error the value may or may not be what a later
	// term starts from; a later Commit that succeeds settles it.
	Commit(ctx context.Context, value kzgfree.CID) error
	// Confirm returns nil if nobody had claimed the head again when it was called,
	// and else a Conflict. It takes one round trip and writes nothing.
	Confirm(ctx context.Context) error
}

// A seat's conditions in a check.
const (
	Intact  = "ok"      // it proved the slices asked for
	Missing = "missing" // it says that it lacks its share
	Wrong   = "wrong"   // it sent something else
	Silent  = "silent"  // it did not answer
)

// SeatHealth is one seat's result in a check.
type SeatHealth struct {
	PeerID, Name string
	Condition    string
}

// Attestation is a seat's avid.Done for a stripe, under one of the stripe's pins.
type Attestation struct {
	Pin     avid.PinID
	Receipt avid.Receipt
}
