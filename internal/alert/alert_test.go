package alert

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// scene is a swarm whose concerns a test sets, and a webhook that it can break.
type scene struct {
	t       *testing.T
	options Options

	mu       sync.Mutex
	concerns []api.Concern
	broken   error
	texts    []string
}

func newScene(t *testing.T) *scene {
	g := swarm.Genesis{Seats: 4}
	for i := range 4 {
		g.Members = append(g.Members, swarm.Member{Node: sign.PublicKey{byte(i + 1)}, Name: fmt.Sprint("node", i)})
	}
	d, err := swarm.New(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), g)
	if err != nil {
		t.Fatal(err)
	}
	s := &scene{t: t}
	s.options = Options{
		Source: s, Swarm: func() *swarm.Descriptor { return d }, Self: g.Members[0].Node, Post: s.post,
		File: filepath.Join(t.TempDir(), "alerted.json"), Log: slog.New(slog.DiscardHandler),
	}
	return s
}

func (s *scene) Health() api.Health {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.concerns) == 0 {
		return api.Health{State: api.Healthy, Text: "ok: whole"}
	}
	return api.Health{State: api.Degraded, Text: fmt.Sprint(topicsOf(s.concerns)), Concerns: s.concerns}
}

func (s *scene) Glance() string { return s.Health().Text }

func (s *scene) post(_ context.Context, alert api.Alert) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.broken == nil {
		s.texts = append(s.texts, strings.TrimPrefix(alert.Text, "avidp2p on node0: "))
	}
	return s.broken
}

// last lets some concerns last, each given as "kind node".
func (s *scene) last(d time.Duration, concerns ...string) {
	s.mu.Lock()
	s.concerns = nil
	for _, c := range concerns {
		kind, node, _ := strings.Cut(c, " ")
		s.concerns = append(s.concerns, api.Concern{Kind: kind, Node: node})
	}
	s.mu.Unlock()
	time.Sleep(d)
}

func (s *scene) setBroken(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.broken = err
}

func (s *scene) told() (texts []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	texts, s.texts = s.texts, nil
	return texts
}

func (s *scene) expect(texts ...string) {
	s.t.Helper()
	if got := s.told(); !slices.Equal(got, texts) {
		s.t.Errorf("the webhook got %q, and not %q", got, texts)
	}
}

const well = "ok: all is well again; whole"

func play(t *testing.T, script func(*scene)) {
	synctest.Test(t, func(t *testing.T) {
		s := newScene(t)
		defer Start(s.options).Close()
		s.last(time.Minute)
		script(s)
	})
}

func TestOnlyChangesThatLastAreTold(t *testing.T) {
	play(t, func(s *scene) {
		s.last(2*time.Second, "down a")
		s.last(10*time.Second, "rebuilding a")
		s.last(time.Minute)
		s.expect()
		s.last(time.Hour, "down a")
		s.last(time.Hour, "down a", "liar b")
		s.last(time.Hour, "down a")
		s.last(5*time.Second, "rebuilding a")
		s.last(time.Hour)
		s.expect("({down a})", "({down a} {liar b})", "({down a})", well)
	})
}

func TestNodesThatComeAndGoCauseNoStorm(t *testing.T) {
	play(t, func(s *scene) {
		for range 100 {
			s.last(time.Minute, "down a")
			s.last(time.Minute, "down b")
			s.last(time.Minute)
		}
		s.last(time.Hour, "down a")
		if texts := s.told(); len(texts) > 25 || texts[len(texts)-1] != "({down a})" {
			t.Errorf("%d alerts for 300 changes: %q", len(texts), texts)
		}
		s.last(time.Hour)
		s.expect(well)
	})
}

func TestAlertsWaitForAWebhookThatIsDown(t *testing.T) {
	play(t, func(s *scene) {
		s.setBroken(errors.New("down"))
		s.last(time.Hour, "down a")
		s.last(time.Hour)
		s.setBroken(nil)
		s.last(2 * maxRetry)
		s.expect("({down a})", well)

		s.setBroken(errors.New("down"))
		for i := range 3 * maxQueued {
			s.last(10*time.Second, fmt.Sprint("down ", i))
		}
		s.setBroken(nil)
		time.Sleep(2 * maxRetry)
		if texts := s.told(); len(texts) != maxQueued+1 || texts[maxQueued] != fmt.Sprintf("({down %d})", 3*maxQueued-1) {
			t.Errorf("%q", texts)
		}
	})
}

func TestARestartNeitherRepeatsNorLosesAnAlert(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScene(t)
		life := func(concerns ...string) {
			defer Start(s.options).Close()
			s.last(startGrace/2, "unavailable") // it has yet to reach the others
			s.last(time.Minute, concerns...)
		}
		life("down a")
		const vector = `{"version":1,"concerns":[{"kind":"down","node":"a"}]}`
		if raw, err := os.ReadFile(s.options.File); err != nil || string(raw) != vector {
			t.Errorf("%s, %v", raw, err)
		}
		life("down a")
		life()
		life()
		s.expect("({down a})", well)
	})
}

func TestANameStaysText(t *testing.T) {
	text := compose(api.Health{Text: "<!channel> @all [a](https://example.org) *b* `c` node_1-x is down"}, "a", "", time.Now()).Text
	if strings.ContainsAny(text, "<>@[]*`") || strings.Contains(text, "://") || !strings.HasSuffix(text, "node_1-x is down") {
		t.Error(text)
	}
}

func TestWebhook(t *testing.T) {
	var status int
	var got map[string]json.RawMessage
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := json.NewDecoder(r.Body).Decode(&got); err != nil || r.Method != http.MethodPost || r.Header.Get("Content-Type") != "application/json" {
			t.Errorf("%s: %v", r.Method, err)
		}
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(status)
	}))
	post, alert := Webhook(server.URL+"/secret"), api.Alert{Health: api.Health{Text: "hello"}}
	for _, status = range []int{200, 204, 302, 400, 429, 500} {
		if err := post(t.Context(), alert); (err == nil) != (status < 300) || errors.Is(err, errRejected) != (status == 400) || string(got["text"]) != `"hello"` {
			t.Errorf("%d: %v, %s", status, err, got)
		}
	}
	server.Close()
	if err := post(t.Context(), alert); err == nil || strings.Contains(err.Error(), "secret") {
		t.Errorf("with no server: %v", err)
	}
}
