// Command release builds the files of a release: an archive for each system, a
// Debian and an RPM package for each Linux one, and their checksums. It needs only Go and
// Git, and gives the same bytes for the same commit. Run it in the checkout:
//
//	go run ./packaging/release -version v1.0.0
package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"
)

const host = target(runtime.GOOS + "/" + runtime.GOARCH)

var (
	allTargets  = []string{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64", "windows/amd64", "windows/arm64"}
	versionForm = regexp.MustCompile(`^v\d+\.\d+\.\d+(-[0-9A-Za-z.]+)?$`)
)

// target is GOOS/GOARCH.
type target string

func (t target) system() string { return filepath.Dir(string(t)) }
func (t target) arch() string   { return filepath.Base(string(t)) }

func (t target) program() string {
	if t.system() == "windows" {
		return "avidp2p.exe"
	}
	return "avidp2p"
}

type release struct {
	version string
	// prebuilt, if set, is the program for this machine.
	prebuilt string
	scratch  string
	// time is the commit's, and dates every file.
	time time.Time
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("release: ")
	var r release
	flag.StringVar(&r.version, "version", "", "the release's `name`, such as v1.0.0 or v1.1.0-rc.1")
	flag.StringVar(&r.prebuilt, "binary", "", "use this `program` for this machine's system instead of building it")
	targets := flag.String("targets", strings.Join(allTargets, ","), "the `systems` to build for")
	out := flag.String("o", "dist", "the `folder` for the results, which must be new or empty")
	flag.Parse()
	if err := r.run(strings.Split(*targets, ","), *out); err != nil {
		log.Fatal(err)
	}
}

func (r release) check(targets []string, out string) error {
	if flag.NArg() > 0 || !versionForm.MatchString(r.version) {
		return errors.New("name the release, as in -version v1.0.0 or -version v1.1.0-rc.1")
	}
	for _, t := range targets {
		if !slices.Contains(allTargets, t) {
			return fmt.Errorf("unknown target %q: choose from %s", t, strings.Join(allTargets, ", "))
		}
	}
	if _, err := os.Stat(unitFile); err != nil {
		return errors.New("run this in the top folder of the checkout")
	}
	if old, _ := os.ReadDir(out); len(old) > 0 {
		return fmt.Errorf("%s is not empty: delete it, or name another folder with -o", out)
	}
	return os.MkdirAll(out, 0o755)
}

func (r release) run(targets []string, out string) (err error) {
	if err := r.check(targets, out); err != nil {
		return err
	}
	if r.time, err = commitTime(); err != nil {
		return err
	}
	if r.scratch, err = os.MkdirTemp("", "avidp2p-release-"); err != nil {
		return err
	}
	defer os.RemoveAll(r.scratch)

	// Only the program itself knows its completions, so one must run here.
	if r.prebuilt == "" {
		if r.prebuilt, err = r.build(host); err != nil {
			return err
		}
	}
	shared, err := gather(r.prebuilt)
	if err != nil {
		return err
	}
	var sums bytes.Buffer
	for _, t := range targets {
		files, err := r.pack(target(t), shared)
		if err != nil {
			return fmt.Errorf("%s: %w", t, err)
		}
		for _, name := range slices.Sorted(maps.Keys(files)) {
			if err := os.WriteFile(filepath.Join(out, name), files[name], 0o644); err != nil {
				return err
			}
			fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(files[name]), name)
			fmt.Println(filepath.Join(out, name))
		}
	}
	return os.WriteFile(filepath.Join(out, "SHA256SUMS"), sums.Bytes(), 0o644)
}

// build returns the path of the program for a target.
func (r release) build(t target) (string, error) {
	if t == host && r.prebuilt != "" {
		return r.prebuilt, nil
	}
	log.Print("building for ", t)
	path := filepath.Join(r.scratch, t.system(), t.arch(), t.program())
	command := exec.Command("go", "build", "-trimpath", "-buildvcs=true", "-ldflags", "-s -w -X main.version="+r.version, "-o", path, "./cmd/avidp2p")
	command.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS="+t.system(), "GOARCH="+t.arch(), "GOAMD64=v1", "GOARM64=v8.0")
	_, err := output(command)
	return path, err
}

// pack returns a target's files by name.
func (r release) pack(t target, shared contents) (map[string][]byte, error) {
	path, err := r.build(t)
	if err != nil {
		return nil, err
	}
	c, err := shared.with(path)
	if err != nil {
		return nil, err
	}
	number := strings.TrimPrefix(r.version, "v")
	name := fmt.Sprintf("avidp2p_%s_%s_%s", number, t.system(), t.arch())
	extension, write := ".tar.gz", tarball
	if t.system() == "windows" {
		extension, write = ".zip", zipped
	}
	files := map[string][]byte{}
	files[name+extension], err = write(c.archive(t).under(name), r.time)
	if err != nil || t.system() != "linux" {
		return files, err
	}
	packages, err := r.packages(c, t.arch())
	for format, data := range packages {
		files[fmt.Sprintf("avidp2p_%s_%s.%s", number, t.arch(), format)] = data
	}
	return files, err
}

func commitTime() (time.Time, error) {
	text, err := output(exec.Command("git", "log", "-1", "--format=%ct"))
	if err != nil {
		return time.Time{}, err
	}
	seconds, err := strconv.ParseInt(string(bytes.TrimSpace(text)), 10, 64)
	return time.Unix(seconds, 0).UTC(), err
}

func output(command *exec.Cmd) ([]byte, error) {
	command.Stderr = os.Stderr
	text, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%.120s: %w", command, err)
	}
	return text, nil
}
