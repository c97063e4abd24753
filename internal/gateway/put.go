package gateway

import (
	"net/http"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

const blobsPath = "/v1/blobs/"

func (g *Gateway) put(w *reply, r *http.Request) error {
	if r.Header.Get("Content-Range") != "" {
		return fault.Malformed.Errorf("an upload cannot be resumed or sent in ranges; send the whole object")
	}
	source, size, err := unpack(r)
	if err != nil {
		return err
	}
	options, err := parsePutOptions(r.Form, time.Now())
	if err != nil {
		return err
	}
	format, err := parseFormat(r.Form, "raw", "tar")
	if err != nil {
		return err
	}
	var pin stripe.Pin
	if format == "tar" {
		pin, err = g.Objects.PutTree(r.Context(), source, options)
	} else {
		options.Size = size
		pin, err = g.Objects.Put(r.Context(), source, options)
	}
	if err != nil {
		return err
	}
	return sendPin(w, pin)
}

func sendPin(w *reply, pin stripe.Pin) error {
	w.Header().Set("Location", blobsPath+pin.Root.String())
	return sendJSON(w, http.StatusCreated, object.DescribePin(pin))
}
