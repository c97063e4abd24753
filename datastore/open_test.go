package datastore

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func TestDataThatIsNotThisNodesIsRefusedAndLeftAlone(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 1, 10)
	refused := func(o Options, text string) error {
		t.Helper()
		_, err := Open(o)
		if err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), text) {
			t.Fatalf("have the error %v, want one that says %q", err, text)
		}
		return err
	}
	_ = refused(f.o, "nother process")
	f.stop()
	otherNode, otherSwarm := f.o, f.o
	otherNode.Node, otherSwarm.Swarm = sign.Public(bob), sign.SwarmID{2}
	_ = refused(otherNode, "another node")
	_ = refused(otherSwarm, "another swarm")

	later := f.owner()
	later.Format++
	must(t, os.WriteFile(f.path(ownerFile), got(json.Marshal(later.checked())), 0o600))
	failsWith(t, refused(f.o, "upgrade"), codec.ErrVersion)

	must(t, f.writeOwner())
	f.start()
	f.serves(shares...)
}

func TestAnotherNodesDatabaseIsNeverUsed(t *testing.T) {
	f := newFixture(t)
	f.fill(0, 1, 10)
	f.stop()
	must(t, os.Remove(f.path(ownerFile)))
	f.o.Node = sign.Public(bob)
	f.start()
	equal(t, "stripes, and folders set aside", []int{int(f.Totals().Stripes), len(f.files("damaged-*"))}, []int{0, 1})
}

func TestEmptyLogsFromACrashAreCleared(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 1, 60*kib)
	crashed := f.clone()
	for _, name := range []string{"/db/00007.mem", "/db/000007.vlog"} {
		must(t, os.WriteFile(crashed.o.Dir+name, nil, 0o600))
	}
	crashed.start()
	crashed.serves(shares...)
}

func TestADatabaseThatDidNotOpenAgainIsRetried(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 1, 60*kib)
	err := f.exclusively(func() error { return f.reopen(func(string) error { f.free.Store(0); return nil }) })
	failsWith(t, f.serve(shares[0]), err)
	f.free.Store(1 << 40)
	f.tendIdle()
	f.serves(shares...)
}
