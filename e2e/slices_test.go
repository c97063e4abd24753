package e2e

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	rangeBytes = 4 * kib
	// rangeTraffic bounds all that a gateway sends and receives for such a range.
	rangeTraffic = 64_000
)

// rangeSource is a stored file, of which a test reads short ranges.
type rangeSource struct {
	name, cid, path string
	data            []byte
}

// putRangeSources stores a file of several stripes and a packed file, in each class that has
// slices, plain and encrypted. The packed file has so many others in its folder.
func (n *node) putRangeSources(size int64, neighbours int) (sources []rangeSource) {
	for _, class := range classes[:2] {
		for _, encrypt := range []bool{false, true} {
			name, options := fmt.Sprintf("%s, encrypt=%v", class, encrypt), client.PutOptions{Class: class, Encrypt: encrypt}
			file, err := n.tryPut(content{name, size}, options)
			must(n.t, err)
			var archive bytes.Buffer
			w, packed := tar.NewWriter(&archive), content{name + " packed", 300 * kib}.bytes()
			for i := range neighbours + 1 {
				data := content{fmt.Sprint(name, i), 1000}.bytes()
				if i == neighbours/2 {
					data = packed
				}
				must(n.t, w.WriteHeader(&tar.Header{Name: fmt.Sprint("photos/2026/IMG_", i, ".jpg"), Mode: 0o644, Size: int64(len(data))}))
				_, err = w.Write(data)
				must(n.t, err)
			}
			must(n.t, w.Close())
			dir, err := n.api.PutTar(n.t.Context(), &archive, options)
			must(n.t, err)
			sources = append(sources, rangeSource{name, file.CID, "", file.content.bytes()},
				rangeSource{name + ", packed", dir.CID, fmt.Sprint("/photos/2026/IMG_", neighbours/2, ".jpg"), packed})
		}
	}
	return sources
}

// traffic returns what the node sends and receives while f runs. If it holds no seat, that is all that f moves.
func (n *node) traffic(f func()) float64 {
	total := func() (bytes int64) {
		for _, traffic := range n.status().Traffic {
			bytes += traffic.Sent + traffic.Received
		}
		return bytes
	}
	before := total()
	f()
	return float64(total() - before)
}

func (n *node) getRange(ref string, offset int) reply {
	r, err := n.request(http.MethodGet, "/v1/blobs/"+ref, nil, "Range", fmt.Sprintf("bytes=%d-%d", offset, offset+rangeBytes-1))
	must(n.t, err)
	return r
}

// checkRanges reads two ranges of each source: its first since the node started, and one close by.
func (n *node) checkRanges(when string, sources []rangeSource, bound int) {
	n.t.Helper()
	for _, s := range sources {
		for i, which := range []string{"first", "second"} {
			offset := len(s.data)*3/4 - 1234 - i*100*kib
			moved := n.traffic(func() {
				if r := n.getRange(s.cid+s.path, offset); !bytes.Equal(r.body, s.data[offset:][:rangeBytes]) {
					n.t.Fatalf("%s: status %d with wrong bytes", s.name, r.status)
				}
			})
			atMost(n.t, fmt.Sprintf("%s, %s, %s range", when, s.name, which), moved, float64(bound))
		}
	}
}

// restart waits until the node has spoken to every seat that is up.
func (n *node) restart(c cluster, between func()) {
	n.stop()
	between()
	n.start()
	c.awaitReady()
	n.swarm()
}

// checkSliceTraffic holds a gateway without seats to the bounds for its own objects.
func (c cluster) checkSliceTraffic(t *testing.T, gateway *node, sources []rangeSource) {
	gateway.restart(c, func() {})
	gateway.checkRanges("after a restart", sources, rangeTraffic)
	for _, s := range sources {
		if s.path == "" {
			moved := gateway.traffic(func() {
				if result, err := gateway.api.Check(t.Context(), s.cid); err != nil || result.Tolerates != c.faults() {
					t.Errorf("%s: %+v, %v", s.name, result, err)
				}
			})
			atMost(t, "check of "+s.name+", over its size", moved/float64(len(s.data)), 0.02)
		}
	}
	// With an empty disk it knows no more than another machine with its keys would.
	gateway.restart(c, gateway.deleteData)
	gateway.checkRanges("with an empty disk", sources, rangeTraffic)
	gateway.restart(c, func() {
		gateway.deleteData()
		c[len(c)-c.faults():].each((*node).kill)
	})
	gateway.checkRanges("with t seats down", sources, rangeTraffic*encoding.Quorum(len(c)))
}

