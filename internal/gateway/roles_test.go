package gateway

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/api"
)

// The callers, each of whom may do all that those before may.
const (
	anyone   = "anyone"
	stranger = "stranger" // without a token, but refused under private_reads
	reader   = api.TokenRead
	writer   = api.TokenWrite
	admin    = api.TokenAdmin
)

// leastCaller says who may use each route. It is written apart from routes(), so
// that a slip in either shows.
var leastCaller = map[string]string{
	"PUT /v1/blobs":                   writer,
	"POST /v1/blobs":                  writer,
	"GET /v1/blobs/{cid}":             stranger,
	"GET /v1/blobs/{cid}/{path...}":   stranger,
	"GET /v1/objects/{cid}":           stranger,
	"GET /v1/objects/{cid}/{path...}": stranger,
	"POST /v1/links/{cid}":            reader,

	"GET /v1/matches/{cid}":           reader,
	"GET /v1/matches/{cid}/{path...}": reader,

	"POST /v1/shares":           writer,
	"GET /v1/shares":            writer,
	"DELETE /v1/shares/{id}":    writer,
	"GET /s/{secret}":           anyone,
	"GET /s/{secret}/{path...}": anyone,

	"POST /v1/uploads":                  writer,
	"DELETE /v1/uploads":                writer,
	"PUT /v1/uploads/{id}":              writer,
	"POST /v1/uploads/{id}":             writer,
	"DELETE /v1/uploads/{id}":           writer,
	"GET /v1/uploads/{id}/blobs/{cid}":  writer,
	"POST /v1/restores/{cid}":           stranger,
	"POST /v1/restores/{cid}/{path...}": stranger,

	"GET /v1/token":            reader,
	"GET /v1/tokens":           admin,
	"POST /v1/tokens":          admin,
	"DELETE /v1/tokens/{name}": admin,

	"GET /v1/pins":               reader,
	"PUT /v1/pins/{id}":          writer,
	"DELETE /v1/pins/{id}":       writer,
	"POST /v1/prune":             writer,
	"POST /v1/conversions":       writer,
	"GET /v1/versions":           reader,
	"GET /v1/checks/{cid}":       reader,
	"GET /v1/certificates/{cid}": reader,

	"POST /v1/s3/recover":       admin,
	"GET /v1/s3/locked":         admin,
	"GET /v1/s3/keys":           admin,
	"POST /v1/s3/keys":          admin,
	"DELETE /v1/s3/keys/{name}": admin,

	"GET /v1/status": reader,
	"GET /v1/health": reader,
	"POST /v1/scrub": admin,
	"POST /v1/gc":    admin,

	"POST /v1/keys/export": admin,

	"GET /v1/swarm":                 reader,
	"POST /v1/swarm/invite":         admin,
	"POST /v1/swarm/revoke":         admin,
	"POST /v1/swarm/offer":          admin,
	"POST /v1/swarm/admit":          admin,
	"POST /v1/swarm/remove":         admin,
	"POST /v1/swarm/writers/add":    admin,
	"POST /v1/swarm/writers/quota":  admin,
	"POST /v1/swarm/writers/remove": admin,
	"POST /v1/swarm/writers/purge":  admin,
	"POST /v1/swarm/writers/open":   admin,
	"POST /v1/swarm/rotate-key":     admin,
	"POST /v1/swarm/upgrade":        admin,
	"POST /v1/swarm/grow":           admin,

	"GET /v1/lost":             reader,
	"POST /v1/salvage":         admin,
	"POST /v1/swarm/write-off": admin,

	"GET /healthz":                  anyone,
	"GET /readyz":                   anyone,
	"GET /metrics":                  stranger,
	"GET /debug/pprof/{profile...}": admin,
	"GET /openapi.yaml":             anyone,
	"GET /{$}":                      anyone,
	"GET /web/{file}":               anyone,
}

func privateReads(g *Gateway) { g.guard.private = true }

// token makes a token that is called after its role, and returns its header.
func (f *fixture) token(role string) []string {
	f.Helper()
	made := decode[api.Token](f.do("POST /v1/tokens", strings.NewReader(`{"name":"`+role+`","role":"`+role+`"}`)).is(http.StatusOK))
	return []string{"Authorization", "Bearer " + made.Token}
}

func TestEveryRouteAgainstEveryRole(t *testing.T) {
	for name, private := range map[string]bool{"open reads": false, "private reads": true} {
		t.Run(name, func(t *testing.T) { everyRouteAgainstEveryRole(t, private) })
	}
}

