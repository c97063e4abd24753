package gateway

import (
	"cmp"
	"errors"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const sharedPath = "/s/"

var (
	errNoShare    = fault.NotFound.Errorf("this link has expired, was revoked, or was not copied whole; ask its sender for a new one")
	errNotInShare = fault.NotFound.Errorf("this link leads to no such file; it may have been deleted")
)

// getShared serves the holder of a shared link, who may be anyone.
func (g *Gateway) getShared(w *reply, r *http.Request) error {
	w.forPeople = strings.Contains(r.Header.Get("Accept"), "text/html")
	w.Header().Set("X-Robots-Tag", "noindex")
	err := g.serveShared(w, r)
	if _, ofHeaders := errors.AsType[statusError](err); err == nil || ofHeaders || errors.Is(err, errNoShare) {
		return err
	}
	// Errors name the CIDs of objects and of stripes, and either would open more than
	// the link does: the rest of a folder, or the files that are packed beside this one.
	// So only their kind is passed on.
	switch kind := fault.KindOf(err); kind {
	case fault.NotFound:
		return hidden{errNotInShare, err}
	case fault.Malformed:
		return hidden{kind.Errorf("this link cannot serve that; open it as it was sent to you"), err}
	case fault.Unavailable, fault.Stale:
		return hidden{kind.Errorf("this cannot be read just now; try again in a while"), err}
	default:
		return hidden{kind.Errorf("this cannot be read; tell the link's sender"), err}
	}
}

// hidden is an error whose cause only the log may have.
type hidden struct {
	error
	cause error
}

func (e hidden) Unwrap() error { return e.error }

func (g *Gateway) serveShared(w *reply, r *http.Request) error {
	secret := r.PathValue("secret")
	share, found := g.Auth.FindShare(secret, time.Now())
	if !found {
		return errNoShare
	}
	w.stillAllowed = func() error {
		if _, found := g.Auth.FindShare(secret, time.Now()); !found {
			return errNoShare
		}
		return nil
	}
	// A partial tar is left out, since its notices quote errors.
	format, err := parseFormat(r.Form, "raw", "json", "html", "tar")
	if err != nil {
		return err
	}
	within := strings.Trim(r.PathValue("path"), "/")
	if !share.Directory && within == share.Name {
		within = ""
	}
	root, err := kzgfree.ParseCID(share.CID)
	if err != nil {
		return err
	}
	top, err := g.lookup(r.Context(), root, string(share.Path))
	if err != nil {
		return err
	}
	// The request's path is looked up from the shared place, and is never joined to the
	// way there. Lookup only goes down: it refuses "..", and follows no symbolic link.
	o, err := top.Lookup(r.Context(), within)
	if err != nil {
		return err
	}
	return serveObject(w, r, o, scope{route: sharedPath, key: secret, top: top.Path, name: share.Name}, format)
}

var secretInPath = regexp.MustCompile(`(/s|/v1/shares)/[a-z2-7]{13,}`)

// forLog keeps the secrets of links out of the log.
func forLog(text string) string {
	return secretInPath.ReplaceAllString(fault.Printable(text), "$1/SECRET")
}

// causeOf returns the whole truth about an error.
func causeOf(err error) error {
	h, _ := errors.AsType[hidden](err)
	return cmp.Or(h.cause, err)
}