func TestSliceTraffic(t *testing.T) {
	long(t)
	eachSize(t, []int{4, 10}, func(t *testing.T, c cluster) {
		gateway := c[0].join("gateway", "writer")
		c.checkSliceTraffic(t, gateway, gateway.putRangeSources(sized[int64](12*mib, 256*mib), 3000))
	})
}

// TestSliceTrafficOfAHugeObject stores zeros, whose stripes are all the same, under an index of 84 KB.
func TestSliceTrafficOfAHugeObject(t *testing.T) {
	onlyFull(t)
	eachSize(t, []int{4, 10}, func(t *testing.T, c cluster) {
		const size = 16 * gib
		zeros, err := os.Open("/dev/zero")
		must(t, err)
		defer zeros.Close()
		gateway := c[0].join("gateway", "writer")
		pin, err := gateway.api.Put(t.Context(), io.LimitReader(zeros, size), client.PutOptions{Size: size})
		must(t, err)
		gateway.restart(c, gateway.deleteData)
		atMost(t, "the first range with an empty disk", gateway.traffic(func() {
			r := gateway.getRange(pin.CID, size/3)
			if !bytes.Equal(r.body, make([]byte, rangeBytes)) || !strings.HasSuffix(r.header.Get("Content-Range"), fmt.Sprint("/", size)) {
				t.Fatalf("status %d, with %v", r.status, r.header)
			}
		}), rangeTraffic)
	})
}

func TestSliceTrafficThroughS3(t *testing.T) {
	thorough(t)
	c := startCluster(t, 4)
	e, stored := c.joinS3(), content{"ranges", 20 * mib}
	must(t, e.tryStore("key", stored))
	e.node.run("gc") // or the next start might write the catalog's reserve during the range
	e.node.stop()
	e.node.deleteData()
	e = e.node.startS3()
	const offset = 13*mib + 5
	moved := e.node.traffic(func() {
		out, err := e.GetObject(t.Context(), &s3.GetObjectInput{Bucket: new(testBucket), Key: new("key"), Range: new(fmt.Sprintf("bytes=%d-%d", offset, offset+rangeBytes-1))})
		must(t, err)
		defer out.Body.Close()
		if got, err := io.ReadAll(out.Body); err != nil || !bytes.Equal(got, stored.bytes()[offset:][:rangeBytes]) {
			t.Fatalf("wrong bytes: %v", err)
		}
	})
	if atMost(t, "a range through S3", moved, rangeTraffic); t.Failed() {
		t.Log("since the start:", e.node.status().Traffic)
	}
}

// storeBadEncoding stores, under a pin of its own, a stripe whose flaw lies outside the first row.
// It returns the way to unpin it.
func (c caller) storeBadEncoding(from *node, class string) (cid string, unpin func()) {
	ctx, d := c.t.Context(), c.descriptor(from)
	forged := forge.Encode(codeOf(c.t, class, d.Seats()), content{"bad", mib}.bytes()).Spoil(forge.ForeignRow, d.Seats()-1).Commit()
	grant, err := record.Sign(c.keys.Writer, d.ID(), record.Grant{Node: c.host.Self(), Nonce: [16]byte(forged.CID[:16])})
	must(c.t, err)
	g := d.Active().GroupOf(forged.CID)
	request := wire.Spread{Disperse: wire.Disperse{Route: wire.Route{Group: g, View: d.Group(g).View}, Grant: grant.Bytes(), Header: forged.Header}}
	for seat, peer := range d.Group(g).Seats {
		reply, _, err := opNumber[wire.Disperse, wire.Receipt](32).Call(ctx, c.host, peer, request.Disperse, forged.Share(seat))
		must(c.t, err)
		request.Acks = append(request.Acks, *reply.Receipt)
	}
	done := make(chan *avid.Receipt)
	for _, peer := range d.Group(g).Seats {
		go func() {
			reply, _, _ := opNumber[wire.Spread, wire.Receipt](33).Call(ctx, c.host, peer, request)
			done <- reply.Receipt
		}()
	}
	for range d.Seats() {
		if <-done == nil {
			c.t.Error("a seat has not stored the bad stripe")
		}
	}
	return kzgfree.CID(forged.CID).String(), func() {
		tombstone, err := record.Sign(c.keys.Writer, d.ID(), record.Tombstone{Grant: grant.Body()})
		must(c.t, err)
		for _, peer := range d.Group(g).Seats {
			_, _, err := opNumber[wire.Keep, wire.Records](40).Call(ctx, c.host, peer, wire.Keep{Record: tombstone.Bytes()})
			must(c.t, err)
		}
	}
}

