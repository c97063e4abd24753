package netlab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// SetDelay holds back every packet to or from a host that is on the bridge, so two such hosts
// have a round trip of four times as long. Call it once for a host. It needs VDE's vde_switch and
// wirefilter, which do in user space what netem does in the kernels that have it.
func (l *Lab) SetDelay(h *Host, oneWay time.Duration) {
	l.t.Helper()
	near, far, hub := "near"+h.port(), "far"+h.port(), filepath.Join(l.t.TempDir(), "hub")
	l.ip(l.internet.namespace, `tuntap add %[1]s mode tap
		tuntap add %[2]s mode tap
		link add br%[3]s up type bridge
		link set %[3]s master br%[3]s
		link set %[1]s master br%[3]s txqueuelen 10000 up
		link set %[2]s master br0 txqueuelen 10000 up`, near, far, h.port())
	// The two programs talk by datagrams, of which Linux queues only ten unless it is told.
	l.must(run("", "ip", "netns", "exec", l.internet.namespace, "sh", "-c", "echo 10000 >/proc/sys/net/unix/max_dgram_qlen"))
	l.keepRunning("vde_switch", "--hub", "--tap", near, "--sock", hub)
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		if _, err := os.Stat(filepath.Join(hub, "ctl")); err == nil {
			break
		} else if time.Since(start) > time.Minute {
			l.must(err)
		}
	}
	l.keepRunning("wirefilter", "-v", hub+":tap://"+far, "-d", fmt.Sprint(oneWay.Seconds()*1000))
}

// keepRunning runs a program beside the bridge until the test ends. Its input stays open.
func (l *Lab) keepRunning(name string, args ...string) {
	l.t.Helper()
	_, err := exec.LookPath(name)
	l.must(err)
	command := (&Host{namespace: l.internet.namespace}).Command(l.t.Context(), name, args...)
	_, err = command.StdinPipe()
	l.must(err)
	l.must(command.Start())
	l.t.Cleanup(func() { _ = command.Wait() }) // the test's end has killed it
}
