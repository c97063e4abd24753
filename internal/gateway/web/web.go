// Package web holds the gateway's page. It is a client of the HTTP API like any
// other: its files are public, hold no secret and ask for nothing from elsewhere.
package web

import (
	"cmp"
	"embed"
	"net/http"
	"path"
	"strconv"

	"github.com/avidp2p/avidp2p/internal/fault"
)

//go:embed static
var static embed.FS

// policy lets the page run only its own files and talk only to its gateway. With
// trusted types and no way to make one, the browser refuses to parse any string
// as HTML, so a name can only ever be text.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
	"require-trusted-types-for 'script'; trusted-types 'none'"

// Package mime would ask the system, and some Windows machines call scripts plain text.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

// Serve sends one of the page's files, or for "" the page itself, which expects
// to find them under web/ beside it.
func Serve(w http.ResponseWriter, file string) error {
	name := cmp.Or(file, "index.html")
	body, err := static.ReadFile("static/" + name)
	if err != nil {
		return fault.NotFound.Errorf("the web page has no file %.80q; load it again from /", name)
	}
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
	header.Set("Content-Type", contentTypes[path.Ext(name)])
	header.Set("Content-Length", strconv.Itoa(len(body)))
	_, err = w.Write(body)
	return err
}
