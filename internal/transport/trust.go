package transport

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net/http"
)

// Trusting is For with a say in which certificates count. One is accepted if roots
// vouch for it as the host's, or if it is the very one that known returns in PEM.
// That is asked for during each handshake, since a daemon's may just have changed.
func Trusting(host string, roots *x509.CertPool, known func() ([]byte, error)) *http.Client {
	// A renewal can also come between the daemon's choice of a certificate and the check here.
	earlier, _ := known() // without it, only roots count
	client := For(host)
	client.Transport.(*http.Transport).TLSClientConfig = &tls.Config{
		InsecureSkipVerify: true, // VerifyConnection takes the place of the usual check
		VerifyConnection: func(state tls.ConnectionState) error {
			if now, _ := known(); holds(now, state.PeerCertificates[0]) || holds(earlier, state.PeerCertificates[0]) {
				return nil
			}
			options := x509.VerifyOptions{DNSName: state.ServerName, Roots: roots, Intermediates: x509.NewCertPool()}
			if options.DNSName == "" { // an address is not sent as a name
				options.DNSName = host
			}
			for _, issuer := range state.PeerCertificates[1:] {
				options.Intermediates.AddCert(issuer)
			}
			if _, err := state.PeerCertificates[0].Verify(options); err != nil {
				return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: err}
			}
			return nil
		},
	}
	return client
}

func holds(text []byte, certificate *x509.Certificate) bool {
	block, _ := pem.Decode(text)
	return block != nil && bytes.Equal(block.Bytes, certificate.Raw)
}
