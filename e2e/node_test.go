package e2e

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/config"
)

// node is a home, and the daemon that runs on it.
type node struct {
	t    testing.TB
	name string
	home config.Home
	// program runs its daemon and its commands.
	program string
	// command makes its processes. A test may set it to run them in a network namespace.
	command func(ctx context.Context, name string, args ...string) *exec.Cmd
	// dial, if set, reaches into that namespace.
	dial func(ctx context.Context, network, address string) (net.Conn, error)

	// These are set while the daemon runs.
	url, token string
	api        *client.Client
	daemon     *exec.Cmd
	exited     chan struct{}
	frozen     bool

	logFile string
}

// newNode returns a node whose home, which need not exist yet, is dir. Its daemon
// ends with the test, which fails if that has ever panicked or seen a data race.
func newNode(t testing.TB, dir string) *node {
	n := &node{t: t, name: filepath.Base(dir), home: config.Home(dir), program: binary, command: exec.CommandContext, logFile: filepath.Join(t.TempDir(), "log")}
	t.Cleanup(func() {
		n.kill()
		log := n.log()
		if at := crashed.FindStringIndex(log); at != nil {
			t.Errorf("%s crashed:\n%.6000s", n.name, log[at[0]:])
		} else if t.Failed() {
			t.Logf("the log of %s ends:\n%s", n.name, log[max(0, len(log)-2000):])
		}
	})
	return n
}

var crashed = regexp.MustCompile(`(?m)^(panic: |fatal error: |unexpected fault |WARNING: DATA RACE)`)

// log returns all that the node's daemons have written.
func (n *node) log() string {
	text, _ := os.ReadFile(n.logFile)
	return string(text)
}

func (n *node) configure(change func(*config.Settings)) {
	n.t.Helper()
	must(n.t, n.home.UpdateSettings(change))
}

// start runs `daemon` with further arguments, and returns once its API is served.
func (n *node) start(args ...string) {
	n.t.Helper()
	n.launch(args...)
	n.connect()
}

