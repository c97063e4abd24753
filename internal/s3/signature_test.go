package s3

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
)

func exchange(r *http.Request) (status int, header http.Header, body string) {
	transport := new(http.Transport) // it follows no redirect
	defer transport.CloseIdleConnections()
	response, err := transport.RoundTrip(r)
	if err != nil {
		panic(err)
	}
	defer response.Body.Close()
	return response.StatusCode, response.Header, string(must(io.ReadAll(response.Body)))
}

func (g *gateway) newRequest(method, path, body string, headers ...string) *http.Request {
	r := must(http.NewRequest(method, g.url+path, strings.NewReader(body)))
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	return r
}

// plain adds no signature.
func (g *gateway) plain(method, path, body string, headers ...string) (int, string) {
	status, _, answer := exchange(g.newRequest(method, path, body, headers...))
	return status, answer
}

func (g *gateway) owner() holder {
	return holder{g, api.S3Key{AccessKey: accessKey, SecretKey: secretKey}}
}

func (h holder) macV2(text string) string {
	mac := hmac.New(sha1.New, []byte(h.key.SecretKey))
	mac.Write([]byte(text))
	return base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// signV2 takes a request whose query has only subresources, or list-type.
func (h holder) signV2(r *http.Request) {
	r.Header.Set("Date", cmp.Or(r.Header.Get("Date"), time.Now().UTC().Format(http.TimeFormat)))
	var amz []string
	for name := range r.Header {
		if strings.HasPrefix(name, "X-Amz-") {
			amz = append(amz, strings.ToLower(name)+":"+r.Header.Get(name)+"\n")
		}
	}
	slices.Sort(amz)
	text := fmt.Sprint(r.Method, "\n\n", r.Header.Get("Content-Type"), "\n", r.Header.Get("Date"), "\n", strings.Join(amz, ""), r.URL.EscapedPath())
	if query := r.URL.RawQuery; query != "" && query != "list-type=2" {
		text += "?" + strings.Join(slices.Sorted(strings.SplitSeq(query, "&")), "&")
	}
	r.Header.Set("Authorization", "AWS "+h.key.AccessKey+":"+h.macV2(text))
}

func (h holder) signedV2(method, path, body string, headers ...string) (int, string) {
	r := h.newRequest(method, path, body, headers...)
	h.signV2(r)
	status, _, answer := exchange(r)
	return status, answer
}

// answers returns a check of a status and of words in the body.
func answers(t *testing.T, status int, words string) func(int, string) {
	return func(got int, body string) {
		t.Helper()
		if got != status || !strings.Contains(body, words) {
			t.Errorf("got %d %.400s, want %d with %q", got, body, status, words)
		}
	}
}

func TestVersion2InAHeader(t *testing.T) {
	g := start(t)
	owner, path := g.owner(), "/"+*bucket+"/a%20b%2B%C3%A9//c"
	answers(t, http.StatusOK, "")(owner.signedV2(http.MethodPut, path, "data", "Content-Type", "text/plain", "X-Amz-Meta-A", "1"))
	same(t, g.expect("a b+é//c", []byte("data")).Metadata["a"], "1")
	stale := time.Now().Add(-time.Hour).UTC().Format(http.TimeFormat)
	answers(t, http.StatusForbidden, "RequestTimeTooSkewed")(owner.signedV2(http.MethodDelete, path, "", "Date", stale))
	answers(t, http.StatusForbidden, "AccessDenied")(owner.signedV2(http.MethodDelete, path, "", "Date", "soon"))
	answers(t, http.StatusBadRequest, "InvalidArgument")(g.plain(http.MethodDelete, path, "", "Authorization", "AWS nonsense"))
	owner.key.SecretKey = "wrong"
	answers(t, http.StatusForbidden, "SignatureDoesNotMatch")(owner.signedV2(http.MethodDelete, path, ""))
	owner.key = api.S3Key{AccessKey: "UNKNOWN"}
	answers(t, http.StatusForbidden, "InvalidAccessKeyId")(owner.signedV2(http.MethodDelete, path, ""))
	g.expect("a b+é//c", []byte("data"))
}

func TestVersion2InAURL(t *testing.T) {
	g := start(t)
	path := "/" + *bucket + "/key"
	presign := func(start, headers string, valid time.Duration) string {
		expires := strconv.FormatInt(time.Now().Add(valid).Unix(), 10)
		signature := g.owner().macV2(start + "\n" + expires + "\n" + headers + path)
		return "?" + url.Values{"AWSAccessKeyId": {accessKey}, "Expires": {expires}, "Signature": {signature}}.Encode()
	}
	// As boto3 makes it, with the headers in the query.
	put := presign("PUT\n\ntext/plain", "x-amz-meta-a:1\n", time.Hour) + "&content-type=text%2Fplain&x-amz-meta-a=1"
	answers(t, http.StatusOK, "")(g.plain(http.MethodPut, path+put, "data"))
	stored := g.expect("key", []byte("data"))
	same(t, *stored.ContentType+" "+stored.Metadata["a"], "text/plain 1")

	get, refused := presign("GET\n\n", "", time.Hour), answers(t, http.StatusForbidden, "SignatureDoesNotMatch")
	answers(t, http.StatusOK, "data")(g.plain(http.MethodGet, path+get, ""))
	answers(t, http.StatusOK, "data")(g.plain(http.MethodGet, "/key"+get, "", "Host", *bucket+".localhost"))
	answers(t, http.StatusForbidden, "expired")(g.plain(http.MethodGet, path+presign("GET\n\n", "", -time.Second), ""))
	refused(g.plain(http.MethodDelete, path+get, ""))
	refused(g.plain(http.MethodGet, path+"/"+get, ""))
	refused(g.plain(http.MethodGet, path+get+"&tagging", ""))
	refused(g.plain(http.MethodGet, "/key"+get, "", "Host", "other.localhost"))
	refused(g.plain(http.MethodPut, path+put+"&x-amz-acl=public-read", "other"))
	refused(g.plain(http.MethodPut, path+put+"&X-Amz-Copy-Source=a/b", ""))
	refused(g.plain(http.MethodPut, path+put, "", copySource, "a/b"))

	// Version 2 does not sign the host name, so such a request cannot get one refused.
	answers(t, http.StatusBadRequest, "s3_domains")(g.owner().signedV2(http.MethodGet, "/?list-type=2", "", "Host", "proxy.example.org"))
	answers(t, http.StatusOK, "data")(g.plain(http.MethodGet, path+get, "", "Host", "proxy.example.org"))
	g.expect("key", []byte("data"))
}

func TestChunksOfAnySize(t *testing.T) {
	g := start(t)
	for _, c := range []struct{ size, chunk int }{{0, 1}, {3000, 1}, {large, 1 << 10}, {large, 8<<10 - 1}} {
		data, path := noise(uint64(c.chunk), c.size), "/"+*bucket+"/key"
		var body []byte
		for chunk := range slices.Chunk(data, c.chunk) {
			body = fmt.Appendf(body, "%x\r\n%s\r\n", len(chunk), chunk)
		}
		checksum := base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(data)))
		body = fmt.Appendf(body, "0\r\nx-amz-checksum-crc32:%s\r\n\r\n", checksum)
		r := g.sign(http.MethodPut, path, unsignedTrailer, "X-Amz-Decoded-Content-Length", strconv.Itoa(c.size), "X-Amz-Trailer", "x-amz-checksum-crc32")
		same(t, g.send(wire(r, len(body), body)), "OK")
		same(t, *g.expect("key", data).ChecksumCRC32, checksum)

		r = g.sign(http.MethodPut, path+"2", signedChunks, "X-Amz-Decoded-Content-Length", strconv.Itoa(c.size))
		body, _ = signChunks(r, data, c.chunk)
		same(t, g.send(wire(r, len(body), body)), "OK")
		g.expect("key2", data)
	}
}
