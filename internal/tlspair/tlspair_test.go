package tlspair

import (
	"bytes"
	"io/fs"
	"log/slog"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/testcert"
)

type disk struct {
	files     map[string][]byte
	published []byte
	log       bytes.Buffer
}

func (d *disk) load() (*Pair, error) {
	return Load(Options{
		CertFile: "cert", KeyFile: "key", Log: slog.New(slog.NewTextHandler(&d.log, nil)),
		Read: func(path string) (string, error) {
			if text, ok := d.files[path]; ok {
				return string(text), nil
			}
			return "", fs.ErrNotExist
		},
		Publish: func(certificate []byte) error {
			d.published = certificate
			return nil
		},
	})
}

func TestARenewalIsServedOnlyOnceItIsWhole(t *testing.T) {
	old, renewed := testcert.New("old.example"), testcert.New("new.example")
	chain := append(bytes.Clone(renewed.Cert), testcert.New("issuer.example").Cert...)
	d := &disk{files: map[string][]byte{"cert": old.Cert, "key": old.Key}}
	p, err := d.load()
	if err != nil {
		t.Fatal(err)
	}
	serves := func(step, name string, published []byte) {
		t.Helper()
		got, err := p.Config().GetCertificate(nil)
		if err != nil || got.Leaf.DNSNames[0] != name || !p.Covers(name) || !bytes.Equal(d.published, published) {
			t.Fatalf("%s: does not serve and publish %s (%v)", step, name, err)
		}
	}
	for step, files := range map[string]map[string][]byte{
		"no files":             {},
		"no key":               {"cert": renewed.Cert},
		"empty files":          {"cert": nil, "key": nil},
		"only the certificate": {"cert": renewed.Cert, "key": old.Key},
		"only the key":         {"cert": old.Cert, "key": renewed.Key},
		"half a certificate":   {"cert": renewed.Cert[:200], "key": renewed.Key},
		"half a key":           {"cert": renewed.Cert, "key": renewed.Key[:100]},
		"half a chain":         {"cert": chain[:len(chain)-200], "key": renewed.Key},
		"swapped files":        {"cert": renewed.Key, "key": renewed.Cert},
	} {
		d.files = files
		serves(step, "old.example", old.Cert)
		d.log.Reset()
		if serves(step, "old.example", old.Cert); d.log.Len() > 0 {
			t.Errorf("%s: each connection logs %s", step, &d.log)
		}
		if _, err := (&disk{files: files}).load(); !fault.Malformed.Is(err) || !strings.Contains(err.Error(), "tls_") {
			t.Errorf("%s: a start gives %v", step, err)
		}
	}
	d.files = map[string][]byte{"cert": chain, "key": renewed.Key}
	serves("whole", "new.example", renewed.Cert)
	if got := len(p.current.Load().Certificate); got != 2 || p.Covers("old.example") {
		t.Errorf("the chain has %d certificates, for %v", got, p.Names())
	}
}

func TestPastedAndJoinedFilesAreRead(t *testing.T) {
	pair := testcert.New("a.example")
	for name, text := range map[string]string{
		"one file":      string(pair.Key) + string(pair.Cert),
		"no last line":  strings.TrimSpace(string(pair.Cert)) + string(pair.Key),
		"indented text": strings.ReplaceAll("\n"+string(pair.Cert)+string(pair.Key), "\n", " \n\n\t"),
	} {
		if _, err := (&disk{files: map[string][]byte{"cert": []byte(text), "key": []byte(text)}}).load(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}
