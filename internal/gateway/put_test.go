package gateway

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

const formType = "multipart/form-data; boundary=cut"

// formOf takes names and values in turn. A name that starts with @ is a file's.
func formOf(parts ...string) []byte {
	var body bytes.Buffer
	w := multipart.NewWriter(&body)
	must(0, w.SetBoundary("cut"))
	for i := 0; i < len(parts); i += 2 {
		if name, isFile := strings.CutPrefix(parts[i], "@"); isFile {
			must(io.WriteString(must(w.CreateFormFile("upload", name)), parts[i+1]))
		} else {
			must(0, w.WriteField(name, parts[i+1]))
		}
	}
	must(0, w.Close())
	return body.Bytes()
}

func TestEveryWayToUploadGivesOneCID(t *testing.T) {
	f := start(t)
	for _, size := range []int{0, 1, stripeSize + 1} {
		data := random(size)
		first := f.do("PUT /v1/blobs?name=a&class=&gamma=&encrypt=&retain-until=", bytes.NewReader(data)).is(http.StatusCreated)
		pin := decode[api.Pin](first)
		first.has("Location", "/v1/blobs/"+pin.CID)
		if pin.Size != int64(size) || pin.Name != "a" || pin.Class != "standard" || pin.Encrypted || pin.Pin == "" {
			t.Errorf("pin of %d bytes: %+v", size, pin)
		}
		for _, r := range []result{
			f.do("POST /v1/blobs?name=b", struct{ io.Reader }{bytes.NewReader(data)}),
			f.do("POST /v1/blobs?name=b", bytes.NewReader(data), "Content-Type", "application/x-www-form-urlencoded"),
			f.do("PUT /v1/blobs?name=b", bytes.NewReader(data), "Content-Type", "application/x-tar"),
			f.do("POST /v1/blobs", bytes.NewReader(formOf("@b", string(data))), "Content-Type", formType),
			f.do("POST /v1/blobs", bytes.NewReader(formOf("name", "b", "@other", string(data))), "Content-Type", formType),
		} {
			if got := decode[api.Pin](r.is(http.StatusCreated)); got.CID != pin.CID || got.Name != "b" {
				t.Errorf("%s: %+v, want %s named b", r.asked, got, pin.CID)
			}
		}
		f.do("GET /v1/blobs/"+pin.CID, nil, anonymous...).is(http.StatusOK).holds(data).has("Content-Length", fmt.Sprint(size))
	}
	if log := f.stop(); log != "" {
		t.Errorf("all was well, yet the log has %s", log)
	}
}

func TestUploadOptions(t *testing.T) {
	f := start(t)
	pin := f.put("?class=compact&encrypt&retain-until=2200-12-31&name=50%25", []byte("x"))
	if pin.Class != "compact" || !pin.Encrypted || pin.Name != "50%" || !pin.RetainUntil.Equal(time.Date(2200, 12, 31, 0, 0, 0, 0, time.UTC)) {
		t.Errorf("%+v", pin)
	}
	if pin := f.put("?gamma=2", []byte("x")); pin.Class != "regenerating" {
		t.Errorf("%+v", pin)
	}
}

func TestBadUploadsPinNothing(t *testing.T) {
	f := start(t)
	for query, words := range map[string]string{
		"encrypted=true":          `unknown parameter "encrypted"`,
		"encrypt=maybe":           "true or false",
		"encrypt=0&encrypt=1":     "give it once",
		"name=50%&encrypt=true":   "%25",
		"class=cheap":             "choose standard",
		"gamma=NaN":               "a number",
		"gamma=1.1":               "nearest",
		"retain-until=01/02/2031": "ambiguous",
		"retain-until=2001-01-01": "past",
		"format=zip":              "raw, tar",
	} {
		f.do("PUT /v1/blobs?"+query, strings.NewReader("x")).fails(http.StatusBadRequest, words)
	}
	f.do("PUT /v1/blobs", strings.NewReader("x"), "Content-Range", "bytes 5-5/6").fails(http.StatusBadRequest, "whole object")
	f.do("POST /v1/blobs", strings.NewReader("x"), "Content-Type", "multipart/form-data").fails(http.StatusBadRequest, "boundary")
	whole := formOf("@a", "data")
	for words, form := range map[string][]byte{
		"no file":           formOf("name", "a"),
		"more than one":     formOf("@a", "data", "@b", "data"),
		"after the file":    formOf("@a", "data", "encrypt", "true"),
		"unknown parameter": formOf("encrypted", "true", "@a", "data"),
		"cut short":         whole[:len(whole)-len("\r\n--cut--\r\n")],
	} {
		f.do("POST /v1/blobs", bytes.NewReader(form), "Content-Type", formType).fails(http.StatusBadRequest, words)
	}
	long := formOf("name", strings.Repeat("n", maxFormBytes), "@a", "data")
	f.do("POST /v1/blobs", bytes.NewReader(long), "Content-Type", formType).fails(http.StatusRequestEntityTooLarge, "beside its file")
	f.pinsNothing()
}

