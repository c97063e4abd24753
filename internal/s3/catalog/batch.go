package catalog

import (
	"cmp"
	"slices"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// batch is the next record in the making.
type batch struct {
	next      state
	pack      *blob
	payload   []byte
	changes   []change
	displaced []*Entry
	weight    int
	full      bool
	// checkpoint is nil unless the record announces one.
	checkpoint *cut
	// err is set if a transaction was applied only in part.
	err error
}

func newBatch(s state) *batch {
	s.entries = s.entries.Copy()
	return &batch{next: s, pack: &blob{place: place{Salt: newSalt(), Pack: true}}, payload: make([]byte, prefixSize)}
}

// fill runs requests until the batch is full, and returns how many it took.
func (b *batch) fill(requests []*request, limit int) int {
	for i, r := range requests {
		if b.full = i > 0 && (r.alone || requests[0].alone); b.full {
			return i
		}
		if r.checkpoint != nil {
			b.checkpoint = r.checkpoint
			continue
		}
		var failed error
		txn := &Txn{View: View{b.next.index, &failed}}
		refusal := r.build(txn)
		if r.err = cmp.Or(failed, refusal); r.err != nil {
			continue
		}
		r.deletes = txn.frees || !slices.ContainsFunc(txn.changes, func(ch change) bool { return ch.entry != nil })
		var weight int
		if weight, r.err = txn.weigh(); r.err != nil {
			continue
		}
		if weight > 0 && len(b.next.log) >= maxLogRecords {
			r.err = fault.Unavailable.Errorf("the catalog's log is full, because checkpoints keep failing; the gateway's log says why")
			continue
		}
		if b.full = b.weight > 0 && b.weight+weight > limit; b.full {
			return i
		}
		b.weight += weight
		for _, ch := range txn.changes {
			b.add(ch)
		}
	}
	return len(requests)
}

func (b *batch) add(ch change) {
	if ch.entry != nil {
		data := slices.Clone(ch.entry.Data)
		for i, e := range data {
			if e.blob.loose != nil {
				data[i] = extent{b.pack, int64(len(b.payload)), e.length}
				b.payload = append(b.payload, e.blob.loose[e.offset:][:e.length]...)
			}
		}
		ch.entry.Data = data
	}
	b.changes = append(b.changes, ch)
	old, err := b.next.apply(ch)
	b.displaced, b.err = append(b.displaced, old), cmp.Or(b.err, err)
}

// record describes the step to the next state.
func (b *batch) record() record {
	next := &b.next
	r := record{Version: version, Pin: b.pack.Pin, Generation: uint8(b.pack.Generation), changeSet: encodeChanges(b.changes, b.pack)}
	if cut := b.checkpoint; cut != nil {
		next.log = slices.Clone(next.log[cut.covers+1-next.first:])
		next.first, next.runs = cut.covers+1, cut.runs
		r.Checkpoint = &checkpoint{}
		for _, run := range cut.runs {
			r.Checkpoint.Runs = append(r.Checkpoint.Runs, run.blob.place)
		}
		r.RunGenerations = generationsOf(r.Checkpoint.Runs)
	}
	next.log = append(slices.Clip(next.log), logged{pack: b.pack, changes: b.changes, uses: tally{}})
	r.Seq, r.First = next.last(), next.first
	for _, seq := range linked(r.Seq, r.First) {
		r.Links = append(r.Links, next.log[seq-next.first].pack.Root)
	}
	return r
}

// finish completes the next state, once the pack has its place.
func (b *batch) finish() {
	next := &b.next
	uses := next.log[len(next.log)-1].uses
	for i, ch := range b.changes {
		uses.count(ch.entry, 1)
		uses.count(b.displaced[i], -1)
	}
	next.uses = next.uses.Copy()
	next.live, next.census = next.live+next.add(uses), next.census.with(uses)
	if b.checkpoint != nil {
		next.index = replay(next.runs, next.log)
	}
}
