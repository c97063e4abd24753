package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/api"
)

// describeTree returns the type, mode, time and contents of all in a folder, itself included.
func describeTree(t testing.TB, dir string) map[string]string {
	t.Helper()
	all := map[string]string{}
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		var contents []byte
		var target string
		if info.Mode().IsRegular() {
			contents, err = os.ReadFile(path)
		} else if info.Mode()&fs.ModeSymlink != 0 {
			target, err = os.Readlink(path)
		}
		all[path[len(dir):]] = fmt.Sprintf("%v %d %x %s", info.Mode(), info.ModTime().UnixNano(), sha256.Sum256(contents), target)
		return err
	}))
	return all
}

// getsTree fails the test unless `get` makes a folder that describeTree finds identical.
func (n *node) getsTree(cid string, want map[string]string) {
	n.t.Helper()
	dir := filepath.Join(n.t.TempDir(), "copy")
	n.run("get", cid, "-o", dir)
	got := describeTree(n.t, dir)
	for path, description := range want {
		if got[path] != description {
			n.t.Fatalf("%q is %q, not %q", path, got[path], description)
		}
	}
	if len(got) != len(want) {
		n.t.Fatalf("got %d entries, not %d", len(got), len(want))
	}
	// A toolchain that the go command fetched has read-only folders.
	must(n.t, errors.Join(exec.Command("chmod", "-R", "u+w", dir).Run(), os.RemoveAll(dir)))
}

// runJSON runs a command with --json, and returns its result and its exit code.
func runJSON[T any](n *node, args ...string) (result T, code int) {
	n.t.Helper()
	o := n.try(nil, append(args, "--json")...)
	if err := json.Unmarshal([]byte(o.stdout), &result); err != nil {
		n.t.Fatalf("avidp2p %s: %v: %+v", strings.Join(args, " "), err, o)
	}
	return result, o.code
}

func TestDirectories(t *testing.T) {
	long(t)
	c := startCluster(t, 4)
	source, err := filepath.EvalSymlinks(filepath.Join(goRoot(t), sized("src/crypto", "")))
	must(t, err)
	want := describeTree(t, source)
	t.Logf("%s has %d entries", source, len(want))
	c[1].getsTree(c[0].run("put", source), want)
	c[0].getsTree(c[0].run("put", source, "--encrypt", "--class", "compact"), want)
	oddFolder(t, c)
}

func oddFolder(t *testing.T, c cluster) {
	dir, large := t.TempDir(), content{"large", 3 * mib}
	must(t, errors.Join(os.MkdirAll(dir+"/sub/empty", 0o700), os.Symlink("../nowhere", dir+"/sub/link"), os.WriteFile(dir+"/large", large.bytes(), 0o755)))
	for _, name := range []string{"50%", "a#b?c", "<b>x", " two  spaces", "line\nbreak", "-f", `back\slash`} {
		must(t, os.WriteFile(filepath.Join(dir, "sub", name), []byte(name), 0o604))
	}
	cid := c[0].run("put", dir)
	c[2].getsTree(cid, describeTree(t, dir))
	c[2].getsTree(cid+"/sub", describeTree(t, dir+"/sub"))
	if got := c[3].run("get", cid+"/sub/a#b?c"); got != "a#b?c" {
		t.Errorf("one file reads %q", got)
	}
	if listed := c[3].run("ls", cid+"/sub"); !strings.Contains(listed, "50%") || !strings.Contains(listed, "../nowhere") {
		t.Errorf("ls prints %s", listed)
	}
	c[3].wantFailure(3, "nothing", "get", cid+"/sub/nothing")
	c[3].wantFailure(1, "--force", "get", cid, "-o", dir)

	t.Chdir(dir) // a socket's path must be short
	socket, err := net.Listen("unix", "socket")
	must(t, err)
	defer socket.Close()
	var o outcome
	moved := c.moved(func() { o = c[0].try(nil, "put", dir) })
	if o.code != 1 || !strings.Contains(o.stderr, "a socket") {
		t.Errorf("with a socket: %+v", o)
	}
	atMost(t, "sent for a folder whose large file is unchanged, in sizes of that file", moved/float64(large.size), 0.1)
	must(t, large.matches(strings.NewReader(c[1].try(nil, "get", strings.TrimSpace(o.stdout)+"/large").stdout)))
}

func TestManySmallFiles(t *testing.T) {
	long(t)
	c, dir := startCluster(t, 4), t.TempDir()
	count, dice := sized(3000, 100_000), rand.New(rand.NewPCG(1, 1))
	var files []content
	var total int64
	for i := range count {
		file := content{fmt.Sprintf("%03d/file-%d", i/500, i), 5000 + dice.Int64N(15_001)}
		path := filepath.Join(dir, file.seed)
		must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, file.bytes(), 0o644)))
		files, total = append(files, file), total+file.size
	}
	before := c.sum((*node).diskBytes)
	cid := c[0].run("put", dir)
	c.awaitStripes(c[0].status().Stripes)
	code := codeOf(t, "standard", len(c))
	overhead := 2 * float64(code.Seats()) / float64(code.Needed())
	t.Logf("%d files of %d bytes in all", count, total)
	atMost(t, "disk, in the class's overhead", float64(c.sum((*node).diskBytes)-before)/float64(total)/overhead, 1.1)

	one := func(file content) float64 {
		return c.moved(func() { must(t, file.matches(strings.NewReader(c[1].try(nil, "get", cid+"/"+file.seed).stdout))) }) / float64(code.StripeSize())
	}
	atMost(t, "reading one file, in stripes", one(files[count/2]), 1.15)
	atMost(t, "reading its neighbour, in stripes", one(files[count/2+1]), 0.01)
	atMost(t, "a check, in their size", c.moved(func() { c[1].run("check", cid) })/float64(total), 0.02)
	want := describeTree(t, dir)
	atMost(t, "reading all, in their size", c.moved(func() { c[2].getsTree(cid, want) })/float64(total), 1.15)
}

