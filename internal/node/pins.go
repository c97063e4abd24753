package node

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/singleflight"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// This file is the writer's side of seals and tombstones.

type sealed = record.Signed[record.Seal]

func (n *Node) writer() sign.PublicKey { return sign.Public(n.keys.Writer) }

func pinOf(seal sealed) stripe.Pin {
	s := seal.Body()
	return stripe.Pin{
		Label: stripe.Label{Space: string(s.Space), Root: s.Root, Name: string(s.Name), Size: s.Size, Class: s.Class, Kind: s.Kind},
		ID:    record.PinOf(seal), Created: time.Unix(0, s.Created).UTC(), RetainUntil: s.Grant.Retention(),
	}
}

// ownRecords verifies the records in seats' replies, each distinct one once.
type ownRecords[B record.Body] struct {
	node  *Node
	mu    sync.Mutex
	known map[string]record.Signed[B]
}

// verify accepts only this writer's records, and only those that fit the request.
func (o *ownRecords[B]) verify(from sign.PublicKey, reply wire.Records, fits func(record.Signed[B]) bool) ([]record.Signed[B], error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.known == nil {
		o.known = map[string]record.Signed[B]{}
	}
	var records []record.Signed[B]
	for _, raw := range reply.Records {
		r, ok := o.known[string(raw)]
		if !ok {
			var err error
			if r, err = record.Verify[B](o.node.swarm, raw); err != nil {
				return nil, o.node.caught(from, err)
			}
			o.known[string(raw)] = r
		}
		if r.Writer() != o.node.writer() || !fits(r) {
			return nil, o.node.caught(from, errors.New("a record that was not asked for"))
		}
		records = append(records, r)
	}
	return records, nil
}

func areTwins(a, b sealed) bool {
	x, y := a.Body(), b.Body()
	return len(x.Space)+len(y.Space) == 0 && x.Root == y.Root && bytes.Equal(x.Name, y.Name) && x.Grant != y.Grant
}

// keepSeal stores a seal, and returns what each seat has of its root and name.
func (n *Node) keepSeal(ctx context.Context, seal sealed) ([][]sealed, error) {
	records := ownRecords[record.Seal]{node: n}
	return gather(ctx, n, n.writer(), "sealed on", func(ctx context.Context, to target) ([]sealed, error) {
		reply, err := ask(ctx, n, sealMethod, to.node(), wire.Keep{Route: to.route, Record: seal.Bytes()})
		if err != nil {
			return nil, err
		}
		return records.verify(to.node(), reply, func(twin sealed) bool { return areTwins(seal, twin) })
	})
}

// dropTwins unpins all but the latest of the pins with one root and name, and
// returns that. Keeping the new pin, not the old, leaves the object whole if the
// old is being unpinned just now. A twin that stays is only untidy.
func (n *Node) dropTwins(ctx context.Context, seal sealed, replies [][]sealed) sealed {
	twins, err := n.liveSeals(ctx, replies)
	if err != nil || len(twins) == 0 {
		return seal
	}
	all := slices.Concat(twins, []sealed{seal})
	best := slices.MaxFunc(all, func(a, b sealed) int {
		x, y := a.Body(), b.Body()
		return cmp.Or(cmp.Compare(lockedUntil(x.Grant), lockedUntil(y.Grant)), cmp.Compare(x.Created, y.Created),
			bytes.Compare(record.SealOrder(a), record.SealOrder(b)))
	})
	for _, other := range all {
		if grant := other.Body().Grant; grant != best.Body().Grant && lockedUntil(grant) == 0 {
			n.warn("could not remove an earlier pin of the same name", n.unpin(ctx, grant))
		}
	}
	return best
}

func lockedUntil(g record.Grant) int64 {
	if time.Now().Before(g.Retention()) {
		return g.RetainUntil
	}
	return 0
}

// liveSeals merges a quorum's replies, in order, and leaves out unpinned pins. A
// tombstone is at k seats, so one honest seat of any quorum has it, and has
// dropped the seal: only seals that some reply lacks need a second look.
func (n *Node) liveSeals(ctx context.Context, replies [][]sealed) ([]sealed, error) {
	seals, counts := map[avid.PinID]sealed{}, map[avid.PinID]int{}
	for _, reply := range replies {
		distinct := map[avid.PinID]sealed{}
		for _, seal := range reply {
			distinct[record.PinOf(seal)] = seal
		}
		for pin, seal := range distinct {
			seals[pin] = seal
			counts[pin]++
		}
	}
	maps.DeleteFunc(counts, func(_ avid.PinID, count int) bool { return count == len(replies) })
	records := ownRecords[record.Tombstone]{node: n}
	for pins := range slices.Chunk(slices.Collect(maps.Keys(counts)), wire.MaxBatch) {
		found, err := gather(ctx, n, n.writer(), "listed by", func(ctx context.Context, to target) ([]record.Signed[record.Tombstone], error) {
			reply, err := ask(ctx, n, tombstonesMethod, to.node(), wire.Tombstones{Route: to.route, Pins: pins})
			if err != nil {
				return nil, err
			}
			return records.verify(to.node(), reply, func(t record.Signed[record.Tombstone]) bool { return counts[record.PinOf(t)] > 0 })
		})
		if err != nil {
			return nil, err
		}
		for _, tombstone := range slices.Concat(found...) {
			delete(seals, record.PinOf(tombstone))
		}
	}
	return slices.SortedFunc(maps.Values(seals), compareSeals), nil
}

func compareSeals(a, b sealed) int { return bytes.Compare(record.SealOrder(a), record.SealOrder(b)) }

