package membership

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
)

// env is what every part may use. It does not change once the service has started.
type env struct {
	home     config.Home
	settings config.Settings
	id       sign.SwarmID
	self     sign.PublicKey
	host     rpc.Network
	timing   Timing
	now      func() time.Time
	log      *slog.Logger
	tasks    *task.Group
}

// askAll returns the answers that the nodes give within patience.
func askAll[T any](ctx context.Context, nodes []sign.PublicKey, patience time.Duration, ask func(context.Context, sign.PublicKey) (T, error)) map[sign.PublicKey]T {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(maxParallelCalls)
	answers := make(map[sign.PublicKey]T, len(nodes))
	for _, node := range nodes {
		group.Go(func() error {
			if answer, err := ask(ctx, node); err == nil {
				mu.Lock()
				defer mu.Unlock()
				answers[node] = answer
			}
			return nil
		})
	}
	_ = group.Wait() // no call returns an error
	return answers
}

func namesOf(d *swarm.Descriptor, nodes []sign.PublicKey) []string {
	all := make([]string, len(nodes))
	for i, node := range nodes {
		all[i] = d.Name(node)
	}
	return all
}

// names lists a few nodes for a message.
func names(d *swarm.Descriptor, nodes []sign.PublicKey) string {
	const most = 5
	shown := namesOf(d, nodes[:min(len(nodes), most)])
	if len(nodes) > most {
		shown = append(shown, fmt.Sprint(len(nodes)-most, " more"))
	}
	return fault.List(shown)
}
