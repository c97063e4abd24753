package gateway

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/auth"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestAnS3ClientIsToldWhereToGo(t *testing.T) {
	f := start(t)
	for _, line := range []string{"GET /", "PUT /bucket/key"} {
		f.do(line, nil, "Authorization", "AWS4-HMAC-SHA256 Credential=x").fails(http.StatusBadRequest, "--s3-listen")
	}
}

func TestHostsAndOrigins(t *testing.T) {
	f := start(t)
	for _, c := range []struct {
		host, origin string
		status       int
	}{
		{"localhost:7400", "http://localhost:7400", http.StatusOK},
		{"[::1]:7400", "", http.StatusOK},
		{"STORE.example.", "", http.StatusOK},
		{"store.example", "https://store.example", http.StatusOK},
		{"localhost:7400", "http://localhost:8080", http.StatusForbidden},
		{"localhost:7400", "null", http.StatusForbidden},
		{"localhost.example", "", http.StatusForbidden},
		{"127.0.0.1.example", "http://127.0.0.1.example", http.StatusForbidden},
	} {
		f.do("GET /v1/status", nil, "Host", c.host, "Origin", c.origin).is(c.status).has("Access-Control-Allow-Origin", "")
	}
	f.do("GET /v1/status", nil, "Authorization", "bearer  "+testToken).is(http.StatusOK)
	f.do("GET /v1/status", nil, "Authorization", "Basic "+testToken).is(http.StatusUnauthorized)
}

func TestEncryptedReadsNeedTheTokenOrALink(t *testing.T) {
	f := start(t)
	secret, other := f.put("?encrypt=true", []byte("secret")).CID, f.put("?encrypt=true", []byte("other")).CID
	for _, route := range []string{"GET /v1/blobs/", "GET /v1/objects/"} {
		f.do(route+secret, nil, anonymous...).fails(http.StatusUnauthorized, "is encrypted")
	}
	f.do("GET /v1/blobs/"+secret, nil, "Authorization", "", "If-None-Match", "*").is(http.StatusUnauthorized)
	f.do("GET /v1/blobs/"+secret, nil).is(http.StatusOK).holds([]byte("secret")).has("Cache-Control", "no-store")

	link := decode[api.Link](f.do("POST /v1/links/"+secret, nil).is(http.StatusOK))
	f.do("GET "+link.URL+"&filename=a", nil, anonymous...).is(http.StatusOK).holds([]byte("secret")).has("Referrer-Policy", "no-referrer")
	f.do("GET /v1/blobs/"+other+"?link="+link.Link, nil, anonymous...).fails(http.StatusUnauthorized, "for this object")
	f.do("DELETE /v1/pins/"+secret+"?link="+link.Link, nil, anonymous...).is(http.StatusUnauthorized)
	old := signLink(f.gateway.guard.owner, must(kzgfree.ParseCID(secret)), time.Now().Add(-time.Minute))
	f.do("GET /v1/blobs/"+secret+"?link="+old, nil, anonymous...).fails(http.StatusUnauthorized, "expired")
	f.do("GET /v1/blobs/"+secret+"?link=2"+old[1:], nil, anonymous...).fails(http.StatusUnauthorized, "version")
}

// FuzzLink also pins the format.
func FuzzLink(f *testing.F) {
	const good = "1.2000000000.Nqt9KZ-QaOcAtIz6fgVZVQjaM6I9aS6b9W8XdOCzBJg"
	f.Add(good)
	f.Add(strings.Replace(good, "2000000000", "2000000001", 1))
	f.Add(strings.Replace(good, "2000000000", "+2000000000", 1))
	g := newGuard(Config{Token: testToken, Auth: auth.InMemory()})
	f.Fuzz(func(t *testing.T, link string) {
		err := g.checkLink(link, kzgfree.CID{1}, time.Unix(1e9, 0))
		if (err == nil) != (link == good) {
			t.Errorf("%q: %v", link, err)
		}
	})
}
