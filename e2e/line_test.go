package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/testing/netlab"
)

// A line of this many Mbit/s holds nothing up, but has the same packets as a slow one.
const fastLine = 2000

// home is a node behind a line of its own.
type home struct {
	*node
	lab  *netlab.Lab
	host *netlab.Host
}

// joinHome adds a gateway that holds no seat.
func (c cluster) joinHome(lab *netlab.Lab, name string, args ...string) home {
	host := lab.Host()
	n := startOn(c[0].t, host, name, c[0].run("swarm", "invite", "--role", api.RoleWriter), 0, args...)
	append(slices.Clone(c), n).awaitReady()
	return home{n, lab, host}
}

// carried returns the bytes that leave and reach the node while f runs, headers included.
func (h home) carried(f func() error) (sent, received float64, err error) {
	sentBefore, receivedBefore := h.lab.Carried(h.host)
	err = f()
	sentAfter, receivedAfter := h.lab.Carried(h.host)
	return float64(sentAfter - sentBefore), float64(receivedAfter - receivedBefore), err
}

func TestSlowLine(t *testing.T) {
	thorough(t)
	t.Parallel()
	lab, hosts := labOf(t, 4)
	c := formOn(t, hosts...)
	writer, reader := c.joinHome(lab, "writer"), c.joinHome(lab, "reader")
	stored := c[0].put(content{"down", 6 * mib}, "")
	lab.SetLine(writer.host, 2)
	lab.SetLine(reader.host, 2)

	var reading sync.WaitGroup
	defer reading.Wait()
	reading.Go(func() {
		_, received, err := reader.carried(func() error { return reader.tryRead(stored) })
		if err != nil {
			t.Error(err)
		}
		atMost(t, "read, in object sizes", received/(6*mib), 1.15)
	})
	var o object
	sent, _, err := writer.carried(func() (err error) {
		o, err = writer.tryPut(content{"up", 3 * mib}, client.PutOptions{})
		return err
	})
	must(t, err)
	atMost(t, "write, in object sizes", sent/(3*mib), 1.15*8/3)
	c[1].read(o)
	if healed := c.sum(func(n *node) int64 { return n.status().Traffic["recover"].Received }); healed > 0 {
		t.Errorf("a seat was passed over, and recovered %d bytes", healed)
	}

	// A swarm that dies in the middle of a transfer is still reported.
	reading.Wait()
	failed := make(chan error)
	before, _ := lab.Carried(writer.host)
	go func() {
		_, err := writer.tryPut(content{"lost", 32 * mib}, client.PutOptions{})
		failed <- err
	}()
	eventually(t, func() error {
		if now, _ := lab.Carried(writer.host); now < before+256*kib {
			return errors.New("the upload has not begun")
		}
		return nil
	})
	lab.Partition(hosts[:2]...)
	if err := <-failed; !errors.Is(err, client.ErrUnavailable) {
		t.Errorf("got %v, want unavailable", err)
	}
	if now, _ := lab.Carried(writer.host); now > before+8*mib {
		t.Errorf("it went on to send %d bytes to the seats that were left", now-before)
	}
}

// A lineClient stores some content through a home, and returns how to read it back.
type lineClient func(c content) (read func() error, err error)

func nativeClient(h home) lineClient {
	return func(c content) (func() error, error) {
		o, err := h.tryPut(c, client.PutOptions{})
		return func() error { return h.tryRead(o) }, err
	}
}

// parallelClient moves the content as four objects at once.
func parallelClient(h home) lineClient {
	together := func(f func(i int) error) error {
		var group sync.WaitGroup
		var errs [4]error
		for i := range errs {
			group.Go(func() { errs[i] = f(i) })
		}
		group.Wait()
		return errors.Join(errs[:]...)
	}
	return func(c content) (func() error, error) {
		var objects [4]object
		err := together(func(i int) (err error) {
			objects[i], err = h.tryPut(content{fmt.Sprint(c.seed, i), c.size / 4}, client.PutOptions{})
			return err
		})
		return func() error { return together(func(i int) error { return h.tryRead(objects[i]) }) }, err
	}
}

func s3Client(h home) lineClient {
	e := h.awaitS3(0)
	_, err := e.CreateBucket(h.t.Context(), &s3.CreateBucketInput{Bucket: new(testBucket)})
	must(h.t, err)
	return func(c content) (func() error, error) {
		return func() error { return e.holds(c.seed, c) }, e.tryStore(c.seed, c)
	}
}

