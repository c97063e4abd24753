package rescue

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// claims is what the seats say that they cannot recover.
type claims struct {
	mu      sync.Mutex
	writers map[avid.Instance]sign.PublicKey
	unasked map[string]bool
	more    bool
}

// Lost lists the stripes that some seat cannot recover, and their pins. A seat's word is only a
// hint: a stripe is listed if too few seats prove a sample of it.
func (r *Rescuer) Lost(ctx context.Context) (api.Lost, error) {
	d, err := r.Client.Formed()
	if err != nil {
		return api.Lost{}, err
	}
	c := &claims{writers: map[avid.Instance]sign.PublicKey{}, unasked: map[string]bool{}}
	var calls errgroup.Group
	calls.SetLimit(parallelCalls)
	for g := range d.GroupIDs() {
		for _, seat := range d.Group(g).Seats {
			calls.Go(func() error { r.collect(ctx, d, g, seat, c); return nil })
		}
	}
	_ = calls.Wait() // failures are in the claims

	distinct := map[kzgfree.CID]*api.LostStripe{}
	for id := range c.writers {
		if distinct[id.CID] == nil {
			condition := new(api.LostStripe)
			distinct[id.CID] = condition
			calls.Go(func() error {
				*condition, _ = r.examine(ctx, id.CID) // one that nobody can describe is no more than a hint
				return nil
			})
		}
	}
	_ = calls.Wait()
	maps.DeleteFunc(distinct, func(_ kzgfree.CID, s *api.LostStripe) bool { return s.Intact >= s.Needed })
	return c.describe(distinct), ctx.Err()
}

