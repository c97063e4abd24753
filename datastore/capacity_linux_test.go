package datastore

import (
	"context"
	"io/fs"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

func (f *fixture) allocated() (total int64) {
	_ = filepath.Walk(f.o.Dir, func(_ string, info fs.FileInfo, err error) error { // files come and go
		if err == nil {
			total += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return total
}

func TestDeadBytesCountAgainstTheCapacity(t *testing.T) {
	const capacity = 100 * mib
	f := newFixture(t, func(o *Options) { o.DiskCapacity = capacity })
	var peak atomic.Int64
	watching, stop := context.WithCancel(t.Context())
	defer stop()
	go func() {
		for watching.Err() == nil {
			peak.Store(max(peak.Load(), f.allocated()))
			time.Sleep(time.Millisecond)
		}
	}()
	next := 0
	fillUp := func() (pins []int) {
		for ; ; next++ {
			s := newShare(next, 3*mib)
			if err := f.Save(s.whole(grantOf(alice, next))).Wait(); err != nil {
				failsAs(t, err, fault.NoSpace)
				return pins
			}
			pins = append(pins, next)
		}
	}
	pins := fillUp()
	if held := f.Totals().ShareBytes; held < capacity*6/10 {
		t.Errorf("it is full with %d bytes", held)
	}
	for i := 0; i < len(pins); i += 2 {
		f.wait(f.Unpin(tombstoneOf(grantOf(alice, pins[i])), NoQuota))
	}
	expect.Equal(t, "shares taken before the space is back", len(fillUp()), 0)
	expect.Equal(t, "worth reclaiming", f.WorthReclaiming(), true)
	_, _, err := f.Reclaim(t.Context(), false)
	expect.OK(t, err)
	if again := len(fillUp()); again < len(pins)*4/10 {
		t.Errorf("after half of %d shares were freed it takes %d", len(pins), again)
	}
	if peak.Load() > capacity {
		t.Errorf("the disk held %d bytes", peak.Load())
	}
	t.Logf("at most %d MiB on the disk, for %d MiB of shares", peak.Load()/mib, f.Totals().ShareBytes/mib)
}
