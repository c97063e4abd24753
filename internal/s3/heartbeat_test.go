package s3

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"sync/atomic"
	"testing"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

// congest makes the calls that match wait for a line that is freed by the function returned.
func (g *gateway) congest(matches func(stripetest.Call) bool) (free func()) {
	g.server.backend.heartbeats.interval = 5 * time.Millisecond
	g.store.SlowLine.Store(true)
	freed, free := context.WithCancel(g.t.Context())
	g.store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if matches(call) {
			<-freed.Done()
		}
		return nil
	})
	return free
}

func TestBotocoreHearsFromACongestedGateway(t *testing.T) {
	g, data := start(t), noise(1, 16<<20)
	free := g.congest(func(call stripetest.Call) bool { return call.Op == stripetest.OpReady })
	presigned := must(sdk.NewPresignClient(g.Client).PresignPutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("part")}))
	var beats atomic.Int64
	var written atomic.Bool
	traced := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(int, textproto.MIMEHeader) error { beats.Add(1); return nil },
		WroteRequest:   func(httptrace.WroteRequestInfo) { written.Store(true) },
	})
	request := must(http.NewRequestWithContext(traced, http.MethodPut, presigned.URL, bytes.NewReader(data)))
	request.Header.Set("User-Agent", "aws-cli/1.45.11 botocore/1.43.11")
	status := make(chan int, 1)
	go func() {
		defer close(status)
		if response, err := http.DefaultClient.Do(request); err == nil {
			response.Body.Close()
			status <- response.StatusCode
		}
	}()
	eventually(t, "the body to be taken, and interim responses", func() bool { return written.Load() && beats.Load() >= 3 })
	free()
	same(t, <-status, http.StatusOK)
	g.expect("part", data)
}

func TestDownloadDripsWhileAStripeIsOnItsWay(t *testing.T) {
	g, data := start(t), noise(2, 12<<20)
	g.put("large", data)
	// The second stripe is the shorter.
	free := g.congest(func(call stripetest.Call) bool {
		return call.Op == stripetest.OpRead && 1<<20 < call.Bytes && call.Bytes < 6<<20
	})
	out := must(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("large")}))
	defer out.Body.Close()
	var got []byte
	for buffer, drips := make([]byte, 1<<20), 0; drips < 3; {
		n := must(out.Body.Read(buffer))
		if got = append(got, buffer[:n]...); n == 1 {
			drips++
		}
	}
	free()
	if !bytes.Equal(append(got, must(io.ReadAll(out.Body))...), data) {
		t.Error("the download differs")
	}
}