// tool returns a way to run an S3 client on the home's machine, in a folder of its own.
func (h home) tool(name string) (run func(args ...string) error, url, dir string) {
	e, dir, path := h.awaitS3(0), h.t.TempDir(), program(h.t, name)
	return func(args ...string) error {
		command := h.command(h.t.Context(), path, args...)
		command.Dir, command.Env = dir, []string{
			"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "RESTIC_REPOSITORY=s3:" + e.url + "/restic", "RESTIC_PASSWORD=password",
			"AWS_ACCESS_KEY_ID=" + e.keys.Access, "AWS_SECRET_ACCESS_KEY=" + e.keys.Secret, "AWS_EC2_METADATA_DISABLED=true",
		}
		if output, err := command.CombinedOutput(); err != nil {
			return fmt.Errorf("%s %s: %w: %s", name, args[0], err, output)
		}
		return nil
	}, e.url, dir
}

// fileClient stores a file of dir, and restores it into dir/restored.
func fileClient(dir string, store, restore func(name string) error) lineClient {
	return func(c content) (func() error, error) {
		read := func() error {
			if err := errors.Join(os.RemoveAll(filepath.Join(dir, "restored")), restore(c.seed)); err != nil {
				return err
			}
			file, err := os.Open(filepath.Join(dir, "restored", c.seed))
			if err != nil {
				return err
			}
			defer file.Close()
			return c.matches(file)
		}
		if err := os.WriteFile(filepath.Join(dir, c.seed), c.bytes(), 0o600); err != nil {
			return nil, err
		}
		return read, store(c.seed)
	}
}

func resticClient(h home) lineClient {
	restic, _, dir := h.tool("restic")
	must(h.t, restic("init"))
	return fileClient(dir,
		func(name string) error { return restic("backup", name) },
		func(string) error { return restic("restore", "latest", "--target", "restored") })
}

func awsClient(h home) lineClient {
	run, url, dir := h.tool("aws")
	aws := func(args ...string) error {
		return run(slices.Concat([]string{"s3"}, args, []string{"--only-show-errors", "--endpoint-url", url})...)
	}
	must(h.t, run("s3", "mb", "--endpoint-url", url, "s3://papers"))
	return fileClient(dir,
		func(name string) error { return aws("cp", name, "s3://papers") },
		func(name string) error { return aws("cp", "s3://papers/"+name, "restored/") })
}

// lineCost is what one direction of a transfer took.
type lineCost struct{ perByte, seconds float64 }

// measure gives the cheapest of so many reads.
func (h home) measure(transfer lineClient, c content, reads int) (up, down lineCost, err error) {
	var read func() error
	start := time.Now()
	sent, _, err := h.carried(func() (err error) {
		read, err = transfer(c)
		return err
	})
	up = lineCost{sent / float64(c.size), time.Since(start).Seconds()}
	for i := 0; i < reads && err == nil; i++ {
		var received float64
		start = time.Now()
		if _, received, err = h.carried(read); i == 0 || received/float64(c.size) < down.perByte {
			down = lineCost{received / float64(c.size), time.Since(start).Seconds()}
		}
	}
	return up, down, err
}

