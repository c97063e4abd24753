package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/api"
)

// TestSmoke is what runs under the race detector: a bit of everything.
func TestSmoke(t *testing.T) {
	c := startCluster(t, 4)
	objects := c[0].putEach("healthy", 300*kib)
	c[3].kill()
	objects = append(objects, c[1].put(content{"late", 9 * mib}, ""))
	c[3].start()
	c.awaitStripes(c[0].status().Stripes)
	c[2].wipe()
	c[2].start()
	c.awaitStripes(c[0].status().Stripes)
	c[0].stop()
	c[3].read(objects...)
	c[2].run("scrub")
	c[1].run("pin", "rm", objects[len(objects)-1].CID)
	c[1].run("gc")
	c.awaitStripes(int64(len(objects) - 1))
	c.each((*node).stop)
}

func TestPinAndRead(t *testing.T) {
	long(t)
	eachSize(t, []int{4, 10}, func(t *testing.T, c cluster) {
		stripe := int64(codeOf(t, "standard", len(c)).StripeSize())
		for i, size := range []int64{0, 1, stripe - 1, stripe, stripe + 1} {
			c[(i+1)%len(c)].read(c[i%len(c)].put(content{fmt.Sprint(size, " bytes"), size}, ""))
		}
		sourceTreeFromStandardInput(t, c[0], c[1])
		o := sameCIDByEveryMethod(t, c, content{"any way", stripe + 5000})
		everyRangeForm(t, c[len(c)-1], o, stripe)
	})
}

func goRoot(t testing.TB) string {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	must(t, err)
	return strings.TrimSpace(string(root))
}

func sourceTreeFromStandardInput(t *testing.T, writer, reader *node) {
	tar := exec.Command(program(t, "tar"), "-C", goRoot(t), "-c", "src")
	stream, err := tar.StdoutPipe()
	must(t, err)
	must(t, tar.Start())
	sent, got := sha256.New(), sha256.New()
	put := writer.try(io.TeeReader(stream, sent), "put", "-")
	must(t, tar.Wait())
	if put.code != 0 {
		t.Fatalf("put -: %+v", put)
	}
	path := filepath.Join(t.TempDir(), "src.tar")
	reader.run("get", strings.TrimSpace(put.stdout), "-o", path)
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	size, err := io.Copy(got, file)
	if must(t, err); size < 10*mib || !bytes.Equal(sent.Sum(nil), got.Sum(nil)) {
		t.Fatalf("the %d bytes that came back are not the tar of the source tree", size)
	}
}

func sameCIDByEveryMethod(t *testing.T, c cluster, what content) object {
	data, path := what.bytes(), filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, data, 0o600))
	var form bytes.Buffer
	parts := multipart.NewWriter(&form)
	part, err := parts.CreateFormFile("file", "from a form")
	must(t, err)
	_, err = part.Write(data)
	must(t, err)
	must(t, parts.Close())
	upload := func(n *node, method string, body io.Reader, mediaType string) string {
		r, err := n.request(method, "/v1/blobs", body, "Content-Type", mediaType)
		var pin api.Pin
		if must(t, err); r.status != http.StatusCreated || json.Unmarshal(r.body, &pin) != nil {
			t.Fatalf("%s as %s: %d %s", method, mediaType, r.status, r.body)
		}
		return pin.CID
	}
	o := c[0].put(what, "")
	for method, cid := range map[string]string{
		"put FILE":       c[1].run("put", path),
		"put -":          strings.TrimSpace(c[2].try(what.reader(), "put", "-").stdout),
		"PUT":            upload(c[1], http.MethodPut, bytes.NewReader(data), "application/octet-stream"),
		"chunked POST":   upload(c[2], http.MethodPost, what.reader(), "application/x-www-form-urlencoded"),
		"multipart POST": upload(c[0], http.MethodPost, &form, parts.FormDataContentType()),
	} {
		if cid != o.CID {
			t.Errorf("%s gives %s, not %s", method, cid, o.CID)
		}
	}
	return o
}

func everyRangeForm(t *testing.T, n *node, o object, stripe int64) {
	data, size := o.content.bytes(), o.content.size
	get := func(status int, headers ...string) reply {
		t.Helper()
		r, err := n.request(http.MethodGet, "/v1/blobs/"+o.CID, nil, headers...)
		if must(t, err); r.status != status {
			t.Fatalf("%q: status %d, not %d", headers, r.status, status)
		}
		return r
	}
	for form, want := range map[string][]byte{
		"0-0":                                    data[:1],
		"100-199":                                data[100:200],
		"-10":                                    data[size-10:],
		fmt.Sprint(stripe-3, "-", stripe+2):      data[stripe-3 : stripe+3],
		fmt.Sprint(stripe, "-"):                  data[stripe:],
		fmt.Sprint(size-1, "-", size+1000):       data[size-1:],
		fmt.Sprint("-", size+1):                  data,
		fmt.Sprint(size, "-,", 7, "-", stripe/2): data[7 : stripe/2+1],
	} {
		if r := get(http.StatusPartialContent, "Range", "bytes="+form); !bytes.Equal(r.body, want) {
			t.Errorf("bytes=%s gives %d bytes that are not the %d wanted", form, len(r.body), len(want))
		}
	}
	r := get(http.StatusPartialContent, "Range", "bytes=-5,10-19")
	_, params, err := mime.ParseMediaType(r.header.Get("Content-Type"))
	must(t, err)
	parts := multipart.NewReader(bytes.NewReader(r.body), params["boundary"])
	for _, want := range [][]byte{data[size-5:], data[10:20]} {
		part, err := parts.NextPart()
		must(t, err)
		if got, _ := io.ReadAll(part); !bytes.Equal(got, want) {
			t.Errorf("a part of two ranges is %x, not %x", got, want)
		}
	}
	etag := r.header.Get("ETag")
	get(http.StatusRequestedRangeNotSatisfiable, "Range", fmt.Sprint("bytes=", size, "-"))
	get(http.StatusPartialContent, "Range", "bytes=1-2", "If-Range", etag)
	get(http.StatusOK, "Range", "bytes=1-2", "If-Range", `"other"`)
	get(http.StatusNotModified, "If-None-Match", etag)
}
