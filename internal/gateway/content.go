package gateway

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"mime"
	"net/http"
	"path"
	"strconv"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
)

const (
	octetStream = "application/octet-stream"
	// What http.DetectContentType looks at.
	sniffBytes = 512
)

// content is a file to serve. It goes round http.ServeContent, which sends its
// status before it has read anything, does not say how much it will read, and
// takes any number of ranges.
type content struct {
	name string
	etag string
	size int64
	copy func(w io.Writer, s span) error
}

// fresh sets the ETag and evaluates the conditions on it. It reports true once
// it has answered that the client's copy is good.
func fresh(w *reply, r *http.Request, etag string) (bool, error) {
	w.Header().Set("ETag", etag)
	if list := r.Header.Get("If-Match"); list != "" && !matchesETag(list, etag, false) {
		return false, statusError{
			error:  fault.Conflict.Errorf("If-Match does not name this object's ETag, which is %s", etag),
			status: http.StatusPreconditionFailed,
		}
	}
	if !matchesETag(r.Header.Get("If-None-Match"), etag, true) {
		return false, nil
	}
	// A cache would replace the copy's policy, which setContentType chose, with this one.
	w.Header().Del("Content-Security-Policy")
	w.WriteHeader(http.StatusNotModified)
	return true, nil
}

func (c content) serve(w *reply, r *http.Request) error {
	if done, err := fresh(w, r, c.etag); done || err != nil {
		return err
	}
	ranges := r.Header.Get("Range")
	if condition := r.Header.Get("If-Range"); condition != "" && trimBlanks(condition) != c.etag {
		ranges = ""
	}
	spans, err := parseRanges(ranges, c.size)
	if err != nil {
		return err
	}
	w.Header().Set("Accept-Ranges", "bytes")
	contentType := mime.TypeByExtension(path.Ext(c.name))
	if len(spans) > 1 {
		return c.serveParts(w, r, spans, cmp.Or(contentType, octetStream))
	}

	s := span{0, c.size}
	if len(spans) == 1 {
		s = spans[0]
		w.Header().Set("Content-Range", s.contentRange(c.size))
		w.WriteHeader(http.StatusPartialContent)
	}
	w.Header().Set("Content-Length", strconv.FormatInt(s.length, 10))
	setContentType(w.Header(), cmp.Or(contentType, octetStream))
	// A range further in is not worth the fetch of the first stripe for a guess.
	sniff := contentType == "" && s.offset == 0 && s.length >= min(c.size, sniffBytes)
	return c.send(w, r, s, func(first []byte) error {
		if sniff {
			setContentType(w.Header(), http.DetectContentType(first))
		}
		return nil
	})
}

func (c content) serveParts(w *reply, r *http.Request, spans []span, contentType string) error {
	boundary := rand.Text()
	end := "\r\n--" + boundary + "--\r\n"
	heads := make([]string, len(spans))
	length := int64(len(end))
	for i, s := range spans {
		heads[i] = fmt.Sprintf("--%s\r\nContent-Range: %s\r\nContent-Type: %s\r\n\r\n", boundary, s.contentRange(c.size), contentType)
		if i > 0 {
			heads[i] = "\r\n" + heads[i]
		}
		length += int64(len(heads[i])) + s.length
	}
	w.Header().Set("Content-Type", "multipart/byteranges; boundary="+boundary)
	w.Header().Set("Content-Length", strconv.FormatInt(length, 10))
	w.WriteHeader(http.StatusPartialContent)
	for i, s := range spans {
		err := c.send(w, r, s, func([]byte) error {
			_, err := io.WriteString(w, heads[i])
			return err
		})
		if err != nil || r.Method == http.MethodHead {
			return err
		}
	}
	_, err := io.WriteString(w, end)
	return err
}

// send writes a span, and calls before once its first bytes are at hand. HEAD
// reads those too, so that it gets the status that GET would.
func (c content) send(w *reply, r *http.Request, s span, before func(first []byte) error) error {
	if r.Method == http.MethodHead {
		s.length = min(s.length, sniffBytes)
	}
	return c.copy(&announcer{w, before}, s)
}

// stream sends what write produces. HEAD stops it at the first byte, which is all
// that the status waits for.
func stream(w *reply, r *http.Request, write func(context.Context, io.Writer) error) error {
	if r.Method != http.MethodHead {
		return write(r.Context(), w)
	}
	begun := false
	err := write(r.Context(), &announcer{io.Discard, func([]byte) error {
		begun = true
		return io.ErrClosedPipe
	}})
	if begun {
		return nil
	}
	return err
}

type announcer struct {
	to     io.Writer
	before func(first []byte) error
}

func (a *announcer) Write(p []byte) (int, error) {
	if before := a.before; before != nil && len(p) > 0 {
		a.before = nil
		if err := before(p); err != nil {
			return 0, err
		}
	}
	return a.to.Write(p)
}

func setContentType(header http.Header, contentType string) {
	header.Set("Content-Type", contentType)
	// Browsers will not start their PDF viewer in a sandbox, and that viewer gives
	// a document no access to the origin in any case.
	if contentType == "application/pdf" {
		header.Del("Content-Security-Policy")
	}
	// Their player fetches the file again, which an origin of its own may not. The
	// sandbox still forbids scripts.
	if strings.HasPrefix(contentType, "video/") || strings.HasPrefix(contentType, "audio/") {
		header.Set("Content-Security-Policy", strings.Replace(sandbox, "sandbox", "sandbox allow-same-origin", 1))
	}
}

// setFileName offers the reply as a download. The name cannot leave its
// parameter, nor name a folder.
func setFileName(header http.Header, name string) {
	name = strings.NewReplacer("/", "_", `\`, "_").Replace(fault.Printable(name))
	header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
}