func (r *Rescuer) collect(ctx context.Context, d *swarm.Descriptor, g swarm.GroupID, seat sign.PublicKey, c *claims) {
	req := wire.Lost{Route: routeTo(d, g)}
	// Each seat has its part of the limit, so that a liar cannot crowd the others out.
	for pages, room := 0, max(maxLost/d.Groups()/len(d.Generations()), wire.MaxBatch); pages < maxLostPages && room > 0; pages++ {
		reply, err := wire.LostReply{}, errors.New("it may run an older release")
		if seat == r.Client.Self() || d.Level() >= rules.RescueLevel {
			reply, err = ask(ctx, r.Client, method.Lost, seat, req)
		}
		c.mu.Lock()
		if err != nil {
			c.unasked[d.Name(seat)] = true
		}
		c.mu.Unlock()
		for _, lost := range reply.Instances[:min(len(reply.Instances), room)] {
			if grant, err := record.Verify[record.Grant](d.ID(), lost.Grant); err == nil && d.Covers(g, lost.CID) {
				c.mu.Lock()
				c.writers[avid.Instance{CID: lost.CID, Pin: record.PinOf(grant)}] = grant.Writer()
				c.mu.Unlock()
			}
		}
		if room, req.After = room-len(reply.Instances), reply.Next; req.After == nil && room >= 0 {
			return
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.more = true
}

func (c *claims) describe(stripes map[kzgfree.CID]*api.LostStripe) api.Lost {
	lost := api.Lost{Stripes: []api.LostStripe{}, Pins: []api.LostPin{}, Unasked: slices.Sorted(maps.Keys(c.unasked)), More: c.more}
	for _, s := range stripes {
		lost.Stripes = append(lost.Stripes, *s)
	}
	slices.SortFunc(lost.Stripes, func(a, b api.LostStripe) int { return cmp.Compare(a.CID, b.CID) })
	for _, id := range slices.SortedFunc(maps.Keys(c.writers), func(a, b avid.Instance) int { return bytes.Compare(a.Pin[:], b.Pin[:]) }) {
		if stripes[id.CID] == nil {
			continue
		}
		if last := len(lost.Pins) - 1; last < 0 || lost.Pins[last].ID != id.Pin.String() {
			lost.Pins = append(lost.Pins, api.LostPin{ID: id.Pin.String(), Writer: c.writers[id].String()})
		}
		lost.Pins[len(lost.Pins)-1].Stripes++
	}
	return lost
}

// header also finds that of a stripe which k seats have forgotten, if any other still has it.
func (r *Rescuer) header(ctx context.Context, cid kzgfree.CID) (*kzgfree.Header, error) {
	header, err := r.Reader.Header(stripe.WithoutRetry(ctx), cid)
	if !fault.NotFound.Is(err) {
		return header, err
	}
	d := r.Client.Members.Current()
	for _, gen := range d.Generations() {
		if header := r.headerAtAny(ctx, d.Group(gen.GroupOf(cid)).Seats, cid); header != nil {
			return header, nil
		}
	}
	return nil, err
}

func (r *Rescuer) headerAtAny(ctx context.Context, seats []sign.PublicKey, cid kzgfree.CID) *kzgfree.Header {
	f := quorum.Fetch{Client: r.Client, Method: method.Retrieve, Seats: seats, CID: cid}
	for seat, node := range seats {
		asking, cancel := r.Client.Within(ctx, node, quorum.CallTimeout, 0)
		result := f.One(asking, avid.Ask{Seat: seat, Part: avid.HeaderPart})
		cancel()
		header, parseErr := kzgfree.ParseHeader(bytes.Clone(result.Data.Bytes()))
		if result.Data.Release(); parseErr == nil && header.CID() == cid {
			return header
		}
	}
	return nil
}

// examine asks every seat to prove a sample of a stripe.
func (r *Rescuer) examine(ctx context.Context, cid kzgfree.CID) (api.LostStripe, error) {
	header, err := r.header(ctx, cid)
	if err != nil {
		return api.LostStripe{}, err
	}
	seats, err := r.Reader.Check(ctx, header)
	if err != nil {
		return api.LostStripe{}, err
	}
	s := api.LostStripe{CID: cid.String(), Needed: header.Needed()}
	for _, seat := range seats {
		switch seat.Condition {
		case stripe.Intact:
			s.Intact++
		case stripe.Silent:
			s.Silent = append(s.Silent, seat.Name)
		}
	}
	s.Silent = append(s.Silent, r.absentFormerHolders(ctx, header)...)
	return s, nil
}

// absentFormerHolders names the nodes that were replaced while they were down, and are down still.
// Nothing records which seats they had, so each may have a share of any stripe.
func (r *Rescuer) absentFormerHolders(ctx context.Context, header *kzgfree.Header) (names []string) {
	d, reports := r.Client.Members.Current(), r.Client.Survey(ctx)
	seats, _ := d.Load()
	g, _ := d.GroupOf(header)
	for _, node := range d.Placeable() {
		_, answered := reports[node]
		// A report has no room for all of a long bench.
		if (reports.GivenUp(d, node) || !answered && seats[node] == 0) && !slices.Contains(d.Group(g).Seats, node) {
			names = append(names, d.Name(node))
		}
	}
	return names
}

// WriteOff has the seats give up on stripes that are lost. It leaves any that may yet be read.
func (r *Rescuer) WriteOff(ctx context.Context, req api.WriteOffRequest) (api.WriteOff, error) {
	result := api.WriteOff{CIDs: []string{}}
	if err := rules.CheckWriteOff(r.Client.Members.Current(), r.Client.Self()); err != nil {
		return result, err
	}
	cids, err := r.chosen(ctx, req)
	if err != nil {
		return result, err
	}
	outcomes := make([]error, len(cids))
	var calls errgroup.Group
	calls.SetLimit(parallelLines)
	for i, cid := range cids {
		calls.Go(func() error { outcomes[i] = r.writeOff(ctx, cid); return nil })
	}
	_ = calls.Wait() // failures are in the outcomes
	for i, cid := range cids {
		if outcomes[i] == nil {
			result.CIDs = append(result.CIDs, cid.String())
		} else {
			result.Kept = append(result.Kept, fmt.Sprintf("%v: %v", cid, outcomes[i]))
		}
	}
	return result, ctx.Err()
}

func (r *Rescuer) chosen(ctx context.Context, req api.WriteOffRequest) (cids []kzgfree.CID, _ error) {
	if req.All == (len(req.CIDs) > 0) {
		return nil, fault.Malformed.Errorf("name either stripes from `avidp2p lost`, or all")
	}
	if req.All {
		lost, err := r.Lost(ctx)
		if err != nil {
			return nil, err
		}
		for _, s := range lost.Stripes {
			req.CIDs = append(req.CIDs, s.CID)
		}
	}
	for _, text := range req.CIDs {
		cid, err := kzgfree.ParseCID(text)
		if err != nil {
			return nil, fault.Malformed.Errorf("%w", err)
		}
		cids = append(cids, cid)
	}
	return cids, nil
}

func (r *Rescuer) writeOff(ctx context.Context, cid kzgfree.CID) error {
	header, err := r.header(ctx, cid)
	if err == nil {
		err = r.checkLost(ctx, header)
	}
	if err != nil {
		return err
	}
	d := r.Client.Members.Current()
	g, err := quorum.Holding(header)(d)
	if err != nil {
		return err
	}
	req := wire.WriteOff{Route: routeTo(d, g), CID: cid}
	for range writeOffRounds {
		var changed bool
		var failed error
		for _, seat := range d.Group(req.Route.Group).Seats {
			reply, err := ask(ctx, r.Client, method.WriteOff, seat, req)
			if changed = changed || reply.Changed; err != nil {
				failed = fmt.Errorf("%s has not heard of it, so write it off again later: %w", d.Name(seat), err)
			}
		}
		if !changed {
			return failed
		}
	}
	return errors.New("some seat keeps voting for it; try again")
}

// checkLost also tries a read, since a seat that fails a sample of its column may have its row.
func (r *Rescuer) checkLost(ctx context.Context, header *kzgfree.Header) error {
	s, err := r.examine(ctx, header.CID())
	switch {
	case err != nil:
		return err
	case s.Intact >= s.Needed:
		return errNotLost
	case !rules.IsLost(s.Intact, len(s.Silent), s.Needed):
		return fmt.Errorf("it may be readable once %s is back; start that node, or remove it, with --force if need be", strings.Join(s.Silent, " or "))
	}
	data, err := r.Reader.Read(stripe.WithoutRetry(ctx), header, 0, header.Length())
	if data.Release(); fault.Unavailable.Is(err) || fault.NotFound.Is(err) {
		return ctx.Err()
	}
	return cmp.Or(err, errNotLost)
}

var errNotLost = errors.New("it is not lost")
