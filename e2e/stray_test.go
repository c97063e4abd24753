package e2e

import (
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/avidp2p/avidp2p/api"
)

func TestAGatewayThatLosesItsDataInMidUploadGetsItsSpaceBack(t *testing.T) {
	thorough(t)
	t.Parallel()
	c := startCluster(t, 4)
	gateway := c[0].join("gateway", "writer")
	gateway.await("available", func(s api.Status) bool { return s.Available })
	kept := gateway.put(content{"kept", mib}, "")

	body, feed := io.Pipe()
	ended := make(chan error, 1)
	go func() {
		_, err := gateway.request(http.MethodPut, "/v1/blobs", body)
		ended <- err
	}()
	_, err := io.Copy(feed, content{"cut short", 20 * mib}.reader())
	must(t, err)
	c.awaitStripes(3)
	gateway.await("charged for two more stripes", func(s api.Status) bool { return s.Used > 16*mib })
	gateway.wipe()
	must(t, feed.Close())
	if <-ended == nil {
		t.Fatal("the upload was answered")
	}

	gateway.start() // and nobody runs gc
	c.awaitStripes(1)
	eventually(t, func() error {
		if s := gateway.status(); !s.UseKnown || s.Used > mib+2048 {
			return fmt.Errorf("the writer uses %d bytes", s.Used)
		}
		return nil
	})
	c[1].read(kept)
}
