package writer

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

type labTransfer struct {
	run   func(*lineLab, context.Context) error
	bytes float64 // on a fast line
}

// eachWay runs a test on a write and on a read, in simulated time.
func eachWay(t *testing.T, rate int, test func(t *testing.T, l *lineLab, transfer labTransfer)) {
	payload, stripe := labStripe()
	for name, transfer := range map[string]labTransfer{
		"write": {(*lineLab).write, 4 * float64(stripe.Header().SentShareSize())},
		"read":  {(*lineLab).read, float64(len(payload))},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, newLineLab(t, rate), transfer) })
		})
	}
}

func (transfer labTransfer) timed(t *testing.T, l *lineLab) time.Duration {
	t.Helper()
	start := time.Now()
	if err := transfer.run(l, t.Context()); err != nil {
		t.Errorf("after %v: %v", time.Since(start), err)
	}
	return time.Since(start)
}

func TestSlowLineIsFilledAndNotWasted(t *testing.T) {
	for _, rate := range []int{mbit, 10 * mbit} {
		eachWay(t, rate, func(t *testing.T, l *lineLab, transfer labTransfer) {
			took := transfer.timed(t, l)
			if used, waste := transfer.bytes/took.Seconds()/float64(rate), float64(l.carried())/transfer.bytes; used < 0.85 || waste > 1.08 {
				t.Errorf("at %d bytes a second it used %.2f of the line, and moved %.2f times the bytes", rate, used, waste)
			}
			if slices.ContainsFunc(l.seats, func(s *labSeat) bool { return s.moved.Sent > 0 && !s.acked }) {
				t.Error("a seat was passed over")
			}
		})
	}
}

func TestTransfersTakeTurnsOnASlowLine(t *testing.T) {
	eachWay(t, 2*mbit, func(t *testing.T, l *lineLab, transfer labTransfer) {
		var group sync.WaitGroup
		took := make([]time.Duration, 3)
		for i := range took {
			group.Go(func() { took[i] = transfer.timed(t, l) })
		}
		group.Wait()
		slices.Sort(took)
		if alone := transfer.bytes / (2 * mbit); took[0].Seconds() > 1.6*alone || took[2].Seconds() > 3.3*alone {
			t.Errorf("they ended after %v, and one alone needs %.0f s", took, alone)
		}
	})
}

func TestOneBadSeatDelaysLittle(t *testing.T) {
	for name, spoil := range map[string]func(*labSeat){
		"frozen":    func(s *labSeat) { s.frozen = true },
		"trickling": func(s *labSeat) { s.rate = 4000 },
		"slow":      func(s *labSeat) { s.rate = mbit },
	} {
		t.Run(name, func(t *testing.T) {
			eachWay(t, unlimited, func(t *testing.T, l *lineLab, transfer labTransfer) {
				spoil(l.seats[0])
				if took := transfer.timed(t, l); took > 2500*time.Millisecond {
					t.Errorf("it took %v", took)
				}
			})
		})
	}
}

func TestBadSeatBehindASlowLineCostsLittle(t *testing.T) {
	for name, spoil := range map[string]func(*labSeat){
		"frozen":    func(s *labSeat) { s.frozen = true },
		"trickling": func(s *labSeat) { s.rate = 4000 },
	} {
		t.Run(name, func(t *testing.T) {
			eachWay(t, 2*mbit, func(t *testing.T, l *lineLab, transfer labTransfer) {
				// The seats that hold their spreads must not be sent the elements again.
				l.seats[1].voteDelay, l.seats[2].voteDelay = 15*time.Second, 15*time.Second
				spoil(l.seats[0])
				took, waste := transfer.timed(t, l), float64(l.carried())/transfer.bytes
				if waste > 1.15 || took.Seconds() > transfer.bytes/(2*mbit)+35 {
					t.Errorf("it took %v, and moved %.2f times the bytes", took, waste)
				}
			})
		})
	}
}

func TestAHedgeIsTakenBackWhenTheSeatsHaveOnlyStartedLate(t *testing.T) {
	payload, _ := labStripe()
	for name, stopsAgain := range map[string]bool{"they go on": false, "one then stops for good": true} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := newLineLab(t, 2*mbit)
				freeze := func(frozen bool, seats ...*labSeat) {
					l.change(func() {
						for _, s := range seats {
							s.frozen = frozen
						}
					})
				}
				freeze(true, l.seats...)
				time.AfterFunc(600*time.Millisecond, func() { freeze(false, l.seats...) })
				bound := 1.08
				if stopsAgain {
					bound += 1.0 / 3
					time.AfterFunc(6*time.Second, func() { freeze(true, l.seats[0]) })
				}
				took := labTransfer{run: (*lineLab).read}.timed(t, l)
				if waste := float64(l.carried()) / float64(len(payload)); waste > bound || took.Seconds() > float64(len(payload))/(2*mbit)+35 {
					t.Errorf("it took %v, and moved %.2f times the bytes", took, waste)
				}
			})
		})
	}
}

func TestDeadSwarmIsReportedBehindASlowLine(t *testing.T) {
	for _, dead := range []int{2, 4} {
		eachWay(t, mbit, func(t *testing.T, l *lineLab, transfer labTransfer) {
			const life = 10 * time.Second
			time.AfterFunc(life, func() {
				l.change(func() {
					for _, s := range l.seats[:dead] {
						s.frozen = true
					}
				})
			})
			start := time.Now()
			if err := transfer.run(l, t.Context()); !fault.Unavailable.Is(err) || time.Since(start) > life+30*time.Second {
				t.Errorf("%v after %d seats froze: %v", time.Since(start)-life, dead, err)
			}
		})
	}
}

func TestNeededSeatCannotTrickleForEver(t *testing.T) {
	eachWay(t, unlimited, func(t *testing.T, l *lineLab, transfer labTransfer) {
		l.seats[0].rate, l.seats[1].frozen = 2000, true
		start := time.Now()
		if err := transfer.run(l, t.Context()); !fault.Unavailable.Is(err) || time.Since(start) > 5*time.Minute {
			t.Errorf("after %v: %v", time.Since(start), err)
		}
	})
}
