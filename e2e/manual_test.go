package e2e

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/config"
)

// typist types the commands of a page as they are written, each on the machine that its prompt
// names. Every machine has a home folder of its own, whose settings only keep it on loopback.
type typist struct {
	t        *testing.T
	machines map[string]*node
	// invite makes the invite that the page has last asked for.
	invite func() string
	// printed holds the last output of each command, by its verb.
	printed map[string]string
}

var (
	promptLine = regexp.MustCompile(`^(\w+)\$ +(.*)$`)
	// The prompt "other" stands for each of these.
	otherMachines = []string{"cellar", "garage", "office"}
	photos        = map[string]content{"2024/beach.jpg": {"beach", mib + 5}, "notes.txt": {"notes", 100}}
)

// follow runs a page, with the photos on one machine. before runs at the headings that it names.
func follow(t *testing.T, page, withPhotos string, before map[string]func(*typist)) *typist {
	r := &typist{t: t, machines: map[string]*node{}, printed: map[string]string{}}
	for name, c := range photos {
		path := r.path(withPhotos, "Photos/"+name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, c.bytes(), 0o644))
	}
	text, err := os.ReadFile(page)
	must(t, err)
	for line := range strings.SplitSeq(string(text), "\n") {
		if event := before[line]; event != nil {
			event(r)
			delete(before, line)
		} else if match := promptLine.FindStringSubmatch(line); match != nil && match[1] == "other" {
			for _, name := range otherMachines {
				r.enter(name, match[2])
			}
		} else if match != nil {
			r.enter(match[1], match[2])
		}
	}
	for heading := range before {
		t.Errorf("%s has no %q", page, heading)
	}
	return r
}

func (r *typist) machine(name string) *node {
	if r.machines[name] == nil {
		n := newNode(r.t, filepath.Join(r.t.TempDir(), ".avidp2p"))
		n.name, r.machines[name] = name, n
		n.configure(func(s *config.Settings) {
			s.Name, s.Listen, s.APIListen, s.Reserve = name, []string{"/ip4/127.0.0.1/tcp/0"}, "127.0.0.1:0", 64*mib
		})
	}
	return r.machines[name]
}

func (r *typist) path(machine, name string) string {
	return filepath.Join(filepath.Dir(r.machine(machine).home.Dir()), name)
}

func (r *typist) enter(machine, line string) {
	n := r.machine(machine)
	for command := range strings.SplitSeq(line, " && ") {
		if before, after, ok := strings.Cut(command, "INVITE"); ok {
			command = before + r.invite() + after
		}
		shell := func(ctx context.Context, _ string, _ ...string) *exec.Cmd {
			sh := exec.CommandContext(ctx, "sh", "-c", "exec "+command)
			sh.Dir = r.path(machine, "")
			sh.Env = []string{"HOME=" + sh.Dir, "PATH=" + filepath.Dir(binary), "AVIDP2P_PASSPHRASE=" + passphrase}
			return sh
		}
		run := func() string {
			var stderr strings.Builder
			sh := shell(r.t.Context(), "")
			sh.Stderr = &stderr
			out, err := sh.Output()
			if err != nil {
				r.t.Fatalf("%s$ %s\n%v: %s", machine, command, err, &stderr)
			}
			return strings.TrimSpace(string(out))
		}
		switch words := strings.Fields(command); {
		case words[1] == "daemon":
			n.command = shell
			n.start()
			n.command = exec.CommandContext
		case strings.Contains(command, "swarm invite"):
			r.invite = run
		case strings.Contains(command, "keys import"):
			must(r.t, os.WriteFile(r.path(machine, words[3]), []byte(r.printed["key file"]), 0o600))
			run()
		case strings.Contains(command, "keys export"):
			run()
			file, err := os.ReadFile(r.path(machine, words[4]))
			must(r.t, err)
			r.printed["key file"] = string(file)
		default:
			r.printed[words[1]] = run()
		}
	}
}

func (r *typist) hasPhotos(machine string) {
	for name, c := range photos {
		file, err := os.Open(r.path(machine, "Photos/"+name))
		must(r.t, err)
		must(r.t, c.matches(file))
		must(r.t, file.Close())
	}
}

func TestREADME(t *testing.T) {
	long(t)
	follow(t, "../README.md", "first", nil).hasPhotos("second")
}

func TestGuide(t *testing.T) {
	thorough(t)
	r := follow(t, "../docs/guide.md", "laptop", map[string]func(*typist){
		"## A machine has died": func(r *typist) {
			response, err := http.Get(r.printed["share"])
			must(t, err)
			defer response.Body.Close()
			must(t, photos["2024/beach.jpg"].matches(response.Body))
			r.machine("cellar").destroy()
		},
		"## All I have is my key file": func(r *typist) {
			eventually(t, func() error {
				if o := r.machine("attic").try(nil, "health"); o.code != 0 {
					return fmt.Errorf("health exits with %d: %s", o.code, o.stdout)
				}
				return nil
			})
			r.machine("laptop").destroy()
		},
	})
	r.hasPhotos("attic")
	r.hasPhotos("blank")
}
