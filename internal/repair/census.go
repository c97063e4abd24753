package repair

import (
	"cmp"
	"context"
	crand "crypto/rand"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Census finds the stripes that a group has forgotten. When more than t disks are lost at once,
// at most t seats may still know a stripe. The others cannot tell their word from a lie, so they
// miss nothing and call themselves sound. Only a node that has a share knows better, and it says
// so in its report. Nothing is kept or dropped on that word.
type Census struct {
	*shared
	handOver *handOver
	wake     wake.Signal

	mu        sync.Mutex
	forgotten map[swarm.GroupID][]avid.Instance
	// newDisks holds the seats that have shown a new disk since a group was last counted in full.
	newDisks map[swarm.GroupID]map[sign.PublicKey]bool
}

// extent says how much of a group is to be counted.
type extent uint8

const (
	onlyForgotten extent = iota + 1
	aSample
	everything
)

var errUndecided = errors.New("too few seats can say whether they know the stripe")

func newCensus(s *shared, h *handOver) *Census {
	return &Census{
		shared: s, handOver: h, wake: wake.New(),
		forgotten: map[swarm.GroupID][]avid.Instance{}, newDisks: map[swarm.GroupID]map[sign.PublicKey]bool{},
	}
}

func (c *Census) forgottenIn(g swarm.GroupID) []avid.Instance {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.forgotten[g]
}

// Forgotten returns some of the instances that are done here, and that k seats do not know.
func (c *Census) Forgotten() []avid.Instance {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Concat(slices.Collect(maps.Values(c.forgotten))...)
}

// testify calls a seat Stuck if its group has lost stripes, so that no margin is the full one.
func (c *Census) testify(r *health.Report) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for g, ids := range c.forgotten {
		r.Forgotten += int64(len(ids))
		if i := slices.Index(r.Filled, g); i >= 0 {
			r.Filled, r.Stuck = slices.Delete(r.Filled, i, i+1), append(r.Stuck, g)
		}
	}
}

// uponNewDisk notes that a peer's journal has started afresh.
func (c *Census) uponNewDisk(g swarm.GroupID, peer sign.PublicKey) {
	if g > swarm.MaxGroupID {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.newDisks[g] == nil {
		c.newDisks[g] = map[sign.PublicKey]bool{}
	}
	c.newDisks[g][peer] = true
	c.wake.Send()
}

// addNewlyDue adds the groups that have had enough new disks to forget a stripe, which no t liars can bring about.
func (c *Census) addNewlyDue(due map[swarm.GroupID]extent, v *seat.View) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for g, peers := range c.newDisks {
		if len(peers) >= v.Thresholds(g).OneHonest {
			due[g] = everything
			delete(c.newDisks, g)
		}
	}
}

// loop samples every group soon after the start, and then one in each audit_interval.
func (c *Census) loop(ctx context.Context) {
	due, interval := map[swarm.GroupID]extent{}, cmp.Or(c.Settings.AuditInterval, wake.Forever)
	var retry time.Duration
	sampled, first, gap := time.Now(), true, min(interval, firstCensusDelay)
	for wait := gap; c.wake.Wait(ctx, wait) && wake.Sleep(ctx, c.Limits.MinBackoff); {
		v := c.views.Current()
		if time.Since(sampled) >= gap {
			groups := slices.Collect(maps.Keys(c.Store.Seatings()))
			for i, at := range rand.Perm(len(groups)) {
				if first || i == 0 {
					due[groups[at]] = max(due[groups[at]], aSample)
				}
			}
			sampled, first, gap = time.Now(), false, interval
		}
		c.addNewlyDue(due, v)
		for g, much := range due {
			if due[g] = c.count(ctx, v, g, much); due[g] == 0 {
				delete(due, g)
			}
		}
		if wait = gap - time.Since(sampled); len(due) == 0 {
			retry = 0
		} else {
			retry = wake.Doubled(retry, c.Limits.MinBackoff, c.Limits.MaxBackoff)
			wait = min(wait, retry)
		}
	}
}

