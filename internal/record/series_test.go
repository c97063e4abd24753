package record

import (
	"fmt"
	"os"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

var (
	tenth = Grant{Node: grant.Node, Nonce: grant.Nonce, Series: 4, Number: 10, Begun: 5, RetainUntil: 100}
	run   = Tombstone{Grant: Grant{Node: grant.Node, Series: 4, Number: 9, RetainUntil: 100}, Last: 11, Issued: 101}
)

func TestSeriesVectors(t *testing.T) {
	pin := PinOf(signed(tenth))
	have := fmt.Sprintf("pin %x\ngrant %x\nrun %x\nseal %x\n", pin[:], signed(tenth).Bytes(), signed(run).Bytes(), signed(Seal{Grant: tenth, Created: 7, First: 6}).Bytes())
	if want, err := os.ReadFile("testdata/series.txt"); err != nil || have != string(want) {
		t.Fatalf("the records are now (%v):\n%s", err, have)
	}
}

func TestWhatARunEnds(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Grant)
		ends   bool
	}{
		"its first":             {func(g *Grant) { g.Number = 9 }, true},
		"its last":              {func(g *Grant) { g.Number = 11 }, true},
		"a plain pin":           {func(g *Grant) { g.RetainUntil = 0 }, true},
		"the one before":        {func(g *Grant) { g.Number = 8 }, false},
		"the one after":         {func(g *Grant) { g.Number = 12 }, false},
		"one retained longer":   {func(g *Grant) { g.RetainUntil = 101 }, false},
		"one retained for ages": {func(g *Grant) { g.RetainUntil = 1<<32 + 1 }, false},
		"another series":        {func(g *Grant) { g.Series = 5 }, false},
		"another node's":        {func(g *Grant) { g.Node = sign.PublicKey{9} }, false},
		"one with no number":    {func(g *Grant) { g.Series, g.Number, g.Begun = 0, 0, 0 }, false},
	} {
		g := tenth
		if c.change(&g); Ends(signed(run), PinOf(signed(g))) != c.ends {
			t.Errorf("%s: ends is not %v", name, c.ends)
		}
	}
	byBob, _ := Sign(bob, swarm, run)
	twin, far, forever := tenth, tenth, run
	twin.Nonce[0]++
	far.RetainUntil, forever.Grant.RetainUntil, forever.Issued = 1<<33, 1<<32, 1<<32
	if pin := PinOf(signed(tenth)); Ends(byBob, pin) || Ends(signed(Tombstone{Grant: twin}), pin) || Ends(signed(forever), PinOf(signed(far))) {
		t.Error("a pin is ended by another writer's run, the tombstone of its twin, or a run that is dated before its retention ends")
	}
}

func TestMalformedRuns(t *testing.T) {
	for _, change := range []func(*Tombstone){
		func(r *Tombstone) { r.Last = 8 },
		func(r *Tombstone) { r.Last = MaxNumber + 1 },
		func(r *Tombstone) { r.Issued = 0 },
		func(r *Tombstone) { r.Issued = 99 },
		func(r *Tombstone) { r.Grant.Series, r.Grant.Number = 0, 0 },
		func(r *Tombstone) { r.Grant.Nonce[0] = 1 },
	} {
		bad := run
		change(&bad)
		refused(t, bad, fault.Malformed)
	}
	refused(t, Grant{Series: 1}, fault.Malformed)
	refused(t, Grant{Number: MaxNumber + 1}, fault.Malformed)
}
