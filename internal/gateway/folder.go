package gateway

import (
	"bytes"
	"cmp"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/tree"
	"github.com/avidp2p/avidp2p/internal/units"
)

type folderPage struct {
	Title, Size       string
	Tar, Parent, Next string
	Rows              []folderRow
}

type folderRow struct{ Name, URL, Size, Modified string }

func serveFolder(w *reply, r *http.Request, o *object.Object, in scope, format string) error {
	if format == "tar" || format == "partial-tar" {
		w.Header().Set("Content-Type", "application/x-tar")
		setFileName(w.Header(), cmp.Or(r.Form.Get("filename"), path.Base(in.titleOf(o))+".tar"))
		if format == "partial-tar" {
			w.Header().Set("Cache-Control", "no-store") // the next try may bring more
			return stream(w, r, o.WritePartialTar)
		}
		return stream(w, r, o.WriteTar)
	}
	limit, err := parseLimit(r.Form)
	if err != nil {
		return err
	}
	listing, err := o.List(r.Context(), r.Form.Get("after"), limit)
	if err != nil {
		return err
	}
	w.Header().Set("Vary", "Accept")
	if format == "json" || format == "" && !strings.Contains(r.Header.Get("Accept"), "text/html") {
		return sendJSON(w, http.StatusOK, listing)
	}
	var page bytes.Buffer
	if err := pages.ExecuteTemplate(&page, "folder", describeFolder(r, o, in, listing)); err != nil {
		return err
	}
	return w.send(http.StatusOK, "text/html; charset=utf-8", page.Bytes())
}

func describeFolder(r *http.Request, o *object.Object, in scope, listing api.Listing) folderPage {
	// Relative links also work below a proxy's prefix.
	depth := strings.Count(strings.TrimPrefix(r.URL.EscapedPath(), in.route), "/")
	link := func(within string, query url.Values) string {
		if signed := r.Form.Get("link"); signed != "" {
			query.Set("link", signed)
		}
		return (&url.URL{Path: strings.Repeat("../", depth) + in.key + "/" + within, RawQuery: query.Encode()}).String()
	}
	here := in.pathOf(o)
	page := folderPage{Title: fault.Printable(in.titleOf(o)), Size: units.FormatSize(o.Size), Tar: link(here, url.Values{"format": {"tar"}})}
	if here != "" {
		parent, _ := tree.Split(here)
		page.Parent = link(parent, url.Values{})
	}
	if listing.Next != "" {
		page.Next = link(here, url.Values{"format": {"html"}, "after": {listing.Next}, "limit": {r.Form.Get("limit")}})
	}
	for _, e := range listing.Entries {
		name := cmp.Or(string(e.NameBytes), e.Name)
		row := folderRow{fault.Printable(name), link(tree.Join(here, name), url.Values{}), units.FormatSize(e.Size), e.Modified.UTC().Format("2006-01-02 15:04")}
		switch e.Type {
		case api.TypeDirectory:
			row.Name += "/"
		case api.TypeSymlink:
			row.Name, row.URL, row.Size = row.Name+" → "+fault.Printable(e.Target), "", ""
		}
		page.Rows = append(page.Rows, row)
	}
	return page
}
