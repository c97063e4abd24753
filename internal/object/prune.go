package object

import (
	"cmp"
	"context"
	"fmt"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/names"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// A prune starts again so often if the latest version is replaced under its hands.
const pruneTries = 3

// Pruned is the outcome of a prune. Both lists have the oldest first.
type Pruned struct{ Kept, Removed []stripe.Pin }

// PlanPrune returns what Prune would do now.
func (s *Service) PlanPrune(ctx context.Context, name string, keep names.Keep) (plan Pruned, _ error) {
	if err := keep.Check(); err != nil {
		return plan, err
	}
	versions, err := s.Versions(ctx, name)
	if err != nil {
		return plan, err
	}
	if len(versions) == 0 {
		return plan, fault.NotFound.Errorf("no pin is named %.80q; `avidp2p pin ls` lists yours", name)
	}
	now, err := s.store.Time(ctx)
	if err == nil {
		plan.Kept, plan.Removed, err = keep.Split(versions, now)
	}
	return plan, err
}

// Prune removes the versions of a name that keep does not keep. It first makes sure that the
// latest one stays, since a listing also shows a put that is still under way.
func (s *Service) Prune(ctx context.Context, name string, keep names.Keep) (Pruned, error) {
	for try := 1; ; try++ {
		plan, err := s.PlanPrune(ctx, name, keep)
		if err != nil || len(plan.Removed) == 0 {
			return plan, err
		}
		for _, latest := range names.Latest(plan.Kept) {
			err = cmp.Or(err, s.store.Confirm(ctx, latest.ID))
		}
		switch {
		case err == nil:
			return s.carryOut(ctx, name, plan)
		case !fault.NotFound.Is(err) || try == pruneTries:
			return Pruned{}, fault.Unavailable.Errorf("nothing was removed, because the latest version of %q could not be confirmed; try again: %w", name, err)
		}
	}
}

// carryOut also removes the copies that conversions have sealed of those versions since the plan was made.
func (s *Service) carryOut(ctx context.Context, name string, plan Pruned) (Pruned, error) {
	done, origins := Pruned{Kept: plan.Kept}, map[avid.PinID]bool{}
	for due, round := plan.Removed, 1; len(due) > 0 && round <= pruneTries; round++ {
		for _, version := range due {
			switch err := s.store.Unpin(ctx, version.ID); {
			case err == nil || fault.NotFound.Is(err):
				done.Removed, origins[version.Origin()] = append(done.Removed, version), true
			case fault.Retained.Is(err): // by some seats' clocks, for a moment longer
				done.Kept = append(done.Kept, version)
			default:
				return done, fmt.Errorf("removed %d of %d old versions; prune again for the rest: %w", len(done.Removed), len(plan.Removed), err)
			}
		}
		left, _ := s.Versions(ctx, name) // if this fails, the next prune finds them
		due = filter(left, func(p stripe.Pin) bool { return origins[p.Origin()] && !has(done.Removed, p) && !has(done.Kept, p) })
	}
	sortVersions(done.Kept)
	sortVersions(done.Removed)
	return done, nil
}
