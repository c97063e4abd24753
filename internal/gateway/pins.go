package gateway

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func (g *Gateway) listPins(w *reply, r *http.Request) error {
	limit, err := parseLimit(r.Form)
	if err != nil {
		return err
	}
	query := stripe.Query{After: r.Form.Get("after"), Limit: limit}
	if text := r.Form.Get("cid"); text != "" {
		root, err := g.rootOf(r, text)
		if err != nil {
			return err
		}
		query.Root = &root
	}
	page, err := g.Objects.Pins(r.Context(), query)
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, api.Pins{Pins: describePins(page.Pins), Next: page.Next})
}

func (g *Gateway) addPin(w *reply, r *http.Request) error {
	root, err := g.rootOf(r, r.PathValue("id"))
	if err != nil {
		return err
	}
	options, err := parsePinOptions(r.Form, time.Now())
	if err != nil {
		return err
	}
	pin, err := g.Objects.PinAdd(r.Context(), root, options)
	if err != nil {
		return err
	}
	return sendPin(w, pin)
}

func (g *Gateway) removePin(w *reply, r *http.Request) error {
	var err error
	text := r.PathValue("id")
	if id, notID := avid.ParsePinID(text); notID == nil {
		_, err = g.Objects.PinRemoveID(r.Context(), id)
	} else if root, notCID := kzgfree.ParseCID(text); notCID == nil {
		_, err = g.Objects.PinRemove(r.Context(), root)
	} else {
		err = g.removeVersion(r.Context(), text)
	}
	w.WriteHeader(http.StatusNoContent)
	return err
}

func (g *Gateway) removeVersion(ctx context.Context, text string) error {
	err := g.finder(ctx).Remove(text, func(pin string) error {
		id, err := avid.ParsePinID(pin)
		if err == nil {
			_, err = g.Objects.PinRemoveID(ctx, id)
		}
		return err
	})
	if fault.NotFound.Is(err) {
		return unlessMarked(text, err)
	}
	return err
}

func (g *Gateway) check(w *reply, r *http.Request) error {
	root, err := g.target(r)
	if err != nil {
		return err
	}
	health, err := g.Objects.Check(r.Context(), root)
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, health)
}

func (g *Gateway) certificate(w *reply, r *http.Request) error {
	root, err := g.target(r)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", octetStream)
	return stream(w, r, func(ctx context.Context, to io.Writer) error { return g.Certify(ctx, to, root) })
}
