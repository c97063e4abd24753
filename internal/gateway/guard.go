package gateway

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// sandbox gives a document an origin of its own and no scripts, forms or outside
// requests, so stored HTML or SVG can neither call the API nor read the token
// that the web page keeps. It may still show the files stored beside it.
const sandbox = "sandbox allow-downloads; default-src 'none'; img-src 'self' data:; media-src 'self'; " +
	"font-src 'self' data:; style-src 'self' 'unsafe-inline'; base-uri 'none'; form-action 'none'"

func setSafeHeaders(header http.Header) {
	header.Set("Content-Security-Policy", sandbox)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cache-Control", "no-store")
}

// guard decides who may use the routes that need the token.
type guard struct {
	// Hashes are compared, so that time does not tell even the token's length.
	token [sha256.Size]byte
	hosts []string
}

func newGuard(token string, hosts []string) guard {
	g := guard{token: sha256.Sum256([]byte(token)), hosts: []string{"localhost"}}
	for _, host := range hosts {
		g.hosts = append(g.hosts, hostName(host))
	}
	return g
}

func (g guard) admit(r *http.Request) error {
	if !g.ownHost(r.Host) {
		return fault.Forbidden.Errorf("this gateway does not go by the name %.80q; use its IP address, or add the name to api_hosts in config.toml", hostName(r.Host))
	}
	if origin := r.Header.Get("Origin"); origin != "" && !sameOrigin(origin, r.Host) {
		return fault.Forbidden.Errorf("a page from %.80q may not use this API; only the gateway's own page may", origin)
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token = strings.TrimSpace(token)
	if !strings.EqualFold(scheme, "Bearer") || token == "" {
		return fault.Unauthorized.Errorf("this needs the API token: send \"Authorization: Bearer TOKEN\", with the text of api.token in the node's home")
	}
	if hash := sha256.Sum256([]byte(token)); subtle.ConstantTimeCompare(hash[:], g.token[:]) != 1 {
		return fault.Unauthorized.Errorf("wrong API token: each node has its own, in the file api.token in its home")
	}
	return nil
}

// ownHost refuses a name that someone else may have pointed at this machine to
// make their page the same origin as the API. An address cannot be redirected.
func (g guard) ownHost(host string) bool {
	name := hostName(host)
	_, err := netip.ParseAddr(name)
	return err == nil || slices.Contains(g.hosts, name)
}

func hostName(host string) string {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	return strings.ToLower(strings.TrimSuffix(strings.Trim(host, "[]"), "."))
}

// sameOrigin ignores the scheme, since a proxy in front may add TLS.
func sameOrigin(origin, host string) bool {
	parsed, err := url.Parse(origin)
	return err == nil && parsed.Host != "" && strings.EqualFold(parsed.Host, host)
}
