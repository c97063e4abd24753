package datastore

import (
	"encoding/binary"

	"github.com/avidp2p/avidp2p/avid"
)

// DraftNote is one line in the log of an upload that this node can resume.
type DraftNote struct {
	// Draft and Number are its key. A draft's notes are numbered from 0.
	Draft  [32]byte `cbor:"-"`
	Number uint64   `cbor:"-"`
	// Time is when it was written, in Unix seconds.
	Time int64 `cbor:"1,keyasint"`
	// Pin, if set, is an open upload that is to stay for as long as the draft does.
	Pin  *avid.PinID `cbor:"2,keyasint,omitempty"`
	Text []byte      `cbor:"3,keyasint,omitempty"`
}

// NoteDraft stores a note.
func (s *Store) NoteDraft(note DraftNote) *Write {
	return s.write(func(t *tx) error {
		set(t, key(draftKey).id(note.Draft).number(note.Number), note)
		return nil
	})
}

// DraftNotes visits the notes of one draft in order, or those of all if draft is nil.
func (s *Store) DraftNotes(draft *[32]byte, visit func(DraftNote)) error {
	prefix := key(draftKey)
	if draft != nil {
		prefix = prefix.id(*draft)
	}
	return s.view(func(t *tx) error {
		for k, note := range scan[DraftNote](t, prefix, nil) {
			note.Draft, note.Number = [32]byte(k[1:]), binary.BigEndian.Uint64(k[1+len(note.Draft):])
			visit(note)
		}
		return nil
	})
}

// DropDraft deletes a draft's notes, from the first on.
func (s *Store) DropDraft(draft [32]byte) error {
	return s.forEachKey(key(draftKey).id(draft), (*tx).delete)
}
