package main

import (
	"cmp"
	"crypto/x509"
	"net/http"
	"os"
	"strings"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/transport"
)

// newClient is client.New with the trust of httpClients.
func (g *globals) newClient(address, token string) (*client.Client, error) {
	base, err := transport.ParseURL(address)
	if err != nil || base.Scheme != "https" {
		return client.New(address, token)
	}
	httpFor, err := g.httpClients()
	if err != nil {
		return nil, err
	}
	return client.NewWithHTTP(address, token, httpFor(base.Hostname()))
}

// httpClients returns a maker of clients that also trust the certificate of the
// home's own daemon, and those that $AVIDP2P_CA vouches for.
func (g *globals) httpClients() (func(host string) *http.Client, error) {
	roots, err := ownAuthorities()
	known := func() ([]byte, error) {
		home, err := config.Resolve(g.homeFlag)
		if err != nil {
			return nil, err
		}
		return home.APICertificate()
	}
	return func(host string) *http.Client { return transport.Trusting(host, roots, known) }, err
}

// browserAddress returns where a browser should go for the gateway at address. Unlike
// a command, it would not take the daemon's certificate for that of 127.0.0.1.
func (g *globals) browserAddress(address string) string {
	home, err := config.Resolve(g.homeFlag)
	if err != nil || !strings.HasPrefix(address, "https:") {
		return address
	}
	own, _ := home.APIURL() // without a daemon, the address is another's
	if settings, err := home.Settings(); err == nil && address == own {
		return cmp.Or(settings.APIURL, address)
	}
	return address
}

// ownAuthorities returns nil, which means the system's, unless $AVIDP2P_CA adds to them.
func ownAuthorities() (*x509.CertPool, error) {
	path := os.Getenv("AVIDP2P_CA")
	if path == "" {
		return nil, nil
	}
	text, err := config.Home(".").ReadFile(path)
	if err != nil {
		return nil, fault.Malformed.Errorf("cannot read $AVIDP2P_CA: %w", err)
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM([]byte(text)) {
		return nil, fault.Malformed.Errorf("$AVIDP2P_CA names %s, which holds no PEM certificate: give it the gateway's tls_cert, or that of its authority", path)
	}
	return roots, nil
}
