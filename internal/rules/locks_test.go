package rules

import (
	"math"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
)

func TestEveryTermCanBeOutbid(t *testing.T) {
	now := time.Unix(1_800_000_000, 0)
	highest := record.Term{Number: freeTerms + uint64(now.UnixMilli())}
	next := record.Term{Number: highest.Number + 1}
	if CheckTerm(highest, now) != nil || CheckTerm(next, now) == nil || CheckTerm(next, now.Add(time.Millisecond)) != nil {
		t.Error("the bound does not rise with the clock")
	}
	if unset := (time.Time{}); CheckTerm(record.Term{Number: 1e6}, unset) != nil || CheckTerm(record.Term{Number: math.MaxUint64}, unset) == nil {
		t.Error("a clock that is not set refuses a usual term, or allows the last")
	}
}

func TestLiarsDoNotMoveTheAgreedTime(t *testing.T) {
	for _, lie := range []int64{0, 1 << 40} {
		clocks := []time.Time{time.Unix(lie, 0), time.Unix(101, 0), time.Unix(lie, 0), time.Unix(100, 0), time.Unix(102, 0)}
		if got := AgreedTime(clocks, avid.ThresholdsOf(7)).Unix(); got < 100 || got > 102 {
			t.Errorf("two seats that say %d make it %d", lie, got)
		}
	}
}