func TestPins(t *testing.T) {
	f := start(t)
	f.do("GET /v1/pins", nil).is(http.StatusOK).holds([]byte(`{"pins":[],"next":""}` + "\n"))
	a, b := f.put("?name=a", []byte("a")), f.put("?name=b", []byte("b"))
	again := decode[api.Pin](f.do("PUT /v1/pins/"+a.CID+"?name=again", nil).is(http.StatusCreated))
	list := func(query string) map[string]bool {
		names := map[string]bool{}
		for after := ""; ; {
			page := decode[api.Pins](f.do("GET /v1/pins?limit=1&after="+url.QueryEscape(after)+query, nil).is(http.StatusOK))
			if len(page.Pins) > 1 {
				t.Fatalf("a page of %d", len(page.Pins))
			}
			for _, pin := range page.Pins {
				names[pin.Name] = true
			}
			if after = page.Next; after == "" {
				return names
			}
		}
	}
	if all, ofA := list(""), list("&cid="+a.CID); len(all) != 3 || len(ofA) != 2 || ofA["b"] {
		t.Errorf("all: %v; of a: %v", all, ofA)
	}
	f.do("DELETE /v1/pins/"+again.Pin, nil).is(http.StatusNoContent)
	f.do("GET /v1/blobs/"+a.CID, nil).is(http.StatusOK)
	f.do("DELETE /v1/pins/"+a.CID, nil).is(http.StatusNoContent)
	f.do("GET /v1/blobs/"+a.CID, nil).fails(http.StatusNotFound, a.CID)
	f.do("DELETE /v1/pins/"+a.CID, nil).fails(http.StatusNotFound, "no pin")
	f.do("DELETE /v1/pins/junk", nil).fails(http.StatusBadRequest, "neither")
	f.do("GET /v1/pins?limit=0", nil).fails(http.StatusBadRequest, "limit")

	locked := decode[api.Pin](f.do("PUT /v1/pins/"+b.CID+"?retain-until=7y", nil).is(http.StatusCreated))
	f.do("DELETE /v1/pins/"+locked.Pin, nil).fails(http.StatusConflict, "retained")
	if health := decode[api.Check](f.do("GET /v1/checks/"+b.CID, nil).is(http.StatusOK)); health.Stripes != 1 || health.Tolerates != 1 {
		t.Errorf("%+v", health)
	}
}

func FuzzForm(f *testing.F) {
	f.Add(formOf("name", "n", "@a", "data"), []byte("more\r\n--cu"), uint16(3))
	f.Fuzz(func(t *testing.T, junk, data []byte, cut uint16) {
		read := func(body []byte) ([]byte, error) {
			file, err := openForm(bytes.NewReader(body), "cut", url.Values{})
			if err != nil {
				return nil, err
			}
			return io.ReadAll(file)
		}
		if _, err := read(junk); err != nil && (fault.KindOf(err) == fault.Other || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)) {
			t.Errorf("an error that could pass for an end or a bug: %v", err)
		}
		if bytes.Contains(data, []byte("--cut")) {
			return
		}
		whole := formOf("@a", string(data))
		if got, err := read(whole); err != nil || !bytes.Equal(got, data) {
			t.Errorf("got %q, %v", got, err)
		}
		if got, err := read(whole[:int(cut)%len(whole)]); err == nil && !bytes.Equal(got, data) {
			t.Errorf("a form cut short gave %q", got)
		}
	})
}

func FuzzQuery(f *testing.F) {
	f.Add("name=a&class=compact&gamma=1.8&encrypt&retain-until=7y&limit=5")
	f.Fuzz(func(t *testing.T, raw string) {
		query, err := parseQuery(raw)
		if err == nil {
			var limit int
			if limit, err = parseLimit(query); err == nil && (limit < 1 || limit > maxPage) {
				t.Errorf("limit %d", limit)
			}
		}
		if err == nil {
			_, err = parsePutOptions(query, time.Unix(1e9, 0))
		}
		if err != nil && !fault.Malformed.Is(err) {
			t.Errorf("%v is not the client's mistake", err)
		}
	})
}
