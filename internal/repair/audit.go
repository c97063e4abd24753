package repair

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// Auditor asks the node's fellow seats to prove random slices of their shares.
//
// The invariant: while a group has at most t faults, an honest seat with a sound disk and a
// working line is not accused. So a miss counts only if nothing can excuse it:
//   - The seat has called itself sound, when the stripe was picked and again just before it was
//     asked. Between the two it had time to learn of a write that it missed. One that admits to
//     rebuilding is left alone, and is a fault by its own word. If it keeps doing so, the node's
//     report calls it evasive, so that it cannot tell others that it is sound.
//   - Some time later, k other seats still say that they have their shares. So the stripe was not
//     being unpinned, and it is not one that a hostile writer gave to too few for it to be recovered.
//   - The seat has no proof that the stripe is a bad encoding.
type Auditor struct {
	*shared
	progress *Progress
	// cases belongs to the loop. During a round, each belongs to the goroutine of its peer.
	cases map[sign.PublicKey]*auditCase

	mu       sync.Mutex
	findings map[sign.PublicKey]finding
}

// finding is what the audits have shown of a peer.
type finding struct {
	health.Standing
	api.Audits
	// mute is set if it gave no report in the last round.
	mute bool
	// excuses counts the rounds in which it could not be asked about all its seats, since it last could.
	excuses int
}

func (f finding) evasive() bool { return f.excuses >= maxExcuses }

// auditCase is the audit of one peer.
type auditCase struct {
	finding
	peer sign.PublicKey
	// picked holds the samples that wait for their time, oldest first.
	picked []sample
	// allowance is the bytes that may still be asked for. A peer that knows no slices leaves it in debt.
	allowance int
	// pickedAll is when samples were first picked among all its seats, with no excuse since; or zero.
	pickedAll time.Time
}

func (c *auditCase) excuse() { c.excuses, c.pickedAll = min(c.excuses+1, maxExcuses), time.Time{} }

type sample struct {
	seat *seat.Assignment
	id   avid.Instance
	at   time.Time
}

func newAuditor(s *shared, progress *Progress) *Auditor {
	return &Auditor{shared: s, progress: progress, cases: map[sign.PublicKey]*auditCase{}}
}

func (au *Auditor) found() map[sign.PublicKey]finding {
	au.mu.Lock()
	defer au.mu.Unlock()
	return au.findings
}

// Counts returns how the audits of each present peer have gone.
func (au *Auditor) Counts() map[sign.PublicKey]api.Audits {
	counts := map[sign.PublicKey]api.Audits{}
	for peer, f := range au.found() {
		counts[peer] = f.Audits
	}
	return counts
}

// testify adds what the node knows against its peers to its report.
func (au *Auditor) testify(r *health.Report) {
	findings := au.found()
	for _, peer := range au.peers(au.views.Current()) {
		if findings[peer].Accused() {
			r.Accused = append(r.Accused, peer)
		} else if findings[peer].evasive() {
			r.Evasive = append(r.Evasive, peer)
		}
		if p := au.Client.Peers.Of(peer); p.Doubtful() && p.Quiet(quorum.StallTime) || findings[peer].mute {
			r.Unheard = append(r.Unheard, peer)
		}
	}
}

// peers returns the other holders of the groups in which the node holds a seat. They are in
// order, so that seats which have too many to name all name the same ones.
func (au *Auditor) peers(v *seat.View) []sign.PublicKey {
	peers := map[sign.PublicKey]bool{}
	for _, a := range v.Assigned {
		for i := 0; a.Holder && i < len(a.Seats); i++ {
			peers[a.Seats[i]] = true
		}
	}
	delete(peers, au.Client.Self())
	return slices.SortedFunc(maps.Keys(peers), func(a, b sign.PublicKey) int { return slices.Compare(a[:], b[:]) })
}

// noticeTime is long enough for a seat to hear of a write or an unpin, and to say so in its report.
func (au *Auditor) noticeTime() time.Duration {
	return 2*max(time.Duration(au.progress.interval.Load()), au.Limits.FollowInterval) + fillGrace + time.Second
}

