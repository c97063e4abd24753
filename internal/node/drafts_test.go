package node

import (
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestADraftOutlastsARestartButNotItsLife(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	gateway, draft := nodes[0], stripe.DraftID{1}
	up, err := gateway.Writer.Begin(t.Context(), time.Time{})
	must(t, err)
	must(t, gateway.Writer.KeepInDraft(draft, up.ID()))
	must(t, gateway.Writer.NoteDraft(draft, []byte("note")))
	_, err = up.Put(t.Context(), codeOf(t, encoding.Standard, 4), kzgfree.Data, []byte("piece"))
	must(t, err)

	gateway.down(t)
	gateway.skew.Store(int64(stripe.DraftLife - time.Hour))
	gateway.up(t, "")
	awaitStripes(t, nodes, 1)
	_, err = gateway.GC(t.Context())
	must(t, err)
	if notes, err := gateway.Writer.DraftNotes(draft); err != nil || len(notes) != 1 || nodes[1].Status().Stripes != 1 {
		t.Fatalf("before its time, the draft has the notes %q and %d stripes: %v", notes, nodes[1].Status().Stripes, err)
	}

	gateway.skew.Store(int64(stripe.DraftLife + time.Minute))
	gateway.Writer.UnpinAbandoned(t.Context())
	awaitStripes(t, nodes, 0)
	if notes, err := gateway.Writer.DraftNotes(draft); err != nil || len(notes) > 0 {
		t.Errorf("after its time, the draft has the notes %q: %v", notes, err)
	}
}
