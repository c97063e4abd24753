package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/devnet"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/units"
)

// Bounds a wait that ends soon unless there is a bug.
const patience = 2 * time.Minute

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"avidp2p": main})
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("HOME", env.WorkDir)
			env.Setenv("USERPROFILE", env.WorkDir)
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			env.Values[running{}] = new(running)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"certificate": certificate, "visit": visit,
			"devnet": startDevnet, "halt": halt, "exits": exits, "eventually": eventually,
			"capture": capture, "random": random, "occupy": occupy, "oldswarm": oldSwarm,
		},
	})
}

// running holds a script's devnet.
type running struct{ *devnet.Devnet }

// devnet [NODES]: runs four seats on as many real nodes, or more, in this process, with the homes
// net/node<i> and the APIs $API<i>. Commands use the first.
func startDevnet(ts *testscript.TestScript, _ bool, args []string) {
	nodes, err := strconv.Atoi(append(args, "4")[0])
	ts.Check(err)
	network, err := devnet.Create(devnet.Options{Dir: ts.MkAbs("net"), Nodes: nodes, Seats: 4, Log: io.Discard})
	ts.Check(err)
	ts.Defer(func() { ts.Check(network.Close()) })
	ts.Check(network.Start(context.Background()))
	ts.Value(running{}).(*running).Devnet = network
	ts.Setenv("AVIDP2P_HOME", network.Homes[0].Dir())
	for i, d := range network.Daemons {
		ts.Setenv(fmt.Sprint("API", i+1), d.URL)
	}
}

// oldswarm HOME: creates a swarm at format level 1, as the first release did.
func oldSwarm(ts *testscript.TestScript, _ bool, args []string) {
	o := membership.Overrides{Name: args[0], Listen: []string{"/ip4/127.0.0.1/tcp/0"}, APIListen: "127.0.0.1:0"}
	_, err := membership.Create(config.Home(ts.MkAbs(args[0])), membership.CreateOptions{Level: 1, Overrides: o})
	ts.Check(err)
}

// halt I: stops the devnet's node I.
func halt(ts *testscript.TestScript, _ bool, args []string) {
	i, err := strconv.Atoi(args[0])
	ts.Check(err)
	daemons := ts.Value(running{}).(*running).Daemons
	ts.Check(daemons[i-1].Close())
	daemons[i-1] = nil
}

// exits CODE COMMAND...: is exec for a command that must fail with that code.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
		ts.Fatalf("ended with %v, want exit status %s", err, args[0])
	}
}

// eventually PATTERN COMMAND...: repeats a command until its output matches.
func eventually(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile(args[0])
	for deadline := time.Now().Add(patience); ts.Exec(args[1], args[2:]...) != nil || !pattern.MatchString(ts.ReadFile("stdout")); time.Sleep(200 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("never printed %s", pattern)
		}
	}
}

// capture NAME [PATTERN [FILE]]: sets a variable to the last output, or to the
// pattern's group in that or in a file.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	args = append(args, []string{`(.+)`, "stdout"}[len(args)-1:]...)
	match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile(args[2]))
	if match == nil {
		ts.Fatalf("%s has no %s", args[2], args[1])
	}
	ts.Setenv(args[0], strings.TrimSpace(match[1]))
}

// random FILE SIZE: writes a file of noise.
func random(ts *testscript.TestScript, _ bool, args []string) {
	size, err := units.ParseSize(args[1])
	ts.Check(err)
	data, err := io.ReadAll(io.LimitReader(rand.NewChaCha8([32]byte{}), size))
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), data, 0o600))
}

// occupy NAME: holds a port on loopback, and sets a variable to its number.
func occupy(ts *testscript.TestScript, _ bool, args []string) {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	ts.Check(err)
	ts.Defer(func() { socket.Close() })
	ts.Setenv(args[0], strconv.Itoa(socket.Addr().(*net.TCPAddr).Port))
}