func (n *Node) askSeals(ctx context.Context, req wire.Seals, fits func(sealed) bool) ([][]sealed, error) {
	pass, err := record.Sign(n.keys.Writer, n.swarm, record.Pass{Node: n.self})
	if err != nil {
		return nil, err
	}
	records := ownRecords[record.Seal]{node: n}
	return gather(ctx, n, n.writer(), "listed by", func(ctx context.Context, to target) ([]sealed, error) {
		req := req
		req.Route, req.Pass = to.route, pass.Bytes()
		reply, err := ask(ctx, n, sealsMethod, to.node(), req)
		if err != nil {
			return nil, err
		}
		seals, err := records.verify(to.node(), reply, fits)
		for i := range seals {
			if i >= req.Limit || i > 0 && compareSeals(seals[i-1], seals[i]) >= 0 {
				return nil, n.caught(to.node(), errors.New("a page of pins that is too long or out of order"))
			}
		}
		return seals, err
	})
}

// Pins implements stripe.Store.
func (n *Node) Pins(ctx context.Context, q stripe.Query) (stripe.Page, error) {
	after, err := base64.RawURLEncoding.DecodeString(q.After)
	if err != nil || len(after) > 64 {
		return stripe.Page{}, fault.Malformed.Errorf("%.40q is not the \"next\" of a page of pins", q.After)
	}
	if q.Limit <= 0 || q.Limit > stripe.MaxPage {
		q.Limit = stripe.MaxPage
	}
	// One more than the page holds tells whether there is a next one.
	req := wire.Seals{Space: []byte(q.Space), Root: q.Root, After: after, Limit: q.Limit + 1}
	replies, err := n.askSeals(ctx, req, func(seal sealed) bool {
		body := seal.Body()
		return string(body.Space) == q.Space && (q.Root == nil || *q.Root == body.Root) && bytes.Compare(record.SealOrder(seal), after) > 0
	})
	if err != nil {
		return stripe.Page{}, err
	}
	// The first Limit of all that were named are complete: no seat's page ends before them.
	named := slices.CompactFunc(slices.SortedFunc(slices.Values(slices.Concat(replies...)), compareSeals),
		func(a, b sealed) bool { return compareSeals(a, b) == 0 })
	var page stripe.Page
	if len(named) > q.Limit {
		last := named[q.Limit-1]
		page.Next = base64.RawURLEncoding.EncodeToString(record.SealOrder(last))
		for i := range replies {
			replies[i] = slices.DeleteFunc(replies[i], func(seal sealed) bool { return compareSeals(seal, last) > 0 })
		}
	}
	seals, err := n.liveSeals(ctx, replies)
	for _, seal := range seals {
		page.Pins = append(page.Pins, pinOf(seal))
	}
	return page, err
}

func (n *Node) findSeal(ctx context.Context, pin avid.PinID) (sealed, error) {
	replies, err := n.askSeals(ctx, wire.Seals{Pin: &pin, Limit: 1}, func(seal sealed) bool { return record.PinOf(seal) == pin })
	if err != nil {
		return sealed{}, err
	}
	seals, err := n.liveSeals(ctx, replies)
	if err != nil {
		return sealed{}, err
	}
	if len(seals) == 0 {
		return sealed{}, fault.NotFound.Errorf("this writer has no pin %v; `avidp2p pin ls` lists those that it has", pin)
	}
	return seals[0], nil
}

// Pin implements stripe.Store.
func (n *Node) Pin(ctx context.Context, id avid.PinID) (stripe.Pin, error) {
	seal, err := n.findSeal(ctx, id)
	if err != nil {
		return stripe.Pin{}, err
	}
	return pinOf(seal), nil
}

// Unpin implements stripe.Store.
func (n *Node) Unpin(ctx context.Context, id avid.PinID) error {
	seal, err := n.findSeal(ctx, id)
	if err != nil {
		return err
	}
	return n.unpin(ctx, seal.Body().Grant)
}

// unpin brings a tombstone to a quorum of every group. Retention is for the seats
// to judge.
func (n *Node) unpin(ctx context.Context, grant record.Grant) error {
	tombstone, err := record.Sign(n.keys.Writer, n.swarm, record.Tombstone{Grant: grant})
	if err != nil {
		return err
	}
	v, err := n.formed()
	if err != nil {
		return err
	}
	// A node keeps one tombstone for all its groups.
	var told sync.Map
	var calls singleflight.Group
	tell := func(ctx context.Context, to target) (struct{}, error) {
		_, err, _ := calls.Do(to.node().String(), func() (any, error) {
			if _, ok := told.Load(to.node()); ok {
				return nil, nil
			}
			_, err := ask(ctx, n, unpinMethod, to.node(), wire.Keep{Record: tombstone.Bytes()})
			if err == nil {
				told.Store(to.node(), true)
			}
			return nil, err
		})
		return struct{}{}, err
	}
	group, ctx := errgroup.WithContext(ctx)
	alike := map[string]bool{}
	for g := range swarm.GroupID(v.Groups()) {
		holders := slices.SortedFunc(slices.Values(v.Group(g).Seats), func(a, b sign.PublicKey) int { return bytes.Compare(a[:], b[:]) })
		if name := fmt.Sprintf("%x", holders); !alike[name] {
			alike[name] = true
			group.Go(func() error {
				_, err := gatherIn(ctx, n, func(*view) swarm.GroupID { return g }, "unpinned on", tell)
				return err
			})
		}
	}
	return group.Wait()
}
