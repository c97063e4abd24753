package e2e

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/netlab"
)

var minioSchemes = flag.String("minio", "http https", "the MinIO servers that the benchmark Links starts")

// contender is a store with a server on each host. A client on the first host writes, and one
// on the second reads.
type contender struct {
	name string
	pids []int
	// shares is how many k-ths of an object each server stores.
	shares int
	write  func(content) (read, remove func())
}

// contender reaches the daemons without the proxy of reachInside, which would take processor time.
func (c cluster) contender(class string, shares int) contender {
	t, who := c[0].t, contender{name: class, shares: shares}
	var direct cluster
	for _, n := range c {
		inside := *n
		inside.connect()
		var err error
		inside.api, err = client.NewWithHTTP(inside.url, inside.token, &http.Client{Transport: &http.Transport{DialContext: n.dial}})
		must(t, err)
		direct, who.pids = append(direct, &inside), append(who.pids, n.daemon.Process.Pid)
	}
	who.write = func(data content) (read, remove func()) {
		o := direct[0].put(data, class)
		return func() { direct[1].read(o) }, func() { c[0].unpin(o); c.tidy() }
	}
	return who
}

// plainTCP moves the bytes of class compact over bare connections, which shows what the links allow.
func plainTCP(t testing.TB, hosts []*netlab.Host) contender {
	k := int64(encoding.Quorum(len(hosts)))
	move := func(bytes int64, from, to []*netlab.Host) {
		var flows errgroup.Group
		for _, sender := range from {
			for _, receiver := range to {
				listener, err := receiver.Listen("tcp", receiver.IP.String()+":0")
				must(t, err)
				flows.Go(func() error {
					defer listener.Close()
					conn, err := listener.Accept()
					if err != nil {
						return err
					}
					defer conn.Close()
					_, err = io.CopyN(io.Discard, conn, bytes)
					return err
				})
				conn, err := sender.DialContext(t.Context(), "tcp", listener.Addr().String())
				must(t, err)
				flows.Go(func() error {
					defer conn.Close()
					_, err := io.Copy(conn, content{"plain", bytes}.reader())
					return err
				})
			}
		}
		must(t, flows.Wait())
	}
	return contender{name: "tcp", shares: 1, write: func(c content) (read, remove func()) {
		move(c.size/k, hosts[:1], hosts[1:])
		return func() { move(c.size/k, hosts[2:], hosts[1:2]) }, func() {}
	}}
}

// measure adds the figures of one transfer through the server at gateway. busiest is the bytes that its
// link has to carry, which is the most of any, and allowed what it can carry in a second.
func (who contender) measure(b *testing.B, s samples, operation string, gateway int, size int64, busiest, allowed float64, transfer func()) {
	cpu := func() (atGateway, atOthers float64) {
		for i, pid := range who.pids {
			if seconds := float64(cpuMillisecondsOf(b, pid)) / 1000; i == gateway {
				atGateway = seconds
			} else {
				atOthers += seconds / float64(len(who.pids)-1)
			}
		}
		return atGateway, atOthers
	}
	gatewayBefore, seatBefore := cpu()
	seconds := secondsOf(transfer)
	gatewayAfter, seatAfter := cpu()
	name, gigabytes := who.name+"-"+operation, float64(size)/1e9
	s.add(name+"-MB/s", 1000*gigabytes/seconds)
	if len(who.pids) > 0 {
		s.add(name+"-gateway-cpu-s/GB", (gatewayAfter-gatewayBefore)/gigabytes)
		s.add(name+"-seat-cpu-s/GB", (seatAfter-seatBefore)/gigabytes)
	}
	if allowed > 0 {
		s.add(name+"-%link", 100*busiest/seconds/allowed)
	}
}

// BenchmarkLinks gives each of four nodes a namespace and a link, which it shares with two MinIO
// servers: one that speaks TLS, and one that does not. They take turns.
func BenchmarkLinks(b *testing.B) {
	const seats = 4
	for _, link := range []struct {
		mbits     float64
		roundTrip time.Duration
	}{{}, {mbits: 100}, {mbits: 400}, {100, 50 * time.Millisecond}, {400, 50 * time.Millisecond}} {
		b.Run(fmt.Sprintf("%vMbit,%v", link.mbits, link.roundTrip), func(b *testing.B) {
			lab, hosts := labOf(b, seats)
			mtu := 1500.0
			for _, host := range hosts {
				if link.mbits > 0 {
					lab.SetLine(host, link.mbits)
				}
				if link.roundTrip > 0 {
					lab.SetDelay(host, link.roundTrip/4)
					mtu = netlab.DelayedMTU
				}
			}
			const ipAndTCP, ethernet = 52, 14
			allowed := link.mbits * 1e6 / 8 * (mtu - ipAndTCP) / (mtu + ethernet)
			c, s, size := formOn(b, hosts...), samples{}, *benchMiB*mib
			contenders := []contender{c.contender("standard", 2), c.contender("compact", 1), plainTCP(b, hosts)}
			for _, scheme := range strings.Fields(*minioSchemes) {
				contenders = append(contenders, startMinIO(b, hosts, scheme))
			}
			k := float64(encoding.Quorum(seats))
			for run := range *benchRuns {
				for _, who := range contenders {
					var read, remove func()
					before, _ := lab.Carried(hosts[0])
					who.measure(b, s, "write", 0, size, float64(size)*float64(who.shares*(seats-1))/k, allowed, func() {
						read, remove = who.write(content{fmt.Sprint(who.name, run), size})
					})
					sent, _ := lab.Carried(hosts[0])
					s.add(who.name+"-write-sent/size", float64(sent-before)/float64(size))
					syscall.Sync()
					_, before = lab.Carried(hosts[1])
					who.measure(b, s, "read", 1, size, float64(size)*(k-1)/k, allowed, read)
					_, received := lab.Carried(hosts[1])
					s.add(who.name+"-read-received/size", float64(received-before)/float64(size))
					if remove(); len(who.pids) == 0 {
						continue
					}
					for i := range 10 {
						s.add(who.name+"-4KiB-ms", 1000*secondsOf(func() { who.write(content{fmt.Sprint(who.name, run, " ", i), 4 * kib}) }))
					}
				}
			}
			s.report(b)
		})
	}
}
