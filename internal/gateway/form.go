package gateway

import (
	"bufio"
	"errors"
	"io"
	"math"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
)

var putParams = []string{"name", "class", "gamma", "encrypt", "retain-until", "format"}

// unpack returns the bytes to store, with their length or 0. It adds a form's
// fields to r.Form.
func unpack(r *http.Request) (io.Reader, int64, error) {
	contentType := r.Header.Get("Content-Type")
	if mediaType, _, _ := strings.Cut(contentType, ";"); !strings.EqualFold(trimBlanks(mediaType), "multipart/form-data") {
		return r.Body, max(r.ContentLength, 0), nil
	}
	_, params, err := mime.ParseMediaType(contentType)
	if err != nil || params["boundary"] == "" {
		return nil, 0, fault.Malformed.Errorf("multipart/form-data needs a boundary; let the HTTP client set Content-Type itself")
	}
	file, err := openForm(r.Body, params["boundary"], r.Form)
	return file, 0, err
}

// form reads the one file of a form. It reports the end only once the rest of the
// form has proved to be in order, so that a bad form pins nothing.
type form struct {
	// limited bounds all but the file.
	limited *io.LimitedReader
	parts   *multipart.Reader
	file    *multipart.Part
	err     error
}

func openForm(body io.Reader, boundary string, options url.Values) (*form, error) {
	f := &form{limited: &io.LimitedReader{R: bufio.NewReaderSize(body, formBufferBytes), N: maxFormBytes}}
	f.parts = multipart.NewReader(f.limited, boundary)
	for {
		part, err := f.parts.NextRawPart()
		if isEOF(err) {
			return nil, fault.Malformed.Errorf("the form has no file; send one as with `curl -F file=@PATH`")
		} else if err != nil {
			return nil, f.explain(err)
		}
		if part.FileName() != "" || part.FormName() == "file" {
			if err := onlyParams(options, putParams); err != nil {
				return nil, err
			}
			if options.Get("name") == "" {
				options.Set("name", part.FileName())
			}
			f.file, f.limited.N = part, math.MaxInt64
			return f, nil
		}
		value, err := io.ReadAll(part)
		if err != nil {
			return nil, f.explain(err)
		}
		options.Add(part.FormName(), string(value))
	}
}

func (f *form) Read(p []byte) (int, error) {
	if f.err != nil {
		return 0, f.err
	}
	n, err := f.file.Read(p)
	switch {
	case isEOF(err):
		f.err = f.finish()
	case err != nil:
		f.err = f.explain(err)
	}
	if n > 0 {
		return n, nil // io.ReadFull would drop an error that comes with bytes
	}
	return 0, f.err
}

func (f *form) finish() error {
	f.limited.N = maxFormBytes
	part, err := f.parts.NextRawPart()
	switch {
	case isEOF(err) && f.limited.N > 0:
		return io.EOF
	case err != nil:
		return f.explain(err)
	case part.FileName() != "":
		return fault.Malformed.Errorf("the form has more than one file, so nothing was stored; send each on its own, or all as a tar with format=tar")
	}
	return fault.Malformed.Errorf("the field %.40q comes after the file, too late to apply, so nothing was stored; put it first, or in the query", part.FormName())
}

func (f *form) explain(err error) error {
	switch {
	case fault.KindOf(err) != fault.Other:
		return err
	case f.limited.N == 0:
		return fault.TooLarge.Errorf("a form may have at most %d bytes beside its file", maxFormBytes)
	}
	return fault.Malformed.Errorf("the form is cut short or malformed (%s), so nothing was stored", err.Error())
}

// isEOF tells a proper end from the wrapped io.EOF of a form that is cut short.
func isEOF(err error) bool { return errors.Is(err, io.EOF) && errors.Unwrap(err) == nil }
