package alert

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/wake"
)

const (
	postTimeout = 10 * time.Second
	// The wait before an alert is posted again doubles between these.
	minRetry, maxRetry = time.Second, time.Minute
	// So many alerts wait for the webhook. One more pushes out the oldest.
	maxQueued   = 32
	toldVersion = 1
)

// errRejected is an answer that says that the alert itself is at fault.
var errRejected = errors.New("the webhook rejects the alert")

// Webhook returns a function that posts an alert to a URL as JSON. Its errors leave out the URL,
// which often holds a secret. It follows no redirect, since that would turn the POST into a GET.
func Webhook(address string) func(context.Context, api.Alert) error {
	client := &http.Client{
		Timeout: postTimeout, Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return func(ctx context.Context, alert api.Alert) error {
		body, err := json.Marshal(alert)
		if err != nil {
			return err
		}
		request, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
		if err != nil {
			return errors.New("alert_webhook is not a URL")
		}
		request.Header.Set("Content-Type", "application/json")
		reply, err := client.Do(request)
		if withURL, ok := errors.AsType[*url.Error](err); ok {
			return withURL.Err
		} else if err != nil {
			return err
		}
		defer reply.Body.Close()
		switch code := reply.StatusCode; {
		case code/100 == 2:
			return nil
		case code == http.StatusBadRequest, code == http.StatusRequestEntityTooLarge, code == http.StatusUnprocessableEntity:
			return fmt.Errorf("%w with the status %d", errRejected, code)
		default:
			return fmt.Errorf("the webhook answers with the status %d", code)
		}
	}
}

// outbox delivers alerts in order.
type outbox struct {
	Options
	queue chan api.Alert
}

// toldFile is what the last delivered alert was about.
type toldFile struct {
	Version  int     `json:"version"`
	Concerns []topic `json:"concerns"`
}

func newOutbox(o Options) *outbox { return &outbox{o, make(chan api.Alert, maxQueued)} }

// lastDelivered returns nothing if the file cannot be read. What is still amiss is then told again.
func (o *outbox) lastDelivered() []topic {
	var file toldFile
	if raw, err := os.ReadFile(o.File); err != nil || json.Unmarshal(raw, &file) != nil || file.Version != toldVersion {
		return nil
	}
	return file.Concerns
}

// add is for one goroutine, and never waits.
func (o *outbox) add(alert api.Alert) {
	if len(o.queue) == maxQueued {
		select {
		case <-o.queue:
		default:
		}
	}
	o.queue <- alert
}

func (o *outbox) loop(ctx context.Context) {
	for {
		select {
		case alert := <-o.queue:
			o.deliver(ctx, alert)
		case <-ctx.Done():
			return
		}
	}
}

// deliver tries until the webhook takes the alert. One that it rejects makes way for a later one.
func (o *outbox) deliver(ctx context.Context, alert api.Alert) {
	for wait := time.Duration(0); wake.Sleep(ctx, wait); wait = wake.Doubled(wait, minRetry, maxRetry) {
		err := o.Post(ctx, alert)
		if err == nil {
			o.Log.Info("sent an alert", "text", alert.Text)
			raw, _ := json.Marshal(toldFile{toldVersion, topicsOf(alert.Concerns)}) // it holds only strings
			if err := durable.Replace(o.File, raw); err != nil {
				o.Log.Warn("cannot note that the alert was sent, so a restart may repeat it", "error", err)
			}
			return
		}
		if wait == 0 && ctx.Err() == nil {
			o.Log.Warn("cannot post an alert to alert_webhook; the node keeps trying", "error", fault.Printable(err.Error()), "text", alert.Text)
		}
		if errors.Is(err, errRejected) && len(o.queue) > 0 {
			return
		}
	}
}
