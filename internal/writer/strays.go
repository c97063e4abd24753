package writer

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

const (
	// Nodes that are searched at once.
	parallelSearches = 8
	// A node that lies could go on naming pins for ever. This is enough for millions.
	searchTime = 5 * time.Minute
	// A search remembers so many pins that it has dealt with, since n nodes name each.
	maxSeenPins = 1 << 18
)

// Strays is what a search has found of a writer's unsealed uploads that its disk has no note of.
type Strays struct {
	// Unpinned are gone now. Elsewhere may be under way on other machines.
	Unpinned, Elsewhere int
	// Doubtful may have had seals, which their seats have lost.
	Doubtful int
	// due is when the first retention ends that keeps one.
	due time.Time
}

// search is one look at all seats for such uploads.
type search struct {
	*pins
	abandoned *abandoned

	mu    sync.Mutex
	seen  map[avid.PinID]bool
	found Strays
	// memory is how far back the seats of the writer's group were last found to remember.
	memory int64
}

// findStrays unpins the unsealed uploads that nobody can finish. An error means that it may have
// missed some.
func findStrays(ctx context.Context, p *pins, abandoned *abandoned) (Strays, error) {
	s := &search{pins: p, abandoned: abandoned, seen: map[avid.PinID]bool{}}
	d, up := p.client.Members.Current(), p.client.Survey(ctx)
	holders, _ := d.Load()
	var group errgroup.Group
	group.SetLimit(parallelSearches)
	for node := range holders {
		group.Go(func() error {
			if _, answers := up[node]; !answers {
				return errors.New(d.Name(node) + " did not answer")
			}
			ctx, cancel := context.WithTimeout(ctx, searchTime)
			defer cancel()
			return s.searchNode(ctx, node)
		})
	}
	err := group.Wait()
	return s.found, err
}

func (s *search) searchNode(ctx context.Context, node sign.PublicKey) error {
	for req := (wire.Unsealed{Pass: s.pass()}); ; {
		page, err := quorum.Ask(ctx, s.client, method.Unsealed, node, req)
		if err != nil {
			return err
		}
		if len(page.Pins) > wire.MaxBatch || page.Next != nil && comparePins(*page.Next, req.After) <= 0 {
			return s.client.Caught(node, errors.New("a page of pins that is too long or out of order"))
		}
		grants, err := s.grantsOf(ctx, node, page.Pins)
		for _, grant := range grants {
			if err == nil && s.claim(record.PinOf(grant)) {
				err = s.settle(ctx, grant)
			}
		}
		if err != nil || page.Next == nil {
			return err
		}
		req.After = *page.Next
	}
}

// claim reports whether the search has not dealt with a pin before.
func (s *search) claim(pin avid.PinID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.seen) >= maxSeenPins {
		clear(s.seen)
	}
	seen := s.seen[pin]
	s.seen[pin] = true
	return !seen
}

// grantsOf gets a node's grants for those of its pins that do not seem to be sealed. Mostly
// they all are, in a group that the node is no part of.
func (s *search) grantsOf(ctx context.Context, node sign.PublicKey, pins []avid.PinID) ([]record.Signed[record.Grant], error) {
	s.mu.Lock()
	pins = slices.DeleteFunc(pins, func(pin avid.PinID) bool { return s.seen[pin] })
	s.mu.Unlock()
	if len(pins) == 0 {
		return nil, nil
	}
	req := wire.Unsealed{Pass: s.pass(), Pins: pins}
	replies, q, err := quorum.GatherUntil(ctx, s.client, s.home(), "listed by", func(ctx context.Context, to quorum.Target) (map[avid.PinID]bool, error) {
		reply, err := quorum.Ask(ctx, s.client, method.Unsealed, to.Node(), req)
		sealed := map[avid.PinID]bool{}
		for _, pin := range reply.Sealed {
			sealed[pin] = true
		}
		return sealed, err
	}, quorum.AnyQuorum)
	if err != nil {
		return nil, err
	}
	open := wire.Unsealed{Pass: req.Pass}
	for _, pin := range pins {
		if sealedAt := slices.DeleteFunc(slices.Clone(replies), func(sealed map[avid.PinID]bool) bool { return !sealed[pin] }); len(sealedAt) >= q.OneHonest {
			s.claim(pin)
		} else {
			open.Pins = append(open.Pins, pin)
		}
	}
	if len(open.Pins) == 0 {
		return nil, nil
	}
	reply, err := quorum.Ask(ctx, s.client, method.Unsealed, node, open)
	if err != nil {
		return nil, err
	}
	records := ownRecords[record.Grant]{signer: s.signer}
	grants, err := records.verify(node, wire.Records{Records: reply.Grants}, func(g record.Signed[record.Grant]) bool {
		return slices.Contains(open.Pins, record.PinOf(g))
	})
	if err == nil && slices.ContainsFunc(grants, func(g record.Signed[record.Grant]) bool { return s.seemsGone(g.Body().Node) }) {
		err = s.catchUp(ctx, node)
	}
	return grants, err
}

