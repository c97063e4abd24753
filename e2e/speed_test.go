package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/bench"
)

// The benchmarks here choose their own repetitions: run them with -benchtime 1x.
var (
	beside    = flag.String("beside", "", "URLs of two servers of an S3 store to compare with: one to write, one to read")
	benchMiB  = flag.Int64("mib", 512, "the size of the data in the benchmarks that compare, and in ResticRestoreOfOneFile")
	benchRuns = flag.Int("runs", 5, "runs of which a benchmark takes the median")
)

// samples holds the figures of repeated runs, by unit.
type samples map[string][]float64

func (s samples) add(unit string, value float64) { s[unit] = append(s[unit], value) }

func (s samples) median(unit string) float64 {
	return slices.Sorted(slices.Values(s[unit]))[len(s[unit])/2]
}

func (s samples) report(b *testing.B) {
	b.ReportMetric(0, "ns/op")
	for _, unit := range slices.Sorted(maps.Keys(s)) {
		b.ReportMetric(s.median(unit), unit)
	}
}

// ratio adds the ratio of two medians, if both were measured.
func (s samples) ratio(name, of, to string) {
	if len(s[of]) > 0 && len(s[to]) > 0 {
		s.add(name, s.median(of)/s.median(to))
	}
}

// bench runs `avidp2p bench` for one size.
func (n *node) bench(size int64, count int, args ...string) (write, read bench.Round) {
	n.t.Helper()
	var report bench.Report
	args = append([]string{"bench", "--json", "--size", fmt.Sprint(size), "--count", fmt.Sprint(count)}, args...)
	must(n.t, json.Unmarshal([]byte(n.run(args...)), &report))
	return report.Rounds[0], report.Rounds[1]
}

// tidy ends the work that removing a run's objects has left, before the next is timed.
func (c cluster) tidy() {
	c.where((*node).up).each(func(n *node) { n.run("gc") })
	syscall.Sync()
}

func eachBenchSize(b *testing.B, run func(b *testing.B, c cluster, s samples), changes ...func(*config.Settings)) {
	for _, seats := range []int{4, 10} {
		b.Run(fmt.Sprint("n=", seats), func(b *testing.B) {
			s := samples{}
			run(b, startCluster(b, seats, changes...), s)
			s.report(b)
		})
	}
}

// BenchmarkBeside alternates between the swarm and the store that -beside names.
// That store's keys go in $PEER_ACCESS_KEY and $PEER_SECRET_KEY.
func BenchmarkBeside(b *testing.B) {
	eachBenchSize(b, func(b *testing.B, c cluster, s samples) {
		c[0].stop()
		ours := []string{"--s3", c[0].startS3().url}
		c.awaitReady()
		large := func(name string, args ...string) {
			write, read := c[0].bench(*benchMiB*mib, 1, args...)
			s.add(name+"-write-MB/s", write.BytesPerSecond/1e6)
			s.add(name+"-read-MB/s", read.BytesPerSecond/1e6)
			c.tidy()
		}
		small := func(name string, args ...string) {
			write, _ := c[0].bench(4*kib, 100, args...)
			s.add(name+"-4KiB-ms", write.P50)
		}
		crowd := func(name string, args ...string) {
			write, _ := c[0].bench(4*kib, 1280, append(args, "--clients", "64")...)
			s.add(name+"-64clients-puts/s", write.ObjectsPerSecond)
		}
		for range *benchRuns {
			for _, class := range classes[:2] {
				large(class, "--class", class, "--read-from", c[1].url)
			}
			large("s3", ours...)
			small("standard")
			crowd("s3", ours...)
			if write, read, ok := strings.Cut(*beside, ","); ok {
				withPeerKeys(b, func() {
					large("peer", "--s3", write, "--read-from", read)
					small("peer", "--s3", write)
					crowd("peer", "--s3", write)
				})
			}
		}
		for _, operation := range []string{"-write", "-read"} {
			s.ratio("compact/peer"+operation, "compact"+operation+"-MB/s", "peer"+operation+"-MB/s")
			s.ratio("standard/peer"+operation, "standard"+operation+"-MB/s", "peer"+operation+"-MB/s")
			s.ratio("s3/standard"+operation, "s3"+operation+"-MB/s", "standard"+operation+"-MB/s")
		}
		s.ratio("standard/peer-4KiB", "standard-4KiB-ms", "peer-4KiB-ms")
		s.ratio("s3/peer-64clients", "s3-64clients-puts/s", "peer-64clients-puts/s")
	})
}

