package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
)

// meter is a proxy before a gateway, which counts the bytes between that and a command.
type meter struct {
	gateway *node
	url     string
	moved   atomic.Int64
	// reached is closed when moved comes to mark.
	mark    atomic.Int64
	reached atomic.Pointer[chan struct{}]
}

func newMeter(gateway *node) *meter {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	must(gateway.t, err)
	gateway.t.Cleanup(func() { socket.Close() })
	m := &meter{gateway: gateway, url: "http://" + socket.Addr().String()}
	go func() {
		for conn, err := socket.Accept(); err == nil; conn, err = socket.Accept() {
			go m.relay(conn)
		}
	}()
	return m
}

func (m *meter) relay(from net.Conn) {
	defer from.Close()
	url, err := m.gateway.home.APIURL()
	if err != nil {
		return
	}
	to, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	if err != nil {
		return
	}
	// The meter must not queue megabytes of its own, which a cut would waste.
	_ = errors.Join(to.(*net.TCPConn).SetReadBuffer(256*kib), from.(*net.TCPConn).SetWriteBuffer(256*kib))
	go func() {
		defer to.Close()
		_, _ = io.Copy(io.MultiWriter(to, m), from) // either end may go at any time
	}()
	_, _ = io.Copy(io.MultiWriter(from, m), to)
}

func (m *meter) Write(p []byte) (int, error) {
	if m.moved.Add(int64(len(p))) >= m.mark.Load() {
		if reached := m.reached.Swap(nil); reached != nil {
			close(*reached)
		}
	}
	return len(p), nil
}

// command is a put or a get that runs through a meter.
type command struct {
	*exec.Cmd
	stdout  strings.Builder
	stderr  strings.Builder
	waiting chan struct{} // closed once it has said that it waits
	ended   chan struct{}
}

func (m *meter) start(args ...string) *command {
	n := m.gateway
	c := &command{Cmd: exec.CommandContext(n.t.Context(), n.program, args...), waiting: make(chan struct{}), ended: make(chan struct{})}
	c.Env, c.Stdout = append(os.Environ(), "AVIDP2P_API="+m.url, "AVIDP2P_TOKEN="+n.token), &c.stdout
	stderr, err := c.StderrPipe()
	must(n.t, errors.Join(err, c.Start()))
	go func() {
		defer close(c.ended)
		for lines := bufio.NewScanner(stderr); lines.Scan(); fmt.Fprintln(&c.stderr, lines.Text()) {
			if strings.Contains(lines.Text(), "waiting") && !strings.Contains(c.stderr.String(), "waiting") {
				close(c.waiting)
			}
		}
		_ = c.Wait() // ProcessState tells
	}()
	return c
}

func (c *command) await(t testing.TB, what string, event <-chan struct{}) {
	t.Helper()
	select {
	case <-event:
	case <-c.ended:
		t.Fatalf("%q ended with %v before %s: %s", c.Args, c.ProcessState, what, &c.stderr)
	}
}

func (c *command) result(t testing.TB) string {
	t.Helper()
	if <-c.ended; !c.ProcessState.Success() {
		t.Fatalf("%q ended with %v: %s", c.Args, c.ProcessState, &c.stderr)
	}
	return strings.TrimSpace(c.stdout.String())
}

// resumption is a swarm of four seats, and a gateway without one.
type resumption struct {
	testing.TB
	seats cluster
	*meter
	dir string
}

func newResumption(t testing.TB) *resumption {
	c := startCluster(t, 4)
	gateway := c[0].join("gateway", "writer")
	append(cluster{gateway}, c...).awaitReady()
	return &resumption{t, c, newMeter(gateway), t.TempDir()}
}

// outageTime is well over the time for which a gateway waits for seats.
const outageTime = 20 * time.Second

// run runs a command to its end, with a cut once so many bytes have moved. It returns the
// output, and the bytes between the command and the gateway.
func (r *resumption) run(cut string, at int64, args ...string) (string, float64) {
	reached, before := make(chan struct{}), r.moved.Load()
	r.mark.Store(before + at)
	r.reached.Store(&reached)
	c := r.start(args...)
	if cut != "" {
		c.await(r, "the cut", reached)
	}
	switch cut {
	case "outage":
		over := time.After(outageTime)
		r.seats[2:].each((*node).freeze)
		c.await(r, "it said that it waits", c.waiting)
		<-over
		r.seats[2:].each((*node).thaw)
	case "killed gateway":
		r.gateway.kill()
		c.await(r, "it said that it waits", c.waiting)
		r.gateway.start()
	case "killed command":
		must(r, c.Process.Kill())
		<-c.ended
		c = r.start(args...)
	}
	return c.result(r), float64(r.moved.Load() - before)
}

const photoBytes = 4 * mib

func (r *resumption) write(path string, c content) {
	must(r, os.MkdirAll(filepath.Dir(path), 0o700))
	file, err := os.Create(path)
	must(r, err)
	_, err = io.Copy(file, c.reader())
	must(r, errors.Join(err, file.Close()))
}