func (s *search) seemsGone(node sign.PublicKey) bool {
	_, member := s.client.Members.Current().Member(node)
	return !member && node != s.client.Self()
}

// catchUp learns the latest epoch, in which a machine that seems gone may just have joined.
func (s *search) catchUp(ctx context.Context, node sign.PublicKey) error {
	s.client.Sync(ctx, node)
	_, err := quorum.Gather(ctx, s.client, s.home(), "answered by", func(ctx context.Context, to quorum.Target) (none struct{}, _ error) {
		if to.Node() == s.client.Self() {
			return none, nil
		}
		ctx, cancel := s.client.Within(ctx, to.Node(), quorum.CallTimeout, 0)
		defer cancel()
		return none, s.client.Members.SyncFrom(ctx, to.Node())
	})
	return err
}

func (s *search) note(change func(*Strays)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.found)
}

// settle unpins an upload that is a stray, and leaves any other alone.
func (s *search) settle(ctx context.Context, signed record.Signed[record.Grant]) error {
	grant := signed.Body()
	if rules.MayBeUnderWay(s.client.Members.Current(), grant, s.client.Self()) {
		s.note(func(found *Strays) { found.Elsewhere++ })
		return nil
	}
	// This comes before the look for a seal, since an upload ends only once its seal is at a quorum.
	if known, err := s.abandoned.knows(record.PinOf(signed)); err != nil || known {
		return err
	}
	if rules.CheckEnded(grant, s.now()) != nil {
		s.note(func(found *Strays) {
			if found.due.IsZero() || grant.Retention().Before(found.due) {
				found.due = grant.Retention()
			}
		})
		return nil
	}
	// So does this, so that a Secure either is seen or fails.
	unpin, err := s.prepareUnpin(ctx, grant)
	if err != nil {
		return err
	}
	// The first look has no fence, which would keep a pin that is sealed from being sealed again.
	for _, fenced := range []bool{false, true} {
		if stray, err := s.look(ctx, signed, fenced); err != nil || !stray {
			return err
		}
	}
	if err := s.sendUnpin(ctx, unpin); err != nil {
		s.unfinished(unpin)
		return err
	}
	s.note(func(found *Strays) { found.Unpinned++ })
	return nil
}

// look reports whether the seats show that an upload has no seal.
func (s *search) look(ctx context.Context, signed record.Signed[record.Grant], fenced bool) (stray bool, _ error) {
	grant, pin := signed.Body(), record.PinOf(signed)
	doubt := func(found *Strays) { found.Doubtful++ }
	var memory int64
	if s.note(func(*Strays) { memory = s.memory }); grant.Number == 0 || grant.Begun < memory {
		s.note(doubt)
		return false, nil
	}
	var fence []byte
	if fenced {
		signed, err := record.Sign(s.key, s.swarm, rules.Fence(grant))
		if err != nil {
			return false, err
		}
		fence = signed.Bytes()
	}
	records := &ownRecords[record.Seal]{signer: s.signer}
	answers, q, err := quorum.GatherUntil(ctx, s.client, s.home(), "listed by", func(ctx context.Context, to quorum.Target) (rules.SealAnswer, error) {
		return s.askSeal(ctx, to, pin, fence, records)
	}, func(answers []rules.SealAnswer, q avid.Thresholds) bool {
		sealed, memory := rules.SealSearch(answers, q)
		return sealed || memory <= grant.Begun
	})
	if err != nil {
		return false, err
	}
	sealed, memory := rules.SealSearch(answers, q)
	if !sealed && grant.Begun < memory {
		s.note(func(found *Strays) { s.memory = memory; doubt(found) })
	}
	return !sealed && memory <= grant.Begun, nil
}

// knows reports whether this node is still looking after an upload.
func (a *abandoned) knows(pin avid.PinID) (bool, error) {
	grants, err := a.disk.Uploads()
	a.mu.Lock()
	defer a.mu.Unlock()
	_, orphaned := a.orphans[pin]
	_, open := a.open[pin]
	return orphaned || open || slices.ContainsFunc(grants, func(g record.Signed[record.Grant]) bool { return record.PinOf(g) == pin }), err
}
