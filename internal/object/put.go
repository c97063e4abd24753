package object

import (
	"context"
	"io"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// WriteOptions says how to store bytes.
type WriteOptions struct {
	// Class and Gamma default to the service's. A Gamma alone means regenerating.
	Class   encoding.Class
	Gamma   float64
	Encrypt bool
	// Size, if positive, is the source's exact length. It lets a short object take
	// less memory, and any other length then fails the write.
	Size int64
	// Setting says that Gamma comes from a setting, and so gives way to the nearest that works
	// once the swarm has grown.
	Setting bool
}

// PinOptions describes a new pin.
type PinOptions struct {
	Name string
	// Space is "" for the user's pins.
	Space string
	// RetainUntil, if set, locks the pin until then, rounded up to a second.
	RetainUntil time.Time
}

// PutOptions joins WriteOptions and PinOptions.
type PutOptions struct {
	Name        string
	Space       string
	RetainUntil time.Time
	Class       encoding.Class
	Gamma       float64
	Encrypt     bool
	Size        int64
}

// Put stores all of r as one object and pins it. If the same object is already
// retained under that name for at least as long, Put returns that pin.
func (s *Service) Put(ctx context.Context, r io.Reader, o PutOptions) (stripe.Pin, error) {
	return s.put(ctx, r, o, s.Write)
}

type writeFunc func(context.Context, stripe.Upload, io.Reader, WriteOptions) (stripe.Label, error)

func (s *Service) put(ctx context.Context, r io.Reader, o PutOptions, write writeFunc) (stripe.Pin, error) {
	how := WriteOptions{Class: o.Class, Gamma: o.Gamma, Encrypt: o.Encrypt, Size: o.Size}
	if _, err := s.checkWrite(how); err != nil {
		return stripe.Pin{}, err
	}
	pin, err := PinOptions{o.Name, o.Space, o.RetainUntil}.check(o.Encrypt, s.now())
	if err != nil {
		return stripe.Pin{}, err
	}
	up, err := s.store.Begin(ctx, time.Time{})
	if err != nil {
		return stripe.Pin{}, err
	}
	defer up.Abort()
	label, err := write(ctx, up, r, how)
	if err != nil {
		return stripe.Pin{}, err
	}
	label.Space, label.Name = pin.Space, pin.Name
	if o.Encrypt {
		if label.Name, err = s.keys.sealName(pin.Name); err != nil {
			return stripe.Pin{}, err
		}
	}
	return s.seal(ctx, up, label, pin)
}

// Write stores all of r as one object under the caller's pin, and returns a
// label with its Root, Size, Class and Kind. The caller seals or aborts the pin.
// Several writes may share a pin, also at the same time.
//
// The chain of the error holds r's own, if that is what failed.
func (s *Service) Write(ctx context.Context, up stripe.Upload, r io.Reader, o WriteOptions) (stripe.Label, error) {
	t, err := s.transfer(ctx, up, o)
	if err != nil {
		return stripe.Label{}, err
	}
	defer t.end()
	future, label, err := t.object(r, max(o.Size, 0))
	if err != nil {
		return stripe.Label{}, err
	}
	root, err := future.await()
	if err != nil {
		return stripe.Label{}, err
	}
	label.Root = root.CID
	return label, nil
}

func (s *Service) checkWrite(o WriteOptions) (encoding.Code, error) {
	code, err := s.CodeOf(o)
	switch {
	case err != nil:
	case o.Encrypt && s.keys.recipient == nil:
		err = errNoKey
	case o.Size > maxStripes*int64(code.StripeSize()):
		err = errTooManyStripes
	}
	return code, err
}

// check returns the options with their time rounded.
func (o PinOptions) check(encrypted bool, now time.Time) (PinOptions, error) {
	limit, what := stripe.MaxName, "a pin"
	if encrypted {
		limit, what = maxEncryptedName, "an encrypted pin"
	}
	if len(o.Name) > limit {
		return o, fault.Malformed.Errorf("the name of %s has at most %d bytes, not %d; choose a shorter one", what, limit, len(o.Name))
	}
	if len(o.Space) > stripe.MaxLabel {
		return o, fault.Malformed.Errorf("the name of a space has at most %d bytes", stripe.MaxLabel)
	}
	if !o.RetainUntil.IsZero() {
		if !o.RetainUntil.After(now) {
			return o, fault.Malformed.Errorf("retain-until %s is in the past; give a later date, or none", o.RetainUntil.UTC().Format(time.RFC3339))
		}
		o.RetainUntil = o.RetainUntil.Add(time.Second - 1).Truncate(time.Second)
	}
	return o, nil
}