// BenchmarkOwnRead has curl read an object through the gateway that wrote it, which has restarted
// since. It alternates with the store that -beside names.
func BenchmarkOwnRead(b *testing.B) {
	c, s, size := startCluster(b, 4), samples{}, *benchMiB*mib
	curl := func(args ...string) {
		runIn(b, ".", program(b, "curl"), append([]string{"--silent", "--show-error", "--fail", "--noproxy", "*", "--output", os.DevNull}, args...)...)
	}
	peer, _, compare := strings.Cut(*beside, ",")
	peerCurl := func(path string, args ...string) {
		curl(append(args, "--aws-sigv4", "aws:amz:us-east-1:s3", "--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD",
			"--user", os.Getenv("PEER_ACCESS_KEY")+":"+os.Getenv("PEER_SECRET_KEY"), peer+"/own-read"+path)...)
	}
	if compare {
		file := filepath.Join(b.TempDir(), "object")
		must(b, os.WriteFile(file, content{"peer", size}.bytes(), 0o600))
		peerCurl("", "--request", "PUT")
		defer peerCurl("", "--request", "DELETE")
		peerCurl("/object", "--upload-file", file)
		defer peerCurl("/object", "--request", "DELETE")
	}
	for run := range *benchRuns {
		for _, class := range classes[:2] {
			o := c[0].put(content{fmt.Sprint(class, run), size}, class)
			c[0].restart(c, syscall.Sync)
			s.add(class+"-MB/s", rate(size, func() { curl("--header", "Authorization: Bearer "+c[0].token, c[0].url+"/v1/blobs/"+o.CID) }))
			if compare {
				s.add("peer-MB/s", rate(size, func() { peerCurl("/object") }))
			}
			c[0].unpin(o)
			c.tidy()
		}
	}
	for _, class := range classes[:2] {
		s.ratio(class+"/peer", class+"-MB/s", "peer-MB/s")
	}
	s.report(b)
}

// BenchmarkBesideTheRelease alternates between ten nodes of this program and ten of the first release.
func BenchmarkBesideTheRelease(b *testing.B) {
	released, s := newClusterOf(b, releasedProgram(b), 10), samples{}
	released.start()
	released.awaitReady()
	swarms := map[string]cluster{"release": released, "today": startCluster(b, 10)}
	for range *benchRuns {
		for _, class := range classes[:2] {
			for _, name := range slices.Sorted(maps.Keys(swarms)) {
				c := swarms[name]
				write, read := c[0].bench(*benchMiB*mib, 1, "--class", class, "--read-from", c[1].url)
				s.add(name+"-"+class+"-write-MB/s", write.BytesPerSecond/1e6)
				s.add(name+"-"+class+"-read-MB/s", read.BytesPerSecond/1e6)
				if c.tidy(); class == classes[0] {
					write, _ = c[0].bench(4*kib, 50, "--keep")
					s.add(name+"-4KiB-ms", write.P50)
				}
			}
		}
	}
	for _, figure := range []string{"standard-write-MB/s", "compact-write-MB/s", "standard-read-MB/s", "compact-read-MB/s", "4KiB-ms"} {
		s.ratio("today/release-"+figure, "today-"+figure, "release-"+figure)
	}
	s.report(b)
}

