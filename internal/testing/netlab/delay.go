package netlab

import (
	"io"
	"os"
	"time"
)

const (
	// DelayedMTU is that of a host with a delay. Two cores cannot pass 400 Mbit/s of smaller
	// packets through user space and run a swarm too.
	DelayedMTU = 9000
	frameBytes = DelayedMTU + 14
	// A direction holds so many frames, or 180 ms at 400 Mbit/s.
	heldFrames = 1024
)

// SetDelay holds back every packet to or from a host that is on the bridge, so two such hosts
// have a round trip of four times as long. Call it once for a host. The packets pass through this
// process, between two tap devices, since not every kernel has netem.
func (l *Lab) SetDelay(h *Host, oneWay time.Duration) {
	l.t.Helper()
	near, far := l.tap("near"+h.port()), l.tap("far"+h.port())
	l.ip(l.internet.namespace, `link add br%[1]s up type bridge
		link set %[1]s master br%[1]s mtu %[2]d
		link set near%[1]s master br%[1]s mtu %[2]d up
		link set far%[1]s master br0 mtu %[2]d up`, h.port(), DelayedMTU)
	l.ip(h.namespace, "link set eth0 mtu %d", DelayedMTU)
	go delay(far, near, oneWay)
	go delay(near, far, oneWay)
}

func (l *Lab) tap(name string) *os.File {
	l.t.Helper()
	tap, err := inside(l.internet.namespace, func() (*os.File, error) { return openTap(name) })
	l.must(err)
	l.t.Cleanup(func() { _ = tap.Close() })
	return tap
}

// delay passes frames on in order, each so much later, until from is closed.
func delay(to io.Writer, from io.Reader, by time.Duration) {
	type frame struct {
		data []byte
		due  time.Time
	}
	held := make(chan frame, heldFrames-2) // so the two slots that are in use are never in it
	defer close(held)
	go func() {
		for f := range held {
			time.Sleep(time.Until(f.due))
			_, _ = to.Write(f.data) // a line may lose packets
		}
	}()
	slots := make([][frameBytes]byte, heldFrames)
	for i := 0; ; i = (i + 1) % heldFrames {
		n, err := from.Read(slots[i][:])
		if err != nil {
			return
		}
		held <- frame{slots[i][:n], time.Now().Add(by)}
	}
}