func (au *Auditor) loop(ctx context.Context) {
	interval := max(au.Settings.AuditInterval, minAuditInterval)
	// The first round only picks. Both it and the second come soon, or a node that often restarts would never ask.
	for round := 0; au.Settings.AuditInterval > 0; round++ {
		wait := interval
		if round < 2 {
			wait = min(wait, max(firstAuditDelay, au.noticeTime()))
		}
		next := time.Now().Add(wait + rand.N(wait/16))
		// An evasive peer may count as a fault, so it must not wait long for the audit that clears it.
		for gap := max(evasiveGap, au.noticeTime()); au.anyEvasive() && time.Until(next) > gap && wake.Sleep(ctx, gap); {
			au.round(ctx, true)
		}
		if !wake.Sleep(ctx, time.Until(next)) {
			return
		}
		au.round(ctx, false)
	}
}

func (au *Auditor) anyEvasive() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(au.cases)), (*auditCase).evasive)
}

// round audits every peer. An extra one is only for the evasive peers that no longer have an excuse.
func (au *Auditor) round(ctx context.Context, extra bool) {
	peers := au.peers(au.views.Current())
	maps.DeleteFunc(au.cases, func(peer sign.PublicKey, _ *auditCase) bool { return !slices.Contains(peers, peer) })
	var group errgroup.Group
	group.SetLimit(parallelAudits)
	for _, peer := range peers {
		if au.cases[peer] == nil {
			au.cases[peer] = &auditCase{peer: peer}
		}
		c := au.cases[peer]
		if extra && !c.evasive() {
			continue
		}
		group.Go(func() error {
			seats, all := au.claimedSeats(ctx, c)
			tested := !c.pickedAll.IsZero() && time.Since(c.pickedAll) >= au.noticeTime()
			if all || !extra {
				all = au.audit(ctx, c, seats, min(max(samplesPerRound/len(peers), 1), samplesPerPeer)) && all
			}
			switch {
			case !all:
				c.excuse()
			case tested:
				c.excuses = 0
			case c.pickedAll.IsZero():
				c.pickedAll = time.Now()
			}
			return nil
		})
	}
	_ = group.Wait() // the outcomes are in the cases
	findings := map[sign.PublicKey]finding{}
	for peer, c := range au.cases {
		findings[peer] = c.finding
	}
	au.mu.Lock()
	defer au.mu.Unlock()
	au.findings = findings
}

// audit asks a peer for the samples whose time has come, and picks the next ones among the seats
// that it claims. It returns false if the peer excused itself when it was asked.
func (au *Auditor) audit(ctx context.Context, c *auditCase, seats []*seat.Assignment, count int) bool {
	var due []sample
	c.picked = slices.DeleteFunc(c.picked, func(s sample) bool {
		claimed, ripe := slices.Contains(seats, s.seat), time.Since(s.at) >= au.noticeTime()
		if claimed && ripe && !slices.ContainsFunc(due, func(other sample) bool { return other.id.CID == s.id.CID }) {
			due = append(due, s)
		}
		return !claimed || ripe
	})
	if len(seats) == 0 {
		return true
	}
	if c.Doubted() {
		count = samplesPerPeer
	}
	// These are picked before any wait, while the peer's word is fresh.
	for range count {
		a := seats[rand.IntN(len(seats))]
		if id, ok := au.pick(a); ok {
			c.picked = append(c.picked, sample{a, id, time.Now()})
		}
	}
	c.allowance = min(c.allowance, 0) + count*sampleAllowance
	passed, missed, excused := au.ask(ctx, c, due)
	if len(missed) > 0 && wake.Sleep(ctx, au.noticeTime()) {
		missed = au.unexcused(ctx, c.peer, missed)
	}
	// With no stripe left to ask for, there is none left to lack.
	if ctx.Err() != nil || passed+len(missed) == 0 && len(c.picked) > 0 {
		return !excused
	}
	c.picked = append(missed, c.picked...) // a share that stays missing is a miss in every round
	was := c.Accused()
	c.Standing, c.Passed, c.Failed = c.After(len(missed)), c.Passed+int64(passed), c.Failed+int64(len(missed))
	if name := au.views.Current().Name(c.peer); c.Accused() && !was {
		au.Log.Warn("a peer keeps failing audits: it cannot show shares that it should have", "peer", name, "cid", missed[0].id.CID)
	} else if was && !c.Accused() {
		au.Log.Info("a peer passes audits again", "peer", name)
	}
	return !excused
}