func everyRouteAgainstEveryRole(t *testing.T, private bool) {
	const reached = "reached"
	f := start(t, func(g *Gateway) {
		g.guard.private = private
		// A route that needs a token only says that it was reached, so that none
		// needs a swarm or a valid request. The others guard themselves, and stay.
		for i, rt := range g.table {
			if _, guarded := g.guard.leastRole(rt.access); guarded {
				g.table[i].serve = func(w *reply, r *http.Request) error {
					if r.Header.Get("Probe") == "" {
						return rt.serve(w, r)
					}
					return text(reached)(w, r)
				}
			}
		}
	})
	cid, folder := f.put("", []byte("x")).CID, f.put("?format=tar", make([]byte, 1024)).CID
	secret := strings.Split(f.share("cid="+cid).URL, "/")[2]
	fill := strings.NewReplacer("{secret}", secret, "{cid}", cid, "{path...}", "", "{$}", "", "{file}", "app.js")
	wildcard := regexp.MustCompile(`\{[^}]*\}`)
	order := []string{anyone, stranger, reader, writer, admin}
	tokens := map[string][]string{reader: f.token(reader), writer: f.token(writer), admin: f.token(admin)}

	for _, rt := range f.gateway.table {
		least, known := leastCaller[rt.pattern]
		if !known {
			t.Errorf("%s is not in leastCaller: decide who may use it", rt.pattern)
			continue
		}
		if least == stranger && private {
			least = reader
		}
		pattern := strings.Replace(rt.pattern, "/restores/{cid}", "/restores/"+folder, 1)
		lines := []string{wildcard.ReplaceAllString(fill.Replace(pattern), "x")}
		if target, isGet := strings.CutPrefix(lines[0], "GET "); isGet {
			lines = append(lines, "HEAD "+target)
		}
		for _, line := range lines {
			ask := func(headers ...string) result { return f.do(line, nil, append(headers, "Probe", "yes")...) }
			refused := func(r result, status int, words string) {
				if r.is(status); !strings.HasPrefix(line, "HEAD") {
					r.fails(status, words)
				}
			}
			ask().is(http.StatusOK)
			for role, header := range tokens {
				if slices.Index(order, role) >= slices.Index(order, least) {
					ask(header...).is(http.StatusOK)
				} else {
					refused(ask(header...), http.StatusForbidden, "--role "+least)
				}
			}
			if least == anyone || least == stranger {
				ask(anonymous...).is(http.StatusOK)
				continue
			}
			refused(ask(anonymous...).has("WWW-Authenticate", `Bearer realm="avidp2p"`), http.StatusUnauthorized, "api.token")
			refused(ask("Authorization", "Bearer "+testToken+"x"), http.StatusUnauthorized, "wrong API token")
			refused(ask("Host", "other.example"), http.StatusForbidden, "api_hosts")
			refused(ask("Origin", "http://other.example"), http.StatusForbidden, "other.example")
		}
	}
	for pattern := range leastCaller {
		if !slices.ContainsFunc(f.gateway.table, func(rt route) bool { return rt.pattern == pattern }) {
			t.Errorf("%s is in leastCaller, but not served", pattern)
		}
	}
}

func TestATokenAndItsLinksEndTogether(t *testing.T) {
	f := start(t)
	cid := f.put("?encrypt=true", []byte("secret")).CID
	token := f.token(reader)
	if own := decode[api.Token](f.do("GET /v1/token", nil, token...).is(http.StatusOK)); own.Role != reader || own.Token != "" {
		t.Errorf("the token describes itself as %+v", own)
	}
	link := decode[api.Link](f.do("POST /v1/links/"+cid, nil, token...).is(http.StatusOK))
	f.do("GET /v1/blobs/"+cid, nil, token...).is(http.StatusOK).holds([]byte("secret"))
	f.do("GET "+link.URL, nil, anonymous...).is(http.StatusOK)

	f.do("DELETE /v1/tokens/"+reader, nil).is(http.StatusOK)
	f.do("GET /v1/blobs/"+cid, nil, token...).fails(http.StatusUnauthorized, "wrong API token")
	f.do("GET "+link.URL, nil, anonymous...).fails(http.StatusUnauthorized, "ask for a new one")
}

func TestPrivateReadsTellAStrangerNothing(t *testing.T) {
	f := start(t, privateReads)
	here, gone := f.put("", []byte("here")).CID, f.put("", []byte("gone")).CID
	f.do("DELETE /v1/pins/"+gone, nil).is(http.StatusNoContent)
	refusal := f.do("GET /v1/blobs/"+here, nil, anonymous...).fails(http.StatusUnauthorized, "private_reads")
	f.do("GET /v1/blobs/"+gone, nil, anonymous...).is(http.StatusUnauthorized).holds(refusal.body)

	link := decode[api.Link](f.do("POST /v1/links/"+here, nil).is(http.StatusOK))
	f.do("GET "+link.URL, nil, anonymous...).is(http.StatusOK).holds([]byte("here")).has("Cache-Control", "no-store")
	f.do("GET /v1/blobs/"+gone+"?link="+link.Link, nil, anonymous...).fails(http.StatusUnauthorized, "for this object")
}
