package datastore

import (
	"bytes"
	"errors"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/pool"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// storedShare is the avid.Shelf of one stripe in one snapshot.
type storedShare struct {
	tx     *tx
	stripe stripe
	seat   int
}

func (s storedShare) Line(axis kzgfree.Axis, use func(kzgfree.StoredLine) error) error {
	if !s.stripe.has(axis) {
		return avid.ErrLacks
	}
	return s.tx.lend(s.stripe.key(lineKey).index(int(axis)), func(data []byte) error {
		line, err := s.stripe.header.OpenLine(axis, s.seat, data, s.stripe.Digests[axis])
		if err != nil {
			return err
		}
		return use(line)
	})
}

func (s storedShare) Kept(late int) ([]byte, error) {
	keys := s.tx.keys(ofKept(s.stripe.group, late).id(s.stripe.header.CID()), nil, 1)
	if len(keys) == 0 {
		return nil, avid.ErrLacks
	}
	return s.copyOf(keys[0])
}

func (s storedShare) Fraud() ([]byte, error) {
	if s.stripe.Fraud == 0 {
		return nil, avid.ErrLacks
	}
	return s.copyOf(s.stripe.key(fraudKey))
}

func (s storedShare) copyOf(k dbKey) (value []byte, err error) {
	err = s.tx.lend(k, func(data []byte) error {
		value = bytes.Clone(data)
		return nil
	})
	return value, err
}

// Answer serves an Ask with verified bytes. It says Unknown of any stripe that the
// store has no record of. kzgfree.ErrMismatch means that the stripe wants a Verify.
func (s *Store) Answer(at Place, cid kzgfree.CID, ask avid.Ask) (answer avid.Answer, data *pool.Buffer, err error) {
	err = s.view(func(t *tx) (err error) {
		found := t.stripe(at.Group, cid)
		switch {
		case found.header == nil:
			answer = avid.Unknown
			return nil
		case found.Fraud != 0 && ask.Part != avid.HeaderPart && ask.Part != avid.FraudPart:
			answer = avid.Invalid
			return nil
		case ask.Limit(found.header) == 0:
			return fault.Malformed.Errorf("this stripe has no such part")
		case ask.Seat != at.Seat:
			return avid.ErrLacks
		}
		answer, data = avid.Have, &pool.Buffer{}
		if ask.Part != avid.HeaderPart && ask.Part != avid.FraudPart { // whose limits are far above their sizes
			data = pool.Get(ask.Size(found.header))
		}
		data.B, err = ask.Reply(data.B[:0], found.header, storedShare{t, found, at.Seat})
		return err
	})
	if err == nil {
		return answer, data, nil
	}
	data.Release()
	if errors.Is(err, avid.ErrLacks) {
		return avid.Lacks, nil, nil
	}
	return avid.Silence, nil, err
}

// Verdict is the result of verifying a stripe.
type Verdict struct {
	// Holding is what is left.
	Holding avid.Holding
	Bytes   int64
	Damaged bool
}

// Verify checks all of a stripe's share, or its fraud proof, and forgets what is
// damaged. The stripe then counts as Missing.
func (s *Store) Verify(at Place, cid kzgfree.CID) (v Verdict, err error) {
	look := func(t *tx) error {
		_, v = intactPart(storedShare{t, t.stripe(at.Group, cid), at.Seat})
		return nil
	}
	// A read that fails is no verdict. The engine calls a value lost once it has failed
	// twice with a working disk in between, so the third look decides.
	for looks := 1; ; looks++ {
		if err = s.view(look); !errors.Is(err, kv.ErrFailed) || looks == 3 || s.awaitRecovery() != nil {
			break
		}
	}
	if err != nil {
		return Verdict{}, err
	}
	if !v.Damaged {
		return v, nil
	}
	err = s.write(func(t *tx) error {
		if err := t.checkPlace(at); err != nil {
			return err
		}
		v = t.forgetDamage(at, cid)
		return nil
	}).Wait()
	return v, err
}

// forgetDamage looks at the latest state, and during a scan, which keeps every value in
// place. In a snapshot, a value also reads as empty if it is moved during the read.
func (t *tx) forgetDamage(at Place, cid kzgfree.CID) (v Verdict) {
	var before, after stripe
	for range t.items(ofStripe(stripeKey, at.Group, cid), nil) {
		before = t.stripe(at.Group, cid)
		after, v = intactPart(storedShare{t, before, at.Seat})
	}
	if v.Damaged {
		t.replaceStripe(before, after)
	}
	return v
}

func intactPart(s storedShare) (left stripe, v Verdict) {
	left = s.stripe
	for _, axis := range []kzgfree.Axis{kzgfree.Row, kzgfree.Column} {
		if !left.has(axis) {
			continue
		}
		v.Bytes += int64(left.header.LineSize())
		if s.Line(axis, kzgfree.StoredLine.Check) != nil {
			left.Digests[axis], v.Damaged = nil, true
		}
	}
	if left.Fraud != 0 {
		if _, err := (avid.Ask{Seat: s.seat, Part: avid.FraudPart}).Reply(nil, left.header, s); err != nil {
			left.Fraud, v.Damaged = 0, true
		}
	}
	v.Holding = left.holding()
	return left, v
}
