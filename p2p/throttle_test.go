package p2p

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestSocketsShareAThrottleInTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const perSecond, sockets = 100_000, 9
		limit, start := newThrottle(perSecond), time.Now()
		var bulk sync.WaitGroup
		for range sockets {
			bulk.Go(func() { limit.wait(perSecond) })
		}
		time.Sleep(time.Second)
		limit.wait(200)
		if waited := time.Since(start) - time.Second; waited > (sockets+1)*time.Second*minTurnBytes/perSecond {
			t.Errorf("a vote waited for %v", waited)
		}
		if bulk.Wait(); (time.Since(start) - sockets*time.Second).Abs() > burstTime {
			t.Errorf("%d seconds' worth took %v", sockets, time.Since(start))
		}
	})
}

// throttledPairs are the ways in which host 0 reaches host 1, where one of the hosts has the given rates.
var throttledPairs = map[string]func(t testing.TB, limit func(Config) Config) (client, server *Host){
	"TCP": func(t testing.TB, limit func(Config) Config) (client, server *Host) {
		server = start(t, config(1), members(0, 1))
		return start(t, limit(config(0, server)), members(0, 1)), server
	},
	"QUIC": func(t testing.TB, limit func(Config) Config) (client, server *Host) {
		overQUIC := func(cfg Config) Config {
			cfg.Listen = []string{loopbackQUIC}
			return cfg
		}
		server = start(t, overQUIC(config(1)), members(0, 1))
		return start(t, limit(overQUIC(config(0, server))), members(0, 1)), server
	},
	"through a relay": func(t testing.TB, limit func(Config) Config) (client, server *Host) {
		all := neighbors(0, 1, 2)
		relay := start(t, relayConfig(2), all)
		return start(t, limit(hidden(0, relay)), all), start(t, hidden(1, relay), all)
	},
	"as a relay": func(t testing.TB, limit func(Config) Config) (client, server *Host) {
		all := neighbors(0, 1, 2)
		relay := start(t, limit(relayConfig(2)), all)
		return start(t, hidden(0, relay), all), start(t, hidden(1, relay), all)
	},
}

// echoUnderRate has bodies echoed, and pings meanwhile. It returns how long that took, and the slowest ping.
func echoUnderRate(t testing.TB, route string, up, down int64, size int) (took, slowest time.Duration) {
	client, server := throttledPairs[route](t, func(cfg Config) Config {
		cfg.UploadRate, cfg.DownloadRate = up, down
		return cfg
	})
	upload.Handle(server, handleEcho)
	awaitConnected(t, client, server)
	const bodies = 2
	began := time.Now()
	echoes := background(bodies, func() error {
		_, body, err := echo.Call(t.Context(), client, key(1), note{}, random(size/bodies))
		body.Release()
		return err
	})
	for left := bodies; left > 0; {
		select {
		case err := <-echoes:
			must(t, err)
			took, left = time.Since(began), left-1
		case <-time.After(20 * time.Millisecond):
			sent := time.Now()
			_, _, err := upload.Call(testContext(t), client, key(1), note{})
			must(t, err)
			slowest = max(slowest, time.Since(sent))
		}
	}
	return took, slowest
}

// A busy machine only makes a transfer longer, so the lower bound is safe to test.
func TestRatesHoldOnEveryRoute(t *testing.T) {
	t.Parallel()
	const perSecond = 2 << 20
	var routes sync.WaitGroup
	for route := range throttledPairs {
		for way, rates := range map[string][2]int64{"up": {perSecond, 0}, "down": {0, perSecond}} {
			routes.Go(func() {
				t.Run(route+", "+way, func(t *testing.T) {
					if took, _ := echoUnderRate(t, route, rates[0], rates[1], perSecond); took < time.Second-2*burstTime {
						t.Errorf("a second's worth took %v", took)
					}
				})
			})
		}
	}
	routes.Wait()
}
