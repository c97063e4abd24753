//go:build linux

package e2e

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/avidp2p/avidp2p/config"
)

// restartedByUnit reports whether the shipped unit restarts a process that failed so.
func restartedByUnit(t *testing.T, state *os.ProcessState) bool {
	unit, err := os.ReadFile("../packaging/avidp2p.service")
	must(t, err)
	prevented := regexp.MustCompile(`(?m)^RestartPreventExitStatus=(.*)$`).FindSubmatch(unit)
	if prevented == nil || !strings.Contains(string(unit), "\nRestart=always\n") {
		t.Fatal("the unit's rules for restarting have changed")
	}
	return !slices.Contains(strings.Fields(string(prevented[1])), fmt.Sprint(state.ExitCode()))
}

// awaitExit waits for the daemon to end by itself.
func (n *node) awaitExit() *os.ProcessState {
	n.t.Helper()
	eventually(n.t, func() error {
		select {
		case <-n.exited:
			return nil
		default:
			return fmt.Errorf("%s is still running", n.name)
		}
	})
	return n.end(syscall.SIGKILL)
}

// setenv gives a variable to the node's daemons.
func (n *node) setenv(assignment string) {
	n.command = func(ctx context.Context, name string, args ...string) *exec.Cmd {
		command := exec.CommandContext(ctx, name, args...)
		command.Env = append(os.Environ(), assignment)
		return command
	}
}

func TestDaemonSaysWhyItEnds(t *testing.T) {
	long(t)
	t.Parallel()
	signal := func(s syscall.Signal) func(*node) {
		return func(n *node) {
			n.configure(func(s *config.Settings) { s.LogLevel = slog.LevelError })
			n.start()
			must(n.t, n.daemon.Process.Signal(s))
		}
	}
	for name, c := range map[string]struct {
		cause     func(*node)
		says      string
		restarted bool
	}{
		"hang-up": {signal(syscall.SIGHUP), "hangup", true},
		"crash":   {signal(syscall.SIGSEGV), "SIGSEGV", true},
		"full disk": {func(n *node) {
			n.mountSmallDisk()
			n.fillDisk()
			n.launch()
		}, "full", true},
		"port taken": {func(n *node) {
			socket, err := net.Listen("tcp", "127.0.0.1:0")
			must(n.t, err)
			n.t.Cleanup(func() { socket.Close() })
			n.launch("--s3-listen", socket.Addr().String())
		}, "in use", true},
		"home not mounted": {func(n *node) { n.destroy(); n.launch() }, "no keys", true},
		"bad setting":      {func(n *node) { n.launch("--api-listen", "nowhere") }, "HOST:PORT", false},
		"bad invite":       {func(n *node) { n.setenv("AVIDP2P_JOIN=nonsense"); n.launch() }, "not an invite", false},
	} {
		t.Run(name, func(t *testing.T) {
			n := newCluster(t, 4)[0]
			c.cause(n)
			state := n.awaitExit()
			if restartedByUnit(t, state) != c.restarted || !strings.Contains(n.log(), c.says) || state.Sys().(syscall.WaitStatus).CoreDump() {
				t.Errorf("it ended with %v, saying %.500q", state, n.log())
			}
		})
	}
}

func TestDaemonOutlivesTheReaderOfItsLog(t *testing.T) {
	long(t)
	t.Parallel()
	n := newCluster(t, 4)[0]
	reader, writer, err := os.Pipe()
	must(t, err)
	defer writer.Close()
	must(t, reader.Close())
	daemon := exec.CommandContext(t.Context(), binary, "daemon", "--home", n.home.Dir())
	daemon.Stderr, daemon.SysProcAttr = writer, endWithParent()
	must(t, daemon.Start())
	eventually(t, func() error {
		_, err := os.Stat(filepath.Join(n.home.Dir(), "api.url"))
		return err
	})
	// By its end it has logged both its start and its stop.
	must(t, daemon.Process.Signal(syscall.SIGTERM))
	must(t, daemon.Wait())
}

func TestInviteStaysSecret(t *testing.T) {
	long(t)
	t.Parallel()
	admin := newNode(t, filepath.Join(t.TempDir(), "admin"))
	admin.run(append([]string{"swarm", "create", "--psk"}, onLoopback...)...)
	admin.start()
	for name, give := range map[string]func(n *node, invite string) []string{
		"environment": func(n *node, invite string) []string { n.setenv("AVIDP2P_JOIN=" + invite); return nil },
		"flag":        func(_ *node, invite string) []string { return []string{"--join=" + invite} },
		"in pieces":   func(_ *node, invite string) []string { return []string{"--join", invite[:20], invite[20:]} },
	} {
		invite := admin.run("swarm", "invite", "--role", "reader")
		n := newNode(t, filepath.Join(t.TempDir(), name))
		n.start(append(give(n, invite), onLoopback...)...)
		listed, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", n.daemon.Process.Pid))
		must(t, err)
		if seen := string(listed) + n.log() + admin.log(); strings.Contains(seen, invite[30:50]) || !strings.Contains(seen, "--api-listen") {
			t.Errorf("%s: the process list and the logs show %q", name, seen)
		}
		n.stop()
	}

	invite := admin.run("swarm", "invite")
	for _, slip := range [][]string{{invite}, {"daemon", "--join" + invite}, {"swarm", invite}, {"get", invite}} {
		if o := admin.try(nil, slip...); o.code == 0 || strings.Contains(o.stderr, invite[8:28]) {
			t.Errorf("exit code %d: %s", o.code, o.stderr)
		}
	}
}

func TestPackageMovesAnInviteOutOfTheFlags(t *testing.T) {
	script, err := os.ReadFile("../packaging/scripts/postinst")
	must(t, err)
	// Only this part runs, since the rest adds a user and restarts the service.
	part := regexp.MustCompile(`(?ms)^defaults=\S+$(.*?^fi$)`).FindSubmatch(script)
	if part == nil {
		t.Fatal("postinst does not look at the defaults")
	}
	const moved = "\nAVIDP2P_JOIN=avidp2p-abc234"
	for before, after := range map[string]string{
		`AVIDP2P_ARGS=--join avidp2p-abc234`:                     `AVIDP2P_ARGS=` + moved,
		`AVIDP2P_ARGS="--zone a --join=avidp2p-abc234 --name b"`: `AVIDP2P_ARGS="--zone a  --name b"` + moved,
		`AVIDP2P_ARGS='--join avidp2p-abc234'`:                   `AVIDP2P_ARGS=''` + moved,
		`AVIDP2P_ARGS=--join avidp2p-abc 234`:                    `AVIDP2P_ARGS=--join avidp2p-abc 234`,
		`AVIDP2P_ARGS=--join "avidp2p-abc234"`:                   `AVIDP2P_ARGS=--join "avidp2p-abc234"`,
	} {
		file := filepath.Join(t.TempDir(), "defaults")
		must(t, os.WriteFile(file, []byte(before+"\n"), 0o644))
		runIn(t, ".", "sh", "-ec", "defaults=$0"+string(part[1]), file)
		got, err := os.ReadFile(file)
		must(t, err)
		info, err := os.Stat(file)
		must(t, err)
		if string(got) != after+"\n" || info.Mode().Perm() != 0o600 {
			t.Errorf("%s became %q, with mode %v", before, got, info.Mode())
		}
	}
}
