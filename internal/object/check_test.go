package object

import (
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func TestCheckCountsWhatEachStripeCanLose(t *testing.T) {
	store := stripetest.New(7)
	s := must(New(store, Options{}))
	root := putSmall(s, random(1, 150_000), false, 1000, maxFanOut)
	const stripes = 151
	for lost, condition := range []string{stripe.Intact, stripe.Missing, stripe.Wrong, stripe.Silent} {
		store.SetCondition(lost, condition)
		before := store.Counters().Reads
		c := must(s.Check(t.Context(), root))
		degraded, unreadable := []int64{0, stripes, stripes, 0}[lost], []int64{0, 0, 0, stripes}[lost]
		if c.Stripes != stripes || c.Tolerates != 2-lost || c.Degraded != degraded || c.Unreadable != unreadable || c.Partial {
			t.Errorf("%d seats lost: %+v", lost, c)
		}
		if len(c.Weakest) != api.MaxWeakest || c.Weakest[0].Seats[lost].Condition != condition {
			t.Errorf("%d seats lost: %d stripes shown, first %+v", lost, len(c.Weakest), c.Weakest[0])
		}
		if n := c.Nodes[lost]; []int64{n.OK, n.Missing, n.Wrong, n.Silent}[lost] != stripes {
			t.Errorf("%d seats lost: %+v", lost, n)
		}
		if reads := store.Counters().Reads - before; reads != 1 {
			t.Errorf("%d stripes were read, not the index alone", reads)
		}
	}
}

func TestCheckGoesOnPastLostStripes(t *testing.T) {
	s, store := newService()
	root := putSmall(s, random(1, 9000), false, 1000, 3)
	indexes := must(parseIndex(store.Payloads()[root])).Children
	lost := must(parseIndex(store.Payloads()[indexes[0].CID])).Children[1].CID
	store.Drop(lost)
	c := must(s.Check(t.Context(), root))
	if c.Stripes != 13 || c.Unreadable != 1 || c.Tolerates != -3 || c.Partial || c.Weakest[0].CID != lost.String() || c.Weakest[0].Problem == "" {
		t.Errorf("a lost data stripe: %+v", c)
	}
	store.Drop(indexes[2].CID)
	if c := must(s.Check(t.Context(), root)); c.Stripes != 10 || c.Unreadable != 2 || !c.Partial {
		t.Errorf("a lost index: %+v", c)
	}
}
