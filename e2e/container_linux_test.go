package e2e

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.yaml.in/yaml/v3"
)

// containerImage is the Dockerfile's last stage as a folder. It stands in for a container engine.
type containerImage struct {
	root, volume                   string
	env, entrypoint, cmd, checking []string
	user                           syscall.Credential
}

// layOutImage takes the program under test for the one that the first stage builds.
func layOutImage(t *testing.T) *containerImage {
	text, err := os.ReadFile("../Dockerfile")
	must(t, err)
	_, stage, _ := strings.Cut(string(text), "\nFROM scratch\n")
	m := &containerImage{root: t.TempDir()}
	must(t, os.Chmod(m.root, 0o755))
	sources := map[string]string{"/out/avidp2p": binary, "/out/home": t.TempDir(), "/out/tmp": t.TempDir()}
	for line := range strings.Lines(stage) {
		words := strings.Fields(line)
		_, items, _ := strings.Cut(line, "[")
		list := func(into *[]string) { must(t, json.Unmarshal([]byte("["+items), into)) }
		switch last := words[len(words)-1]; words[0] {
		case "#":
		case "COPY":
			from := words[len(words)-2]
			m.copyIn(t, cmp.Or(sources[from], from), last)
			if owner, ok := strings.CutPrefix(words[2], "--chown="); ok {
				runIn(t, "", "chown", owner, m.root+last)
			}
		case "USER":
			_, err := fmt.Sscanf(last, "%d:%d", &m.user.Uid, &m.user.Gid)
			must(t, err)
		case "ENV":
			m.env = append(m.env, words[1:]...)
		case "VOLUME":
			m.volume = last
		case "HEALTHCHECK":
			list(&m.checking)
		case "ENTRYPOINT":
			list(&m.entrypoint)
		case "CMD":
			list(&m.cmd)
		default:
			t.Fatal("this test does not know", line)
		}
	}
	// Unlike the image's own, the program under test may be linked to the C library.
	libraries, _ := exec.Command("ldd", binary).Output()
	for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
		m.copyIn(t, library, library)
	}
	must(t, os.Mkdir(m.root+"/proc", 0o755))
	if err := syscall.Mount("proc", m.root+"/proc", "proc", 0, ""); err != nil {
		unavailable(t, "cannot mount: "+err.Error())
	}
	t.Cleanup(func() { must(t, syscall.Unmount(m.root+"/proc", syscall.MNT_DETACH)) })
	return m
}

func (m *containerImage) copyIn(t *testing.T, from, to string) {
	must(t, os.MkdirAll(filepath.Dir(m.root+to), 0o755))
	runIn(t, "", "cp", "-rL", from, m.root+to)
}

func (m *containerImage) command(ctx context.Context, args ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, "/usr/bin/"+args[0], args[1:]...)
	command.Env, command.Dir, command.SysProcAttr = m.env, "/", endWithParent()
	command.SysProcAttr.Chroot, command.SysProcAttr.Credential = m.root, &m.user
	return command
}

func TestContainerImageWithoutAnEngine(t *testing.T) {
	thorough(t)
	if os.Geteuid() != 0 {
		unavailable(t, "a chroot needs root")
	}
	m := layOutImage(t)
	var compose struct {
		Services map[string]struct {
			Environment map[string]string
			Volumes     []string
		}
	}
	text, err := os.ReadFile("../compose.yaml")
	must(t, errors.Join(err, yaml.Unmarshal(text, &compose)))
	service := compose.Services["avidp2p"]
	if !slices.Contains(service.Volumes, "home:"+m.volume) || !slices.Contains(m.env, "AVIDP2P_HOME="+m.volume) {
		t.Fatalf("the home is not on the volume: %v, %v", service.Volumes, m.env)
	}

	c := startCluster(t, 4)
	invite := c[0].run("swarm", "invite", "--role", "writer")
	for name := range service.Environment {
		m.env = append(m.env, name+"="+map[string]string{"AVIDP2P_JOIN": invite}[name])
	}
	awaitHealth := func(want int) {
		t.Helper()
		eventually(t, func() error {
			check := m.command(t.Context(), m.checking...)
			if output, _ := check.CombinedOutput(); check.ProcessState.ExitCode() != want {
				return fmt.Errorf("the health check ends with %v: %s", check.ProcessState, output)
			}
			return nil
		})
	}
	// The second start finds the invite still set, as after a reboot.
	for range 2 {
		awaitHealth(4)
		daemon := m.command(t.Context(), slices.Concat(m.entrypoint, m.cmd, onLoopback)...)
		daemon.Stdin, daemon.Stdout, daemon.Stderr = strings.NewReader(""), t.Output(), t.Output()
		must(t, daemon.Start())
		awaitHealth(0)
		put := m.command(t.Context(), append(m.entrypoint, "put", "-")...)
		put.Stdin = strings.NewReader("from a container")
		if output, err := put.CombinedOutput(); err != nil {
			t.Errorf("put: %v: %s", err, output)
		}
		must(t, errors.Join(daemon.Process.Signal(syscall.SIGTERM), daemon.Wait()))
	}
}
