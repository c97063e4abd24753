package gateway

import (
	"context"
	"net/http"
	"sync"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func TestADownloadByCIDOutlivesAConversion(t *testing.T) {
	f, data := start(t), random(1000)
	old := f.put("", data)
	f.store.Grow(7)
	// The download stalls at its first read, until the conversion waits for it or has ended.
	resume, converted := make(chan struct{}), make(chan error, 1)
	goOn := sync.OnceFunc(func() { close(resume) })
	f.store.SetHook(func(_ context.Context, c stripetest.Call) error {
		if c.Op != stripetest.OpRead {
			return nil
		}
		f.store.SetHook(nil)
		go func() {
			defer goOn()
			converted <- f.gateway.Objects.Convert(t.Context(), object.ConvertOptions{All: true, Progress: func(p api.ConvertProgress) {
				if p.Readers > 0 {
					goOn()
				}
			}})
		}()
		<-resume
		return nil
	})
	f.do("GET /v1/blobs/"+old.CID, nil).is(http.StatusOK).holds(data)
	if err := <-converted; err != nil {
		t.Fatal(err)
	}
	f.do("GET /v1/blobs/"+old.CID, nil).is(http.StatusNotFound)
}
