package netlab

import (
	"fmt"
	"os/exec"
	"strings"
)

// SetLine puts a host that is on the bridge behind a line of so many Mbit/s each way. Like a
// home router, it queues up to 200 ms of packets and drops the rest.
func (l *Lab) SetLine(h *Host, mbits float64) {
	l.t.Helper()
	for namespace, device := range map[string]string{h.namespace: "eth0", l.internet.namespace: h.port()} {
		l.must(run("", "tc", "-netns", namespace, "qdisc", "replace", "dev", device, "root",
			"tbf", "rate", fmt.Sprintf("%.0fbit", mbits*1e6), "burst", "16kb", "latency", "200ms"))
	}
	// Otherwise TCP hands over 64 KiB at a time, which a real line never sees.
	for _, other := range l.hosts {
		l.ip(other.namespace, "link set eth0 gso_max_segs 1")
	}
}

// port is the bridge's end of the host's cable.
func (h *Host) port() string { return fmt.Sprint("port", h.IP.As4()[3]) }

// Carried returns the bytes, headers included, that have left and reached a host.
func (l *Lab) Carried(h *Host) (sent, received int64) {
	l.t.Helper()
	const counters = "/sys/class/net/eth0/statistics/"
	output, err := exec.Command("ip", "netns", "exec", h.namespace, "cat", counters+"tx_bytes", counters+"rx_bytes").Output()
	l.must(err)
	_, err = fmt.Fscan(strings.NewReader(string(output)), &sent, &received)
	l.must(err)
	return sent, received
}
