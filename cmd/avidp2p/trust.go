package main

import (
	"crypto/x509"
	"os"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/transport"
)

// newClient is client.New, but also trusts the certificate of the home's own
// daemon, and those that $AVIDP2P_CA vouches for.
func (g *globals) newClient(address, token string) (*client.Client, error) {
	base, err := transport.ParseURL(address)
	if err != nil || base.Scheme != "https" {
		return client.New(address, token)
	}
	roots, err := ownAuthorities()
	if err != nil {
		return nil, err
	}
	return client.NewWithHTTP(address, token, transport.Trusting(base.Hostname(), roots, func() ([]byte, error) {
		home, err := config.Resolve(g.homeFlag)
		if err != nil {
			return nil, err
		}
		return home.APICertificate()
	}))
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
