package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv/badgerkv"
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

// Salvage gives the seats what they lack of the databases in a folder, and changes nothing there.
func (r *Rescuer) Salvage(ctx context.Context, req api.SalvageRequest) (api.Salvage, error) {
	if !filepath.IsAbs(req.Dir) {
		return api.Salvage{}, fault.Malformed.Errorf("the folder must be a whole path on the gateway's machine, not %.200q", req.Dir)
	}
	files, unread, err := badgerkv.FindRemains(req.Dir, r.DataDir)
	if len(files) == 0 && len(unread) > 0 {
		err = unread[0]
	} else if err == nil && len(files) == 0 {
		return api.Salvage{}, fault.NotFound.Errorf("%.200q holds no old database: name a folder such as data/damaged-TIME, or another node's data/", req.Dir)
	}
	var result api.Salvage
	if err == nil {
		r.Log.Info("salvaging", "folder", req.Dir, "files", len(files))
		result, err = r.salvageFiles(ctx, files, unread)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = fault.NotFound.Errorf("%w; the folder must be on the daemon's machine", err)
	case errors.Is(err, fs.ErrPermission):
		err = fault.Forbidden.Errorf("%w; the daemon's user must be able to read the folder", err)
	}
	return result, err
}

// salvageFiles steps over the files that a failing disk cannot open, and counts them as failed, as it
// does the unread folders. It stops at a file that is merely forbidden, since that can be mended,
// and may hold the unpins of its database.
func (r *Rescuer) salvageFiles(ctx context.Context, files badgerkv.Remains, unread []error) (api.Salvage, error) {
	files, problems := files.Readable()
	for _, err := range problems {
		if errors.Is(err, fs.ErrPermission) {
			return api.Salvage{}, err
		}
	}
	problems = append(problems, unread...)
	result, err := r.SalvageFrom(ctx, files)
	if result.Failed += int64(len(problems)); len(problems) > 0 {
		result.Problem = cmp.Or(result.Problem, problems[0].Error())
	}
	return result, err
}

// salvage is one run.
type salvage struct {
	*Rescuer
	remains *datastore.Remains
	calls   errgroup.Group

	mu     sync.Mutex
	result api.Salvage
	// genuine counts the records that are signed for this swarm, and foreign the others.
	genuine, foreign int
	// pinned holds the stripes that had a vote under a pin which no seat has called unpinned.
	pinned map[kzgfree.CID]struct{}
}

// SalvageFrom is Salvage for any wreckage. Repeating it does no harm.
//
// Unpins go first, so that nothing deleted comes back. Seals go before the votes, so that no
// stripe looks like one of an abandoned upload.
func (r *Rescuer) SalvageFrom(ctx context.Context, w datastore.Wreckage) (api.Salvage, error) {
	if _, err := r.Client.Formed(); err != nil {
		return api.Salvage{}, err
	}
	remains, err := datastore.ReadRemains(ctx, w)
	s := &salvage{Rescuer: r, remains: remains, pinned: map[kzgfree.CID]struct{}{}}
	for _, step := range []func(context.Context) error{s.unpins, s.sealsAndHeads, s.votes, s.lines} {
		if err == nil {
			s.calls.SetLimit(parallelCalls)
			err = step(ctx)
			_ = s.calls.Wait() // failures are in the result
		}
	}
	if err == nil && s.foreign > 0 && s.genuine == 0 {
		err = fault.Conflict.Errorf("that database is from another swarm")
	}
	return s.result, cmp.Or(err, ctx.Err())
}

func (s *salvage) start(call func()) {
	s.calls.Go(func() error { call(); return nil })
}

func (s *salvage) note(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *salvage) fail(d *swarm.Descriptor, seat sign.PublicKey, err error) {
	s.note(func() {
		s.result.Failed++
		s.result.Problem = cmp.Or(s.result.Problem, fmt.Sprintf("%s: %v", d.Name(seat), err))
	})
}

// writerOf reports false for a record that is not signed for this swarm.
func writerOf[B record.Body](s *salvage, raw []byte) (sign.PublicKey, bool) {
	signed, err := record.Verify[B](s.Client.Members.Current().ID(), raw)
	s.note(func() {
		if err == nil {
			s.genuine++
		} else {
			s.foreign++
		}
	})
	return signed.Writer(), err == nil
}

// vouch tells those seats of a group that take this node's word.
func (s *salvage) vouch(ctx context.Context, g swarm.GroupID, req wire.Vouch) (changed, ended bool) {
	d := s.Client.Members.Current()
	req.Route = routeTo(d, g)
	for _, seat := range d.Group(g).Seats {
		if rules.CheckVoucher(d, seat, s.Client.Self()) != nil {
			continue
		}
		switch reply, err := ask(ctx, s.Client, method.Vouch, seat, req); {
		case fault.Conflict.Is(err), fault.Forbidden.Is(err): // it is unpinned, its writer is purged, or the unpin is not believed
			ended = true
		case err != nil:
			s.fail(d, seat, err)
		default:
			changed = changed || reply.Changed
		}
	}
	return changed, ended
}

