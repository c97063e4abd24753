package e2e

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// grow adds nodes, and gives each a seat in every group.
func (c cluster) grow(seats int) cluster {
	c = c.grownTo(seats)
	c.awaitReady()
	c[0].run("swarm", "grow", "--seats", fmt.Sprint(seats))
	if got := c[0].swarm().Seats; got != seats {
		c[0].t.Fatalf("after swarm grow there are %d seats, want %d", got, seats)
	}
	return c
}

// awaitGenerations waits until the swarm has just the generations with these seats.
func (n *node) awaitGenerations(seats ...int) {
	n.t.Helper()
	n.awaitSwarm(fmt.Sprint("generations of ", seats), func(s api.Swarm) bool {
		return slices.EqualFunc(s.Generations, seats, func(g api.Generation, want int) bool { return g.Seats == want })
	})
}

// shelf is what one writer has under names and keys of its own.
type shelf struct {
	*endpoint

	mu   sync.Mutex
	pins []object
	keys []content
}

// add pins an object and stores a key, both at once.
func (s *shelf) add(serial int) error {
	c := content{fmt.Sprint(s.node.name, " ", serial), int64(1+serial%8/7*300) * kib}
	var both errgroup.Group
	var o object
	both.Go(func() error { return s.tryStore(c.seed, c) })
	both.Go(func() (err error) {
		o, err = s.node.tryPut(c, client.PutOptions{Name: c.seed, Class: classes[serial%len(classes)], Encrypt: serial%5 == 0})
		return err
	})
	if err := both.Wait(); err != nil {
		return fmt.Errorf("writing %s: %w", c.seed, err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pins, s.keys = append(s.pins, o), append(s.keys, c)
	return nil
}

// read reads a pin by its name, and its key.
func (s *shelf) read(i int) error {
	s.mu.Lock()
	named, key := s.pins[i], s.keys[i]
	s.mu.Unlock()
	named.CID = named.Name
	if err := s.node.tryRead(named); err != nil {
		return fmt.Errorf("reading %s: %w", named.Name, err)
	}
	return s.holds(key.seed, key)
}

// busy is a round for a load. It reads, and now and then it writes. All that it writes has to be
// converted, so it does that ever more rarely, or a slow machine would never catch up.
func (s *shelf) busy() func(int) error {
	pace, sinceWrite := time.NewTicker(100*time.Millisecond), 0
	return func(serial int) error {
		<-pace.C
		s.mu.Lock()
		count := len(s.pins)
		s.mu.Unlock()
		if sinceWrite++; sinceWrite >= count/4 {
			sinceWrite = 0
			if err := s.add(serial); err != nil {
				return err
			}
		}
		return s.read(rand.N(count))
	}
}

// check fails unless exactly the shelf's pins and keys are listed, and all of them read.
func (s *shelf) check(t *testing.T) {
	t.Helper()
	var want, names []string
	for _, key := range s.keys {
		want = append(want, key.seed)
	}
	for _, pin := range s.node.pins() {
		names = append(names, pin.Name)
	}
	slices.Sort(want)
	slices.Sort(names)
	if keys := s.list(t, ""); !slices.Equal(names, want) || !slices.Equal(keys, want) {
		t.Fatalf("%s lists the pins %q and the keys %q, want %q", s.node.name, names, keys, want)
	}
	inParallel(t, len(want), s.read)
}

func (c cluster) joinShelf(t *testing.T, name string) *shelf {
	s := &shelf{endpoint: c[0].join(name, api.RoleWriter, withS3...).awaitS3(0)}
	_, err := s.CreateBucket(t.Context(), &s3.CreateBucketInput{Bucket: new(testBucket)})
	must(t, err)
	for serial := range 4 {
		must(t, s.add(1004+serial))
	}
	return s
}

// describeKeys returns what a listing says of each key.
func (e *endpoint) describeKeys(t *testing.T, bucket string) map[string]string {
	listing, err := e.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{Bucket: &bucket})
	must(t, err)
	keys := map[string]string{}
	for _, o := range listing.Contents {
		keys[*o.Key] = fmt.Sprint(*o.ETag, " ", *o.Size, " ", *o.LastModified)
	}
	return keys
}

// byName returns the manifest with each pin's name in place of its CID.
func (m manifest) byName() manifest {
	files := map[string]string{}
	for _, pin := range m.Pins { // in order, so that a name's latest version counts
		for ref, digest := range m.Files {
			if path, ok := strings.CutPrefix(ref, pin.CID); ok {
				files[pin.Name+path] = digest
			}
		}
	}
	m.Files = files
	return m
}

// checkConverted fails unless each pin has a successor that differs only in what names it. A
// retained one stays beside it.
func (m manifest) checkConverted(t *testing.T, writer *node) {
	pins := writer.pins()
	for _, old := range m.Pins {
		if slices.Contains(pins, old) == old.RetainUntil.IsZero() {
			t.Errorf("after converting %+v there are %+v", old, pins)
		}
		if !slices.ContainsFunc(pins, func(pin api.Pin) bool {
			moved := pin.CID != old.CID && pin.ConvertedFrom == old.CID && pin.Origin == old.Pin
			pin.CID, pin.Pin, pin.Origin, pin.Copy, pin.ConvertedFrom = old.CID, old.Pin, "", 0, ""
			return moved && pin == old
		}) {
			t.Errorf("%+v has no successor among %+v", old, pins)
		}
	}
}

// offerHead sends a claim of a writer that is off straight to the seats of one generation, under
// the seating of an epoch. It returns how many take it.
func offerHead(t *testing.T, writer, peer *node, seating func(latest *swarm.Descriptor) *swarm.Descriptor) (taken int) {
	th := stealKeys(t, writer, peer)
	defer th.Close()
	d := seating(th.Current())
	g := d.Generations()[0].GroupOf(sign.Public(th.Keys().Writer))
	request := wire.Keep{Route: wire.Route{Group: g, View: d.Group(g).View}, Record: forged(th, "head", record.Head{Name: []byte("probe"), Term: record.Term{Number: 1}})}
	for _, seat := range d.Group(g).Seats {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		if _, _, err := method.Head.Call(ctx, th.Network(), seat, request); err == nil {
			taken++
		}
		cancel()
	}
	return taken
}

// TestGrowFromFourSeatsToTen takes a swarm that the release wrote through two growths and a
// conversion, while a client keeps writing and reading. None of its requests may fail.
func TestGrowFromFourSeatsToTen(t *testing.T) {
	thorough(t)
	c := newClusterOf(t, releasedProgram(t), 4)
	c.start()
	c.awaitReady()
	admin := c[0]
	busy, sleeper, dozer := c.joinShelf(t, "busy"), c.joinShelf(t, "sleeper"), c.joinShelf(t, "dozer")
	m := &manifest{Swarm: admin.status().Swarm, Files: map[string]string{}, Bucket: "released", Keys: map[string]string{}}
	m.addObjects(t, admin)
	m.addDirectory(t, admin)
	m.addBucket(t, busy.endpoint)
	keys := busy.describeKeys(t, m.Bucket)

	t.Log("all but the sleeper get this program")
	append(cluster{busy.node, sleeper.node, dozer.node}, c...).each(func(n *node) { n.stop(); n.program = binary })
	c.start()
	c.awaitReady()
	busy.endpoint, dozer.endpoint = busy.node.startS3(), dozer.node.startS3()
	admin.run("swarm", "upgrade")
	l := &load{t: t, clients: map[*node]*loadClient{}}
	t.Cleanup(l.stopAll)
	l.start(busy.node, busy.busy())
	var before *swarm.Descriptor
	if taken := offerHead(t, sleeper.node, admin, func(d *swarm.Descriptor) *swarm.Descriptor { before = d; return d }); taken != 4 {
		t.Fatalf("before the growth %d seats take a head", taken)
	}

	t.Log("seven seats, while the dozer is frozen with writes waiting for it")
	must(t, dozer.add(1))
	dozer.node.freeze()
	var waiting errgroup.Group
	waiting.Go(func() error { return dozer.add(2) })
	c = c.grow(7)
	dozer.node.thaw()
	must(t, waiting.Wait())
	for what, seating := range map[string]func(*swarm.Descriptor) *swarm.Descriptor{
		"the epoch before": func(*swarm.Descriptor) *swarm.Descriptor { return before },
		"the latest epoch": func(d *swarm.Descriptor) *swarm.Descriptor { return d },
	} {
		if taken := offerHead(t, sleeper.node, admin, seating); taken > 0 {
			t.Errorf("%d old seats take a head under %s", taken, what)
		}
	}
	l.awaitRound()

	t.Log("ten seats, while the dozer is off")
	dozer.node.kill()
	c = c.grow(10)
	dozer.endpoint = dozer.node.startS3()
	must(t, dozer.add(3))
	l.awaitRound()

	t.Log("every old CID reads, and the sleeper finds what it left")
	m.checkPins(t, admin)
	m.checkData(t, admin, busy.endpoint)
	sleeper.endpoint = sleeper.node.startS3()
	for _, s := range []*shelf{sleeper, dozer} {
		s.check(t)
		s.node.read(s.pins...)
	}
	busy.mu.Lock()
	written := slices.Clone(busy.pins)
	busy.mu.Unlock()
	busy.node.readMany(written)

	t.Log("all is converted, and only the retained pin keeps the first generation")
	for _, n := range []*node{admin, busy.node, sleeper.node, dozer.node} {
		n.run("pin", "convert", "--all")
	}
	admin.awaitGenerations(4, 10)
	admin.awaitSwarm("one small stripe on four seats", func(s api.Swarm) bool {
		first := s.Generations[0]
		return first.UseKnown && len(first.Writers) == 1 && first.Writers[0].Name == admin.name && first.Bytes <= kib
	})
	l.awaitRound()
	l.stopAll()
	t.Logf("the busy client wrote %d pins and as many keys", len(busy.pins))
	c.awaitReady()

	// The first three are most of the old seats.
	for _, lost := range []cluster{c[1:4], c[7:]} {
		lost.each((*node).kill)
		busy.node.kill() // so that nothing comes from its memory
		busy.endpoint = busy.node.startS3()
		m.checkConverted(t, admin)
		m.byName().checkData(t, admin, busy.endpoint)
		if now := busy.describeKeys(t, m.Bucket); !maps.Equal(now, keys) {
			t.Errorf("the bucket had %v, and now has %v", keys, now)
		}
		for _, s := range []*shelf{busy, sleeper, dozer} {
			s.check(t)
		}
		lost.start()
		c.awaitReady()
	}
}

// TestConvertingCosts measures the traffic and the disks, for pins and for a bucket. Its gateways
// hold no seat, so every byte crosses the network.
func TestConvertingCosts(t *testing.T) {
	thorough(t)
	seats, size := sized(7, 10), sized[int64](48*mib, 256*mib)
	c := startCluster(t, 4)
	admin, writer, gateway := c[0], c[0].join("writer", api.RoleWriter), c.joinS3()
	quorum := float64(seats - (seats-1)/3)
	factors := map[string]float64{"standard": 2 * float64(seats) / quorum, "compact": float64(seats) / quorum}
	for class := range factors {
		writer.put(content{class, size}, class)
	}
	key := content{"key", size}
	must(t, gateway.tryStore(key.seed, key))
	gateway.node.stop()
	c = c.grow(seats)
	c.awaitSeated()
	all := append(cluster{writer, gateway.node}, c...)

	for class, factor := range factors {
		moved := all.moved(func() { writer.run("pin", "convert", class) })
		atMost(t, "converting a "+class+" pin, in object sizes", moved/float64(size), 1.1*(2+factor))
	}
	moved := all.moved(func() {
		gateway = gateway.node.startS3()
		admin.awaitGenerations(seats)
	})
	atMost(t, "converting a bucket, in object sizes", moved/float64(size), 1.1*(2+factors["standard"]))

	ideal := float64(size) * (2*factors["standard"] + factors["compact"])
	taken := func() float64 {
		c.each(func(n *node) { n.gc() })
		return float64(c.sum((*node).diskBytes)) / ideal
	}
	atMost(t, "all of data/ on all nodes, over the new generation's factor", settles(t, taken, 1.05), 1.05)

	c[1 : 1+c.faults()].each((*node).kill)
	for class := range factors {
		writer.readNamed(class, content{class, size})
	}
	must(t, gateway.holds(key.seed, key))
}