// BenchmarkHomeLines writes and reads over four lines side by side. The share of the line
// counts only the bytes that the same transfer needs on a fast one.
func BenchmarkHomeLines(b *testing.B) {
	for _, kind := range []struct {
		name   string
		client func(home) lineClient
		seats  int
		seat   bool // the gateway holds one
	}{
		{"native", nativeClient, 4, false}, {"parallel", parallelClient, 4, false}, {"s3", s3Client, 4, false},
		{"restic", resticClient, 4, false}, {"aws", awsClient, 4, false}, {"seat", nativeClient, 4, true},
		{"ten", nativeClient, 10, false},
	} {
		b.Run(kind.name, func(b *testing.B) {
			var lab *netlab.Lab
			var c cluster
			var fastUp, fastDown lineCost
			var runs []func()
			var mu sync.Mutex
			for i, mbits := range []float64{1, 2, 5, 10} {
				var hosts []*netlab.Host
				if c == nil || kind.seat {
					lab, hosts = labOf(b, kind.seats)
					c = formOn(b, hosts...)
				}
				var h home
				if kind.seat {
					h = home{c[3], lab, hosts[3]}
				} else {
					h = c.joinHome(lab, fmt.Sprint("home", i), withS3...)
				}
				transfer := kind.client(h)
				if i == 0 {
					var err error
					lab.SetLine(h.host, fastLine)
					fastUp, fastDown, err = h.measure(transfer, content{"fast", 32 * mib}, 3) // on a busy machine, some reads hedge
					must(b, err)
					b.ReportMetric(fastUp.perByte, "fast-up-bytes/byte")
					b.ReportMetric(fastDown.perByte, "fast-down-bytes/byte")
				}
				lab.SetLine(h.host, mbits)
				size := sized(min(int64(mbits)*12*mib, 64*mib), 64*mib)
				runs = append(runs, func() {
					up, down, err := h.measure(transfer, content{fmt.Sprint("slow", i), size}, 1)
					if err != nil {
						b.Errorf("%v Mbit/s, after %.0f s up and %.0f s down: %v", mbits, up.seconds, down.seconds, err)
						return
					}
					mu.Lock()
					defer mu.Unlock()
					for way, costs := range map[string][2]lineCost{"up": {fastUp, up}, "down": {fastDown, down}} {
						fast, slow := costs[0], costs[1]
						b.ReportMetric(100*fast.perByte*float64(size)*8/slow.seconds/(mbits*1e6), fmt.Sprintf("%02.0fM-%s-%%line", mbits, way))
						b.ReportMetric(slow.perByte/fast.perByte, fmt.Sprintf("%02.0fM-%s-x-bytes", mbits, way))
					}
				})
			}
			var group sync.WaitGroup
			for _, run := range runs {
				group.Go(run)
			}
			group.Wait()
		})
	}
}

// BenchmarkSeatOnAHomeLine has one seat of four behind 2 Mbit/s, and the gateway on a fast line.
func BenchmarkSeatOnAHomeLine(b *testing.B) {
	const mbits = 2
	lab, hosts := labOf(b, 4)
	c := formOn(b, hosts...)
	seat := home{c[3], lab, hosts[3]}
	lab.SetLine(seat.host, mbits)
	var o object
	b.ReportMetric(secondsOf(func() { o = c[0].put(content{"held", 24 * mib}, "") }), "put-s")
	b.ReportMetric(secondsOf(func() { c[1].read(o) }), "get-s")
	stripes := c[0].status().Stripes
	c.awaitStripes(stripes)

	seat.wipe()
	var seconds float64
	_, received, _ := seat.carried(func() error {
		seat.start()
		seat.reachInside()
		seconds = secondsOf(func() { c.awaitStripes(stripes) })
		return nil
	})
	b.ReportMetric(100*received*8/seconds/(mbits*1e6), "rebuild-%line")
	b.ReportMetric(received/float64(o.content.size), "rebuild-bytes/byte")
}

// BenchmarkDeadSwarmOnAHomeLine freezes every seat while a gateway writes and reads at 1 Mbit/s.
func BenchmarkDeadSwarmOnAHomeLine(b *testing.B) {
	lab, hosts := labOf(b, 4)
	c := formOn(b, hosts...)
	h := c.joinHome(lab, "home")
	stored := h.put(content{"stored", 24 * mib}, "")
	lab.SetLine(h.host, 1)
	var group sync.WaitGroup
	var errs [2]error
	var ended [2]time.Time
	sent, received := lab.Carried(h.host)
	group.Go(func() { _, errs[0] = h.tryPut(content{"lost", 24 * mib}, client.PutOptions{}); ended[0] = time.Now() })
	group.Go(func() { errs[1] = h.tryRead(stored); ended[1] = time.Now() })
	eventually(b, func() error {
		if up, down := lab.Carried(h.host); min(up-sent, down-received) < 2*mib {
			return errors.New("the transfers have only begun")
		}
		return nil
	})
	c.each((*node).freeze)
	frozen := time.Now()
	group.Wait()
	for i, name := range []string{"put-s", "get-s"} {
		if b.ReportMetric(ended[i].Sub(frozen).Seconds(), name); !errors.Is(errs[i], client.ErrUnavailable) || ended[i].Before(frozen) {
			b.Errorf("%s: got %v", name, errs[i])
		}
	}
}
