package daemon

import (
	"bytes"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/testing/testcert"
	"github.com/avidp2p/avidp2p/internal/tlspair"
)

// boundTo only claims an address.
type boundTo struct {
	net.Listener
	ip string
}

func (b boundTo) Addr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(b.ip), Port: 7400} }

func TestPlainHTTPBeyondLoopbackIsWarnedOf(t *testing.T) {
	for ip, exposed := range map[string]bool{"127.0.0.1": false, "::1": false, "0.0.0.0": true, "::": true, "192.0.2.1": true} {
		for _, pair := range []*tlspair.Pair{nil, {}} {
			var logged bytes.Buffer
			d := &Daemon{log: NewLogger(&logged, "text", slog.LevelWarn), tls: pair}
			d.warnIfExposed(boundTo{ip: ip}, "s3")
			if warned := strings.Contains(logged.String(), "s3_listen"); warned != (exposed && pair == nil) {
				t.Errorf("%s, with TLS %v: the log has %q", ip, pair != nil, &logged)
			}
		}
	}
}

func TestBothAPIsServeARenewedCertificate(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	home := config.Home(t.TempDir())
	local := membership.Overrides{Listen: []string{"/ip4/127.0.0.1/tcp/0"}, APIListen: "127.0.0.1:0", S3Listen: "127.0.0.1:0"}
	_, err := membership.Create(home, membership.CreateOptions{Overrides: local})
	check(err)
	check(home.UpdateSettings(func(s *config.Settings) { s.TLSCert, s.TLSKey = "tls.pem", "tls.pem" }))
	renew := func() *tls.Config {
		pair := testcert.New("127.0.0.1")
		check(os.WriteFile(filepath.Join(home.Dir(), "tls.pem"), append(pair.Key, pair.Cert...), 0o600))
		return pair.Client()
	}
	trust := renew()
	logPath := filepath.Join(t.TempDir(), "log")
	logFile, err := os.Create(logPath)
	check(err)
	defer logFile.Close()
	d, err := Start(t.Context(), home, Options{Options: membership.Options{Log: NewLogger(logFile, "text", slog.LevelInfo)}})
	check(err)
	defer func() { check(d.Close()) }()
	logged, err := os.ReadFile(logPath)
	check(err)
	s3URL := regexp.MustCompile(`s3=(https://\S+)`).FindSubmatch(logged)
	if s3URL == nil {
		t.Fatalf("the log has no address of S3: %s", logged)
	}
	for range 2 {
		stranger := http.Client{Transport: &http.Transport{TLSClientConfig: trust, DisableKeepAlives: true}}
		for address, want := range map[string]int{d.URL + "/v1/status": http.StatusUnauthorized, string(s3URL[1]): http.StatusForbidden} {
			response, err := stranger.Get(address)
			check(err)
			if response.Body.Close(); response.StatusCode != want {
				t.Errorf("%s: %s", address, response.Status)
			}
		}
		trust = renew()
	}
}
