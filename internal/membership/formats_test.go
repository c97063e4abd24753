package membership

import (
	"crypto/ed25519"
	"encoding/hex"
	"errors"
	"log/slog"
	"os"
	"reflect"
	"strings"
	"testing"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/moves"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func fixedKey(b byte) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(append(make([]byte, 31), b)) }

func fixedSwarm(t testing.TB) *swarm.Descriptor {
	return must(swarm.New(fixedKey(1), swarm.Genesis{Seats: 4, Groups: 1, Level: 1, Members: []swarm.Member{{Node: sign.Public(fixedKey(2)), Name: "a"}}}))(t)
}

var (
	fixedAccount     = account{health.Report{Epoch: 1, State: "ready", Capacity: 2, Used: 3, Stripes: 4, Missing: 5, Filled: []swarm.GroupID{6, 700}}, "a", "z", 0}
	fixedApplication = newApplication(config.Keys{Identity: fixedKey(3), Writer: fixedKey(4)}, fixedKey(5), fixedAccount)
)

func TestVectors(t *testing.T) {
	d, home := fixedSwarm(t), newHome(t)
	check(t, saveEpoch(home, epoch{d, true}))
	for want, raw := range map[string][]byte{
		"365e25293be19565": must(os.ReadFile(descriptorsFile(home)))(t),
		"1537321ad07f88d3": codec.Marshal(positionOf(d)),
		"3aceaf7c83b02087": codec.Marshal(fixedAccount),
		"ad93c2a107a9ac6c": codec.Marshal(fixedApplication),
		"4743f77242b333c4": encodeFaults(moves.Records{{1}: {AtFault: 2, Sound: 3, Strikes: 4, Benched: true, Seats: 5, Replaced: true}, {6}: {}}),
		"c628333b005a4914": codec.Marshal(health.Report{Evasive: []sign.PublicKey{{1}}}),
		"97e6c1c9d9a61ae7": codec.Marshal(health.Report{
			Forgotten: 1, Accused: []sign.PublicKey{{2}}, Unheard: []sign.PublicKey{{3}}, Bench: []health.Benched{{Node: sign.PublicKey{4}, Replaced: true, Wait: 5}},
		}),
	} {
		if sum := blake3.Sum256(raw); hex.EncodeToString(sum[:8]) != want {
			t.Errorf("%s: got %x", want, sum[:8])
		}
	}
	check(t, os.WriteFile(descriptorsFile(home), codec.Marshal(stored{Version: 2}), 0o600))
	if _, err := loadEpoch(home, d.ID(), slog.Default()); !errors.Is(err, codec.ErrVersion) || !exists(descriptorsFile(home)) {
		t.Errorf("version 2: %v", err)
	}
}

func FuzzMessages(f *testing.F) {
	d := fixedSwarm(f)
	r := d.Draft()
	r.Skip = 1
	next := must(r.Sign(fixedKey(1)))(f)
	for _, seed := range [][]byte{codec.Marshal(positionOf(d)), codec.Marshal(fixedAccount), codec.Marshal(fixedApplication), codec.Marshal(next.Lineage())} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if p, err := codec.Unmarshal[position](raw, maxExchangeBytes); err == nil && p.lacking(next) != nil && p.Epoch >= next.Epoch() {
			t.Fatal("would send an older epoch")
		}
		if a, err := codec.Unmarshal[account](raw, maxReportBytes); err == nil && a.valid() && fault.Printable(a.State+a.Name) != a.State+a.Name {
			t.Fatal("accepted text that can steer a terminal")
		}
		if a, err := codec.Unmarshal[application](raw, maxApplicationBytes); err == nil && a.valid(sign.SwarmID{}) &&
			a.Applicant.Node == fixedApplication.Applicant.Node && a.Applicant != fixedApplication.Applicant {
			t.Fatal("accepted an altered application")
		}
		tail, _ := codec.Unmarshal[[][]byte](raw, maxLineageBytes)
		for _, from := range []*swarm.Descriptor{nil, d} {
			if got, _ := follow(d.ID(), from, tail); got != nil && got.Hash() != next.Hash() && got.Hash() != d.Hash() {
				t.Fatal("accepted a descriptor that the admin never signed")
			}
		}
	})
}

func TestDevnetCanBeReopened(t *testing.T) {
	dir := t.TempDir()
	homes := must(CreateDevnet(dir, 5, 4, 7400))(t)
	keys, settings := must(homes[4].Keys())(t), must(homes[4].Settings())(t)
	if settings.APIListen != "127.0.0.1:7404" || settings.Name != "node5" || len(settings.Peers) != 4 || !loopbackOnly(settings.Listen) || keys.Admin != nil {
		t.Fatalf("%+v", settings)
	}
	must(CreateDevnet(dir, 5, 4, 0))(t)
	settings.APIListen = "127.0.0.1:0"
	if !reflect.DeepEqual(must(homes[4].Keys())(t), keys) || !reflect.DeepEqual(must(homes[4].Settings())(t), settings) {
		t.Error("reopening changed more than the API port")
	}
	wantError(t, errOf(CreateDevnet(dir, 4, 4, 0)), fault.Conflict, "--nodes 5 --seats 4")
	wantError(t, errOf(CreateDevnet(dir, 4, 7, 0)), fault.Malformed, "lower --seats")
	wantError(t, errOf(CreateDevnet(dir, 3, 0, 0)), fault.Malformed, "not 3")
}

func TestDefaultPortIsKeptUntilItIsTaken(t *testing.T) {
	home, free := newHome(t), func(int) bool { return true }
	first := must(keptPort(home, free))(t)
	if again := must(keptPort(home, free))(t); again != first {
		t.Fatalf("moved from %d to %d", first, again)
	}
	moved := must(keptPort(home, func(port int) bool { return port != first }))(t)
	if again := must(keptPort(home, free))(t); moved == first || again != moved {
		t.Fatalf("ports %d, %d, %d", first, moved, again)
	}
	if _, err := keptPort(home, func(int) bool { return false }); err == nil || !strings.Contains(err.Error(), "--listen") {
		t.Fatal(err)
	}
}
