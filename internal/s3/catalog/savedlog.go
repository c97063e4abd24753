package catalog

import (
	"bytes"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/s3/table"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A catalog that is closed leaves its log in a table of the local copy, so that the next start
// need neither fetch the records nor list every pin. Records are found by their CIDs, so they
// can never be out of date. A start deletes the table, so one after a crash does all the work.
const savedLogTable = "log"

// savedLog is that table, which may be nil, with its note.
type savedLog struct {
	records *table.Table
	note    savedUpkeep
}

// savedUpkeep holds only if the head is still the same.
type savedUpkeep struct {
	_    struct{} `cbor:",toarray"`
	Head kzgfree.CID
	// Swept is in Unix seconds, and 0 if pins were left to be unpinned.
	Swept       int64
	Reserve     []place
	Generations generations
}

type savedRecord struct {
	_      struct{} `cbor:",toarray"`
	Stripe place
	Record []byte
}

// leftOver returns what to save. It needs all workers to have ended.
func (c *Catalog) leftOver() (log []logged, note savedUpkeep) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// Any further hold is that of a write which was cut off, and whose blob only a sweep will find.
	idle := len(c.held) == len(c.state.log)+len(c.state.runs)+len(c.reserve)
	if idle && len(c.dead)+len(c.suspects)+len(c.sparse)+len(c.unsettled) == 0 && !c.swept.IsZero() {
		note.Swept = c.swept.Unix()
	}
	for _, piece := range c.reserve {
		note.Reserve = append(note.Reserve, piece.place)
	}
	note.Generations = generationsOf(note.Reserve)
	return slices.Clone(c.state.log), note
}

func (l *localCopy) saveLog(log []logged, note savedUpkeep) {
	if l.tables.Dir == "" || len(log) == 0 {
		return
	}
	note.Head = log[len(log)-1].pack.Root
	slices.SortFunc(log, func(a, b logged) int { return bytes.Compare(a.pack.Root[:], b.pack.Root[:]) })
	w := l.tables.Create()
	for _, r := range log {
		_ = w.Add(r.pack.Root[:], codec.Marshal(savedRecord{Stripe: r.pack.place, Record: codec.Marshal(r.record)})) // they are in order
	}
	t := w.Finish()
	t.Keep(savedLogTable, codec.Marshal(note))
	t.Close()
}

func (l *localCopy) openSavedLog() (saved savedLog) {
	var note []byte
	saved.records, note = l.tables.Open(savedLogTable)
	saved.note, _ = codec.Unmarshal[savedUpkeep](note, len(note)) // else it is of no head
	return saved
}

// find returns nil if the record must be fetched.
func (s savedLog) find(cid kzgfree.CID) (found *fetched) {
	if s.records != nil {
		_, _ = s.records.Get(string(cid[:]), func(value []byte) error {
			saved, _ := codec.Unmarshal[savedRecord](value, len(value)) // then it has no record
			r, err := parseRecord(saved.Record)
			if err == nil {
				found = &fetched{r, saved.Stripe}
			}
			return err
		})
	}
	return found
}

func (s savedLog) close() {
	if s.records != nil {
		s.records.Close()
	}
}

// resumeUpkeep needs the lock. Whatever another gateway has left meanwhile without a commit waits
// for the next sweep. If it has unpinned a piece of the reserve, that is only smaller.
func (c *Catalog) resumeUpkeep(note savedUpkeep) {
	if swept := time.Unix(note.Swept, 0); note.Head == c.inherited && note.Generations.fit(note.Reserve) && time.Since(swept) < sweepEvery && !swept.After(time.Now()) {
		c.swept = swept
		note.Generations.into(note.Reserve)
		for _, piece := range note.Reserve {
			c.reserve = append(c.reserve, &blob{place: piece})
		}
		c.ref(c.reserve...)
	}
}
