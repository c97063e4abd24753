package p2p

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"math/big"
	"strings"
	"sync/atomic"
	"time"

	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

// Nothing in this package depends on the date being right.

// A libp2p certificate is signed by its own key and lives as long as the process, so
// its dates prove nothing. libp2p checks them all the same, and by default starts them
// an hour ago, which shuts out every peer whose clock is further behind.
var (
	validFrom  = time.Date(1950, 1, 1, 0, 0, 0, 0, time.UTC)
	validUntil = time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
)

// undatedCertificate makes a certificate that passes whatever a peer's clock says.
func undatedCertificate() libp2ptls.IdentityOption {
	return libp2ptls.WithCertTemplate(&x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{SerialNumber: rand.Text()}, NotBefore: validFrom, NotAfter: validUntil,
	})
}

// clockError explains a handshake that failed on the dates of the peer's certificate,
// and is nil for any other. Only QUIC fails so, since libp2p lets nobody replace its
// check there. libp2p passes on nothing but the error's text.
func clockError(err error) error {
	_, dates, found := strings.Cut(err.Error(), "certificate has expired or is not yet valid: ")
	if !found {
		return nil
	}
	return errors.New("its clock and this node's are over an hour apart (by its certificate, " + dates +
		"); set both clocks right and restart it, or upgrade it, or let the two connect over TCP")
}

// checkClock warns of a member that gave a time far from this host's.
func (l *link) checkClock(theirs time.Time) {
	skew := time.Until(theirs)
	if skew.Abs() < maxQuietSkew || l.standing() != Member {
		return
	}
	l.clockWarning.Do(func() {
		l.host.log.Warn("a node's clock differs from this one's; correct the wrong one, since retention and invites go by the date",
			"node", l.name(), "its_time", theirs.UTC().Format(time.RFC3339), "ahead_by", skew.Round(time.Minute))
	})
}

// timestampOrigin lies so far back that an unset timestamp is older than any limit.
var timestampOrigin = time.Now().Add(-24 * time.Hour)

// timestamp is an atomic time on the monotonic clock, so setting the date does not move it.
type timestamp struct{ sinceOrigin atomic.Int64 }

func (t *timestamp) set(to time.Time) { t.sinceOrigin.Store(int64(to.Sub(timestampOrigin))) }

func (t *timestamp) age() time.Duration {
	return time.Since(timestampOrigin) - time.Duration(t.sinceOrigin.Load())
}
