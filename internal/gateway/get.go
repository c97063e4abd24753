package gateway

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// open finds what a request names, once the client has shown that it may read it.
func (g *Gateway) open(r *http.Request) (*object.Object, error) {
	root, err := g.target(r)
	if err != nil {
		return nil, err
	}
	// This comes first, so that a stranger learns not even whether the object exists.
	if g.guard.private {
		if err := g.guard.admitReader(r, root); err != nil {
			return nil, fmt.Errorf("this gateway has private_reads set; %w", err)
		}
	}
	o, err := g.Objects.Open(r.Context(), root)
	if err != nil {
		return nil, err
	}
	if o.Encrypted {
		if err := g.guard.admitReader(r, root); err != nil {
			return nil, fmt.Errorf("%s is encrypted; %w", root, err)
		}
	}
	if path := strings.Trim(r.PathValue("path"), "/"); path != "" {
		return o.Lookup(r.Context(), path)
	}
	return o, nil
}

// isPublic reports whether open lets in anyone who knows the CID.
func (g *Gateway) isPublic(o *object.Object) bool { return !o.Encrypted && !g.guard.private }

// lookup is open for a caller that has been let in already.
func (g *Gateway) lookup(ctx context.Context, root kzgfree.CID, path string) (*object.Object, error) {
	o, err := g.Objects.Open(ctx, root)
	if err != nil {
		return nil, err
	}
	return o.Lookup(ctx, path)
}

func (g *Gateway) get(w *reply, r *http.Request) error {
	format, err := parseFormat(r.Form, "raw", "json", "html", "tar", "partial-tar")
	if err != nil {
		return err
	}
	o, err := g.open(r)
	if err != nil {
		return err
	}
	if g.isPublic(o) {
		// The bytes never change, but a cache must still ask, or it would outlast an unpin.
		w.Header().Set("Cache-Control", "no-cache")
	}
	if r.Form.Get("frugal") == "true" {
		o = o.Frugal()
	}
	return serveObject(w, r, o, scope{route: blobsPath, key: o.CID.String()}, format)
}

func serveObject(w *reply, r *http.Request, o *object.Object, in scope, format string) error {
	defer o.Hold()()
	name := r.Form.Get("filename")
	if name != "" {
		setFileName(w.Header(), name)
	}
	switch {
	case o.IsDir && format != "raw":
		return serveFolder(w, r, o, in, format)
	case o.IsDir:
		return fault.Malformed.Errorf("%s is a folder; list it, or fetch it with format=tar", o)
	case format != "" && format != "raw":
		return fault.Malformed.Errorf("%s is not a folder, so it has no format %s", o, format)
	}
	return content{name: cmp.Or(name, in.pathOf(o), in.name), etag: in.etagOf(o), size: o.Size, copy: func(w io.Writer, s span) error {
		reader, err := o.Range(r.Context(), s.offset, s.length)
		if err != nil {
			return err
		}
		defer reader.Close()
		_, err = reader.WriteTo(w)
		return err
	}}.serve(w, r)
}

func (g *Gateway) find(w *reply, r *http.Request) error {
	limit, err := parseLimit(r.Form)
	if err != nil {
		return err
	}
	o, err := g.open(r)
	if err != nil {
		return err
	}
	matches, err := o.Find(r.Context(), r.Form.Get("text"), r.Form.Get("after"), limit)
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, matches)
}

func (g *Gateway) stat(w *reply, r *http.Request) error {
	o, err := g.open(r)
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, api.Object{
		CID: o.CID.String(), Entry: object.DescribeEntry(o), Class: o.Class.String(), Seats: o.Seats, Encrypted: o.Encrypted, Public: g.isPublic(o),
	})
}

func (g *Gateway) link(w *reply, r *http.Request) error {
	root, err := g.target(r)
	if err != nil {
		return err
	}
	expires := time.Now().Add(linkLifetime).Truncate(time.Second).UTC()
	link := signLink(caller(r.Context()), root, expires)
	return sendJSON(w, http.StatusOK, api.Link{Link: link, URL: blobsPath + root.String() + "?link=" + link, Expires: expires})
}
