package e2e

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/config"
)

// TestRates keeps every node's limit busy, while small writes need votes and statuses need pings.
func TestRates(t *testing.T) {
	thorough(t)
	t.Parallel()
	perSecond := sized[int64](400_000, 16_000)
	for way, limit := range map[string]func(*config.Settings){
		"upload_rate":   func(s *config.Settings) { s.UploadRate = perSecond },
		"download_rate": func(s *config.Settings) { s.DownloadRate = perSecond },
	} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			c, limited := startCluster(t, 4, limit), map[string]func(*node) int64{"upload_rate": (*node).sent, "download_rate": (*node).received}[way]
			began, before := time.Now(), limited(c[0])
			var bulk sync.WaitGroup
			defer bulk.Wait()
			busy := make(chan struct{}, len(c))
			for i, n := range c {
				busy <- struct{}{}
				bulk.Go(func() {
					defer func() { <-busy }()
					o, err := n.tryPut(content{n.name, sized[int64](3, 20) * perSecond}, client.PutOptions{})
					if err == nil {
						err = c[(i+1)%len(c)].tryRead(o)
					}
					if err != nil {
						t.Error(err)
					}
				})
			}
			var slowest float64
			for round := 0; len(busy) > 0; round++ {
				n := c[round%len(c)]
				slowest = max(slowest, secondsOf(func() { n.put(content{fmt.Sprint("small ", round), 100}, "") }))
				if s := n.status(); len(s.Unreachable) > 0 || len(s.Lies) > 0 {
					t.Errorf("%s takes %v for dead, and %v for liars", n.name, s.Unreachable, s.Lies)
				}
			}
			atMost(t, "bytes a second, over the limit", float64(limited(c[0])-before)/time.Since(began).Seconds()/float64(perSecond), 1.02)
			t.Logf("the slowest small write took %.1f s", slowest)
			c[0].await("ready", func(s api.Status) bool { return s.State == api.Ready })
		})
	}
}
