package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/client"
)

var (
	soakSeed = flag.Uint64("soak.seed", 1, "seed of TestSoak")
	soakTime = flag.Duration("soak.time", 0, "keep TestSoak going for so long on each swarm")
)

// mishaps is what can befall a node, and how it comes back.
var mishaps = []struct {
	name       string
	begin, end func(*node, *rand.Rand)
}{
	{"killed", func(n *node, _ *rand.Rand) { n.kill() }, func(n *node, _ *rand.Rand) { n.start() }},
	{"frozen", func(n *node, _ *rand.Rand) { n.freeze() }, func(n *node, _ *rand.Rand) { n.thaw() }},
	{"wiped", func(n *node, _ *rand.Rand) { n.wipe(); n.start() }, func(*node, *rand.Rand) {}},
	{"damaged", func(n *node, random *rand.Rand) {
		n.kill()
		if random.IntN(2) == 0 {
			n.spoil("*.vlog", flipBytes)
		} else {
			n.spoil("*.vlog", truncateToHalf)
		}
		n.start()
	}, func(n *node, _ *rand.Rand) { n.run("scrub") }},
}

// soaker is one client, with the objects that it has pinned through each node.
type soaker struct {
	name     string
	random   *rand.Rand
	pinned   map[*node][]object
	unpinned []object
	steps    int
}

func (s *soaker) step(t *testing.T, gateways cluster) error {
	s.steps++
	n, other := gateways[s.random.IntN(len(gateways))], gateways[s.random.IntN(len(gateways))]
	objects := s.pinned[n]
	switch choice := s.random.IntN(10); {
	case choice < 4 && len(objects) < 12 || len(objects) == 0:
		size := s.random.Int64N([]int64{kib, 100 * kib, 2 * mib, 20 * mib}[s.random.IntN(4)]) + 16
		o, err := n.tryPut(content{fmt.Sprint(s.name, " step ", s.steps), size}, client.PutOptions{Class: classes[s.random.IntN(len(classes))]})
		s.pinned[n] = append(objects, o)
		return err
	case choice < 7:
		return other.tryRead(objects[s.random.IntN(len(objects))])
	default:
		i := s.random.IntN(len(objects))
		o := objects[i]
		s.pinned[n], s.unpinned = slices.Delete(objects, i, i+1), append(s.unpinned, o)
		return n.api.Unpin(t.Context(), o.Pin.Pin)
	}
}

func TestSoak(t *testing.T) {
	thorough(t)
	t.Parallel()
	t.Logf("replay with -soak.seed %d", *soakSeed)
	eachSize(t, []int{4, 7}, func(t *testing.T, c cluster) {
		t.Parallel() // it ends by waiting for idle streams to close
		random := rand.New(rand.NewPCG(*soakSeed, uint64(len(c))))
		soakers := make([]*soaker, 3)
		for i := range soakers {
			soakers[i] = &soaker{name: fmt.Sprint("client ", i), random: rand.New(rand.NewPCG(random.Uint64(), 0)), pinned: map[*node][]object{}}
		}
		// The first node is never restarted, which would hide its leaks.
		witness := c[0]
		witness.unpin(witness.putEach("warm-up", 9*mib)...)
		c.awaitStripes(0)
		goroutines := witness.metric("go_goroutines")
		resident := witness.put(content{"something to damage", mib}, "")
		c.awaitStripes(1)

		rounds := 0
		for start := time.Now(); rounds < len(mishaps) || time.Since(start) < *soakTime; rounds++ {
			soakRound(t, c, soakers, random, rounds)
		}

		steps := 0
		for _, s := range soakers {
			steps += s.steps
			for _, o := range s.unpinned[max(0, len(s.unpinned)-20):] {
				c[random.IntN(len(c))].lacks(o)
			}
			for _, writer := range c {
				c[random.IntN(len(c))].read(s.pinned[writer]...)
				writer.unpin(s.pinned[writer]...)
			}
		}
		c[1].read(resident)
		witness.unpin(resident)
		c.awaitStripes(0)
		for _, n := range c {
			n.run("gc")
			atMost(t, n.name+"'s database when empty, in MiB", float64(n.diskBytes())/mib, 16)
		}
		eventually(t, func() error {
			if now, memory := witness.metric("go_goroutines"), witness.anonymousBytes(); now > 1.1*goroutines || memory > 100*mib {
				return fmt.Errorf("%v goroutines, up from %v, and %d MiB", now, goroutines, memory/mib)
			}
			return nil
		})
		t.Logf("%d rounds, %d requests; %v goroutines before and %v after; %d MiB",
			rounds, steps, goroutines, witness.metric("go_goroutines"), witness.anonymousBytes()/mib)
	})
}

// soakRound brings mishaps on up to t nodes while the clients work through the others.
func soakRound(t *testing.T, c cluster, soakers []*soaker, random *rand.Rand, round int) {
	others := slices.Clone(c[1:])
	random.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	victims := others[:1+random.IntN(c.faults())]
	gateways := c.where(func(n *node) bool { return !slices.Contains(victims, n) })

	var clients sync.WaitGroup
	defer clients.Wait()
	for _, s := range soakers {
		clients.Go(func() {
			for range 8 {
				if err := s.step(t, gateways); err != nil {
					t.Errorf("round %d, %s, step %d: %v", round, s.name, s.steps, err)
					return
				}
			}
		})
	}
	for i, n := range victims {
		mishaps[(round+i)%len(mishaps)].begin(n, random)
	}
	if clients.Wait(); t.Failed() {
		t.FailNow()
	}
	for i, n := range victims {
		mishaps[(round+i)%len(mishaps)].end(n, random)
	}
	c.awaitReady()
}
