package gateway

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/auth"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/names"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/units"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// target returns the object that a route's {cid} names.
func (g *Gateway) target(r *http.Request) (kzgfree.CID, error) {
	return g.rootOf(r, r.PathValue("cid"))
}

// rootOf reads a CID or NAME[@WHEN]. A name takes the token, also for an unencrypted object:
// anyone could guess it, and only the CID keeps such an object from strangers.
func (g *Gateway) rootOf(r *http.Request, text string) (kzgfree.CID, error) {
	root, notCID := kzgfree.ParseCID(text)
	if notCID == nil {
		return root, nil
	}
	if _, err := g.guard.admit(r, auth.Read); err != nil {
		return root, unlessMarked(text, err)
	}
	pin, path, err := g.finder(r.Context()).ToRead(text)
	switch {
	case err == nil && path != "":
		return root, fault.Malformed.Errorf("%.80q is not a CID or a name: a path follows a plain /, and not %%2F", text)
	case err == nil:
		return kzgfree.ParseCID(pin.CID)
	case fault.NotFound.Is(err):
		return root, unlessMarked(text, err)
	}
	return root, err
}

// againByName repeats a read by name whose object has gone before its first byte. A conversion may
// have replaced the pin since the name was looked up.
func againByName(read handler) handler {
	return func(w *reply, r *http.Request) error {
		err := read(w, r)
		if _, notCID := kzgfree.ParseCID(r.PathValue("cid")); notCID != nil && !w.started && (fault.NotFound.Is(err) || fault.Invalid.Is(err)) {
			return read(w, r)
		}
		return err
	}
}

// unlessMarked keeps the status 400 for text that is no CID and need not be a name either.
func unlessMarked(text string, err error) error {
	if strings.HasPrefix(text, names.Prefix) {
		return err
	}
	return fault.Malformed.Errorf("%.80q is not a CID, and neither does it work as a name: %w", text, err)
}

// finder takes times as UTC, like all of the API.
func (g *Gateway) finder(ctx context.Context) names.Finder {
	return names.Finder{Zone: time.UTC, Versions: func(name string) ([]api.Pin, error) {
		versions, err := g.Objects.Versions(ctx, name)
		return describePins(versions), err
	}}
}

func describePins(pins []stripe.Pin) []api.Pin {
	described := make([]api.Pin, len(pins))
	for i, pin := range pins {
		described[i] = object.DescribePin(pin)
	}
	return described
}

func (g *Gateway) listVersions(w *reply, r *http.Request) error {
	name := r.Form.Get("name")
	if name == "" {
		return fault.Malformed.Errorf("say whose versions to list: /v1/versions?name=NAME")
	}
	versions, err := g.Objects.Versions(r.Context(), name)
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, api.Pins{Pins: describePins(versions)})
}

var pruneParams = []string{"name", "keep-last", "keep-within", "dry-run"}

func (g *Gateway) prune(w *reply, r *http.Request) (err error) {
	var keep names.Keep
	if text := r.Form.Get("keep-last"); text != "" {
		if keep.Last, err = strconv.Atoi(text); err != nil || keep.Last < 1 {
			return fault.Malformed.Errorf("keep-last is a number from 1 on, not %.40q", text)
		}
	}
	if text := r.Form.Get("keep-within"); text != "" {
		if keep.Within, err = units.ParseDuration(text); err != nil {
			return err
		}
	}
	// A bare dry-run must not be taken for the default, which removes.
	dryRun, err := strconv.ParseBool(cmp.Or(r.Form.Get("dry-run"), strconv.FormatBool(r.Form.Has("dry-run"))))
	if err != nil {
		return fault.Malformed.Errorf("dry-run is true or false, not %.40q", r.Form.Get("dry-run"))
	}
	run := g.Objects.Prune
	if dryRun {
		run = g.Objects.PlanPrune
	}
	pruned, err := run(r.Context(), r.Form.Get("name"), keep)
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, api.Pruned{Kept: describePins(pruned.Kept), Removed: describePins(pruned.Removed), DryRun: dryRun})
}