// claimedSeats returns the node's seats in those groups in which a peer says that it has all the
// shares that can be had, and whether those are all the groups of the two.
func (au *Auditor) claimedSeats(ctx context.Context, c *auditCase) (seats []*seat.Assignment, all bool) {
	report, err := au.Client.Members.ReportOf(ctx, c.peer)
	if c.mute = err != nil; c.mute {
		return nil, false
	}
	v, reports, shared := au.views.Current(), health.Reports{c.peer: report}, 0
	for g, a := range v.Assigned {
		if !a.Holder || a.SeatOf(c.peer) < 0 {
			continue
		}
		if shared++; reports.FaultOf(c.peer, g, v.Group(g).View).Audited() {
			seats = append(seats, a)
		}
	}
	return seats, len(seats) == shared
}

// pick returns a random instance that is done here. It chooses among several that follow a random
// point: the very next would seldom be one with a close neighbor, and a seat could drop those.
func (au *Auditor) pick(a *seat.Assignment) (avid.Instance, bool) {
	ids, err := au.instancesFromAnywhere(a.Group, pickAmong)
	au.warn("could not read the database", err)
	for _, i := range rand.Perm(len(ids)) {
		if _, done := au.doneHere(a.Group, ids[i]); done {
			return ids[i], true
		}
	}
	return avid.Instance{}, false
}

// ask returns how many samples the peer has proved, those that it has not, and whether it had an excuse for one.
func (au *Auditor) ask(ctx context.Context, c *auditCase, due []sample) (passed int, missed []sample, excused bool) {
	for _, s := range due {
		header, done := au.doneHere(s.seat.Group, s.id)
		if !done || c.allowance <= 0 || len(missed) == maxMisses {
			continue
		}
		f := quorum.Fetch{Client: au.Client, Method: method.Retrieve, Seats: s.seat.Seats, CID: s.id.CID, Header: header}
		var outcome string
		au.Seat.Withheld.During(c.peer, s.id.CID, func() { outcome = f.Sample(ctx, s.seat.SeatOf(c.peer)) })
		c.allowance -= f.SampleBytes(s.seat.SeatOf(c.peer))
		switch outcome {
		case stripe.Intact:
			passed++
		case stripe.Silent:
			// A peer that reports, and has no time for this, may be fetching it. Or this line is full.
			report, err := au.Client.Members.ReportOf(ctx, c.peer)
			if excused = err != nil || report.Failing; !excused && !au.Client.Congested() {
				missed = append(missed, s)
			}
			return passed, missed, excused
		default:
			missed = append(missed, s)
		}
	}
	return passed, missed, false
}

// unexcused returns those of the misses that count.
func (au *Auditor) unexcused(ctx context.Context, peer sign.PublicKey, missed []sample) []sample {
	return slices.DeleteFunc(missed, func(s sample) bool {
		a := s.seat
		// A proof makes this node drop its own share. Without one, an error here is no excuse.
		_ = au.Seat.Shares.FetchFraud(ctx, peer, a.SeatOf(peer), a.Group, s.id.CID)
		_, done := au.doneHere(a.Group, s.id)
		return !done || !au.heldByQuorum(ctx, s, peer) || au.views.Current().Assigned[a.Group] != a
	})
}

func (au *Auditor) heldByQuorum(ctx context.Context, s sample, besides sign.PublicKey) bool {
	lacking := s.seat.Thresholds().Quorum
	for _, i := range au.Client.Order(s.seat.Seats, 0) {
		if node := s.seat.Seats[i]; node != besides && lacking > 0 {
			if votes, err := au.Seat.Poller.VotesOf(ctx, node, s.seat.Group, []avid.Instance{s.id}); err == nil && votes[0].Has(avid.VoteDone) {
				lacking--
			}
		}
	}
	return lacking == 0
}
