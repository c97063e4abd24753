// Package tlspair serves TLS from a certificate and a key in two PEM files, and
// follows those files as they are renewed.
package tlspair

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// Options says where a pair comes from.
type Options struct {
	CertFile, KeyFile string
	// Read returns a file's text.
	Read func(path string) (string, error)
	// Publish is given each certificate, in PEM, before any client sees it.
	Publish func(certificate []byte) error
	Log     *slog.Logger
}

// Pair is the last good certificate and key that the files have held.
type Pair struct {
	Options
	current atomic.Pointer[tls.Certificate]

	mu sync.Mutex
	// served is the text of the two files that current was made from.
	served [2]string
	// complaint is the last one logged, so that each connection does not repeat it.
	complaint string
}

// Load fails unless the files hold a usable pair now.
func Load(o Options) (*Pair, error) {
	p := &Pair{Options: o}
	if err := p.reload(); err != nil {
		return nil, err
	}
	return p, nil
}

// Config returns the settings of a server. It offers only HTTP/1.1, because the
// servers tell a stalled or aborted transfer by its connection.
func (p *Pair) Config() *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}, GetCertificate: p.certificate}
}

// Covers reports whether the certificate is for a host name.
func (p *Pair) Covers(host string) bool { return p.current.Load().Leaf.VerifyHostname(host) == nil }

// Names returns the certificate's host names, without those that have a wildcard.
func (p *Pair) Names() (names []string) {
	for _, name := range p.current.Load().Leaf.DNSNames {
		if !strings.Contains(name, "*") {
			names = append(names, name)
		}
	}
	return names
}

// certificate looks at the files for each handshake, which costs far more than
// that does. Comparing their text also sees a change that keeps size and time.
func (p *Pair) certificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.reload(); err == nil {
		p.complaint = ""
	} else if err.Error() != p.complaint {
		p.complaint = err.Error()
		p.Log.Warn("still serving the earlier TLS certificate", "reason", err)
	}
	return p.current.Load(), nil
}

func (p *Pair) reload() error {
	certText, err := p.Read(p.CertFile)
	if err != nil {
		return fault.Malformed.Errorf("cannot read tls_cert (%w): correct it in config.toml, and let the daemon's user read the file", err)
	}
	keyText, err := p.Read(p.KeyFile)
	if err != nil {
		return fault.Malformed.Errorf("cannot read tls_key (%w): correct it in config.toml, and let the daemon's user read the file", err)
	}
	texts := [2]string{certText, keyText}
	if texts == p.served && p.current.Load() != nil {
		return nil
	}
	pair, err := parse(certText, keyText)
	if err != nil {
		return fault.Malformed.Errorf("tls_cert %s and tls_key %s are not a usable pair (%w): "+
			"the first takes a PEM certificate with its chain, and the second its PEM key, without a passphrase", p.CertFile, p.KeyFile, err)
	}
	if err := p.Publish(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Leaf.Raw})); err != nil {
		// A full disk must not keep an expiring certificate in service.
		p.Log.Warn("commands on this machine may not trust the TLS certificate until the daemon is restarted", "error", err)
	}
	p.served = texts
	p.current.Store(pair)
	if ends := pair.Leaf.NotAfter; time.Now().After(ends) {
		p.Log.Warn("the TLS certificate has expired, so other machines will refuse it: renew tls_cert", "expired", ends)
	} else {
		p.Log.Info("serving a TLS certificate", "names", pair.Leaf.DNSNames, "expires", ends)
	}
	return nil
}

func parse(certText, keyText string) (*tls.Certificate, error) {
	certPEM := unindent(certText)
	// Package tls would drop a half-written block, and serve a chain that clients refuse.
	if bytes.Count(certPEM, []byte("-----BEGIN")) != countBlocks(certPEM) {
		return nil, errors.New("a certificate is cut short or damaged")
	}
	pair, err := tls.X509KeyPair(certPEM, unindent(keyText))
	if err != nil {
		return nil, err
	}
	if pair.Leaf, err = x509.ParseCertificate(pair.Certificate[0]); err != nil {
		return nil, fmt.Errorf("the certificate is damaged: %w", err)
	}
	return &pair, nil
}

// unindent undoes what pasting does to PEM, and what cat does to files whose last
// line has no end.
func unindent(text string) []byte {
	var tidy []byte
	for line := range strings.Lines(strings.ReplaceAll(text, "----------BEGIN", "-----\n-----BEGIN")) {
		if line = strings.Join(strings.Fields(line), " "); line != "" {
			tidy = append(append(tidy, line...), '\n')
		}
	}
	return tidy
}

func countBlocks(text []byte) (count int) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		count++
	}
	return count
}
