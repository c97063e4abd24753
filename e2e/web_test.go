package e2e

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/config"
)

func TestWebPage(t *testing.T) {
	long(t)
	b, c := newBrowser(t), startCluster(t, 4)
	for _, step := range []struct {
		name string
		run  func(*testing.T, *browser, cluster)
	}{
		{"logs in", pageLogsIn},
		{"pins, downloads and unpins", pagePinsFiles},
		{"shows names as text", pageShowsNamesAsText},
		{"pins folders", pagePinsFolders},
		{"pages and filters", pagePagesAndFilters},
		{"shows versions", pageShowsVersions},
		{"finds and previews", pageFindsAndPreviews},
		{"shares", pageShares},
		{"knows roles", pageKnowsRoles},
		{"sees nodes stop", pageSeesNodesStop},
		{"sees a swarm form", pageSeesSwarmForm},
	} {
		// Each step goes on from where the last has left the page.
		if !t.Run(step.name, func(t *testing.T) { b.t = t; step.run(t, b, c) }) {
			return
		}
	}
}

func (n *node) loginLink() string {
	return regexp.MustCompile(`http://\S+#token=\S+`).FindString(n.run("status"))
}

// localFiles writes a folder with the files, each of which holds its own path.
func localFiles(t *testing.T, folder string, paths ...string) string {
	dir := filepath.Join(t.TempDir(), folder)
	for _, path := range paths {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, path)), 0o755))
		must(t, os.WriteFile(filepath.Join(dir, path), []byte(path), 0o644))
	}
	return dir
}

func (n *node) pinNamed(name string) api.Pin {
	n.t.Helper()
	pins := n.pins()
	at := slices.IndexFunc(pins, func(pin api.Pin) bool { return pin.Name == name })
	if at < 0 {
		n.t.Fatalf("no pin is named %q: %+v", name, pins)
	}
	return pins[at]
}

func (b *browser) downloadsText(label, want string) {
	b.t.Helper()
	if name, got := b.download(label); string(got) != want {
		b.t.Errorf("%q saved %q as %q, want %q", label, got, name, want)
	}
}

func (b *browser) unpin(name string) {
	b.t.Helper()
	b.press("Unpin " + name)
	b.press("Unpin")
	b.sees("#toast", "Unpinned "+name)
}

func pageLogsIn(_ *testing.T, b *browser, c cluster) {
	b.open(c[0].url)
	b.sees("h1", "Log in")
	b.view("login")
	b.enter("#token", "wrong"+kb.Enter)
	b.sees("[role=alert]", "Wrong API token")
	b.view("login-refused")
	b.enter("#token", c[0].token+kb.Enter)
	b.sees("main", "Nothing is pinned yet")
	b.press("Log out")
	b.until(`$('#token') && localStorage.length === 0`)

	b.open(c[0].loginLink())
	b.sees("#health", "All nodes up")
	b.until(`location.hash === '#/'`)
	b.do(chromedp.Reload())
	b.sees("main", "Nothing is pinned yet")
	b.view("pins-empty")
	b.press("Swarm")
	b.sees(".tile", "4 of 4")
	b.view("swarm-empty")
	b.press("Pins")
}

