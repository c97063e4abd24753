package swarm

import (
	"bytes"
	"encoding/hex"
	"slices"
	"testing"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func anyNode(sign.PublicKey) bool { return true }

// growth returns a swarm at each epoch from four seats to seven, and on until the first generation is gone.
func growth(t *testing.T) (steps []*Descriptor) {
	steps = append(steps, create(t, Genesis{Seats: 4, Groups: 2, Members: nodes(8)}))
	for _, change := range []func(*Draft){
		func(r *Draft) {
			if err := r.Grow(7, anyNode); err != nil {
				t.Fatal(err)
			}
		},
		func(r *Draft) { r.SetStage(1, Inheriting) },
		func(r *Draft) { r.SetStage(1, Opened) },
		func(r *Draft) { r.SetStage(0, Closed) },
		func(r *Draft) { r.Retire(0) },
	} {
		steps = append(steps, edit(t, steps[len(steps)-1], admin, change))
	}
	return steps
}

func TestEachStageOfGrowth(t *testing.T) {
	type facts struct {
		seats, groups       int
		home                GroupID
		oldView, newView    uint64
		superseded, retired bool
	}
	want := []facts{
		{4, 2, 1, 1, 0, false, false},
		{4, 4, 1, 2, 2, false, false},
		{7, 4, 3, 3, 3, false, false},
		{7, 4, 3, 3, 4, true, false},
		{7, 4, 3, 5, 4, true, false},
		{7, 2, 3, 0, 4, true, true},
	}
	for i, d := range growth(t) {
		have := facts{d.Seats(), len(slices.Collect(d.GroupIDs())), d.Home([32]byte{7: 3}), d.Group(1).View, d.Group(3).View, d.Superseded(1), d.Retired(1)}
		if have != want[i] || d.Draft().Changed() || d.Forming() || d.Retired(4) {
			t.Errorf("epoch %d: %+v, not %+v", d.Epoch(), have, want[i])
		}
	}
}

func TestGenerationsVector(t *testing.T) {
	var all [][]byte
	for _, d := range growth(t) {
		all = append(all, d.Lineage()...)
	}
	sum := blake3.Sum256(bytes.Join(all, nil))
	if got := hex.EncodeToString(sum[:]); got != "58fac7439a058b0475bdccafba802512fa7b66c0d17ff4b39e4698fb9c3e3830" {
		t.Fatal(got)
	}
}

func TestGrowthIsNeverTakenBack(t *testing.T) {
	steps := growth(t)
	for i, behind := range steps {
		rival := edit(t, behind, admin, func(r *Draft) { r.Skip = 100 })
		for j, d := range steps {
			_, err := d.Advance(rival.Lineage()[1:])
			if reopens := i == 3 && j == 4; (err == nil) != (i >= j || reopens) || d.Rivals(rival) != (err != nil) {
				t.Errorf("from step %d to a later epoch at step %d: %v", j, i, err)
			}
		}
	}
	other := edit(t, steps[0], admin, func(r *Draft) { r.Skip = 100; _ = r.Grow(8, anyNode) })
	_, err := steps[1].Advance(other.Lineage()[1:])
	wantError(t, err, fault.Invalid, "changes the seats of a generation")
}

func TestImpossibleGrowthIsRefused(t *testing.T) {
	steps := growth(t)
	wantError(t, steps[0].Draft().Grow(4, anyNode), fault.Malformed, "between 5 and 128")
	wantError(t, steps[0].Draft().Grow(9, anyNode), fault.Conflict, "the swarm has 8")
	wantError(t, steps[2].Draft().Grow(8, anyNode), fault.Conflict, "still growing")
	wantError(t, create(t, Genesis{Seats: 4, Level: 1, Members: nodes(5)}).Draft().Grow(5, anyNode), fault.Conflict, "swarm upgrade")
	for want, change := range map[string]func(*body){
		"only format level 2": func(b *body) { b.Level = 1 },
		"more seats than":     func(b *body) { b.Seats = 4 },
		"as many groups":      func(b *body) { b.Groups = b.Groups[:1] },
		"impossible stage":    func(b *body) { b.Older = nil },
		"too many":            func(b *body) { b.Generation = 200 },
	} {
		b := steps[2].body
		change(&b)
		_, err := steps[0].Advance([][]byte{signBody(admin, steps[0].ID(), codec.Marshal(b))})
		wantError(t, err, fault.Invalid, want)
	}
}
