package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestGrowthMovesRecordsAndRetiresTheEmptyGeneration(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 5, 4, DefaultLimits)
	admin, n, ctx := nodes[0], nodes[1], t.Context()
	payload := randomBytes(1, 5000)
	old := pin(t, n, encoding.Standard, payload, time.Time{})
	term, err := n.Writer.Claim(ctx, "head")
	must(t, err)
	must(t, term.Commit(ctx, old.Root))
	underWay, err := n.Writer.Begin(ctx, time.Time{})
	must(t, err)

	before := time.Now().UnixMilli()
	if _, err := admin.members.Grow(ctx, 6); !fault.Conflict.Is(err) {
		t.Fatalf("six seats on five nodes: %v", err)
	}
	eventually(t, func() error {
		if _, err := admin.members.Grow(ctx, 5); err != nil || n.Writer.Seats() != 5 {
			return errors.Join(err, errors.New("the swarm has not grown"))
		}
		return nil
	})
	// Else the new seats could prove nothing of an upload that was lost before the growth.
	home := n.members.Current().Home(n.Writer.Key())
	eventually(t, func() error {
		forgetful := slices.DeleteFunc(slices.Clone(nodes), func(b *box) bool {
			seating := b.store.Seatings()[home]
			return seating.Inherited && seating.Occupied < before
		})
		if len(forgetful) > 1 {
			return fmt.Errorf("%d new seats remember no further back than the growth", len(forgetful))
		}
		return nil
	})
	mustRead(t, nodes[2], old.Root, 0, payload)
	if _, err := n.Writer.Header(ctx, kzgfree.CID{1}); !fault.NotFound.Is(err) {
		t.Fatalf("a stripe that no generation has: %v", err)
	}
	later, err := n.Writer.Claim(ctx, "head")
	must(t, err)
	if value, _ := later.Head(); value != old.Root || !fault.Conflict.Is(term.Confirm(ctx)) {
		t.Fatalf("the head is %v after the move, or its old term still holds", value)
	}

	converted := pin(t, n, encoding.Standard, payload, time.Time{})
	must(t, n.Writer.Unpin(ctx, old.ID))
	if report := n.report(); len(report.Holds) != 1 {
		t.Fatalf("an upload from before the growth is under way, and the node holds %v", report.Holds)
	}
	_, err = underWay.Put(ctx, codeOf(t, encoding.Standard, 4), kzgfree.Data, []byte("late"))
	must(t, err)
	underWay.Abort()
	for _, n := range nodes {
		eventually(t, func() error {
			if d := n.members.Current(); len(d.Generations()) > 1 || len(n.store.Seatings()) != d.Groups() {
				return fmt.Errorf("%d seatings in the generations %v", len(n.store.Seatings()), d.Generations())
			}
			return nil
		})
	}
	page, err := n.Writer.Pins(ctx, stripe.Query{})
	if must(t, err); len(page.Pins) != 1 || page.Pins[0].ID != converted.ID {
		t.Fatalf("the pins are %v", page.Pins)
	}
	mustRead(t, nodes[2], converted.Root, 0, payload)
	tooLate, err := n.Writer.Begin(ctx, time.Time{})
	must(t, err)
	defer tooLate.Abort()
	if _, err := tooLate.Put(ctx, codeOf(t, encoding.Standard, 4), kzgfree.Data, payload); !errors.Is(err, stripe.ErrRetired) {
		t.Fatalf("a stripe for the retired generation: %v", err)
	}
}

func TestAnOldGenerationThatIsDownHoldsUpOnlyItsOwnStripes(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 7, 4, DefaultLimits)
	n, payload := nodes[0], randomBytes(1, 5000)
	old := pin(t, n, encoding.Standard, payload, time.Time{})
	_, err := n.members.Grow(t.Context(), 7)
	must(t, err)
	eventually(t, func() error {
		if !n.members.Current().Superseded(0) {
			return errors.New("the swarm is still growing")
		}
		return nil
	})
	d := n.members.Current()
	seats := d.Group(d.Generation(0).GroupOf(old.Root)).Seats
	holders := slices.DeleteFunc(slices.Clone(nodes[1:]), func(b *box) bool { return !slices.Contains(seats, b.key) })
	holders[0].down(t)
	holders[1].down(t)

	must(t, n.Ready())
	fresh := pin(t, n, encoding.Standard, payload, time.Time{})
	mustRead(t, n, fresh.Root, 0, payload)
	must(t, n.Writer.Unpin(t.Context(), fresh.ID))
	must(t, n.Writer.Unpin(t.Context(), old.ID))

	holders[0].up(t, "")
	eventually(t, func() error {
		if stripes := holders[0].store.Totals().Stripes; stripes > 0 {
			return fmt.Errorf("a seat that was down keeps %d stripes", stripes)
		}
		return nil
	})
}

