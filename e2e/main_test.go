// Package e2e tests the program as its users meet it: separate processes of the
// real binary, on loopback, driven through its commands and its HTTP API.
//
// With CI=true, the slowest tests and the larger swarms run too. With -full, they
// also use the sizes that are too large for every run:
//
//	go test ./e2e -full -v -timeout 0 -run TestName
package e2e

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

var (
	full   = flag.Bool("full", false, "run at full size")
	binary string // the program under test
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30
)

func TestMain(m *testing.M) {
	flag.Parse()
	dir, err := os.MkdirTemp("", "avidp2p-e2e-")
	if err == nil {
		binary = filepath.Join(dir, "avidp2p")
		build := exec.Command("go", "build", fmt.Sprint("-race=", raceEnabled), "-o", binary, "../cmd/avidp2p")
		build.Stdout, build.Stderr = os.Stdout, os.Stderr
		if err = build.Run(); err == nil {
			m.Run()
		}
	}
	if err := errors.Join(err, os.RemoveAll(dir)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// sized picks between the size for every run and the one for -full.
func sized[T any](usual, fullSize T) T {
	if *full {
		return fullSize
	}
	return usual
}

// long marks a test that -short leaves out, as the run under the race detector does.
func long(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("left out by -short")
	}
}

func inCI() bool { return os.Getenv("CI") == "true" }

// thorough marks a test that only CI and -full run: with all of them, the package
// would outlast the ten minutes that `go test` allows by default.
func thorough(t testing.TB) {
	t.Helper()
	if long(t); !inCI() && !*full {
		t.Skip("needs CI=true or -full")
	}
}

// onlyFull marks a test that runs only with -full.
func onlyFull(t testing.TB) {
	t.Helper()
	if !*full {
		t.Skip("needs -full")
	}
}

// unavailable skips a test that this machine cannot run. In CI it fails instead.
func unavailable(t testing.TB, why string) {
	t.Helper()
	if inCI() {
		t.Fatal(why)
	}
	t.Skip(why)
}

// program returns the path of an outside program.
func program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		unavailable(t, name+" is not installed")
	}
	return path
}

// eventually waits until check returns nil. The limit only ends a test that hangs.
func eventually(t testing.TB, check func() error) {
	t.Helper()
	limit := sized(3*time.Minute, 30*time.Minute)
	for start := time.Now(); ; {
		err := check()
		if err == nil {
			return
		}
		if time.Since(start) > limit {
			t.Fatalf("after %v: %v", limit, err)
		}
		time.Sleep(min(20*time.Millisecond+time.Since(start)/20, 500*time.Millisecond))
	}
}

// must fails the test on an error.
func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// atMost logs a measured figure, and fails the test if it is over its bound.
func atMost(t testing.TB, what string, got, bound float64) {
	t.Helper()
	if got > bound {
		t.Errorf("%s: %.4g, over the bound of %.4g", what, got, bound)
	} else {
		t.Logf("%s: %.4g (bound %.4g)", what, got, bound)
	}
}
