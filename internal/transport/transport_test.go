package transport

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestOnlyOtherMachinesAreReachedThroughAProxy(t *testing.T) {
	for host, direct := range map[string]bool{
		"127.0.0.2": true, "::1": true, "0.0.0.0": true, "LocalHost.": true, "node.localhost": true, "notlocalhost": false, "192.0.2.1": false,
	} {
		if got := For(host).Transport.(*http.Transport).Proxy == nil; got != direct {
			t.Errorf("%s: direct is %v", host, got)
		}
	}
}

type countedReads struct {
	io.Reader
	reads chan struct{}
}

func (c countedReads) Read(p []byte) (int, error) {
	c.reads <- struct{}{}
	return c.Reader.Read(p)
}

func TestABodyGoesInLargeSteps(t *testing.T) {
	const steps = 8
	data := bytes.Repeat([]byte("abcdefg"), steps*stepBytes/7)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if got, err := io.ReadAll(r.Body); err != nil || !bytes.Equal(got, data) {
			t.Errorf("%d bytes came: %v", len(got), err)
		}
	}))
	defer server.Close()
	body := countedReads{bytes.NewReader(data), make(chan struct{}, 1000)}
	request, _ := http.NewRequest(http.MethodPut, server.URL, body)
	request.ContentLength = int64(len(data))
	response, err := For("127.0.0.1").Do(request)
	if err != nil {
		t.Fatal(err)
	}
	response.Body.Close()
	if len(body.reads) > 2*steps {
		t.Errorf("%d reads", len(body.reads))
	}
}
