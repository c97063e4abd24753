package p2p

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"testing"
	"time"

	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	manet "github.com/multiformats/go-multiaddr/net"
	multistream "github.com/multiformats/go-multistream"
	"github.com/quic-go/quic-go"
)

const year = 365 * 24 * time.Hour

// stockTLS is libp2p's TLS on a machine whose clock is so far ahead.
func stockTLS(t *testing.T, ahead time.Duration) *tls.Config {
	identity, err := libp2ptls.NewIdentity(libp2pKey(t, 1), dated(ahead))
	must(t, err)
	config, _ := identity.ConfigForPeer(PeerID(key(0)))
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if now, cert := time.Now().Add(ahead), state.PeerCertificates[0]; now.Before(cert.NotBefore) || now.After(cert.NotAfter) {
			return x509.CertificateInvalidError{Cert: cert, Reason: x509.Expired}
		}
		return nil
	}
	return config
}

func TestWrongClocksConnectOverTCP(t *testing.T) {
	t.Parallel()
	for _, ahead := range []time.Duration{2 * time.Hour, -2 * time.Hour, 30 * year, -56 * year} {
		// The peer dials.
		h := start(t, config(0), members(0, 1))
		raw, err := manet.Dial(h.p2p.Addrs()[0])
		must(t, err)
		must(t, multistream.SelectProtoOrFail(libp2ptls.ID, raw))
		must(t, multistream.SelectProtoOrFail("/yamux/1.0.0", tls.Client(raw, stockTLS(t, ahead))))
		must(t, raw.Close())

		// The peer is dialled.
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		addr, err := manet.FromNetAddr(listener.Addr())
		must(t, err)
		must(t, h.AddAddrs(addr.String()+"/p2p/"+PeerID(key(1)).String()))
		conn, err := listener.Accept()
		must(t, err)
		offer := multistream.NewMultistreamMuxer[string]()
		offer.AddHandler(libp2ptls.ID, nil)
		_, _, err = offer.Negotiate(conn)
		must(t, err)
		must(t, errors.Join(tls.Server(conn, stockTLS(t, ahead)).Handshake(), conn.Close(), listener.Close()))
	}
}

func TestPeerWithASlowClockConnectsOverQUIC(t *testing.T) {
	t.Parallel()
	cfg := config(0)
	cfg.Listen = []string{loopbackQUIC}
	_, addr, err := manet.DialArgs(start(t, cfg, members(0, 1)).p2p.Addrs()[0][:2])
	must(t, err)
	for _, ahead := range []time.Duration{-2 * time.Hour, -56 * year} {
		conn, err := quic.DialAddr(testContext(t), addr, stockTLS(t, ahead), nil)
		must(t, err)
		_, err = conn.AcceptStream(testContext(t))
		must(t, errors.Join(err, conn.CloseWithError(0, "")))
	}
}

// Ignoring the dates must not mean ignoring the rest.
func TestCertificateMustProveTheKey(t *testing.T) {
	own, other := stockTLS(t, 0).Certificates[0].Certificate[0], stockTLS(t, 0).Certificates[0].Certificate[0]
	if proven, err := provenKey([][]byte{own}); err != nil || !PeerID(key(1)).MatchesPublicKey(proven) {
		t.Fatalf("got %v, %v", proven, err)
	}
	ownCert, err := x509.ParseCertificate(own)
	must(t, err)
	otherCert, err := x509.ParseCertificate(other)
	must(t, err)
	stolen := bytes.Replace(own, ownCert.RawSubjectPublicKeyInfo, otherCert.RawSubjectPublicKeyInfo, 1)
	for name, chain := range map[string][][]byte{"none": nil, "two": {own, other}, "garbage": {{1}}, "another key": {stolen}} {
		if _, err := provenKey(chain); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}
