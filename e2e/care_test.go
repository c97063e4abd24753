package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
)

// webhook takes each alert only when it comes for the second time.
type webhook struct {
	*httptest.Server
	mu     sync.Mutex
	tried  bool
	unread []api.Alert
}

func newWebhook(t testing.TB) *webhook {
	h := new(webhook)
	h.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h.mu.Lock()
		defer h.mu.Unlock()
		var alert api.Alert
		if h.tried = !h.tried; h.tried || json.NewDecoder(r.Body).Decode(&alert) != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		h.unread = append(h.unread, alert)
	}))
	t.Cleanup(h.Close)
	return h
}

// await reads alerts until one has the state and the words.
func (h *webhook) await(t testing.TB, state, words string) {
	t.Helper()
	eventually(t, func() error {
		h.mu.Lock()
		defer h.mu.Unlock()
		i := slices.IndexFunc(h.unread, func(a api.Alert) bool { return a.State == state && strings.Contains(a.Text, words) })
		if i < 0 {
			return fmt.Errorf("no alert says %s and %q: %+v", state, words, h.unread)
		}
		for _, alert := range h.unread[:i+1] {
			t.Log("alert:", alert.Text)
		}
		h.unread = h.unread[i+1:]
		return nil
	})
}

// awaitHealth waits until `health` has the exit code, and prints one line with the words.
func (n *node) awaitHealth(code int, words string) {
	n.t.Helper()
	eventually(n.t, func() error {
		if got := n.try(nil, "health"); got.code != code || !strings.Contains(got.stdout, words) || strings.Count(got.stdout, "\n") != 1 || got.stderr != "" {
			return fmt.Errorf("health on %s gives %+v, and not %d and %q", n.name, got, code, words)
		}
		return nil
	})
}

func TestAKilledNodeIsReplacedWithNoCommand(t *testing.T) {
	thorough(t)
	t.Parallel() // it mostly waits
	hook, c := newWebhook(t), newCluster(t, 4)
	c.each(func(n *node) { n.configure(func(s *config.Settings) { s.AuditInterval = 2 * time.Second }) })
	admin, watcher, first, second := c[0], c[1], c[2], c[3]
	admin.configure(func(s *config.Settings) { s.ReplaceAfter = 4 * time.Second })
	watcher.configure(func(s *config.Settings) { s.AlertWebhook = hook.URL })
	c.start()
	c.awaitReady()
	spare := admin.join("spare", "storage")
	objects := append(admin.putMany(40, 2*kib), admin.putEach("large", 3*mib)...)
	eventually(t, func() error {
		s, err := watcher.api.Swarm(t.Context())
		if err == nil && !s.Settled {
			return fmt.Errorf("seats are still moving in epoch %d", s.Epoch)
		}
		return err
	})
	watcher.awaitHealth(0, "ok: can lose 1 more seat")

	first.kill()
	first.awaitHealth(4, "unavailable: ")
	watcher.awaitHealth(7, first.name+" is down")
	hook.await(t, api.Degraded, first.name+" is down")
	watcher.awaitHealth(0, first.name+" has been replaced")
	hook.await(t, api.Healthy, "all is well again; can lose 1 more seat; "+first.name+" has been replaced")
	if listing := watcher.run("swarm", "ls"); !strings.Contains(listing, "down, replaced") {
		t.Errorf("swarm ls says:\n%s", listing)
	}

	second.kill()
	spare.readMany(objects)
	watcher.awaitHealth(7, second.name+" is down")
	hook.await(t, api.Degraded, second.name+" is down")

	// The first is still a member, and now takes the place of the second.
	first.start()
	watcher.awaitHealth(0, second.name+" has been replaced")
	hook.await(t, api.Healthy, second.name+" has been replaced")
	spare.kill()
	first.readMany(objects)

	var audits api.Audits
	for _, counts := range watcher.status().Audits {
		audits.Passed, audits.Failed = audits.Passed+counts.Passed, audits.Failed+counts.Failed
	}
	if audits.Passed == 0 || audits.Failed > 0 {
		t.Errorf("the audits of honest nodes: %+v", audits)
	}
	first.kill()
	watcher.awaitHealth(4, "unavailable: too few seats")
}

// BenchmarkAudits gives what audits add to the costs of an idle node that holds full stripes. It runs
// them every 15 s, and scales that to the most samples that the default interval allows.
func BenchmarkAudits(b *testing.B) {
	const interval, watch = 15 * time.Second, time.Minute
	for _, seats := range []int{4, 10} {
		b.Run(fmt.Sprint("n=", seats), func(b *testing.B) {
			c := startCluster(b, seats)
			c[0].put(content{"audited", sized[int64](512*mib, 2*gib)}, "standard")
			idle := func(every time.Duration) (cores, bytes, samples float64) {
				c.each((*node).stop)
				c.each(func(n *node) { n.configure(func(s *config.Settings) { s.AuditInterval = every }) })
				c.start()
				c.awaitReady()
				time.Sleep(3 * interval)
				passed := func(n *node) (total int64) {
					for _, counts := range n.status().Audits {
						total += counts.Passed
					}
					return total
				}
				asked, moved, cpu := c.sum(passed), c.sum((*node).sent)+c.sum((*node).received), c.sum((*node).cpuMilliseconds)
				time.Sleep(watch)
				each := float64(seats) * watch.Seconds()
				return float64(c.sum((*node).cpuMilliseconds)-cpu) / 1000 / each, float64(c.sum((*node).sent)+c.sum((*node).received)-moved) / each,
					float64(c.sum(passed)-asked) / each
			}
			quietCores, quietBytes, _ := idle(0)
			cores, bytes, samples := idle(interval)
			scale := float64(min(192, 32*(seats-1))) / time.Hour.Seconds() / samples
			b.ReportMetric(100*quietCores, "%core-without")
			b.ReportMetric(quietBytes, "B/s-without")
			b.ReportMetric(100*(cores-quietCores)*scale, "%core-more")
			b.ReportMetric((bytes-quietBytes)*scale, "B/s-more")
			b.ReportMetric((bytes-quietBytes)/samples/2, "B/sample")
		})
	}
}