func (n *node) launch(args ...string) {
	n.t.Helper()
	log, err := os.OpenFile(n.logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(n.t, err)
	defer log.Close()
	_ = n.home.ClearAPIURL() // a killed daemon leaves it, and a new home has none
	daemon := n.command(context.Background(), n.program, append([]string{"daemon", "--home", n.home.Dir()}, args...)...)
	daemon.Stdout, daemon.Stderr, daemon.SysProcAttr = log, log, endWithParent()
	must(n.t, daemon.Start())
	exited := make(chan struct{})
	go func() {
		_ = daemon.Wait() // whoever cares reads ProcessState
		close(exited)
	}()
	n.daemon, n.exited = daemon, exited
}

func (n *node) connect() {
	n.t.Helper()
	var err error
	eventually(n.t, func() error {
		select {
		case <-n.exited:
			n.t.Fatalf("%s ended with %v", n.name, n.daemon.ProcessState)
		default:
		}
		n.url, err = n.home.APIURL()
		return err
	})
	n.token, err = n.home.Token()
	must(n.t, err)
	n.api, err = client.New(n.url, n.token)
	must(n.t, err)
}

// up reports whether the daemon runs and is not frozen.
func (n *node) up() bool { return n.daemon != nil && !n.frozen }

func (n *node) end(signal syscall.Signal) (state *os.ProcessState) {
	if n.daemon == nil {
		return nil
	}
	_ = n.daemon.Process.Signal(signal) // it may have ended by itself
	<-n.exited
	if n.api != nil {
		n.api.Close()
	}
	state, n.daemon, n.frozen = n.daemon.ProcessState, nil, false
	return state
}

// kill is kill -9.
func (n *node) kill() { n.end(syscall.SIGKILL) }

// stop ends the daemon as a service manager would.
func (n *node) stop() {
	n.t.Helper()
	if state := n.end(syscall.SIGTERM); state != nil && !state.Success() {
		n.t.Errorf("%s ended with %v", n.name, state)
	}
}

func (n *node) freeze() { n.frozen = true; must(n.t, n.daemon.Process.Signal(syscall.SIGSTOP)) }
func (n *node) thaw()   { n.frozen = false; must(n.t, n.daemon.Process.Signal(syscall.SIGCONT)) }

// wipe kills the daemon and deletes data/.
func (n *node) wipe() {
	n.kill()
	n.deleteData()
}

func (n *node) deleteData() { must(n.t, os.RemoveAll(n.home.DataDir())) }

// destroy kills the daemon and deletes the whole home.
func (n *node) destroy() {
	n.kill()
	must(n.t, os.RemoveAll(n.home.Dir()))
}

// outcome is what a command printed, and its exit code.
type outcome struct {
	stdout, stderr string
	code           int
}

// try runs a command on the node's home. stdin may be nil.
func (n *node) try(stdin io.Reader, args ...string) outcome {
	n.t.Helper()
	var stdout, stderr bytes.Buffer
	command := n.command(n.t.Context(), n.program, args...)
	command.Env = append(os.Environ(), "AVIDP2P_HOME="+n.home.Dir(), "AVIDP2P_TOKEN=")
	command.Stdin, command.Stdout, command.Stderr = stdin, &stdout, &stderr
	if err := command.Run(); command.ProcessState == nil {
		n.t.Fatal(err)
	}
	return outcome{stdout.String(), stderr.String(), command.ProcessState.ExitCode()}
}

// run is try for a command that must succeed. It returns the output, trimmed.
func (n *node) run(args ...string) string {
	n.t.Helper()
	o := n.try(nil, args...)
	if o.code != 0 {
		n.t.Fatalf("%s: avidp2p %s: exit code %d: %s", n.name, strings.Join(args, " "), o.code, o.stderr)
	}
	return strings.TrimSpace(o.stdout)
}

// reply is a whole HTTP response.
type reply struct {
	status int
	header http.Header
	body   []byte
}

// request calls the API with the token. headers is names and values in turn.
func (n *node) request(method, path string, body io.Reader, headers ...string) (reply, error) {
	request, err := http.NewRequestWithContext(n.t.Context(), method, n.url+path, body)
	if err != nil {
		return reply{}, err
	}
	request.Close = true
	request.Header.Set("Authorization", "Bearer "+n.token)
	for ; len(headers) > 0; headers = headers[2:] {
		request.Header.Set(headers[0], headers[1])
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return reply{response.StatusCode, response.Header, data}, err
}

func (n *node) status() api.Status {
	n.t.Helper()
	status, err := n.api.Status(n.t.Context())
	must(n.t, err)
	return status
}

// await waits until check accepts the node's status.
func (n *node) await(what string, check func(api.Status) bool) {
	n.t.Helper()
	eventually(n.t, func() error {
		status, err := n.api.Status(n.t.Context())
		if err == nil && !check(status) {
			err = fmt.Errorf("%s is not yet %s: %+v", n.name, what, status)
		}
		return err
	})
}

func (n *node) pins() (pins []api.Pin) {
	n.t.Helper()
	for pin, err := range n.api.Pins(n.t.Context()) {
		must(n.t, err)
		pins = append(pins, pin)
	}
	return pins
}

// diskBytes returns what data/ really takes, which for sparse files is not their size.
func (n *node) diskBytes() (total int64) {
	n.t.Helper()
	must(n.t, filepath.Walk(n.home.DataDir(), func(_ string, info fs.FileInfo, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err == nil {
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	}))
	return total
}

// anonymousBytes returns the daemon's memory that no file backs.
func (n *node) anonymousBytes() int64 { return n.memory("RssAnon:") }

// peakBytes returns the most memory that the daemon has had, mapped files included.
func (n *node) peakBytes() int64 { return n.memory("VmHWM:") }

func (n *node) memory(field string) int64 {
	n.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.daemon.Process.Pid))
	if err != nil {
		unavailable(n.t, "no /proc to read memory use from")
	}
	_, rest, _ := strings.Cut(string(text), field)
	size, err := strconv.ParseInt(strings.Fields(cmp.Or(rest, "none"))[0], 10, 64)
	must(n.t, err)
	return size * kib
}

// metric returns a figure without labels from /metrics.
func (n *node) metric(name string) float64 {
	n.t.Helper()
	r, err := n.request(http.MethodGet, "/metrics", nil)
	must(n.t, err)
	match := regexp.MustCompile(`(?m)^` + name + ` (\S+)$`).FindSubmatch(r.body)
	if match == nil {
		n.t.Fatalf("%s has no metric %s", n.name, name)
	}
	value, err := strconv.ParseFloat(string(match[1]), 64)
	must(n.t, err)
	return value
}
