package gateway

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var (
	uploadParams = []string{"source", "type", "name", "class", "gamma", "encrypt", "retain-until"}
	pieceParams  = []string{"blob", "index", "last", "stamp", "from", "length"}
)

func (g *Gateway) openUpload(w *reply, r *http.Request) error {
	options, err := parsePutOptions(r.Form, time.Now())
	if err != nil {
		return err
	}
	kind := r.Form.Get("type")
	if kind != "" && kind != api.TypeFile && kind != api.TypeDirectory {
		return fault.Malformed.Errorf("type is file or directory, not %.40q", kind)
	}
	upload, err := g.Objects.OpenUpload(r.Context(), object.UploadOptions{PutOptions: options, Directory: kind == api.TypeDirectory, Source: r.Form.Get("source")})
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, upload)
}

func parsePieceOptions(r *http.Request) (o object.PieceOptions, err error) {
	o = object.PieceOptions{Length: r.ContentLength, Blob: r.Form.Get("blob"), Stamp: r.Form.Get("stamp"), From: r.Form.Get("from")}
	if text := r.Form.Get("index"); text != "" {
		if o.Index, err = strconv.ParseInt(text, 10, 64); err != nil {
			return o, fault.Malformed.Errorf("index is a number, not %.40q", text)
		}
	}
	if text := r.Form.Get("last"); text != "" {
		if o.Last, err = strconv.ParseBool(text); err != nil {
			return o, fault.Malformed.Errorf("last is true or false, not %.40q", text)
		}
	}
	if text := r.Form.Get("length"); o.From != "" || text != "" {
		if o.Length, err = strconv.ParseInt(text, 10, 64); err != nil || o.From == "" || r.ContentLength != 0 {
			return o, fault.Malformed.Errorf("from and length go together, and take the place of a body")
		}
	}
	return o, nil
}

func (g *Gateway) putPiece(w *reply, r *http.Request) error {
	options, err := parsePieceOptions(r)
	if err != nil {
		return err
	}
	piece, err := g.Objects.PutPiece(r.Context(), r.PathValue("id"), options, r.Body)
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, piece)
}

func (g *Gateway) digestBlob(w *reply, r *http.Request) error {
	cid, err := kzgfree.ParseCID(r.PathValue("cid"))
	if err != nil {
		return err
	}
	blob, err := g.Objects.DigestBlob(r.Context(), r.PathValue("id"), cid)
	if err != nil {
		return err
	}
	return sendJSON(w, http.StatusOK, blob)
}

func (g *Gateway) sealUpload(w *reply, r *http.Request) error {
	options, err := parsePinOptions(r.Form, time.Now())
	if err != nil {
		return err
	}
	pin, err := g.Objects.SealUpload(r.Context(), r.PathValue("id"), options, r.Body)
	if err != nil {
		return err
	}
	return sendPin(w, pin)
}

func (g *Gateway) abortUpload(w *reply, r *http.Request) error {
	if err := g.Objects.AbortUpload(r.Context(), r.PathValue("id")); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (g *Gateway) discardUploads(ctx context.Context) (api.Discarded, error) {
	count, err := g.Objects.DiscardUploads(ctx)
	return api.Discarded{Uploads: count}, err
}

// restore is a read. It is a POST only because it has a body.
func (g *Gateway) restore(w *reply, r *http.Request) error {
	format, err := parseFormat(r.Form, "tar", "segments")
	if err != nil {
		return err
	}
	o, err := g.open(r)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/x-tar")
	return o.WriteRest(r.Context(), w, format == "segments", r.Body, r.ContentLength)
}
