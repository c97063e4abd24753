package gateway

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// parts describes a reply's ranges and bytes, whatever its boundary.
func parts(header http.Header, body []byte) string {
	mediaType, params, _ := mime.ParseMediaType(header.Get("Content-Type"))
	if mediaType != "multipart/byteranges" {
		return fmt.Sprintf("%s %x", header.Get("Content-Range"), body)
	}
	var all []string
	for reader := multipart.NewReader(bytes.NewReader(body), params["boundary"]); ; {
		part, err := reader.NextPart()
		if isEOF(err) {
			return strings.Join(all, "\n")
		}
		all = append(all, parts(http.Header(must(part, err).Header), must(io.ReadAll(part))))
	}
}

func serveContent(data []byte, etag string, headers ...string) *httptest.ResponseRecorder {
	request, recorder := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	recorder.Header().Set("ETag", etag)
	http.ServeContent(recorder, request, "", time.Time{}, bytes.NewReader(data))
	return recorder
}

func TestRangesAndConditionsAsNetHTTPServesThem(t *testing.T) {
	f := start(t)
	data := random(1000)
	for _, query := range []string{"", "?encrypt=true"} {
		cid := f.put(query, data).CID
		etag := `"` + cid + `"`
		cases := [][]string{
			{"If-None-Match", etag}, {"If-None-Match", `"x", W/` + etag}, {"If-None-Match", "*"}, {"If-None-Match", `"x"`},
			{"If-Match", etag}, {"If-Match", "*"}, {"If-Match", "W/" + etag}, {"If-Match", `"x"`},
			{"If-Modified-Since", "Mon, 01 Jan 2120 00:00:00 GMT"},
			{"Range", "bytes=5-9", "If-Range", etag}, {"Range", "bytes=5-9", "If-Range", `"x"`},
			{"Range", "bytes=5-9", "If-Range", "W/" + etag}, {"Range", "bytes=5-9", "If-Range", "Mon, 01 Jan 2120 00:00:00 GMT"},
			{"Range", "bytes=5000-", "If-None-Match", etag},
		}
		for _, ranges := range []string{
			"0-0", "0-", "999-", "10-19", "990-5000", "-1", "-10", "-5000", "0-4,10-14", "900-,0-0, -3", "0-4,5000-",
			"0-9,5-14", "0-,0-", "1000-", "5000-6000", "9-5", "a-b", "5", "-", "--5", "",
		} {
			cases = append(cases, []string{"Range", "bytes=" + ranges})
		}
		for _, headers := range append(cases, []string{"Range", "lines=1-2"}) {
			want := serveContent(data, etag, headers...)
			got := f.do("GET /v1/blobs/"+cid, nil, headers...).is(want.Code)
			switch want.Code {
			case http.StatusRequestedRangeNotSatisfiable:
				got.fails(want.Code, "").has("Content-Range", "bytes */1000")
			case http.StatusPreconditionFailed:
				got.fails(want.Code, "If-Match")
			default:
				got.has("ETag", etag)
				if got, want := parts(got.header, got.body), parts(want.Header(), want.Body.Bytes()); got != want {
					t.Errorf("%q: got %.200s, want %.200s", headers, got, want)
				}
			}
			f.do("HEAD /v1/blobs/"+cid, nil, headers...).is(want.Code).
				has("Content-Length", got.header.Get("Content-Length")).has("Content-Range", got.header.Get("Content-Range"))
		}
		f.do("GET /v1/blobs/"+cid, nil, "Range", "bytes=-0").fails(http.StatusRequestedRangeNotSatisfiable, "none")
		f.do("GET /v1/blobs/"+cid, nil, "Range", "bytes="+strings.Repeat("0-0,", maxRanges+1)).fails(http.StatusRequestedRangeNotSatisfiable, "at most")
	}
	f.do("GET /v1/blobs/"+f.put("", nil).CID, nil, "Range", "bytes=0-").is(http.StatusOK).holds(nil)
}

func FuzzRanges(f *testing.F) {
	f.Add("bytes=0-4, 7-,-3", uint8(20))
	f.Add("bytes=0-99999999999999999999", uint8(1))
	f.Fuzz(func(t *testing.T, header string, size uint8) {
		spans, err := parseRanges(header, int64(size))
		total := int64(0)
		for _, s := range spans {
			if total += s.length; s.offset < 0 || s.length < 1 || s.offset+s.length > int64(size) || total > int64(size) {
				t.Fatalf("%v lies outside %d bytes", spans, size)
			}
		}
		if err != nil || len(spans) != 1 {
			return
		}
		want := serveContent(make([]byte, size), "", "Range", header).Header().Get("Content-Range")
		if got := spans[0].contentRange(int64(size)); want != "" && got != want {
			t.Errorf("got %s, and net/http %s", got, want)
		}
	})
}

func TestARangeReadsOnlyItsStripes(t *testing.T) {
	f := start(t)
	data := random(stripeSize + 100)
	cid := f.put("", data).CID
	f.do("GET /v1/blobs/"+cid, nil, "Range", fmt.Sprintf("bytes=%d-%d", stripeSize-5, stripeSize+4)).
		is(http.StatusPartialContent).holds(data[stripeSize-5 : stripeSize+5])
	f.store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpRead && call.Kind == kzgfree.Data && call.Bytes != 7 {
			t.Errorf("read %d bytes for a range of 7", call.Bytes)
		}
		return nil
	})
	f.do("GET /v1/blobs/"+cid, nil, "Range", "bytes=-7").is(http.StatusPartialContent).holds(data[len(data)-7:])
}

