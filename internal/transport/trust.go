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
	client := For(host)
	client.Transport.(*http.Transport).TLSClientConfig = &tls.Config{
		InsecureSkipVerify: true, // VerifyConnection takes the place of the usual check
		VerifyConnection: func(state tls.ConnectionState) error {
			text, _ := known() // without it, only roots count
			if block, _ := pem.Decode(text); block != nil && bytes.Equal(block.Bytes, state.PeerCertificates[0].Raw) {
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
