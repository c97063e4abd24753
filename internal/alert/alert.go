// Package alert posts changes of the swarm's health to a webhook.
//
// One loop watches and another sends, so a webhook that is slow or down hides no change. They
// share only a queue. Whoever reads the alerts ends up with the present state, also across a
// restart, but may get one alert twice.
package alert

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
)

const (
	// The node's own signs of a change are looked at this often. After one, and while a change
	// has yet to last, the other nodes are asked as often, for up to watchfulTime.
	glanceInterval, watchfulTime = time.Second, 20 * time.Second
	// Otherwise they are asked this often, or once in lookSpacing for each member.
	lookInterval, lookSpacing = 10 * time.Second, time.Second
	// A node that has just started has this long to reach the others before it complains.
	startGrace = 15 * time.Second
)

// Source is the node whose view of the swarm is watched.
type Source interface {
	Health() api.Health
	// Glance is cheap, and its result changes with most changes of Health.
	Glance() string
}

// Options says what to watch and whom to tell.
type Options struct {
	Source Source
	// Swarm returns the current epoch.
	Swarm func() *swarm.Descriptor
	Self  sign.PublicKey
	// Post delivers an alert. See Webhook.
	Post func(context.Context, api.Alert) error
	// File keeps what was last delivered.
	File string
	Log  *slog.Logger
}

// Start watches until the returned group is closed.
func Start(o Options) *task.Group {
	tasks, out := task.NewGroup(o.Log), newOutbox(o)
	w := &watcher{Options: o, outbox: out, news: newNews(out.lastDelivered())}
	tasks.Go(w.loop)
	tasks.Go(out.loop)
	return tasks
}

type watcher struct {
	Options
	outbox *outbox
	news   *news
}

func (w *watcher) loop(ctx context.Context) {
	var glance string
	var looked, stirred time.Time
	for quietUntil := time.Now().Add(startGrace); wake.Sleep(ctx, glanceInterval); {
		d := w.Swarm()
		if d.Forming() {
			quietUntil = time.Now().Add(startGrace)
			continue
		}
		if latest := w.Source.Glance(); latest != glance {
			glance, stirred = latest, time.Now()
		}
		if time.Since(stirred) > watchfulTime && time.Since(looked) < max(lookInterval, time.Duration(len(d.Members()))*lookSpacing) {
			continue
		}
		h := w.Source.Health()
		if looked = time.Now(); h.State == api.Healthy {
			quietUntil = time.Time{}
		}
		if looked.Before(quietUntil) || ctx.Err() != nil {
			continue
		}
		changed, tell := w.news.upon(h.Concerns, looked)
		if changed {
			stirred = looked
		}
		if tell {
			w.outbox.add(compose(h, d.Name(w.Self), d.ID().String(), looked))
		}
	}
}

func compose(h api.Health, node, swarmID string, now time.Time) api.Alert {
	if h.State == api.Healthy && !slices.ContainsFunc(h.Concerns, func(c api.Concern) bool { return c.Kind != api.ConcernReplaced }) {
		h.Text = strings.Replace(h.Text, ": ", ": all is well again; ", 1)
	}
	h.Text = withoutMarkup("avidp2p on " + node + ": " + h.Text)
	return api.Alert{Health: h, Node: node, Swarm: swarmID, Time: now.UTC().Truncate(time.Second)}
}

// withoutMarkup keeps a node's name, which its owner chooses, from calling a whole channel or
// passing for a link.
var withoutMarkup = strings.NewReplacer(
	"`", "'", "<", "(", ">", ")", "[", "(", "]", ")", "@", "(at)", "&", "+", "*", "+", "~", "-", "|", "/", `\`, "/", "__", "_", "://", ": ",
).Replace
