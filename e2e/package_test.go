package e2e

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// runIn runs a program that must succeed, and returns all that it prints.
func runIn(t testing.TB, dir, name string, args ...string) string {
	t.Helper()
	command := exec.CommandContext(t.Context(), program(t, name), args...)
	command.Dir = dir
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v: %s", command, err, output)
	}
	return string(output)
}

// TestReleaseFiles packages the program under test, and has the system's own
// tools unpack the results.
func TestReleaseFiles(t *testing.T) {
	thorough(t)
	program(t, "dpkg-deb")
	program(t, "rpm")
	dist, again, root := t.TempDir(), t.TempDir(), t.TempDir()
	for _, out := range []string{dist, again} {
		runIn(t, "..", "go", "run", "./packaging/release", "-version", "v1.2.3-rc.1", "-targets", "linux/"+runtime.GOARCH, "-binary", binary, "-o", out)
	}
	runIn(t, "", "diff", filepath.Join(dist, "SHA256SUMS"), filepath.Join(again, "SHA256SUMS"))
	deb, folder := "avidp2p_1.2.3-rc.1_"+runtime.GOARCH+".deb", "avidp2p_1.2.3-rc.1_linux_"+runtime.GOARCH
	if got := runIn(t, dist, "sha256sum", "--check", "--strict", "SHA256SUMS"); strings.Count(got, ": OK") != 3 {
		t.Errorf("the checksums cover other than an archive and two packages:\n%s", got)
	}
	if got := runIn(t, dist, "dpkg-deb", "--field", deb, "Version"); got != "1.2.3~rc.1\n" {
		t.Errorf("the package has version %q", got)
	}
	rpm := runIn(t, dist, "rpm", "--dbpath", t.TempDir(), "--query", "--package", "--queryformat", "%{VERSION}\n[%{FILEMODES:perms} %{FILENAMES}\n]%{POSTIN}", strings.TrimSuffix(deb, "deb")+"rpm")
	for _, want := range []string{"1.2.3~rc.1\n", "-rwxr-xr-x /usr/bin/avidp2p\n", "-rw-r--r-- /usr/lib/systemd/system/avidp2p.service\n", "/docs/install.md\n", "useradd"} {
		if !strings.Contains(rpm, want) {
			t.Errorf("the RPM package lacks %q:\n%s", want, rpm)
		}
	}
	runIn(t, dist, "dpkg-deb", "--raw-extract", deb, root)
	runIn(t, root, "md5sum", "--check", "--strict", "DEBIAN/md5sums")
	runIn(t, root, "tar", "-xzf", filepath.Join(dist, folder+".tar.gz"))
	for _, script := range []string{"postinst", "prerm", "postrm"} {
		runIn(t, root, "sh", "-n", "DEBIAN/"+script)
	}
	for name, want := range map[string]string{
		"lib/systemd/system/avidp2p.service":               "\nExecStart=/usr/bin/avidp2p daemon",
		"usr/share/bash-completion/completions/avidp2p":    "__start_avidp2p",
		"usr/share/zsh/vendor-completions/_avidp2p":        "#compdef avidp2p",
		"usr/share/fish/vendor_completions.d/avidp2p.fish": "complete -c avidp2p",
		"usr/share/doc/avidp2p/docs/install.md":            "systemctl",
		folder + "/packaging/avidp2p.service":              "\nExecStart=/usr/local/bin/avidp2p daemon",
		folder + "/THIRD_PARTY_NOTICES":                    "Apache License",
	} {
		if text, err := os.ReadFile(filepath.Join(root, name)); err != nil || !strings.Contains(string(text), want) {
			t.Errorf("%s lacks %q (%v)", name, want, err)
		}
	}
	runIn(t, root, filepath.Join(root, folder, "avidp2p"), "version")
	devnetServes(t, filepath.Join(root, "usr/bin/avidp2p"))
}

// devnetServes runs `devnet FILE` far from the checkout, and fetches the file and the page.
func devnetServes(t *testing.T, installed string) {
	file := content{"installed", 100 * kib}
	devnet := exec.CommandContext(t.Context(), installed, "devnet", "--json", "--port", "0", "--dir", "net", "file")
	devnet.Dir, devnet.Stderr, devnet.SysProcAttr = t.TempDir(), t.Output(), endWithParent()
	must(t, os.WriteFile(filepath.Join(devnet.Dir, "file"), file.bytes(), 0o644))
	stdout, err := devnet.StdoutPipe()
	must(t, err)
	must(t, devnet.Start())
	defer func() {
		must(t, devnet.Process.Signal(os.Interrupt))
		must(t, devnet.Wait())
	}()
	var printed struct {
		Nodes []struct{ API string }
		Pins  []struct{ URL string }
	}
	must(t, json.NewDecoder(stdout).Decode(&printed))
	for url, want := range map[string][]byte{printed.Pins[0].URL: file.bytes(), printed.Nodes[0].API: []byte("<title>avidp2p")} {
		response, err := http.Get(url)
		must(t, err)
		body, err := io.ReadAll(response.Body)
		response.Body.Close()
		if err != nil || !bytes.Contains(body, want) {
			t.Errorf("%s gave %s with %.100q (%v)", url, response.Status, body, err)
		}
	}
}