// count looks for forgotten stripes in a group, and returns what is to be counted next time.
func (c *Census) count(ctx context.Context, v *seat.View, g swarm.GroupID, much extent) extent {
	before := c.forgottenIn(g)
	poll := &censusPoll{Census: c, view: v, group: g, informed: map[int]bool{}}
	err := poll.examine(ctx, slices.Clone(before))
	if err == nil && much == aSample {
		var ids []avid.Instance
		if ids, err = c.instancesFromAnywhere(g, censusSample); err == nil {
			err = poll.examine(ctx, ids)
		}
	}
	// One seldom comes alone. And the list is short, so others may wait behind those that have left it.
	if much == everything || len(poll.found) != len(before) {
		much = everything
		for page, readErr := range pages(inGroup(c.Store.Instances, g)) {
			if err = errors.Join(err, readErr); err != nil || len(poll.found) == maxForgotten {
				break
			}
			err = poll.examine(ctx, page)
		}
	}
	if err != nil {
		return much
	}
	if len(before) == 0 && len(poll.found) > 0 {
		c.Log.Error("stripes are lost: this node has shares of them, and too few other seats do (see avidp2p status)", "group", g, "cid", poll.found[0].CID)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.forgotten[g] = poll.found; len(poll.found) > 0 {
		return onlyForgotten
	}
	delete(c.forgotten, g)
	return 0
}

// censusPoll is one count of one group.
type censusPoll struct {
	*Census
	view  *seat.View
	group swarm.GroupID
	// informed says of the seats that have been asked whether they have caught up.
	informed map[int]bool
	found    []avid.Instance
}

// examine adds those of the instances that are forgotten. It asks seats only until t+1 know each.
func (p *censusPoll) examine(ctx context.Context, ids []avid.Instance) error {
	if p.view.Retired(p.group) {
		return nil
	}
	ids = slices.DeleteFunc(ids, func(id avid.Instance) bool {
		_, done := p.doneHere(p.group, id)
		return !done || slices.Contains(p.found, id)
	})
	seats, q := p.view.Group(p.group).Seats, p.view.Thresholds(p.group)
	knowing, denying := map[avid.Instance]int{}, map[avid.Instance][]int{}
	for _, index := range p.Client.Order(seats, int(p.group)) {
		if len(ids) == 0 {
			return nil
		}
		votes, err := p.Seat.Poller.VotesOf(ctx, seats[index], p.group, ids)
		for i := 0; err == nil && i < len(ids); i++ {
			if votes[i].Has(avid.VoteReady | avid.VoteInvalid) {
				knowing[ids[i]]++
			} else if p.hasCaughtUp(ctx, index) {
				denying[ids[i]] = append(denying[ids[i]], index)
			}
		}
		ids = slices.DeleteFunc(ids, func(id avid.Instance) bool { return knowing[id] >= q.OneHonest })
	}
	for _, id := range ids {
		if len(denying[id]) < q.Quorum {
			return errUndecided
		}
		if len(p.found) < maxForgotten && p.stillWanted(ctx, id, denying[id][:q.OneHonest]) {
			p.found = append(p.found, id)
		}
	}
	return ctx.Err()
}

func (p *censusPoll) hasCaughtUp(ctx context.Context, index int) bool {
	if _, asked := p.informed[index]; !asked {
		group := p.view.Group(p.group)
		report, _ := p.Client.Members.ReportOf(ctx, group.Seats[index]) // without one, it counts as rebuilding
		p.informed[index] = !health.Passing(health.Reports{group.Seats[index]: report}.FaultOf(group.Seats[index], p.group, group.View))
	}
	return p.informed[index]
}

// stillWanted reports whether none of some seats shows the instance's unpin, or has got the stripe
// since, under this pin or another.
func (p *censusPoll) stillWanted(ctx context.Context, id avid.Instance, deniers []int) bool {
	only := func(*avid.Instance, int) ([]avid.Instance, error) { return []avid.Instance{id}, nil }
	header, done := p.doneHere(p.group, id)
	f := quorum.Fetch{Client: p.Client, Method: method.Recover, Seats: p.view.Group(p.group).Seats, CID: id.CID, Header: header}
	return done && !slices.ContainsFunc(deniers, func(index int) bool {
		return p.handOver.checkEnded(ctx, p.view, p.group, index, only) == nil || f.Sample(ctx, index) == stripe.Intact
	})
}

// doneHere returns the header of an instance that is pinned, done and whole on this node.
func (s *shared) doneHere(g swarm.GroupID, id avid.Instance) (*kzgfree.Header, bool) {
	stored, err := s.Store.Instance(g, id)
	return stored.Holding.Header, err == nil && stored.State.Votes(stored.Holding).Has(avid.VoteDone)
}

// instancesFromAnywhere returns up to count of a group's instances that follow a random point, which
// no peer can foresee. The first follows the last.
func (s *shared) instancesFromAnywhere(g swarm.GroupID, count int) ([]avid.Instance, error) {
	var from avid.Instance
	_, _ = crand.Read(from.CID[:]) // it never fails
	ids, err := s.Store.Instances(g, &from, count)
	if err != nil || len(ids) == count {
		return ids, err
	}
	first, err := s.Store.Instances(g, nil, count-len(ids))
	return append(ids, slices.DeleteFunc(first, func(id avid.Instance) bool { return slices.Contains(ids, id) })...), err
}