func TestAFailedFirstStripeIsTheStatus(t *testing.T) {
	f := start(t)
	cid := f.put("", random(1000)).CID
	for _, kind := range []fault.Kind{fault.Unavailable, fault.Invalid, fault.NotFound} {
		f.store.SetHook(func(_ context.Context, call stripetest.Call) error {
			if call.Op == stripetest.OpRead || kind == fault.NotFound {
				return kind.Errorf("the reason")
			}
			return nil
		})
		for _, ranges := range []string{"", "bytes=5-", "bytes=0-1,5-6"} {
			got := f.do("GET /v1/blobs/"+cid+"?filename=x", nil, "Range", ranges).fails(kind.HTTPStatus(), "the reason").has("Content-Range", "")
			if retry := got.header.Get("Retry-After") != ""; retry != (kind == fault.Unavailable) {
				t.Errorf("%v: Retry-After is %v", kind, retry)
			}
			f.do("HEAD /v1/blobs/"+cid, nil, "Range", ranges).is(kind.HTTPStatus())
		}
	}
}

// failLastStripe fails the reads of an object's tail of so many bytes.
func (f *fixture) failLastStripe(tail int) {
	for cid, payload := range f.store.Payloads() {
		if len(payload) == tail {
			f.store.SetHook(func(_ context.Context, call stripetest.Call) error {
				if call.Op == stripetest.OpRead && call.CID == cid {
					return fault.Invalid.Errorf("bad tail")
				}
				return nil
			})
		}
	}
}

func TestALaterFailureAbortsTheConnection(t *testing.T) {
	f := start(t)
	data := random(stripeSize + 1234)
	cid := f.put("", data).CID
	f.failLastStripe(1234)
	for _, ranges := range []string{"", "bytes=0-9,-5"} {
		if got := f.do("GET /v1/blobs/"+cid, nil, "Range", ranges); got.status/100 != 2 || got.cut == nil {
			t.Errorf("%q: status %d with %d bytes ended with %v", ranges, got.status, len(got.body), got.cut)
		}
	}
	if log := f.stop(); !strings.Contains(log, "bad tail") {
		t.Errorf("the log does not give the reason: %s", log)
	}
}

func TestAReaderThatLeavesEndsItsFetch(t *testing.T) {
	f := start(t)
	cid := f.put("", []byte("x")).CID
	var reading, ended atomic.Bool
	f.store.SetHook(func(ctx context.Context, _ stripetest.Call) error {
		reading.Store(true)
		<-ctx.Done()
		ended.Store(true)
		return ctx.Err()
	})
	c := f.dial("GET /v1/blobs/" + cid)
	f.eventually("the read starts", reading.Load)
	c.Close()
	f.eventually("the read ends", ended.Load)
	if log := f.stop(); log != "" {
		t.Errorf("a client's leaving is no news: %s", log)
	}
}

func TestStoredPagesAreSandboxed(t *testing.T) {
	f := start(t)
	page := f.put("", []byte("<html><script>fetch('/v1/pins')</script>")).CID
	picture := f.put("", []byte(`<svg xmlns="http://www.w3.org/2000/svg"><script/></svg>`)).CID
	for target, contentType := range map[string]string{
		page: "text/html; charset=utf-8", picture + "?filename=a.svg": "image/svg+xml", picture + "?filename=a.html": "text/html; charset=utf-8",
	} {
		for _, method := range []string{"GET", "HEAD"} {
			got := f.do(method+" /v1/blobs/"+target, nil).is(http.StatusOK).has("Content-Type", contentType).has("X-Content-Type-Options", "nosniff")
			policy := got.header.Get("Content-Security-Policy")
			if !strings.HasPrefix(policy, "sandbox") || strings.Contains(policy, "allow-scripts") || strings.Contains(policy, "allow-same-origin") {
				t.Errorf("%s: policy %q", target, policy)
			}
		}
	}
}

func TestACachedFileKeepsItsPolicy(t *testing.T) {
	f := start(t)
	for _, text := range []string{"%PDF-1.4\n", "\x1a\x45\xdf\xa3", "<html>"} { // PDF, WebM, HTML
		target := "GET /v1/blobs/" + f.put("", []byte(text)).CID
		first := f.do(target, nil).is(http.StatusOK).header
		again := f.do(target, nil, "If-None-Match", first.Get("ETag")).is(http.StatusNotModified).header
		if policy := again.Get("Content-Security-Policy"); policy != "" && policy != first.Get("Content-Security-Policy") {
			t.Errorf("a cached %s gets the policy %q", first.Get("Content-Type"), policy)
		}
	}
}

func TestFileNamesStayText(t *testing.T) {
	f := start(t)
	cid := f.put("", []byte("x")).CID
	for name, want := range map[string]string{
		"a b.txt": "a b.txt", `a"; b="c`: `a"; b="c`, "größe 50%": "größe 50%", "../x": ".._x", "a\r\nSet-Cookie: x": "a_r_nSet-Cookie: x",
	} {
		got := f.do("GET /v1/blobs/"+cid+"?filename="+url.QueryEscape(name), nil).is(http.StatusOK).has("Set-Cookie", "")
		kind, params, err := mime.ParseMediaType(got.header.Get("Content-Disposition"))
		if err != nil || kind != "attachment" || len(params) != 1 || params["filename"] != want {
			t.Errorf("%q: %s %q %v", name, kind, params, err)
		}
	}
}
