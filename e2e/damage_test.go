package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
)

func (n *node) dataFiles(pattern string) []string {
	names, err := filepath.Glob(filepath.Join(n.home.DataDir(), pattern))
	must(n.t, err)
	return names
}

// spoil applies a harm to each file of the database that matches and holds anything.
// It passes what the file holds, without the zeros that a log has beyond its end.
func (n *node) spoil(pattern string, harm func(file *os.File, data []byte) error) {
	n.t.Helper()
	spoiled := 0
	for _, name := range n.dataFiles("db/" + pattern) {
		data, err := os.ReadFile(name)
		must(n.t, err)
		for zeros := make([]byte, 4*kib); bytes.HasSuffix(data, zeros); {
			data = data[:len(data)-len(zeros)]
		}
		if data = bytes.TrimRight(data, "\x00"); len(data) > 20 { // a log's header
			file, err := os.OpenFile(name, os.O_WRONLY, 0)
			must(n.t, err)
			must(n.t, errors.Join(harm(file, data), file.Close()))
			spoiled++
		}
	}
	if spoiled == 0 {
		n.t.Fatalf("%s has no %s to damage", n.name, pattern)
	}
}

// flipBytes inverts a byte in the middle of the file, and then one in every 100 KiB.
func flipBytes(file *os.File, data []byte) (err error) {
	for at := len(data) / 2 % (100 * kib); at < len(data); at += 100 * kib {
		_, failure := file.WriteAt([]byte{^data[at]}, int64(at))
		err = errors.Join(err, failure)
	}
	return err
}

func truncateToHalf(file *os.File, data []byte) error { return file.Truncate(int64(len(data) / 2)) }

func (n *node) scrub() (result api.Scrub) {
	n.t.Helper()
	must(n.t, json.Unmarshal([]byte(n.run("scrub", "--json")), &result))
	return result
}

// TestDamage harms t nodes at a time. The harness fails it if any daemon crashes.
func TestDamage(t *testing.T) {
	long(t)
	harms := []struct {
		name, files string
		harm        func(*os.File, []byte) error
		// running keeps the daemon up, read reads before the scrub, and setAside
		// expects the database to be beyond use.
		running, read, setAside bool
	}{
		{"value log flipped while running", "*.vlog", flipBytes, true, false, false},
		{"value log flipped and read", "*.vlog", flipBytes, true, true, false},
		{"value log truncated while running", "*.vlog", truncateToHalf, true, true, false},
		{"value log truncated", "*.vlog", truncateToHalf, false, false, false},
		{"table flipped while running", "*.sst", flipBytes, true, true, true},
		{"table flipped", "*.sst", flipBytes, false, true, true},
		{"table truncated", "*.sst", truncateToHalf, false, false, true},
		{"manifest truncated", "MANIFEST", truncateToHalf, false, false, true},
	}
	eachSize(t, []int{4, 7}, func(t *testing.T, c cluster) {
		objects := c[0].putEach("damage", sized[int64](2*mib, 64*mib))
		stripes := c[0].status().Stripes
		c.awaitStripes(stripes)
		for i, h := range harms {
			if len(c) > 4 && i%3 != 1 && !*full {
				continue
			}
			t.Log(h.name)
			// Not the same nodes each time, so that a repair that failed would add up.
			victims := append(c[i%len(c):len(c):len(c)], c...)[:c.faults()]
			if !h.running || h.files == "*.sst" { // a stop writes a table
				victims.each((*node).stop)
			}
			if h.running {
				victims.where(func(n *node) bool { return !n.up() }).start()
				c.awaitReady()
			}
			asideBefore := map[*node]int{}
			for _, n := range victims {
				asideBefore[n] = len(n.dataFiles("damaged-*"))
				n.spoil(h.files, h.harm)
			}
			if !h.running {
				victims.start()
				c.awaitReady()
			}
			for j, n := range victims {
				if h.read {
					n.read(objects...)
				}
				// A read, or another node's repair, shows a node its damage before the scrub does.
				result, untold := n.scrub(), j == 0 && !h.read && !h.setAside
				if untold && (result.Damaged == 0 || result.Repaired != result.Damaged || result.Checked != stripes) {
					t.Errorf("%s: the scrub of %s gives %+v", h.name, n.name, result)
				}
				aside := n.dataFiles("damaged-*")
				if (len(aside) > asideBefore[n]) != h.setAside {
					t.Errorf("%s: %s has set aside %v", h.name, n.name, aside)
				} else if h.setAside {
					n.keptAndNamed(aside[len(aside)-1])
				}
			}
			c.awaitStripes(stripes)
			for _, n := range victims {
				if result := n.scrub(); result.Damaged > 0 || result.Checked != stripes || result.SetAside != "" {
					t.Errorf("%s: a second scrub of %s gives %+v", h.name, n.name, result)
				}
			}
		}
		for _, n := range c {
			if lies := n.status().Lies; len(lies) > 0 {
				t.Errorf("damaged bytes reached %s: %v", n.name, lies)
			}
		}
		c[:c.faults()].each((*node).kill)
		c[len(c)-1].read(objects...)
	})
}

func (n *node) keptAndNamed(folder string) {
	n.t.Helper()
	if len(n.dataFiles(filepath.Base(folder)+"/*.vlog")) == 0 {
		n.t.Errorf("%s has no value log", folder)
	}
	if log := n.log(); !strings.Contains(log, "set aside") || !strings.Contains(log, folder) {
		n.t.Errorf("%s does not say that it set %s aside", n.name, folder)
	}
}

func TestTheBackgroundScrubRepairsUnasked(t *testing.T) {
	long(t)
	c := startCluster(t, 4, func(s *config.Settings) { s.ScrubInterval = time.Second })
	c[0].putEach("background", mib)
	stripes := c[0].status().Stripes
	c.awaitStripes(stripes)
	before := c[1].status().Rebuilt
	c[1].spoil("*.vlog", flipBytes)
	c[1].await("repaired", func(s api.Status) bool {
		return s.Rebuilt >= before+int64(len(classes)) && s.Stripes == stripes && s.LastScrub > 0
	})
}

func TestDataDeletedUnderARunningNode(t *testing.T) {
	long(t)
	c := startCluster(t, 4)
	objects := c[0].putEach("deleted", mib)
	stripes := c[0].status().Stripes
	c.awaitStripes(stripes)
	before := c[1].status().Rebuilt
	must(t, os.RemoveAll(c[1].home.DataDir()))
	c[1].await("rebuilt", func(s api.Status) bool { return s.Rebuilt >= before+stripes && s.State == api.Ready })
	c[1].kill()
	c[1].start()
	c[0].kill()
	c[1].read(objects...)
}
