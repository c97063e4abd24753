package quorum

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// reports remembers what each storage node last said of itself.
type reports struct {
	mu    sync.Mutex
	known map[sign.PublicKey]*lastReport
}

type lastReport struct {
	health.Report
	at     time.Time // when the last call ended
	failed bool
	// asking is closed when the call under way ends. It is nil while there is none.
	asking chan struct{}
}

// Survey returns the reports of the storage nodes that answer, this one's too, and that of
// the admin's node. It takes a moment at most, and is cheap enough for any request.
func (c *Client) Survey(ctx context.Context) health.Reports {
	ctx, cancel := context.WithTimeout(ctx, surveyWait)
	defer cancel()
	d := c.Members.Current()
	nodes := map[sign.PublicKey]bool{d.AdminNode(): true}
	for _, m := range d.Members() {
		if m.Role == swarm.RoleStorage {
			nodes[m.Node] = true
		}
	}
	seats, learning := d.Load()
	for node, asking := range c.askForReports(nodes) {
		// A node that has been replaced may stay dead for years, and must not slow every survey.
		if seats[node]+learning[node] == 0 && c.reports.of(node).failed && !c.net.Connected(node) {
			continue
		}
		select {
		case <-asking:
		case <-ctx.Done():
		}
	}
	found := health.Reports{}
	for node := range nodes {
		switch last := c.reports.of(node); {
		case !last.failed && (last.asking == nil || time.Since(last.at) < CallTimeout) && !last.at.IsZero():
			found[node] = last.Report
		case last.asking != nil && !last.failed && !c.Peers.Of(node).Quiet(CallTimeout):
			found[node] = health.Report{} // it is there, and has not said that it is sound
		}
	}
	found.Convict(d)
	return found
}

func (r *reports) of(node sign.PublicKey) lastReport {
	r.mu.Lock()
	defer r.mu.Unlock()
	if last := r.known[node]; last != nil {
		return *last
	}
	return lastReport{}
}

// askForReports starts the calls that are due, and returns all that are under way.
func (c *Client) askForReports(nodes map[sign.PublicKey]bool) map[sign.PublicKey]chan struct{} {
	r, calls := &c.reports, map[sign.PublicKey]chan struct{}{}
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.known, func(node sign.PublicKey, _ *lastReport) bool { return !nodes[node] })
	for node := range nodes {
		if r.known[node] == nil {
			r.known[node] = new(lastReport)
		}
		last := r.known[node]
		if last.asking == nil && time.Since(last.at) >= time.Duration(len(nodes))*reportSpacing {
			asking := make(chan struct{})
			last.asking = asking
			c.Go(func(ctx context.Context) {
				defer close(asking)
				report, err := c.Members.ReportOf(ctx, node)
				c.Peers.noteRefusal(node, err)
				r.mu.Lock()
				defer r.mu.Unlock()
				*last = lastReport{Report: report, at: time.Now(), failed: err != nil}
			})
		}
		if last.asking != nil {
			calls[node] = last.asking
		}
	}
	return calls
}

// WithFormerHolders returns a group's seats, with a node that used to hold it in the
// place of each wanted one, where there is such a node. It also returns which those are.
//
// Any node can claim to have held a seat. That costs nothing but a question, since what
// it sends is verified, and the choice is random so that it cannot hide the true one.
func (c *Client) WithFormerHolders(ctx context.Context, g swarm.GroupID, seats []sign.PublicKey, wanted avid.Seats) (_ []sign.PublicKey, replaced avid.Seats) {
	claims := map[int][]sign.PublicKey{}
	for node, report := range c.Survey(ctx) {
		for _, seat := range report.Former {
			if seat.Group == g && wanted.Has(seat.Index) && seat.Index < len(seats) && node != seats[seat.Index] {
				claims[seat.Index] = append(claims[seat.Index], node)
			}
		}
	}
	seats = slices.Clone(seats)
	for seat, nodes := range claims {
		seats[seat] = nodes[rand.IntN(len(nodes))]
		replaced.Add(seat)
	}
	return seats, replaced
}