func TestEncryptionHidesContentsAndNames(t *testing.T) {
	long(t)
	c := startCluster(t, 4)
	put := func(marker string, args ...string) (dirCID, fileCID string) {
		dir := filepath.Join(t.TempDir(), marker)
		file := filepath.Join(dir, marker)
		must(t, errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(file, bytes.Repeat([]byte(marker), 100_000), 0o600),
			os.WriteFile(dir+"/small", bytes.Repeat([]byte(marker), 100), 0o600), os.Symlink(marker, dir+"/link")))
		return c[0].run(append([]string{"put", dir}, args...)...), c[0].run(append([]string{"put", file}, args...)...)
	}
	const secret, public = "kept-from-seats", "seen-by-seats"
	dirCID, fileCID := put(secret, "--encrypt")
	put(public)
	c.awaitStripes(c[0].status().Stripes)

	path := "/v1/blobs/" + dirCID + "/" + secret
	for _, path := range []string{path, "/v1/blobs/" + fileCID} {
		got, err := c[0].request(http.MethodGet, path, nil, "Range", fmt.Sprintf("bytes=%d-%d", 70_000*len(secret), 70_001*len(secret)-1))
		if err != nil || got.status != http.StatusPartialContent || string(got.body) != secret {
			t.Errorf("a range of %s: %+v, %v", path, got, err)
		}
	}
	if got, err := c[0].request(http.MethodGet, path, nil, "Authorization", ""); err != nil || got.status != http.StatusUnauthorized {
		t.Errorf("without the token: %+v, %v", got, err)
	}
	if pins := c[0].run("pin", "ls"); strings.Count(pins, secret) != 2 {
		t.Errorf("the writer sees %s", pins)
	}
	c[1].wantFailure(6, "key", "get", fileCID)
	c[1].wantFailure(6, "key", "ls", dirCID)
	c[1].run("check", dirCID)
	c[1].run("pin", "add", dirCID)
	c[0].run("pin", "rm", dirCID)
	if got := c[0].run("get", dirCID+"/small"); got != strings.Repeat(secret, 100) {
		t.Errorf("under another writer's pin it reads %q", got)
	}

	c.each((*node).stop)
	c.each(func(n *node) {
		if n.holdsText(secret) || strings.Contains(n.log(), secret) {
			t.Errorf("%s holds the marker", n.name)
		}
	})
	if len(c.where(func(n *node) bool { return n.holdsText(public) })) == 0 {
		t.Error("the search does not even find what is not encrypted")
	}
}

func TestCheckAndCertificates(t *testing.T) {
	long(t)
	t.Parallel()
	c, dir := startCluster(t, 4), t.TempDir()
	must(t, errors.Join(os.WriteFile(dir+"/large", content{"large", 20 * mib}.bytes(), 0o600), os.WriteFile(dir+"/small", []byte("small"), 0o600)))
	cid, swarm := c[0].run("put", dir, "--encrypt"), c[0].status().Swarm
	stripes := c[0].status().Stripes
	c.awaitStripes(stripes)
	if health, code := runJSON[api.Check](c[1], "check", cid); code != 0 || health.Stripes != stripes || health.Tolerates != 1 || health.Degraded != 0 {
		t.Errorf("all up: exit code %d, %+v", code, health)
	}

	c[3].kill()
	health, code := runJSON[api.Check](c[1], "check", cid)
	if code != 0 || health.Tolerates != 0 || health.Degraded != stripes || health.Nodes[3].Silent != stripes {
		t.Errorf("one down: exit code %d, %+v", code, health)
	}
	file := filepath.Join(t.TempDir(), "cert")
	c[1].run("cert", "get", cid, "-o", file)

	c[2].kill()
	if health, code := runJSON[api.Check](c[1], "check", cid); code != 4 || health.Tolerates != -1 || health.Unreadable == 0 {
		t.Errorf("two down: exit code %d, %+v", code, health)
	}

	c.each((*node).destroy)
	want := api.Certified{CID: cid, Swarm: swarm, Epoch: 1, Stripes: stripes, Size: 20*mib + 5, Seats: 4, Signers: 3, Directory: true, Encrypted: true}
	if got, code := runJSON[api.Certified](c[0], "cert", "verify", file, "--swarm", swarm); code != 0 || got != want {
		t.Errorf("exit code %d, %+v", code, got)
	}
	c[0].wantFailure(5, "another swarm", "cert", "verify", file, "--swarm", strings.Repeat("a", len(swarm)))
	certificate, err := os.ReadFile(file)
	must(t, err)
	certificate[len(certificate)-1] ^= 1
	must(t, os.WriteFile(file, certificate, 0o600))
	c[0].wantFailure(5, "not valid", "cert", "verify", file, "--swarm", swarm)
}