func TestAnOldGenerationWaitsForSalvageAfterABlankStart(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 5, 4, DefaultLimits)
	admin, payload, disks := nodes[0], randomBytes(1, 5000), t.TempDir()
	old := pin(t, admin, encoding.Standard, payload, time.Time{})
	_, err := admin.members.Grow(t.Context(), 5)
	must(t, err)
	for _, n := range nodes {
		eventually(t, func() error {
			if !n.members.Current().Superseded(0) {
				return errors.New("the swarm is still growing")
			}
			return nil
		})
	}
	for i, n := range nodes {
		n.down(t)
		must(t, os.Rename(n.home.DataDir(), filepath.Join(disks, fmt.Sprint(i))))
	}
	for _, n := range nodes {
		n.up(t, "")
	}
	awaitStripes(t, nodes, 0)
	eventually(t, func() error {
		overview, err := admin.members.Overview(t.Context())
		if must(t, err); len(overview.Generations) != 2 {
			t.Fatal("the old generation was retired on the word of empty disks")
		}
		if next := fmt.Sprint(overview.Generations[0].Next); !strings.Contains(next, "started on empty disks") {
			return errors.New(next)
		}
		return nil
	})

	for i := range nodes {
		_, err := admin.Rescuer.Salvage(t.Context(), api.SalvageRequest{Dir: filepath.Join(disks, fmt.Sprint(i))})
		must(t, err)
	}
	mustRead(t, nodes[1], old.Root, 0, payload)
	for _, n := range nodes {
		n.report() // as the admin's node would ask before long
	}
	must(t, admin.Writer.Unpin(t.Context(), old.ID))
	eventually(t, func() error {
		if len(admin.members.Current().Generations()) > 1 {
			return errors.New("a generation that was salvaged and emptied is still there")
		}
		return nil
	})
}

func TestAGenerationThatIsStillPreparingHoldsUpNoUnpin(t *testing.T) {
	t.Parallel()
	var nodes []*box
	for range 7 {
		nodes = append(nodes, newBox(t))
	}
	_, err := membership.Create(nodes[0].home, membership.CreateOptions{Groups: 1})
	must(t, err)
	admin := nodes[0]
	for i, n := range nodes {
		var invite api.Invite
		if n.limits = DefaultLimits; i > 0 {
			invite, err = admin.members.Invite(t.Context(), api.InviteRequest{})
			must(t, err)
		}
		n.up(t, invite.Invite)
	}
	awaitStripes(t, nodes, 0)
	old := pin(t, admin, encoding.Standard, randomBytes(1, 5000), time.Time{})
	for _, n := range nodes {
		intercept(n, method.Journal, func(wire.Journal, func() (wire.JournalReply, *pool.Buffer, error)) (wire.JournalReply, *pool.Buffer, error) {
			return wire.JournalReply{}, nil, errors.New("not now")
		})
	}
	ctx, cancel := context.WithCancel(t.Context())
	grown := make(chan error)
	go func() { _, err := admin.members.Grow(ctx, 7); grown <- err }()
	eventually(t, func() error {
		if admin.Writer.Growing() != 7 {
			return errors.New("the growth has not begun")
		}
		return nil
	})
	cancel()
	must(t, <-grown)
	// At most one of the three has an old seat.
	seats, others := admin.members.Current().Group(0).Seats, slices.Clone(nodes[1:])
	spare := slices.DeleteFunc(slices.Clone(others), func(n *box) bool { return slices.Contains(seats, n.key) })
	seated := slices.DeleteFunc(others, func(n *box) bool { return slices.Contains(spare, n) })
	for _, n := range slices.Concat(spare, seated)[:3] {
		n.down(t)
	}
	must(t, admin.Writer.Unpin(t.Context(), old.ID))
}
