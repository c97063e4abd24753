package node_test

import (
	"bytes"
	"io"
	"net/http"
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/devnet"
	"github.com/avidp2p/avidp2p/internal/node"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
)

// Every seat accepts its share of these stripes, so only a reader's check finds them out.
func TestBadEncodingGives422OnEveryGateway(t *testing.T) {
	network, err := devnet.Create(devnet.Options{Dir: t.TempDir(), Nodes: 4, Log: io.Discard})
	if err != nil {
		t.Fatal(err)
	}
	defer network.Close()
	if err := network.Start(t.Context()); err != nil {
		t.Fatal(err)
	}
	for _, class := range []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating} {
		code, err := encoding.Choose(class, 4, 0)
		if err != nil {
			t.Fatal(err)
		}
		for victim, flaw := range []forge.Flaw{forge.RightHalf, forge.Padding, forge.ForeignRow} {
			matrix := forge.Encode(code, bytes.Repeat([]byte("avid"), 1000)[:3997])
			cid := node.DisperseForged(t, network.Daemons[0].Node, network.Homes[0], matrix.Spoil(flaw, victim+1))
			for _, d := range network.Daemons {
				for _, part := range []string{"", "bytes=0-9"} {
					if status := get(t, d.URL+"/v1/blobs/"+cid.String(), part); status != http.StatusUnprocessableEntity {
						t.Errorf("%v, %s, range %q: %s gives %d", class, flaw, part, d.URL, status)
					}
				}
			}
		}
	}
}

func get(t *testing.T, url, part string) int {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	if err != nil {
		t.Fatal(err)
	}
	request.Header.Set("Range", part)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode
}
