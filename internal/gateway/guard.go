package gateway

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/auth"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tlspair"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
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

// access is what a route asks of its caller.
type access uint8

const (
	// Changes the node, its tokens or the swarm.
	needsAdmin access = iota
	// Changes what the writer has stored, or who may read it.
	needsWrite
	// Changes nothing.
	needsRead
	// Anyone may ask, but an encrypted object takes a token or a link. With
	// private_reads, every object does. The handler must use Gateway.open.
	tokenIfEncrypted
	// Anyone may ask, unless private_reads is set.
	tokenIfPrivate
	// The path holds the secret of a shared link, which the handler checks.
	needsSharedLink
	public
)

// leastRole returns the role that every request needs, if there is one.
func (g guard) leastRole(a access) (auth.Role, bool) {
	switch a {
	case needsAdmin:
		return auth.Admin, true
	case needsWrite:
		return auth.Write, true
	case needsRead:
		return auth.Read, true
	default:
		return auth.Read, a == tokenIfPrivate && g.private
	}
}

type callerKey struct{}

// caller returns the token of a request to a route that needs one.
func caller(ctx context.Context) auth.Token {
	token, _ := ctx.Value(callerKey{}).(auth.Token)
	return token
}

// guard decides who may use which route.
type guard struct {
	owner   auth.Token
	further *auth.Store
	hosts   []string
	tls     *tlspair.Pair
	private bool
}

func newGuard(c Config) guard {
	g := guard{owner: auth.Owner(c.Token), further: c.Auth, hosts: []string{"localhost"}, tls: c.TLS, private: c.PrivateReads}
	for _, host := range c.Hosts {
		g.hosts = append(g.hosts, hostName(host))
	}
	return g
}

func (g guard) tokens() []auth.Token { return append(g.further.Tokens(), g.owner) }

// admit returns the request's token if that has at least the role.
func (g guard) admit(r *http.Request, least auth.Role) (auth.Token, error) {
	if !g.ownHost(r.Host) {
		return auth.Token{}, fault.Forbidden.Errorf("this gateway does not go by the name %.80q; use its IP address, or add the name to api_hosts in config.toml", hostName(r.Host))
	}
	if origin := r.Header.Get("Origin"); origin != "" && !sameOrigin(origin, r.Host) {
		return auth.Token{}, fault.Forbidden.Errorf("a page from %.80q may not use this API; only the gateway's own page may", origin)
	}
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	secret = strings.TrimSpace(secret)
	if !strings.EqualFold(scheme, "Bearer") || secret == "" {
		return auth.Token{}, fault.Unauthorized.Errorf("this needs the API token: send \"Authorization: Bearer TOKEN\", with the text of api.token in the node's home, or one from `avidp2p token create`")
	}
	token, err := auth.Authenticate(g.tokens(), secret, time.Now())
	if err == nil && token.Role < least {
		return auth.Token{}, fault.Forbidden.Errorf("the token %q has the role %s, and this needs %s: use one from `avidp2p token create NAME --role %[3]s`", token.Name, token.Role, least)
	}
	return token, err
}

// admitReader lets in a link to the object, or any token.
func (g guard) admitReader(r *http.Request, root kzgfree.CID) error {
	if link := r.Form.Get("link"); link != "" {
		return g.checkLink(link, root, time.Now())
	}
	_, err := g.admit(r, auth.Read)
	return err
}

// ownHost refuses a name that someone else may have pointed at this machine to
// make their page the same origin as the API. An address cannot be redirected.
func (g guard) ownHost(host string) bool {
	name := hostName(host)
	_, err := netip.ParseAddr(name)
	return err == nil || slices.Contains(g.hosts, name) || g.tls != nil && g.tls.Covers(name)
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