func pagePinsFiles(t *testing.T, b *browser, c cluster) {
	video := content{"video", 20 * mib}
	dir := localFiles(t, "files", "taxes.txt")
	must(t, os.WriteFile(filepath.Join(dir, "video.mp4"), video.bytes(), 0o644))

	// With the node frozen the upload stops part of the way, and so can be seen.
	c[0].freeze()
	b.drop(filepath.Join(dir, "video.mp4"))
	b.until(`$('.queue progress')?.value > 0`)
	b.view("pins-uploading")
	c[0].thaw()
	b.lists("video.mp4")
	c[1].read(object{c[0].pinNamed("video.mp4"), video})

	b.enter("#class", "c")
	b.enter("#encrypt", " ")
	b.choose("#files", filepath.Join(dir, "taxes.txt"))
	b.lists("video.mp4", "taxes.txt")
	if pin := c[0].pinNamed("taxes.txt"); !pin.Encrypted || pin.Class != "compact" {
		t.Errorf("the options did not apply: %+v", pin)
	}
	b.downloadsText("Download taxes.txt", "taxes.txt")

	c.awaitReady()
	b.press("video.mp4")
	b.until(`$$('.stripes .share.ok').length === 4 * 4 || $('#check')?.click()`) // three data stripes and an index
	b.view("object")
	if name, data := b.download("Download"); name != "video.mp4" || video.matches(bytes.NewReader(data)) != nil {
		t.Errorf("%d other bytes were saved as %q", len(data), name)
	}

	b.press("Unpin video.mp4")
	b.sees("dialog", "Unpin video.mp4?")
	b.view("unpin")
	b.do(chromedp.KeyEvent(kb.Enter)) // a second Enter must land on Cancel
	b.until(`!$('dialog')`)
	gone := c[0].pinNamed("video.mp4")
	b.unpin("video.mp4")
	b.lists("taxes.txt")
	b.unpin("taxes.txt")
	b.sees("main", "Nothing is pinned yet")
	if pins := c[0].pins(); len(pins) > 0 {
		t.Errorf("still pinned: %+v", pins)
	}

	c.awaitStripes(0)
	b.open("#/object/" + gone.CID)
	b.sees("[role=alert]", "Not found")
	b.view("object-not-found")
	b.open("#/")
}

func pageShowsNamesAsText(t *testing.T, b *browser, c cluster) {
	names := []string{"<b>x</b>", "a#b", "50%", `a+b &amp; "c"?d=%41`}
	for _, name := range names {
		_, err := c[0].api.Put(t.Context(), strings.NewReader(name), client.PutOptions{Name: name})
		must(t, err)
	}
	b.do(chromedp.Reload())
	b.lists(names...)
	b.view("pins-odd-names")
	for _, name := range names {
		b.press(name)
		b.until(`$('.summary h1')?.textContent === args[0] && !$('b')`, name)
		b.downloadsText("Download", name)
		b.unpin(name)
	}
	b.lists()
}

func pagePinsFolders(t *testing.T, b *browser, c cluster) {
	longName := strings.Repeat("é", 120)
	paths := []string{"<b>x</b>", "a#b", "50%", "a?b+c/%2e%2e", longName}
	dir := localFiles(t, "dropped", paths...)
	must(t, os.Mkdir(filepath.Join(dir, "empty"), 0o755))
	b.enter("#encrypt", " ")
	b.drop(dir)
	b.press("dropped")
	b.lists("<b>x<", "a#b", "50%", "a?b+c", longName, "empty")
	b.sees(".verdict", "stripe")
	b.view("directory")
	for _, path := range paths {
		for name := range strings.SplitSeq(path, "/") {
			b.press(name)
			b.until(`$('.summary h1')?.textContent === args[0] && !$('b')`, name)
		}
		b.downloadsText("Download", path)
		b.press("dropped")
	}
	b.press("empty")
	b.sees("main", "This folder is empty")
	b.view("directory-empty")

	b.open("#/")
	b.enter("#encrypt", " ")
	b.choose("#folder", localFiles(t, "chosen", paths...))
	b.lists("dropped", "chosen")
	name, data := b.download("Download chosen.tar")
	var found []string
	for archive := tar.NewReader(bytes.NewReader(data)); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		if text, _ := io.ReadAll(archive); header.Typeflag == tar.TypeReg && string(text) == header.Name {
			found = append(found, header.Name)
		}
	}
	if slices.Sort(found); name != "chosen.tar" || !slices.Equal(found, slices.Sorted(slices.Values(paths))) {
		t.Errorf("%q holds %q", name, found)
	}
	if !c[0].pinNamed("dropped").Encrypted || c[0].pinNamed("chosen").Encrypted {
		t.Errorf("the wrong one is encrypted: %+v", c[0].pins())
	}
}

