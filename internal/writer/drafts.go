package writer

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// drafts implements stripe.Drafts.
//
// A draft only puts off the unpinning of uploads that have been given up. Nothing is ever
// sealed on its word: whoever resumes adds the stripes to a pin of its own, which fails if
// they are gone. So a draft that ends too soon, or is lost, costs bytes and never data.
type drafts struct {
	disk Disk
	now  func() time.Time
	// freed wakes the loop that unpins abandoned uploads.
	freed wake.Signal
	// changing keeps a draft from starting again while its notes are being deleted.
	changing task.Lock

	mu   sync.Mutex
	logs map[stripe.DraftID]*draftLog
	kept map[avid.PinID]stripe.DraftID
}

type draftLog struct {
	next  uint64
	noted time.Time
}

func newDrafts(disk Disk, now func() time.Time, freed wake.Signal) *drafts {
	return &drafts{
		disk: disk, now: now, freed: freed, changing: task.NewLock(),
		logs: map[stripe.DraftID]*draftLog{}, kept: map[avid.PinID]stripe.DraftID{},
	}
}

// load adds the drafts on the disk to those that this run knows.
func (ds *drafts) load() error {
	ds.changing.Lock()
	defer ds.changing.Unlock()
	return ds.disk.DraftNotes(nil, func(note datastore.DraftNote) {
		ds.enter(note)
		ds.freed.Send()
	})
}

func (ds *drafts) enter(note datastore.DraftNote) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	log := ds.logs[note.Draft]
	if log == nil {
		log = new(draftLog)
		ds.logs[note.Draft] = log
	}
	if note.Number >= log.next {
		log.next, log.noted = note.Number+1, time.Unix(note.Time, 0)
	}
	if note.Pin != nil {
		ds.kept[*note.Pin] = note.Draft
	}
}

// append uses a number up even if the write fails, which leaves a gap.
func (ds *drafts) append(note datastore.DraftNote) *datastore.Write {
	ds.changing.Lock()
	defer ds.changing.Unlock()
	note.Number, note.Time = ds.length(note.Draft), ds.now().Unix()
	ds.enter(note)
	return ds.disk.NoteDraft(note)
}

func (ds *drafts) length(id stripe.DraftID) uint64 {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if log := ds.logs[id]; log != nil {
		return log.next
	}
	return 0
}

func (ds *drafts) NoteDraft(id stripe.DraftID, note []byte) error {
	return ds.append(datastore.DraftNote{Draft: id, Text: note}).Wait()
}

func (ds *drafts) KeepInDraft(id stripe.DraftID, upload avid.PinID) error {
	return ds.append(datastore.DraftNote{Draft: id, Pin: &upload}).Wait()
}

func (ds *drafts) DraftNotes(id stripe.DraftID) (notes [][]byte, _ error) {
	var count uint64
	err := ds.disk.DraftNotes((*[32]byte)(&id), func(note datastore.DraftNote) {
		if count++; note.Pin == nil {
			notes = append(notes, note.Text)
		}
	})
	if err != nil || count != ds.length(id) {
		return nil, err
	}
	return notes, nil
}

func (ds *drafts) DiscardDraft(id stripe.DraftID) error {
	defer ds.freed.Send()
	return ds.discardIf(id, func(draftLog) bool { return true })
}

func (ds *drafts) discardIf(id stripe.DraftID, over func(draftLog) bool) error {
	ds.changing.Lock()
	defer ds.changing.Unlock()
	ds.mu.Lock()
	log := ds.logs[id]
	due := log != nil && over(*log)
	if due {
		// The uploads go even if the notes cannot, since a full disk needs that most.
		maps.DeleteFunc(ds.kept, func(_ avid.PinID, in stripe.DraftID) bool { return in == id })
		log.next, log.noted = log.next+1, time.Time{}
	}
	ds.mu.Unlock()
	if !due {
		return nil
	}
	if err := ds.disk.DropDraft(id); err != nil {
		return err
	}
	ds.mu.Lock()
	defer ds.mu.Unlock()
	delete(ds.logs, id)
	return nil
}

func (ds *drafts) ListDrafts() []stripe.DraftID {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	return slices.Collect(maps.Keys(ds.logs))
}

// expire discards the drafts whose time is up, and reports whether none is left. A note that
// is dated far ahead was written by a wrong clock, and must not keep its draft for years.
func (ds *drafts) expire() bool {
	for _, id := range ds.ListDrafts() {
		_ = ds.discardIf(id, func(log draftLog) bool { return ds.now().Sub(log.noted).Abs() > stripe.DraftLife }) // it stays for the next pass
	}
	return len(ds.ListDrafts()) == 0
}

func (ds *drafts) keeps(pin avid.PinID) bool {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	_, kept := ds.kept[pin]
	return kept
}
