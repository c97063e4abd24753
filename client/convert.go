package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// So many ids or CIDs fit in one request.
const convertBatch = 200

// ConvertOptions says how to convert pins. Its functions may be nil.
type ConvertOptions struct {
	// All converts every pin. Give no references then.
	All bool
	// Class and Gamma default to each pin's own.
	Class string
	Gamma float64
	// Keep leaves the old pins.
	Keep bool
	// Progress is called a few times a second, and Done as soon as a pin's outcome is known.
	Progress func(api.ConvertProgress)
	Done     func(api.Conversion)
}

// Convert stores pins again in the swarm's newest generation, or in another class. Each gets a new
// CID, and keeps its name, dates, retention and encryption. A reference is a pin's id, a CID for all
// of its pins, or NAME[@WHEN] for one version.
//
// A pin that fails is a result with a Problem, and the others go on. An error means that the work has
// stopped, and comes with the results so far. The same call then goes on from there.
func (c *Client) Convert(ctx context.Context, refs []string, o ConvertOptions) (api.Conversions, error) {
	all := api.Conversions{Conversions: []api.Conversion{}}
	if o.All == (len(refs) > 0) {
		return all, newError(fault.Malformed, "name the pins to convert, or ask for all of them, but not both")
	}
	done := func(result api.Conversion) {
		if all.Conversions = append(all.Conversions, result); o.Done != nil {
			o.Done(result)
		}
	}
	request := api.ConvertRequest{All: o.All, Class: o.Class, Gamma: o.Gamma, Keep: o.Keep}
	if o.All {
		err := c.convert(ctx, request, o.Progress, done)
		return all, err
	}
	var resolved []string
	for _, ref := range refs {
		id, err := c.pinOrRoot(ctx, ref)
		if e, ok := errors.AsType[*Error](err); ok && (errors.Is(e, ErrNotFound) || errors.Is(e, ErrMalformed)) {
			done(api.Conversion{State: api.ConvertFailed, Ref: ref, Problem: &e.Problem})
		} else if err != nil {
			return all, err
		} else {
			resolved = append(resolved, id)
		}
	}
	for request.Refs = range slices.Chunk(resolved, convertBatch) {
		if err := c.convert(ctx, request, o.Progress, done); err != nil {
			return all, err
		}
	}
	return all, nil
}

// pinOrRoot resolves a name here, where its date has the user's time zone.
func (c *Client) pinOrRoot(ctx context.Context, ref string) (string, error) {
	if id, err := sign.Parse("pin id", ref); err == nil {
		return sign.Format(id), nil
	}
	if _, _, isCID := cutCID(ref); isCID {
		root, path, err := ParseRef(ref)
		if path != "" {
			err = newError(fault.Malformed, "a pin is converted as a whole: leave out /%s", path)
		}
		return root, err
	}
	pin, err := c.finder(ctx).ToConvert(ref)
	return pin.Pin, asError(err)
}

func (c *Client) convert(ctx context.Context, in api.ConvertRequest, progress func(api.ConvertProgress), done func(api.Conversion)) error {
	body, err := json.Marshal(in)
	if err != nil {
		return newError(fault.Malformed, "gamma is a number such as 1.8, not %v", in.Gamma)
	}
	request, err := c.request(ctx, http.MethodPost, "/v1/conversions", nil, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := c.do(request)
	if errors.Is(err, ErrNotFound) { // ids and CIDs that name no pin are results
		return newError(fault.Other, "the daemon at %s is too old to convert pins; upgrade it", c.base)
	} else if err != nil {
		return err
	}
	defer response.Body.Close()
	for lines := json.NewDecoder(response.Body); ; {
		var event api.ConvertEvent
		switch err := lines.Decode(&event); {
		case err != nil:
			return c.lost(ctx, err)
		case event.End:
			return nil
		case event.Problem != nil:
			return newError(fault.Named(event.Problem.Kind), "%s", event.Problem.Detail)
		case event.Conversion != nil:
			done(*event.Conversion)
		case event.Progress != nil && progress != nil:
			progress(*event.Progress)
		}
	}
}
