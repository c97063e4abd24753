package gateway

import (
	"archive/tar"
	"bytes"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/api"
)

var oddNames = []string{"50%", "<b>x", "a b+c", "a#b?c", "javascript:x", "\xff"}

// putFolder stores each odd name as a file in sub/, which holds that name.
func (f *fixture) putFolder(query string) string {
	var packed bytes.Buffer
	w := tar.NewWriter(&packed)
	must(0, w.WriteHeader(&tar.Header{Name: "link", Typeflag: tar.TypeSymlink, Linkname: "sub"}))
	must(0, w.WriteHeader(&tar.Header{Name: "empty", Mode: 0o600}))
	for _, name := range oddNames {
		must(0, w.WriteHeader(&tar.Header{Name: "sub/" + name, Mode: 0o640, Size: int64(len(name))}))
		must(w.Write([]byte(name)))
	}
	must(0, w.Close())
	return f.put("?format=tar"+query, packed.Bytes()).CID
}

func TestFolders(t *testing.T) {
	f := start(t)
	cid := f.putFolder("")
	root := "GET /v1/blobs/" + cid
	var names []string
	for after := ""; len(names) == 0 || after != ""; {
		page := decode[api.Listing](f.do(root+"/sub?limit=4&after="+after, nil, anonymous...).is(http.StatusOK))
		for _, e := range page.Entries {
			names = append(names, map[bool]string{true: e.Name, false: string(e.NameBytes)}[e.NameBytes == nil])
		}
		after = page.Next
	}
	if !slices.Equal(names, oddNames) {
		t.Errorf("listed %q", names)
	}
	f.do(root+"/sub/a%20b+c", nil, "Range", "bytes=2-").is(http.StatusPartialContent).holds([]byte("b+c"))
	f.do(root+"/empty", nil).is(http.StatusOK).holds(nil)
	f.do(root+"/sub/nothing", nil).fails(http.StatusNotFound, "nothing")
	f.do(root+"/link", nil).fails(http.StatusBadRequest, "link")
	f.do(root+"?format=raw", nil).fails(http.StatusBadRequest, "is a folder")
	f.do(root+"/empty?format=tar", nil).fails(http.StatusBadRequest, "not a folder")
	if o := decode[api.Object](f.do("GET /v1/objects/"+cid+"/sub/50%25", nil).is(http.StatusOK)); o.Name != "50%" || o.Size != 3 || o.Mode != 0o640 {
		t.Errorf("%+v", o)
	}

	f.do("HEAD /v1/blobs/"+cid+"/sub?format=tar", nil).is(http.StatusOK).has("Content-Disposition", "attachment; filename=sub.tar")
	whole := f.do(root+"?format=tar", nil).is(http.StatusOK).has("Content-Type", "application/x-tar").body
	if again := f.put("?format=tar", whole); again.CID != cid || !again.Directory {
		t.Errorf("the tar of %s is %+v", cid, again)
	}
	f.do("PUT /v1/blobs?format=tar", strings.NewReader("not a tar")).fails(http.StatusBadRequest, "tar")
}

func TestEveryLinkOfAListingWorks(t *testing.T) {
	f := start(t)
	link := decode[api.Link](f.do("POST /v1/links/"+f.putFolder("&encrypt"), nil).is(http.StatusOK))
	files := map[string]bool{}
	crawl(func(target *url.URL) []byte {
		got := f.do("GET "+target.String(), nil, "Authorization", "", "Accept", "text/html").is(http.StatusOK)
		if got.header.Get("Vary") == "" {
			files[string(got.body)] = true
			return nil
		}
		if bytes.Contains(got.body, []byte("<b>")) {
			t.Errorf("a name became markup: %s", got.body)
		}
		return got.body
	}, strings.Replace(link.URL, "?", "/sub/?limit=2&", 1), link.URL)
	for _, name := range append(oddNames, "") {
		if !files[name] {
			t.Errorf("no link leads to %q", name)
		}
	}
}

// crawl opens the starts, and once each whatever the pages that open returns link to.
func crawl(open func(*url.URL) (page []byte), starts ...string) {
	seen := map[string]bool{}
	var follow func(target *url.URL)
	follow = func(target *url.URL) {
		if seen[target.String()] {
			return
		}
		seen[target.String()] = true
		for _, match := range regexp.MustCompile(`href="([^"]*)"`).FindAllSubmatch(open(target), -1) {
			follow(must(target.Parse(html.UnescapeString(string(match[1])))))
		}
	}
	for _, start := range starts {
		follow(must(url.Parse(start)))
	}
}

func TestCertificateRoute(t *testing.T) {
	f := start(t)
	cid := f.put("", []byte("x")).CID
	f.do("GET /v1/certificates/"+cid, nil).is(http.StatusOK).holds([]byte("certified "+cid)).has("Content-Type", octetStream)
}
