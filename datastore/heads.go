package datastore

import (
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// headRecord holds the highest claim and the latest value of one head. The
// seat has promised to refuse any term below that of either.
type headRecord struct {
	Claim journaled `cbor:"1,keyasint"`
	Value journaled `cbor:"2,keyasint"`
}

// Head stores a claim or a value if it is later than the one held, and returns
// both as they stand afterwards. A value of a term below the claim's is stored
// too: it extends every value committed in that term, and its writer learns from
// the claim that it was not accepted.
func (s *Store) Head(at Place, head record.Signed[record.Head], quota Quota) (latest [][]byte, err error) {
	k := append(key(headKey).group(at.Group).id(head.Writer()), head.Body().Name...)
	err = s.write(func(t *tx) error {
		if err := t.checkKeeper(at); err != nil {
			return err
		}
		stored, known := get[headRecord](t, k)
		if !known {
			if t.purged(head.Writer(), 0) {
				return ErrUnpinned
			}
			if err := t.checkRecordQuota(head.Writer(), quota); err != nil {
				return err
			}
			t.charge(at.Group, head.Writer(), minChargeBytes)
		}
		slot := &stored.Value
		if head.Body().Sequence == 0 {
			slot = &stored.Claim
		}
		if slot.Record == nil || head.Body().After(load[record.Head](t, slot.Record).Body()) {
			t.unjournal(at.Group, slot.Sequence)
			*slot = journaled{head.Bytes(), t.journal(wire.Entry{Group: at.Group, Head: head.Bytes()})}
			set(t, k, stored)
		}
		for _, held := range []journaled{stored.Claim, stored.Value} {
			if held.Record != nil {
				latest = append(latest, held.Record)
			}
		}
		return nil
	}).Wait()
	return latest, err
}
