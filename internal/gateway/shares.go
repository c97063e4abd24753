package gateway

import (
	"cmp"
	"context"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/auth"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

var shareParams = []string{"cid", "path", "name", "expires"}

func (g *Gateway) createShare(w *reply, r *http.Request) error {
	now := time.Now()
	expires, err := auth.ParseExpiry(cmp.Or(r.Form.Get("expires"), defaultShareExpiry), now)
	if err != nil {
		return err
	}
	if r.Form.Get("cid") == "" {
		return fault.Malformed.Errorf("say what to share: /v1/shares?cid=CID, and &path=PATH for something within it")
	}
	root, err := g.rootOf(r, r.Form.Get("cid"))
	if err != nil {
		return err
	}
	o, err := g.lookup(r.Context(), root, r.Form.Get("path"))
	if err != nil {
		return err
	}
	if err := tryReading(r.Context(), o); err != nil {
		return err
	}
	name, err := g.sharedName(r.Context(), o, r.Form.Get("name"))
	if err != nil {
		return err
	}
	share := auth.Share{CID: root.String(), Path: []byte(o.Path), Name: name, Directory: o.IsDir, Expires: expires}
	if share, err = g.Auth.CreateShare(share, caller(r.Context()), now); err != nil {
		return err
	}
	return sendJSON(w, http.StatusCreated, g.describeShare(share))
}

// tryReading tells the owner, and not the friend, that a link would not work.
func tryReading(ctx context.Context, o *object.Object) error {
	switch {
	case o.IsDir:
		_, err := o.List(ctx, "", 1)
		return err
	case o.Mode&fs.ModeSymlink != 0:
		return fault.Malformed.Errorf("%s is a symbolic link to %s; share that instead", o, fault.Printable(o.Target))
	}
	reader, err := o.Range(ctx, 0, min(o.Size, 1))
	if err == nil {
		reader.Close()
	}
	return err
}

// sharedName returns one name, with nothing of the folders above it: the one that
// was asked for, else the object's own, else that of its latest pin.
func (g *Gateway) sharedName(ctx context.Context, o *object.Object, asked string) (string, error) {
	if len(asked) > maxSharedName {
		return "", fault.Malformed.Errorf("a link's name may have at most %d bytes", maxSharedName)
	}
	name := cmp.Or(asked, o.Path)
	if name == "" {
		page, err := g.Objects.Pins(ctx, stripe.Query{Root: &o.CID, Limit: maxPage})
		if err != nil {
			return "", err
		}
		if named := slices.DeleteFunc(page.Pins, func(pin stripe.Pin) bool { return pin.Name == "" }); len(named) > 0 {
			name = slices.MaxFunc(named, func(a, b stripe.Pin) int { return a.Created.Compare(b.Created) }).Name
		}
	}
	if name = strings.ToValidUTF8(path.Base(name), "\uFFFD"); strings.Trim(name, "./") == "" {
		return "shared", nil
	}
	return name, nil
}

func (g *Gateway) describeShare(s auth.Share) api.Share {
	link := g.PublicURL + sharedPath + s.Secret + "/"
	if !s.Directory {
		link += url.PathEscape(s.Name) // a browser, or wget, saves it under that name
	}
	return api.Share{
		ID: s.ID(), URL: link, CID: s.CID, Path: strings.ToValidUTF8(string(s.Path), "\uFFFD"), Name: s.Name,
		Directory: s.Directory, Token: s.Token, Created: s.Created, Expires: s.Expires,
	}
}

func (g *Gateway) listShares(context.Context) (api.Shares, error) {
	list := api.Shares{Shares: []api.Share{}}
	for _, share := range g.Auth.Shares(time.Now()) {
		list.Shares = append(list.Shares, g.describeShare(share))
	}
	return list, nil
}

func (g *Gateway) revokeShare(w *reply, r *http.Request) error {
	share, err := g.Auth.RevokeShare(r.PathValue("id"), time.Now())
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, g.describeShare(share))
}