// TestSlicesOfWhatTheReleaseWrote also has the release pin a bad stripe, whose writer then unpins it.
func TestSlicesOfWhatTheReleaseWrote(t *testing.T) {
	thorough(t)
	for _, seats := range sized([]int{4}, []int{4, 10}) {
		t.Run(fmt.Sprint("n=", seats), func(t *testing.T) {
			c := newClusterOf(t, releasedProgram(t), seats)
			c.start()
			c.awaitReady()
			gateway, forger := c[0].join("gateway", "writer"), c[0].join("forger", "writer")
			sources := gateway.putRangeSources(12*mib, 3000)
			forger.stop()
			cheat := c.callerOf(forger)
			var bad []string
			for _, class := range classes[:2] {
				cid, unpin := cheat.storeBadEncoding(c[0], class)
				gateway.run("pin", "add", cid)
				unpin()
				bad = append(bad, cid)
			}
			refused := func() {
				for _, cid := range bad {
					for _, n := range append(slices.Clone(c[:2]), gateway) {
						if r := n.getRange(cid, 0); r.status != http.StatusUnprocessableEntity {
							t.Errorf("a range of a bad stripe gives %d through %s", r.status, n.name)
						}
					}
				}
			}

			// Released seats send whole elements, and vouch for nothing.
			gateway.restart(c, func() { gateway.program = binary })
			gateway.checkRanges("from released seats", sources[:2], 13*mib)
			if result, err := gateway.api.Check(t.Context(), sources[0].cid); err != nil || result.Tolerates != c.faults() || len(gateway.status().Lies) > 0 {
				t.Errorf("a check of released seats: %+v, %v", result, err)
			}

			c.each(func(n *node) { n.stop(); n.program = binary })
			c.start()
			gateway.restart(c, gateway.deleteData)
			refused()
			c.checkSliceTraffic(t, gateway, sources)
			refused()
		})
	}
}

// BenchmarkResticRestoreOfOneFile restores a small file through a gateway that has just started. The
// repository has the size of -mib, or 2 GiB with -full. It counts all that the gateway moves, and what of that its start took.
func BenchmarkResticRestoreOfOneFile(b *testing.B) {
	c := startCluster(b, 4)
	e, source := c.joinS3(), b.TempDir()
	const largeBytes, smallFiles = 32 * mib, 200
	write := func(name string, size int64) {
		must(b, os.WriteFile(filepath.Join(source, name), content{name, size}.bytes(), 0o644))
	}
	for i := range sized(*benchMiB*mib, 2*gib) / largeBytes {
		write(fmt.Sprint("large", i), largeBytes)
	}
	for i := range smallFiles {
		write(fmt.Sprint("small", i), 10*kib)
	}
	e.restic(b).run("init")
	e.restic(b).run("backup", source)
	e.node.stop()

	e, target := e.node.startS3(), b.TempDir()
	atStart := float64(e.node.sent() + e.node.received())
	e.restic(b).run("restore", "latest", "--no-cache", "--include", filepath.Join(source, "small7"), "--target", target)
	restored, err := os.ReadFile(filepath.Join(target, source, "small7"))
	if err != nil || !bytes.Equal(restored, content{"small7", 10 * kib}.bytes()) {
		b.Fatalf("the file came back wrong: %v", err)
	}
	asked, moved := e.node.metric(`avidp2p_s3_bytes_total\{direction="sent"\}`), float64(e.node.sent()+e.node.received())
	b.Log(e.node.status().Traffic)
	b.ReportMetric(asked, "asked-bytes")
	b.ReportMetric(moved, "moved-bytes")
	b.ReportMetric(atStart, "start-bytes")
	b.ReportMetric(moved/asked, "moved/asked")
}