func pagePagesAndFilters(t *testing.T, b *browser, c cluster) {
	// More than the page loads at once, and a name that is not UTF-8.
	files := map[string]string{"caf\xe9": "Latin-1"}
	for i := range 5100 {
		files[fmt.Sprintf("scan-%04d.txt", i)] = fmt.Sprint(i)
	}
	var archive bytes.Buffer
	writer := tar.NewWriter(&archive)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		must(t, writer.WriteHeader(&tar.Header{Name: name, Size: int64(len(files[name])), Mode: 0o644, ModTime: time.Now()}))
		_, err := io.WriteString(writer, files[name])
		must(t, err)
	}
	must(t, writer.Close())
	if r, err := c[0].request(http.MethodPut, "/v1/blobs?format=tar&name=scans&retain-until=1y", &archive); err != nil || r.status != http.StatusCreated {
		t.Fatalf("%s (%v)", r.body, err)
	}

	b.do(chromedp.Reload())
	b.press("Unpin scans")
	b.sees("#toast", "Nobody can remove this pin")
	b.view("pins")
	b.press("scans")
	b.sees("footer", "1–25 of 5,000 loaded so far")
	b.downloadsText("Download caf\uFFFD", "Latin-1")
	b.press("Next")
	b.sees("tbody tr:first-child", "scan-0024.txt")
	b.view("directory-paged")
	b.press("Load more")
	b.sees("footer", "26–50 of 5,101")
	b.enter("input[type=search]", "N-5099")
	b.lists("scan-5099.txt")
	b.press("scan-5099.txt")
	b.sees("h1", "scan-5099.txt")
	b.view("file")
}

func pageSeesNodesStop(t *testing.T, b *browser, c cluster) {
	b.press("Swarm")
	b.sees(".rates strong", "/s")
	backup := c[0].put(content{"backup.tar", mib}, "")
	b.sees(".tile", "1 more failure")
	b.until(`$('.chart .sent polyline')?.getBBox().height > 0`)
	b.view("swarm")

	c[3].stop()
	b.sees("tbody tr", "node4", "down")
	b.sees(".tile", "0 more failures")
	b.sees("#health", "1 node down")
	b.sees(".wellbeing", "no node to spare", "node4 is down. Switch it on")
	b.view("swarm-degraded")
	b.open("#/object/" + backup.CID)
	b.sees(".verdict", "Degraded", "no more seats")
	b.until(`$$('.stripes .share.silent').length > 0 && $$('.stripes .share:not(.ok)').every((e) => e.title.includes('node4'))`)
	b.view("object-degraded")

	c[3].wipe()
	c[3].configure(func(s *config.Settings) { s.RebuildRate = 1 })
	c[3].start()
	b.press("Swarm")
	b.sees(".tile", "Rebuilding", "to go")
	b.sees("tbody tr", "node4", "rebuilding", "%")
	b.view("swarm-rebuilding")

	c[2:].each((*node).stop)
	b.sees("#banner", "Too few nodes answer", "node3, node4")
	b.sees(".tile", "1 node must return")
	b.sees(".wellbeing", "cannot be reached")
	b.view("swarm-unavailable")

	b.press("Pins")
	b.drop(filepath.Join(localFiles(t, "files", "refused.txt"), "refused.txt"))
	b.sees(".queue [role=alert]", "2 of the 3 seats")
	b.view("pins-refused")
	c[2].start()
	b.sees("#health", "1 node down")
	b.press("Try refused.txt again")
	b.sees("#toast", "Pinned refused.txt")
	b.downloadsText("Download refused.txt", "refused.txt")

	c[0].stop()
	b.sees("#health", "No connection")
	b.drop(filepath.Join(localFiles(t, "files", "late.txt"), "late.txt"))
	b.sees(".queue [role=alert]", "broke off")
	b.view("pins-no-connection")
	b.press("Cancel late.txt")
	b.until(`!$('.queue li')`)
}

func pageSeesSwarmForm(t *testing.T, b *browser, _ cluster) {
	first := newNode(t, filepath.Join(t.TempDir(), "attic"))
	first.run(append([]string{"swarm", "create", "--name", "attic"}, onLoopback...)...)
	first.start()
	b.open(first.loginLink())
	b.sees("#banner", "forming")
	b.sees("main", "Nothing can be pinned yet")
	b.view("pins-forming")
	b.press("Swarm")
	b.sees(".tile", "3 more nodes needed")
	b.view("swarm-forming")
}
