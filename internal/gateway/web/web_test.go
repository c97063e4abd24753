package web

import (
	"net/http/httptest"
	"regexp"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
)

var reference = regexp.MustCompile(`(?:src|href)="web/([^"]+)"|from '\./([^']+)'`)

func TestThePageReachesExactlyItsFiles(t *testing.T) {
	reached := map[string]bool{}
	var visit func(name string)
	visit = func(name string) {
		if reached[name] {
			return
		}
		reached[name] = true
		w := httptest.NewRecorder()
		if err := Serve(w, name); err != nil {
			t.Fatal(err)
		}
		if w.Header().Get("Content-Type") == "" || w.Header().Get("Content-Security-Policy") != policy {
			t.Errorf("%q is served with %v", name, w.Header())
		}
		for _, match := range reference.FindAllStringSubmatch(w.Body.String(), -1) {
			visit(match[1] + match[2])
		}
	}
	visit("")
	files, err := static.ReadDir("static")
	if err != nil || len(files) != len(reached) {
		t.Errorf("%d files are embedded (%v), but the page uses %v", len(files), err, reached)
	}
}

func TestOtherNamesAreNotFound(t *testing.T) {
	for _, name := range []string{"nothing.js", "../web.go", ".", "/app.js", "app.js/"} {
		if err := Serve(httptest.NewRecorder(), name); !fault.NotFound.Is(err) {
			t.Errorf("%q: %v", name, err)
		}
	}
}
