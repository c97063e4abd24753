package writer

import (
	"context"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/rules"
)

const (
	// The seats are asked for the time this often, so that most puts need not.
	clockInterval = time.Minute
	// A clock that has moved this much more or less than the time that passed has been set.
	clockJump = time.Second
	// Two readings of the seats' clocks can differ by this much.
	clockJitter = 5 * time.Second
)

// clock is this machine's clock, corrected by those of the writer's seats.
type clock struct {
	pins *pins

	mu sync.Mutex
	// When the seats last answered, the wall clock showed wall, and was behind theirs by offset.
	asked, wall time.Time
	offset      time.Duration
	last        time.Time
}

// date returns the date of a version that is sealed now.
func (c *clock) date(ctx context.Context) (time.Time, error) {
	if now, ok := c.read(); ok {
		return now, nil
	}
	began := time.Now()
	agreed, err := c.pins.Time(ctx)
	if err != nil {
		return time.Time{}, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.asked, c.wall = time.Now(), c.pins.now().Round(0)
	c.offset = rules.SwarmTime(agreed, time.Since(began), c.wall).Sub(c.wall)
	return c.advance(c.wall), nil
}

func (c *clock) read() (_ time.Time, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	passed, wall := time.Since(c.asked), c.pins.now().Round(0)
	if passed > clockInterval || (wall.Sub(c.wall)-passed).Abs() > clockJump {
		return time.Time{}, false
	}
	return c.advance(wall), true
}

// advance keeps this machine's own puts in order when a new reading sets the clock back a little.
func (c *clock) advance(wall time.Time) time.Time {
	now := wall.Add(c.offset)
	if behind := c.last.Sub(now); behind >= 0 && behind < clockJitter {
		now = c.last.Add(1)
	}
	c.last = now
	return now
}
