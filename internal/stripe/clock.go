package stripe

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

// Clock is this machine's clock, corrected by those of the writer's seats.
type Clock struct {
	// Own reads this machine's clock, and Seats is Store.Time.
	Own   func() time.Time
	Seats func(context.Context) (time.Time, error)

	mu sync.Mutex
	// When the seats last answered, the wall clock showed wall, and was behind theirs by offset.
	asked, wall time.Time
	offset      time.Duration
	last        time.Time
}

// Date returns the date of a version that is written now.
func (c *Clock) Date(ctx context.Context) (time.Time, error) {
	if now, ok := c.read(); ok {
		return now, nil
	}
	began := time.Now()
	agreed, err := c.Seats(ctx)
	if err != nil {
		return time.Time{}, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.asked, c.wall = time.Now(), c.Own().Round(0)
	c.offset = rules.SwarmTime(agreed, time.Since(began), c.wall).Sub(c.wall)
	return c.advance(c.wall), nil
}

func (c *Clock) read() (_ time.Time, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	passed, wall := time.Since(c.asked), c.Own().Round(0)
	if passed > clockInterval || (wall.Sub(c.wall)-passed).Abs() > clockJump {
		return time.Time{}, false
	}
	return c.advance(wall), true
}

// advance keeps this machine's own puts in order when a new reading sets the clock back a little.
func (c *Clock) advance(wall time.Time) time.Time {
	now := wall.Add(c.offset)
	if behind := c.last.Sub(now); behind >= 0 && behind < clockJitter {
		now = c.last.Add(1)
	}
	c.last = now
	return now
}
