package e2e

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"sync"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
)

// prints waits until a command's output matches every pattern.
func (n *node) prints(command []string, patterns ...string) {
	n.t.Helper()
	eventually(n.t, func() error {
		out := n.try(nil, command...).stdout
		for _, pattern := range patterns {
			if !regexp.MustCompile("(?m)" + pattern).MatchString(out) {
				return fmt.Errorf("%q does not print %s:\n%s", command, pattern, out)
			}
		}
		return nil
	})
}

// staysHealthy asks for the node's health all the time, until the returned function is called.
func (n *node) staysHealthy() (stop func()) {
	ctx, cancel := context.WithCancel(n.t.Context())
	var asking sync.WaitGroup
	asking.Go(func() {
		for range time.Tick(50 * time.Millisecond) {
			h, err := n.api.Health(ctx)
			if ctx.Err() != nil {
				return
			} else if err != nil || h.State != api.Healthy || h.Margin != h.FullMargin || len(h.Concerns) > 0 {
				n.t.Errorf("a false alarm on %s: %s (%v)", n.name, h.Text, err)
				return
			}
		}
	})
	stop = func() { cancel(); asking.Wait() }
	n.t.Cleanup(stop)
	return stop
}

// TestGrowingGuide types the page's commands, and looks at what each step shows.
func TestGrowingGuide(t *testing.T) {
	thorough(t)
	b, hook, ls := newBrowser(t), newWebhook(t), []string{"swarm", "ls"}
	var attic *node
	var stop func()
	r := follow(t, "../docs/growing.md", "attic", map[string]func(*typist){
		"## The steps": func(r *typist) {
			attic = r.machine("attic")
			r.enter("attic", "avidp2p swarm create --seats 4 --groups 4 && avidp2p daemon && avidp2p swarm invite")
			r.machine("hall").configure(func(s *config.Settings) { s.AlertWebhook = hook.URL })
			for _, name := range []string{"hall", "porch", "shed"} {
				r.enter(name, "avidp2p daemon --join INVITE")
			}
			attic.awaitHealth(0, "ok: can lose 1 more seat\n")
			r.enter("attic", "avidp2p put --encrypt ~/Photos")
		},
		"### 2. Grow": func(r *typist) {
			eventually(t, func() error {
				s, err := attic.api.Swarm(t.Context())
				if err == nil && !s.Settled {
					return fmt.Errorf("seats are still moving in epoch %d", s.Epoch)
				}
				return err
			})
			r.machine("hall").awaitHealth(0, "ok: can lose 1 more seat; has the nodes for 7 seats, of which 2 may fail\n")
			attic.prints(ls, "^Can grow: .* 7 seats, of which 2 may fail")
			b.open(attic.loginLink())
			b.sees("#health", "All nodes up")
			b.press("Swarm")
			b.sees(".notice", "swarm grow --seats 7")
			b.view("can-grow")
			stop = r.machine("hall").staysHealthy()
		},
		"### 3. Convert what is stored": func(r *typist) {
			attic.prints(ls, `^1 +4 +old +1 of 1 +1\.0 MiB +attic$`, `^2 +7 +active +2 of 2 `, "pin convert --all` on attic", "the weakest: can lose 1 more seat$")
			attic.prints([]string{"swarm", "ls", "--json"}, `^  "seats": 7,`, `^  "tolerates": 1,`, `^  "margin": 1,`)
			attic.prints([]string{"status"}, `^Generation 1 +4 seats, old, margin 1 of 1; holds 1\.0 MiB for attic$`)
			r.machine("shed").awaitHealth(0, "ok: can lose 1 more seat; generation 1 (4 seats) holds 1.0 MiB for attic; generation 2 (7 seats) holds ")
			metrics, err := attic.request(http.MethodGet, "/metrics", nil)
			must(t, err)
			for _, series := range []string{`bytes\{generation="1"\}`, `writer_bytes\{generation="1",name="attic",writer="\w+"\}`} {
				if !regexp.MustCompile(`avidp2p_generation_` + series + ` 1\.0\d+e\+06`).Match(metrics.body) {
					t.Errorf("the metrics do not have the photos under %s", series)
				}
			}
			b.sees(".card", "Generation 1", "For attic", "1.0 MiB", "avidp2p pin convert --all")
			b.view("generations")
		},
		"## Following it": func(r *typist) {
			r.machine("hall").awaitHealth(0, "ok: can lose 2 more seats\n")
			stop()
			must(t, os.RemoveAll(r.path("attic", "Photos")))
			r.enter("attic", "avidp2p get Photos -o Photos")
		},
	})
	r.hasPhotos("attic")
	hook.mu.Lock()
	defer hook.mu.Unlock()
	if hook.tried || len(hook.unread) > 0 {
		t.Errorf("the webhook was called: %+v", hook.unread)
	}
}
