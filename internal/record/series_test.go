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
		if c.change(&g); EndedBy(signed(run))(PinOf(signed(g))) != c.ends {
			t.Errorf("%s: ends is not %v", name, c.ends)
		}
	}
	byBob, _ := Sign(bob, swarm, run)
	twin, far, forever := tenth, tenth, run
	twin.Nonce[0]++
	far.RetainUntil, forever.Grant.RetainUntil, forever.Issued = 1<<33, 1<<32, 1<<32
	if pin := PinOf(signed(tenth)); EndedBy(byBob)(pin) || EndedBy(signed(Tombstone{Grant: twin}))(pin) || EndedBy(signed(forever))(PinOf(signed(far))) {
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

func TestCopyVector(t *testing.T) {
	seal := Seal{Grant: tenth, Root: [32]byte{4}, Created: 7, Copy: Copy{Origin: [32]byte{1}, Number: 2, From: [32]byte{2}, Replaces: [32]byte{3}}}
	have := fmt.Sprintf("seal %x\n", signed(seal).Bytes())
	if want, err := os.ReadFile("testdata/copy.txt"); err != nil || have != string(want) {
		t.Fatalf("the record is now (%v):\n%s", err, have)
	}
	longest := seal
	longest.Name, longest.Size, longest.Created, longest.First = make([]byte, MaxName), 1<<56, 1<<62, 1<<61
	if size := len(signed(longest.Bound()).Bytes()); size > MaxSize-100 {
		t.Errorf("a copy's seal has %d bytes", size)
	}
	for name, change := range map[string]func(*Seal){
		"an unnumbered grant": func(s *Seal) { s.Grant = grant },
		"a space":             func(s *Seal) { s.Space = []byte("s3") },
		"no number":           func(s *Seal) { s.Copy.Number = 0 },
	} {
		wrong := seal
		if change(&wrong); !fault.Malformed.Is(wrong.check()) {
			t.Errorf("a copy with %s is accepted", name)
		}
	}
}