// BenchmarkWithSeatsGone times a read that begins just after t nodes have gone, and
// then a shorter write.
func BenchmarkWithSeatsGone(b *testing.B) {
	eachBenchSize(b, func(b *testing.B, c cluster, s samples) {
		away := c[len(c)-c.faults():]
		for run := range *benchRuns {
			transfer := func(name string, begin func(*node)) {
				stored := c[0].put(content{fmt.Sprint("stored ", name, run), gib}, "")
				c.awaitStripes(c[0].status().Stripes)
				syscall.Sync()
				away.each(begin)
				s.add(name+"-read-MB/s", rate(gib, func() { c[1].read(stored) }))
				var written object
				s.add(name+"-write-MB/s", rate(256*mib, func() { written = c[0].put(content{fmt.Sprint(name, run), 256 * mib}, "") }))
				c[0].unpin(stored, written)
			}
			transfer("healthy", func(*node) {})
			for _, outage := range outages {
				transfer(outage.name, outage.begin)
				away.each(outage.end)
				c.awaitReady()
				c.awaitStripes(0)
			}
			c.tidy()
		}
		for _, outage := range outages {
			for _, operation := range []string{"-write", "-read"} {
				s.ratio(outage.name+"/healthy"+operation, outage.name+operation+"-MB/s", "healthy"+operation+"-MB/s")
			}
		}
	})
}

// rate returns MB/s.
func rate(bytes int64, f func()) float64 { return float64(bytes) / 1e6 / secondsOf(f) }

// BenchmarkRebuild times a wiped node from the start of its process until it is ready.
func BenchmarkRebuild(b *testing.B) {
	eachBenchSize(b, func(b *testing.B, c cluster, s samples) {
		for run := range *benchRuns {
			var o object
			s.add("write-MB/s", rate(gib, func() { o = c[0].put(content{fmt.Sprint("run ", run), gib}, "standard") }))
			stripes := c[0].status().Stripes
			c.awaitStripes(stripes)
			lost := c[1].status().ShareBytes
			c[1].wipe()
			syscall.Sync()
			s.add("refill-MB/s", rate(lost, func() {
				c[1].start()
				c[1:2].awaitStripes(stripes)
			}))
			c[0].unpin(o)
			c.tidy()
		}
		s.ratio("refill/write", "refill-MB/s", "write-MB/s")
	})
}

// BenchmarkObjectSize compares the cost of a byte in an object ten times as large.
func BenchmarkObjectSize(b *testing.B) {
	eachBenchSize(b, func(_ *testing.B, c cluster, s samples) {
		for range *benchRuns {
			for _, size := range []int64{100, 1000} {
				write, read := c[0].bench(size*mib, 1, "--read-from", c[1].url)
				s.add(fmt.Sprint(size, "MiB-write-MB/s"), write.BytesPerSecond/1e6)
				s.add(fmt.Sprint(size, "MiB-read-MB/s"), read.BytesPerSecond/1e6)
				c.tidy()
			}
		}
		s.ratio("10x-write-cost", "100MiB-write-MB/s", "1000MiB-write-MB/s")
		s.ratio("10x-read-cost", "100MiB-read-MB/s", "1000MiB-read-MB/s")
	})
}

// BenchmarkManyObjects compares small writes and reads in two swarms, of which one
// holds ten times as many objects.
func BenchmarkManyObjects(b *testing.B) {
	eachBenchSize(b, func(b *testing.B, few cluster, s samples) {
		counts, swarms := []int{2000, 20000}, []cluster{few, startCluster(b, len(few))}
		for i, c := range swarms {
			c[0].bench(4*kib, counts[i], "--clients", "32", "--keep")
			c.awaitStripes(int64(counts[i]))
		}
		for range *benchRuns {
			for i, c := range swarms {
				write, read := c[0].bench(4*kib, 100, "--read-from", c[1].url, "--keep")
				s.add(fmt.Sprint(counts[i], "-write-ms"), write.P50)
				s.add(fmt.Sprint(counts[i], "-read-ms"), read.P50)
			}
		}
		s.ratio("10x-write-cost", "20000-write-ms", "2000-write-ms")
		s.ratio("10x-read-cost", "20000-read-ms", "2000-read-ms")
	})
}

func withPeerKeys(b *testing.B, f func()) {
	b.Setenv("AWS_ACCESS_KEY_ID", os.Getenv("PEER_ACCESS_KEY"))
	b.Setenv("AWS_SECRET_ACCESS_KEY", os.Getenv("PEER_SECRET_KEY"))
	f()
	b.Setenv("AWS_ACCESS_KEY_ID", "")
}