// unpins go to the writer's group, and to this node, which keeps them whatever its groups.
func (s *salvage) unpins(ctx context.Context) error {
	return s.remains.Entries(ctx, func(entry wire.Entry) error {
		if entry.Tombstone != nil {
			s.start(func() {
				if writer, ok := writerOf[record.Tombstone](s, entry.Tombstone); ok {
					s.vouch(ctx, s.groupForUnpins(writer), wire.Vouch{Tombstone: entry.Tombstone})
				}
			})
		}
		return nil
	})
}

// groupForUnpins returns one in which this node has a seat, if it has any.
func (s *salvage) groupForUnpins(writer sign.PublicKey) swarm.GroupID {
	d := s.Client.Members.Current()
	groups := slices.Collect(d.GroupIDs())
	home := slices.Index(groups, d.Home(writer))
	for _, g := range slices.Concat(groups[home:], groups[:home]) {
		if slices.Contains(d.Group(g).Seats, s.Client.Self()) {
			return g
		}
	}
	return d.Home(writer)
}

func (s *salvage) sealsAndHeads(ctx context.Context) error {
	return s.remains.Entries(ctx, func(entry wire.Entry) error {
		verify, raw := writerOf[record.Seal], entry.Seal
		if raw == nil {
			verify, raw = writerOf[record.Head], entry.Head
		}
		if raw == nil {
			return nil
		}
		s.start(func() {
			writer, ok := verify(s, raw)
			if !ok {
				return
			}
			if changed, _ := s.vouch(ctx, s.Client.Members.Current().Home(writer), wire.Vouch{Seal: entry.Seal, Head: entry.Head}); changed {
				s.note(func() { s.result.Pins++ })
			}
		})
		return nil
	})
}

func (s *salvage) votes(ctx context.Context) error {
	return s.remains.Votes(ctx, func(id avid.Instance, grant []byte) error {
		s.start(func() {
			if _, ok := writerOf[record.Grant](s, grant); !ok {
				return
			}
			header, g, ok := s.locate(ctx, id.CID)
			if !ok {
				return
			}
			if _, ended := s.vouch(ctx, g, wire.Vouch{Grant: grant, Header: header.Bytes()}); !ended {
				s.note(func() { s.pinned[id.CID] = struct{}{} })
			}
		})
		return nil
	})
}

// locate returns a stripe's header and group. It asks the seats for a header that has not survived,
// and reports false if they lack it too, or if the stripe's generation has been retired.
func (s *salvage) locate(ctx context.Context, cid kzgfree.CID) (_ *kzgfree.Header, g swarm.GroupID, ok bool) {
	header := s.remains.Header(cid)
	if header == nil {
		header, _ = s.Reader.Header(stripe.WithoutRetry(ctx), cid)
	}
	if header != nil {
		g, ok = s.Client.Members.Current().GroupOf(header)
	}
	return header, g, ok
}

func (s *salvage) lines(ctx context.Context) error {
	s.calls.SetLimit(parallelLines)
	return s.remains.Lines(ctx, func(cid kzgfree.CID, axis kzgfree.Axis, data []byte) error {
		s.start(func() {
			header, g, ok := s.locate(ctx, cid)
			if !ok {
				return
			}
			lines := header.FindLines(axis, data)
			if len(lines) > 0 {
				s.note(func() { s.result.Found++ })
			}
			for seat := range lines {
				s.give(ctx, datastore.Place{Group: g, Seat: seat}, cid, axis, data)
			}
		})
		return nil
	})
}

// give sends a line to whoever holds its seat now, if that node lacks it.
func (s *salvage) give(ctx context.Context, at datastore.Place, cid kzgfree.CID, axis kzgfree.Axis, data []byte) {
	d := s.Client.Members.Current()
	if d.Retired(at.Group) {
		return
	}
	req := wire.Give{Route: routeTo(d, at.Group), CID: cid, Axis: axis}
	node := d.Group(at.Group).Seats[at.Seat]
	if node != s.Client.Self() && d.Level() < rules.RescueLevel {
		s.fail(d, node, fmt.Errorf("giving a share to another node needs format level %d: run `avidp2p swarm upgrade`, or salvage on that node", rules.RescueLevel))
		return
	}
	reply, err := ask(ctx, s.Client, method.Give, node, req)
	if err == nil && reply.Answer == avid.Lacks {
		sending, cancel := s.Client.Within(ctx, node, quorum.CallTimeout, len(data))
		defer cancel()
		if reply, _, err = quorum.Call(sending, s.Client, method.Give, node, req, data); err == nil && reply.Answer == avid.Have {
			s.note(func() { s.result.Given, s.result.GivenBytes = s.result.Given+1, s.result.GivenBytes+int64(len(data)) })
		}
	}
	if err != nil {
		s.fail(d, node, err)
		return
	}
	s.note(func() {
		if _, pinned := s.pinned[cid]; pinned && reply.Answer == avid.Unknown {
			s.result.Unknown++
		}
	})
}
