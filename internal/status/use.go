package status

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

const (
	// A status waits this long for the nodes to say what each writer uses.
	useWait = time.Second
	// It reads so many pages from each, which is over 65,000 pairs of a writer and a group.
	maxUsePages = 64
)

// Use is what each writer holds in the swarm.
type Use struct {
	// Listed has all listed writers, and Unlisted the others that hold anything.
	Listed, Unlisted []api.Writer
	// Own is this node's writer.
	Own api.Writer
	// Known is false if some group's seats did not answer.
	Known bool

	generations map[int]holding // by number
}

// Use asks the storage nodes what they charge to each writer.
func (s *Source) Use(ctx context.Context) Use {
	d := s.parts.Client.Members.Current()
	answers, used := s.askUse(ctx, d), map[sign.PublicKey]int64{}
	_, member := d.Member(s.parts.Client.Self())
	names := map[sign.PublicKey]string{}
	for _, m := range slices.Backward(d.Members()) {
		names[m.Writer] = m.Name
	}
	describe := func(key sign.PublicKey) api.Writer {
		rights, mayWrite := d.Writer(key)
		w := api.Writer{Key: key.String(), Name: names[key], Used: used[key], State: api.WriterRemoved}
		switch {
		case rights.Listed:
			w.State, w.Quota = api.WriterListed, rights.Quota
		case mayWrite:
			w.State, w.Quota = api.WriterOpen, rights.Quota
		case d.IsPurged(key):
			w.State = api.WriterPurged
		}
		return w
	}
	use := Use{Listed: []api.Writer{}, Unlisted: []api.Writer{}, Known: true, generations: map[int]holding{}}
	for _, gen := range d.Generations() {
		there, known := rules.SwarmUse(d, gen, answers)
		held := holding{known: known && member} // a guest is told only of its own
		for key, size := range there {
			if w := describe(key); member || key == s.parts.Writer {
				w.Used, used[key] = size, used[key]+size
				held.writers = append(held.writers, w)
			}
		}
		slices.SortFunc(held.writers, func(a, b api.Writer) int { return cmp.Or(cmp.Compare(b.Used, a.Used), cmp.Compare(a.Key, b.Key)) })
		use.generations[gen.ID.Number()], use.Known = held, use.Known && known
	}
	use.Own = describe(s.parts.Writer)
	for _, key := range d.Writers() {
		use.Listed = append(use.Listed, describe(key))
	}
	for _, key := range slices.SortedFunc(maps.Keys(used), func(a, b sign.PublicKey) int { return bytes.Compare(a[:], b[:]) }) {
		if w := describe(key); w.State != api.WriterListed {
			use.Unlisted = append(use.Unlisted, w)
		}
	}
	return use
}

// askUse returns the answers of the nodes that gave a whole one.
func (s *Source) askUse(ctx context.Context, d *swarm.Descriptor) map[sign.PublicKey][]wire.Use {
	up, answers := s.parts.Client.Survey(ctx), map[sign.PublicKey][]wire.Use{}
	var levels api.Status
	if s.parts.Members.FillStatus(&levels); d.Level() < rules.RunLevel && (levels.Upgrade == nil || !levels.Upgrade.Possible) {
		return nil // some node may not know the call
	}
	ctx, cancel := context.WithTimeout(ctx, useWait)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	holders, _ := d.Load()
	for node := range holders {
		if _, ok := up[node]; !ok || s.parts.Client.Peers.Of(node).Lagging {
			continue
		}
		asking.Go(func() {
			if rows, err := s.useAt(ctx, d, node); err == nil {
				mu.Lock()
				defer mu.Unlock()
				answers[node] = rows
			}
		})
	}
	asking.Wait()
	return answers
}

func (s *Source) useAt(ctx context.Context, d *swarm.Descriptor, node sign.PublicKey) (rows []wire.Use, _ error) {
	var req wire.Usage
	if _, member := d.Member(s.parts.Client.Self()); !member {
		req.From = s.parts.Writer
	}
	for range maxUsePages {
		reply, err := quorum.Ask(ctx, s.parts.Client, method.Usage, node, req)
		if rows = append(rows, reply.Rows...); err != nil || !reply.More || len(reply.Rows) == 0 {
			return rows, err
		}
		req.From = successor(reply.Rows[len(reply.Rows)-1].Writer)
	}
	return nil, errors.New("too many writers")
}

func successor(key sign.PublicKey) sign.PublicKey {
	for i := len(key) - 1; i >= 0; i-- {
		if key[i]++; key[i] != 0 {
			break
		}
	}
	return key
}
