package swarmsim

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/names"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	backupName = "backup"
	// A draft that is in use writes no note for up to an hour.
	draftSlack = 2 * time.Hour
)

// again puts a folder in pieces, and then once more with the same file, which is therefore not sent.
// Meanwhile the first version is pruned or unpinned, through either gateway.
func (a user) again() {
	sharing := func(m *machine) bool { return m.index == firstGateway || m.index == secondGateway }
	first := a.newContent()
	first.name, first.folder, first.encrypt = backupName, true, a.chance(0.5)
	a.putInPieces(sharing, first)
	second := *first
	a.start(working, as(func(a user) { a.putInPieces(sharing, &second) }))
	time.Sleep(a.upTo(24*a.Latency + 12*a.SyncTime))
	if a.chance(0.7) {
		a.unpinOne(func(p *promise) bool { return p.content == first })
	} else if p := a.anyProcess(sharing); p != nil {
		_ = a.request(p, "prune a backup", backupName, client{unpins: true}, func(ctx context.Context) error {
			_, err := p.objects.Prune(ctx, backupName, names.Keep{Last: 1})
			return err
		})
	}
}

// putInPieces tries a few times through one gateway, which may be restarted meanwhile. It may
// leave a draft behind.
func (a user) putInPieces(among func(*machine) bool, c *content) {
	var gateway *machine
	a.locked(func() { gateway = a.anyMachine(among) })
	date, done := a.rand.Int64N(1<<30), false
	for tries := 1 + a.rand.IntN(3); tries > 0 && !done; tries-- {
		if p := gateway.running(); p != nil {
			a.promising(p, "pieces", c, client{}, func(ctx context.Context) (stripe.Pin, error) {
				pin, err := a.runUpload(ctx, p, c, date)
				done = err == nil
				return pin, err
			})
		}
		if !done {
			pause(a.storm, a.upTo(2*restartDelay))
		}
	}
}

// runUpload does what package client does, for a folder whose one file is its pack.
func (a user) runUpload(ctx context.Context, p *process, c *content, date int64) (stripe.Pin, error) {
	o := object.UploadOptions{PutOptions: object.PutOptions{Name: c.name, Class: c.class, Encrypt: c.encrypt}, Directory: true, Source: "folder"}
	if c.class == encoding.Regenerating {
		o.Gamma = 2
	}
	upload, err := p.objects.OpenUpload(ctx, o)
	if err != nil {
		return stripe.Pin{}, err
	}
	size := int64(len(c.data))
	piece, offered := findPiece(upload, c)
	if offered {
		a.reached("work: a piece is not sent again")
	} else {
		how := object.PieceOptions{Length: size}
		if c.encrypt {
			piece.Blob = hex.EncodeToString(a.noise(16))
			how.Blob, how.Last = piece.Blob, true
		}
		if _, err := p.objects.PutPiece(ctx, upload.ID, how, bytes.NewReader(c.data)); err != nil {
			return stripe.Pin{}, err
		}
	}
	var manifest bytes.Buffer
	for _, item := range []api.Item{{Type: api.TypeFile, Path: []byte(fileName), Size: size, Seconds: date}, piece, {Type: api.ItemEnd, Size: size}} {
		manifest.Write(append(must(json.Marshal(item)), '\n'))
	}
	pin, err := p.objects.SealUpload(ctx, upload.ID, object.PinOptions{Name: c.name}, &manifest)
	if err == nil {
		a.locked(func() { a.checkNamed(a.ledger.byID[pin.ID], piece.CID+piece.Blob) })
	}
	return pin, err
}

func findPiece(upload api.Upload, c *content) (item api.Item, offered bool) {
	item.Type = api.ItemPiece
	if !c.encrypt {
		encoded := must(kzgfree.Commit(must(encoding.NewCode(c.class, upload.Seats, upload.Needed)), kzgfree.Data, c.data))
		defer encoded.Release()
		item.CID = encoded.Header().CID().String()
		return item, slices.Contains(upload.Stripes, item.CID)
	}
	hash := blake3.Sum256(c.data)
	item.Hash = hash[:]
	for _, b := range upload.Blobs {
		if len(b.Pieces) == 1 && b.Pieces[0].Stored && bytes.Equal(b.Pieces[0].Hash, item.Hash) {
			item.Blob = b.ID
			return item, true
		}
	}
	return item, false
}

// checkNamed fails unless a pin that was just acknowledged holds a stripe that its client named.
// It needs the lock.
func (w *world) checkNamed(p *pin, named string) {
	cid, err := kzgfree.ParseCID(named)
	if err == nil && !slices.ContainsFunc(p.stored, func(s storedStripe) bool { return s.cid == cid }) {
		w.fail("a version depends on another pin", "pin %s does not hold its stripe %s", short(p.id), short(cid))
	}
}

// draftOn names a draft in the ledger.
type draftOn struct {
	gateway *machine
	id      stripe.DraftID
}

func (s witness) NoteDraft(id stripe.DraftID, note []byte) error {
	s.noteUse(id, nil)
	return s.Store.NoteDraft(id, note)
}

func (s witness) KeepInDraft(id stripe.DraftID, upload avid.PinID) error {
	s.noteUse(id, &upload)
	return s.Store.KeepInDraft(id, upload)
}

func (s witness) noteUse(id stripe.DraftID, upload *avid.PinID) {
	s.world.locked(func() {
		l, draft := &s.world.ledger, draftOn{s.machine, id}
		if l.drafts == nil {
			l.drafts = map[draftOn]time.Time{}
		}
		if l.drafts[draft] = time.Now(); upload != nil {
			l.byID[*upload].draft = draft
		}
	})
}

// drafted reports whether a draft may still keep a pin.
func (l *ledger) drafted(p *pin) bool {
	noted, ok := l.drafts[p.draft]
	return ok && time.Since(noted) < stripe.DraftLife+draftSlack
}

// discardDrafts gives up the interrupted uploads, unless the rest is long enough for them to expire.
func (a operator) discardDrafts() {
	if a.Rest > stripe.DraftLife+draftSlack {
		return
	}
	for _, m := range a.machines[:hostileMachine] {
		for p := m.running(); p != nil && len(p.store.ListDrafts()) > 0; p = m.running() {
			if count, _ := p.objects.DiscardUploads(p.ctx); count > 0 {
				a.reached("work: discard a draft")
			}
			if !pause(a.ctx, time.Second) {
				return
			}
		}
	}
	a.locked(func() { clear(a.ledger.drafts) })
}
