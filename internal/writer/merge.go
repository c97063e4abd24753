package writer

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// Runs that are on their way to the seats at once.
const parallelRuns = 16

// offers is one seat's page of tombstones that could be merged.
type offers struct {
	unpins []rules.Tombstone
	next   *avid.PinID
}

// merge replaces the writer's tombstones by runs, whichever machine made them. It keeps no state
// of its own: package rules says what the seats' offers prove. It reports whether it merged all
// that any seat offered.
func (p *pins) merge(ctx context.Context) (complete bool, _ error) {
	runsOf := func(pages []offers, q avid.Thresholds) ([]record.Tombstone, bool) {
		var replies [][]rules.Tombstone
		for _, page := range pages {
			replies = append(replies, page.unpins)
		}
		return rules.Merges(replies, q, p.now())
	}
	complete = true
	for from := new(avid.PinID); from != nil; {
		req, records := wire.Mergeable{Pass: p.pass(), From: *from}, ownRecords[record.Tombstone]{signer: p.signer}
		pages, q, err := quorum.GatherUntil(ctx, p.client, p.home(), "listed by", func(ctx context.Context, to quorum.Target) (offers, error) {
			req := req
			req.Route = to.Route
			reply, err := quorum.Ask(ctx, p.client, method.Mergeable, to.Node(), req)
			if err != nil {
				return offers{}, err
			}
			if len(reply.Records) > wire.MaxBatch {
				return offers{}, p.client.Caught(to.Node(), errors.New("a page of tombstones that is too long"))
			}
			unpins, err := records.verify(to.Node(), wire.Records{Records: reply.Records}, func(rules.Tombstone) bool { return true })
			return offers{unpins, reply.Next}, err
		}, func(pages []offers, q avid.Thresholds) bool { _, all := runsOf(pages, q); return all })
		if err != nil {
			return false, err
		}
		runs, all := runsOf(pages, q)
		if err := p.sendRuns(ctx, runs); err != nil {
			return false, err
		}
		complete, from = complete && all, nextPage(pages, *from, q)
	}
	return complete, nil
}

// nextPage returns where to go on, or nil. It takes a place that lies between those of two honest
// seats, so that liars can neither hold the pass back nor make it leap.
func nextPage(pages []offers, from avid.PinID, q avid.Thresholds) *avid.PinID {
	var places []avid.PinID
	for _, page := range pages {
		if page.next != nil && comparePins(*page.next, from) > 0 {
			places = append(places, *page.next)
		}
	}
	if slices.SortFunc(places, comparePins); len(places) < q.OneHonest {
		return nil
	}
	return &places[q.Faults]
}

func comparePins(a, b avid.PinID) int { return bytes.Compare(a[:], b[:]) }

func (p *pins) sendRuns(ctx context.Context, runs []record.Tombstone) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelRuns)
	for _, run := range runs {
		group.Go(func() error {
			// This asks the seats' clocks about the latest retention in the run, and dates it.
			dated, err := p.prepareUnpin(ctx, run.Grant)
			if err != nil {
				return err
			}
			run.Issued = dated.Body().Issued
			unpin, err := record.Sign(p.key, p.swarm, run)
			if err != nil {
				return err
			}
			return p.sendUnpin(ctx, unpin)
		})
	}
	return group.Wait()
}