// source makes new bytes: a file, or a folder of photos with an eighth in small files.
func (r *resumption) source(kind, seed string, size int64) string {
	path := filepath.Join(r.dir, "source")
	must(r, errors.Join(os.RemoveAll(path), os.RemoveAll(filepath.Join(r.dir, "copy"))))
	if kind == "file" {
		r.write(path, content{seed, size})
		return path
	}
	for i := range size / photoBytes {
		if i%8 > 0 {
			r.write(fmt.Sprintf("%s/%04d.jpg", path, i), content{fmt.Sprint(seed, i), photoBytes})
			continue
		}
		for j := range 64 {
			r.write(fmt.Sprintf("%s/%04d/%02d.xmp", path, i, j), content{fmt.Sprint(seed, i, "/", j), photoBytes / 64})
		}
	}
	return path
}

func (r *resumption) wantCopy(path string) {
	r.Helper()
	got, want := describeTree(r, filepath.Join(r.dir, "copy")), describeTree(r, path)
	if len(want) == 1 { // a file's mode and time are not stored
		got[""], want[""] = strings.Fields(got[""])[2], strings.Fields(want[""])[2]
	}
	if !maps.Equal(got, want) {
		r.Fatal("the copy differs")
	}
}

// clear unpins, after which nothing of any try may be left.
func (r *resumption) clear(cid string) {
	r.gateway.run("pin", "rm", cid)
	r.seats.awaitStripes(0)
	r.seats.each(func(n *node) { n.run("gc") })
}

// cuts compares transfers that are cut at 60% with an unbroken one.
func (r *resumption) cuts(kind string, encrypt bool, size int64, cuts ...string) {
	var unbroken [4]float64
	for _, cut := range append([]string{""}, cuts...) {
		path := r.source(kind, fmt.Sprint(kind, encrypt, cut), size)
		var cid string
		var bytes [4]float64
		received := r.seats.sum((*node).received)
		cid, bytes[0] = r.run(cut, size*6/10, "put", path, fmt.Sprint("--encrypt=", encrypt))
		r.seats.awaitStripes(r.stripesOf(cid))
		bytes[1] = float64(r.seats.sum((*node).received) - received)
		sent := r.seats.sum((*node).sent)
		_, bytes[2] = r.run(cut, size*6/10, "get", cid, "-o", filepath.Join(r.dir, "copy"))
		bytes[3] = float64(r.seats.sum((*node).sent) - sent)
		r.wantCopy(path)
		r.clear(cid)
		if cut == "" {
			unbroken = bytes
			continue
		}
		var ratios [4]float64
		for i := range bytes {
			ratios[i] = bytes[i] / unbroken[i]
		}
		atMost(r, fmt.Sprintf("%s, encrypt=%t, %s: put to gateway, to seats, get from gateway, from seats: %.3f; the most", kind, encrypt, cut, ratios),
			max(ratios[0], ratios[1], ratios[2], ratios[3]), 1.2)
	}
}

func (r *resumption) stripesOf(cid string) int64 {
	check, err := r.gateway.api.Check(r.Context(), cid)
	must(r, err)
	return check.Stripes
}

// again puts photos twice, with one changed under its old size and date, and prunes the first version.
func (r *resumption) again(encrypt bool, size int64) {
	path := r.source("folder", fmt.Sprint("again", encrypt), size)
	put := []string{"put", path, "--name", "photos", fmt.Sprint("--encrypt=", encrypt)}
	first, _ := r.run("", 0, put...)
	r.seats.awaitStripes(r.stripesOf(first))
	photo := path + "/0001.jpg"
	info, err := os.Stat(photo)
	r.write(photo, content{"changed", photoBytes})
	must(r, errors.Join(err, os.Chtimes(photo, time.Time{}, info.ModTime())))

	shares := func(n *node) int64 { return n.status().ShareBytes }
	stored, received := r.seats.sum(shares), r.seats.sum((*node).received)
	second, sent := r.run("", 0, put...)
	r.seats.each(func(n *node) {
		n.await("settled", func(s api.Status) bool { return s.State == api.Ready && s.ExtraBytes == 0 })
	})
	const photoShares = photoBytes * 8 / 3.0
	what := fmt.Sprintf("again, encrypt=%t: ", encrypt)
	atMost(r, what+"added, in the photo's shares", float64(r.seats.sum(shares)-stored)/photoShares, 1.1+1e6/photoShares)
	atMost(r, what+"sent by the command, in the photo's size", sent/photoBytes, 1.1+1e6/photoBytes)
	r.Logf("%sreceived by the seats, in the photo's shares: %.3f", what, float64(r.seats.sum((*node).received)-received)/photoShares)

	r.gateway.run("pin", "prune", "photos", "--keep-last", "1")
	r.seats.awaitStripes(r.stripesOf(second))
	r.gateway.run("get", "photos", "-o", filepath.Join(r.dir, "copy"))
	r.wantCopy(path)
	r.clear(second)
}

func TestResuming(t *testing.T) {
	thorough(t)
	r := newResumption(t)
	r.again(true, 32*mib)
	r.cuts("folder", true, 160*mib, "killed gateway")
	r.cuts("file", false, 160*mib, "killed command")
}

// These measure bytes, not time. Run them with -benchtime 1x -v.

func BenchmarkPuttingAgain(b *testing.B) {
	r := newResumption(b)
	r.again(false, gib)
	r.again(true, gib)
}

func BenchmarkCuts(b *testing.B) {
	r := newResumption(b)
	for _, kind := range []string{"file", "folder"} {
		for _, encrypt := range []bool{false, true} {
			r.cuts(kind, encrypt, 256*mib, "outage", "killed command", "killed gateway")
		}
	}
}
