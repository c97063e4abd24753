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

	later := f.owner(formatVersion)
	later.Format++
	must(t, os.WriteFile(f.path(ownerFile), got(json.Marshal(later.checked())), 0o600))
	failsWith(t, refused(f.o, "upgrade"), codec.ErrVersion)

	must(t, os.WriteFile(f.path(ownerFile), f.owner(firstFormat).label(), 0o600))
	f.start()
	f.serves(shares...)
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
