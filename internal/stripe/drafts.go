package stripe

import (
	"time"

	"github.com/avidp2p/avidp2p/avid"
)

// DraftLife is how long a draft stays after its last note: enough for a nightly job
// that has missed one night.
const DraftLife = 48 * time.Hour

// DraftID names a draft.
type DraftID [32]byte

// Drafts keeps what interrupted uploads have stored, also across a restart. A draft is a
// log of notes on the gateway's own disk, and a set of uploads. Those are not unpinned
// while it lasts, though they were aborted or a crash has left them open.
type Drafts interface {
	// NoteDraft returns once the note is on disk. It starts the draft if there is none.
	NoteDraft(id DraftID, note []byte) error
	// KeepInDraft adds an upload, before anything is put under it.
	KeepInDraft(id DraftID, upload avid.PinID) error
	// DraftNotes returns all notes in order. If there is a gap in them, it returns none.
	DraftNotes(id DraftID) ([][]byte, error)
	// DiscardDraft ends a draft now.
	DiscardDraft(id DraftID) error
	// ListDrafts returns the drafts that there are.
	ListDrafts() []DraftID
}
