package config

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// Locate returns the path of a file that a setting names. A relative one starts in
// the home, and "~" is the user's own folder.
func (h Home) Locate(path string) string {
	if rest, ok := strings.CutPrefix(filepath.ToSlash(path), "~/"); ok {
		if user, err := os.UserHomeDir(); err == nil {
			return filepath.Join(user, rest)
		}
	}
	if filepath.IsAbs(path) {
		return path
	}
	return h.path(path)
}

// ReadFile returns the text of the file that Locate finds, whatever editor saved it.
func (h Home) ReadFile(path string) (string, error) { return readText(h.Locate(path)) }

// SetAPICertificate records, in PEM, the TLS certificate that the daemon serves.
func (h Home) SetAPICertificate(certificate []byte) error {
	return durable.Replace(h.path("api.crt"), certificate)
}

// APICertificate returns what SetAPICertificate recorded. By it a program on this
// machine knows the daemon, whoever signed the certificate and for whatever name.
func (h Home) APICertificate() ([]byte, error) { return os.ReadFile(h.path("api.crt")) }

func fileName(s string) (string, error) {
	if strings.Contains(s, "-----BEGIN") {
		return "", fmt.Errorf("this takes the name of a PEM file, and not its text")
	}
	if fault.Printable(s) != s {
		return "", fmt.Errorf("%.200q is not a file's name: write each \\ as /, or twice", s)
	}
	return s, nil
}

func baseURL(s string) (string, error) {
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(s, "?# ") {
		return "", fmt.Errorf("%.80q is not a URL: write it like https://archive.example.org:7400", s)
	}
	return strings.TrimRight(u.String(), "/"), nil
}
