package stripetest

import (
	"bytes"
	"maps"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// draft is on one gateway's disk. It never expires.
type draft struct {
	notes   [][]byte
	uploads []*upload
}

func (s *Store) changeDraft(id stripe.DraftID, change func(*draft)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.crashed {
		return fault.Unavailable.Errorf("stripetest: this gateway has crashed")
	}
	if s.drafts[id] == nil {
		s.drafts[id] = new(draft)
	}
	change(s.drafts[id])
	return nil
}

// NoteDraft implements stripe.Store.
func (s *Store) NoteDraft(id stripe.DraftID, note []byte) error {
	return s.changeDraft(id, func(d *draft) { d.notes = append(d.notes, bytes.Clone(note)) })
}

// KeepInDraft implements stripe.Store.
func (s *Store) KeepInDraft(id stripe.DraftID, upload avid.PinID) error {
	return s.changeDraft(id, func(d *draft) {
		s.pins[upload].kept = true
		d.uploads = append(d.uploads, s.pins[upload])
	})
}

// DraftNotes implements stripe.Store.
func (s *Store) DraftNotes(id stripe.DraftID) ([][]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if d := s.drafts[id]; d != nil {
		return slices.Clone(d.notes), nil
	}
	return nil, nil
}

// DiscardDraft implements stripe.Store.
func (s *Store) DiscardDraft(id stripe.DraftID) error {
	return s.changeDraft(id, func(d *draft) {
		for _, u := range d.uploads {
			if u.kept = false; u.aborted {
				u.abort()
			}
		}
		delete(s.drafts, id)
	})
}

// ListDrafts implements stripe.Store.
func (s *Store) ListDrafts() []stripe.DraftID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.drafts))
}

// RollBackDrafts leaves each draft its first notes only, as an old copy of the disk would.
func (s *Store) RollBackDrafts(notes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range s.drafts {
		d.notes = d.notes[:min(notes, len(d.notes))]
	}
}
