package gateway

import (
	"archive/tar"
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/auth"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func (f *fixture) share(query string) api.Share {
	f.Helper()
	return decode[api.Share](f.do("POST /v1/shares?"+query, nil).is(http.StatusCreated))
}

// putAlbum stores a folder in which all but PRIVATE/trip has that word in its name and contents.
func (f *fixture) putAlbum(query string) (cid string, trip map[string]string) {
	trip = map[string]string{"photo.jpg": "the photo", "day 1/a#b?.txt": "odd", "day 1/\xff": "not UTF-8"}
	files := map[string]string{"PRIVATE.txt": "PRIVATE", "PRIVATE/PRIVATE.jpg": "PRIVATE", "PRIVATE/trip2/PRIVATE.jpg": "PRIVATE"}
	for name, text := range trip {
		files["PRIVATE/trip/"+name] = text
	}
	var packed bytes.Buffer
	w := tar.NewWriter(&packed)
	must(0, w.WriteHeader(&tar.Header{Name: "PRIVATE/trip/up", Typeflag: tar.TypeSymlink, Linkname: ".."}))
	for _, name := range slices.Sorted(maps.Keys(files)) {
		must(0, w.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(files[name]))}))
		must(io.WriteString(w, files[name]))
	}
	must(0, w.Close())
	return f.put("?format=tar&name=PRIVATE"+query, packed.Bytes()).CID, trip
}

// visit asks as a stranger, and fails the test if a reply's headers or body tell a CID or
// anything that is not shared.
func (f *fixture) visit(target string, headers ...string) result {
	f.Helper()
	r := f.do("GET "+target, nil, append(headers, anonymous...)...)
	if leak := regexp.MustCompile(`PRIVATE|baf[a-z2-7]{40}`).FindString(fmt.Sprint(r.header) + string(r.body)); leak != "" {
		f.Errorf("%s tells %s: %v %.300q", r.asked, leak, r.header, r.body)
	}
	return r
}

// Ways out of PRIVATE/trip, or out of a file in it.
var waysOut = []string{
	"..", "../", "../..", "../PRIVATE.jpg", "../../PRIVATE.jpg", "%2e%2e/PRIVATE.jpg", "%2E%2E%2FPRIVATE.jpg", "..%2fPRIVATE.jpg", ".%2e/",
	"%252e%252e/PRIVATE.jpg", "..%5cPRIVATE.jpg", "..;/PRIVATE.jpg", "%2e%2e%00/PRIVATE.jpg", "%c0%ae%c0%ae/PRIVATE.jpg", "%2fPRIVATE.txt",
	"/PRIVATE.txt", "PRIVATE.jpg", "PRIVATE/trip/photo.jpg", "up", "up/", "up/PRIVATE.jpg", "day%201/%2e%2e/%2e%2e/PRIVATE.jpg",
	"%2e%2e/trip2/PRIVATE.jpg", "2/PRIVATE.jpg", "photo.jpg/%2e%2e", "photo.jpg%2f..%2f..%2fPRIVATE.jpg",
}

// eachKindOfGateway runs a test with a plain and an encrypted album, and with private reads.
func eachKindOfGateway(t *testing.T, test func(f *fixture, cid string, trip map[string]string)) {
	for name, query := range map[string]string{"plain": "", "encrypted": "&encrypt", "private": ""} {
		t.Run(name, func(t *testing.T) {
			f := start(t, func(g *Gateway) { g.guard.private = name == "private" })
			cid, trip := f.putAlbum(query)
			test(f, cid, trip)
		})
	}
}

// opensNothing follows redirects, so a path that climbs out of /s/ may end at the public page.
func (f *fixture) opensNothing(target string) {
	f.Helper()
	r := f.do("GET "+target, nil, anonymous...)
	echo := r.status == http.StatusNotFound && bytes.Contains(r.body, []byte("there is no route"))
	if !echo && f.visit(target).status == http.StatusOK && !bytes.Contains(r.body, []byte("web/app.js")) {
		f.Errorf("%s opens %.100q", target, r.body)
	}
}

func TestALinkToAFileOpensNothingElse(t *testing.T) {
	eachKindOfGateway(t, func(f *fixture, cid string, _ map[string]string) {
		link := f.share("cid=" + cid + "&path=PRIVATE/trip/photo.jpg").URL
		bare, named := strings.CutSuffix(link, "/photo.jpg")
		if !named || strings.Contains(link, cid[8:24]) {
			f.Fatalf("the link is %s", link)
		}
		for _, target := range []string{link, bare, bare + "/", link + "?path=PRIVATE.txt&cid=" + cid} {
			f.visit(target).is(http.StatusOK).holds([]byte("the photo")).has("Content-Type", "image/jpeg").has("Cache-Control", "no-store")
		}
		f.visit(link, "Range", "bytes=4-999").is(http.StatusPartialContent).holds([]byte("photo"))
		f.visit(link, "Range", "bytes=9-").is(http.StatusRequestedRangeNotSatisfiable)
		f.visit(link, "If-Match", `"x"`).is(http.StatusPreconditionFailed)
		f.visit(link, "If-None-Match", f.visit(link).header.Get("ETag")).is(http.StatusNotModified)
		for _, format := range []string{"json", "html", "tar", "partial-tar"} {
			f.visit(bare + "/?format=" + format).is(http.StatusBadRequest)
		}
		for _, way := range append(waysOut, "day%201", "%2e%2e/day%201/%ff", "%2e%2e?format=tar") {
			f.opensNothing(bare + "/" + way)
			if way != ".." && way != "../" { // these lead back to the file itself
				f.opensNothing(link + "/" + way)
			}
		}

		// The secret is neither a token nor a link of the other kind.
		secret := strings.TrimPrefix(bare, sharedPath)
		f.do("GET /v1/pins", nil, "Authorization", "Bearer "+secret).is(http.StatusUnauthorized)
		f.visit("/v1/objects/" + secret).is(http.StatusBadRequest)
		if !decode[api.Object](f.do("GET /v1/objects/"+cid, nil)).Public {
			f.do("GET /v1/blobs/"+cid+"?link="+secret, nil, anonymous...).is(http.StatusUnauthorized)
		}
	})
}

func TestALinkToAFolderOpensAllBelowItAndNoMore(t *testing.T) {
	eachKindOfGateway(t, func(f *fixture, cid string, trip map[string]string) {
		link := f.share("cid=" + cid + "&path=PRIVATE/trip/").URL
		reached := map[string]string{}
		crawl(func(target *url.URL) []byte {
			got := f.visit(target.String(), "Accept", "text/html").is(http.StatusOK)
			if got.header.Get("Vary") == "" && target.Query().Get("format") != "tar" {
				reached[strings.TrimPrefix(target.Path, link)] = string(got.body)
			}
			return got.body
		}, strings.TrimSuffix(link, "/")+"?limit=1", link)
		if !maps.Equal(reached, trip) {
			f.Errorf("a browser reaches %q", reached)
		}
		f.visit(link+"?format=tar").is(http.StatusOK).has("Content-Disposition", "attachment; filename=trip.tar")
		if listing := decode[api.Listing](f.visit(link).is(http.StatusOK)); len(listing.Entries) != 3 {
			f.Errorf("%+v", listing)
		}
		f.visit(link + "?format=partial-tar").is(http.StatusBadRequest)
		for _, way := range waysOut {
			f.opensNothing(link + way)
			f.opensNothing(link + way + "?format=tar")
		}
	})
}

func TestALinksFailuresNameNoCID(t *testing.T) {
	f := start(t)
	cid, _ := f.putAlbum("")
	link := f.share("cid=" + cid + "&path=PRIVATE/trip/photo.jpg").URL
	for _, kind := range []fault.Kind{fault.Unavailable, fault.NotFound, fault.Invalid, fault.Other} {
		f.store.SetHook(func(context.Context, stripetest.Call) error { return kind.Errorf("stripe %s is lost", cid) })
		f.visit(link).fails(kind.HTTPStatus(), "this")
		f.visit(link, "Accept", "text/html").is(kind.HTTPStatus()).has("Content-Type", "text/html; charset=utf-8")
	}
	if log := f.stop(); !strings.Contains(log, cid+" is lost") || strings.Contains(log, strings.Split(link, "/")[2]) {
		t.Errorf("the log must have the cause and not the secret: %s", log)
	}
}

func TestALinkEnds(t *testing.T) {
	f := start(t)
	cid := f.put("?encrypt&name=films/holiday.bin", make([]byte, 32<<20)).CID
	share := f.share("cid=" + cid)
	if week := time.Until(share.Expires) - 7*24*time.Hour; share.Name != "holiday.bin" || week.Abs() > time.Minute {
		t.Errorf("%+v", share)
	}
	download, err := f.client.Get("http://" + f.address + share.URL)
	if err != nil {
		t.Fatal(err)
	}
	defer download.Body.Close()
	f.do("DELETE /v1/shares/"+share.ID, nil).is(http.StatusOK)
	if n, err := io.Copy(io.Discard, download.Body); err == nil {
		t.Errorf("a download went on for all %d bytes", n)
	}
	f.visit(share.URL).fails(http.StatusNotFound, "revoked")
	f.do("DELETE /v1/shares/"+share.ID, nil).fails(http.StatusNotFound, "share ls")

	old := must(f.gateway.Auth.CreateShare(auth.Share{CID: cid, Expires: time.Now()}, f.gateway.guard.owner, time.Now().Add(-time.Hour)))
	f.visit(sharedPath+old.Secret).fails(http.StatusNotFound, "expired")
	if list := decode[api.Shares](f.do("GET /v1/shares", nil)); len(list.Shares) > 0 {
		t.Errorf("%+v", list)
	}

	unpinned := f.share("cid=" + cid + "&expires=never")
	f.do("DELETE /v1/pins/"+cid, nil).is(http.StatusNoContent)
	f.visit(unpinned.URL).fails(http.StatusNotFound, "deleted")
}

func TestWhatCannotBeShared(t *testing.T) {
	f := start(t)
	cid, _ := f.putAlbum("")
	for query, words := range map[string]string{
		"": "say what", "cid=" + cid + "&path=PRIVATE/trip/up": "symbolic link", "cid=" + cid + "&path=..": "..",
		"cid=" + cid + "&expires=0s": "future", "cid=" + cid + "&expires=soon": "expires", "cid=" + cid + "&paht=x": "paht",
		"cid=" + cid + "&name=" + strings.Repeat("x", maxSharedName+1): "at most",
	} {
		f.do("POST /v1/shares?"+query, nil).fails(http.StatusBadRequest, words)
	}
	f.do("POST /v1/shares?cid="+cid+"&path=nothing", nil).fails(http.StatusNotFound, "nothing")
}

func TestFindingNames(t *testing.T) {
	f := start(t)
	cid, _ := f.putAlbum("&encrypt")
	for query, want := range map[string][]string{
		"?text=.JPG":                  {"PRIVATE/PRIVATE.jpg", "PRIVATE/trip/photo.jpg", "PRIVATE/trip2/PRIVATE.jpg"},
		"/PRIVATE?text=trip":          {"trip", "trip2"},
		"/PRIVATE/trip?text=":         {"day 1", "day 1/a#b?.txt", "day 1/\uFFFD", "photo.jpg", "up"},
		"/PRIVATE/trip?text=PRIVATE.": nil,
	} {
		for _, limit := range []string{"1", "2", ""} {
			var found []string
			for next, more := "", true; more; more = next != "" {
				page := decode[api.Listing](f.do("GET /v1/matches/"+cid+query+"&limit="+limit+"&after="+next, nil).is(http.StatusOK))
				for _, e := range page.Entries {
					found = append(found, e.Name)
				}
				next = page.Next
			}
			if !slices.Equal(found, want) {
				t.Errorf("%s, %q at a time: %q", query, limit, found)
			}
		}
	}
	f.do("GET /v1/matches/"+cid+"/PRIVATE.txt?text=x", nil).fails(http.StatusBadRequest, "not a folder")
}

func TestASearchIsBoundedAndKnowsUnicode(t *testing.T) {
	f := start(t)
	var packed bytes.Buffer
	w := tar.NewWriter(&packed)
	for i := range 20_001 {
		must(0, w.WriteHeader(&tar.Header{Name: fmt.Sprintf("%d/%d", i%3, i), Mode: 0o644}))
	}
	must(0, w.WriteHeader(&tar.Header{Name: "z/CAFE\u0301", Mode: 0o644}))
	must(0, w.Close())
	ask := "GET /v1/matches/" + f.put("?format=tar", packed.Bytes()).CID + "?text=caf%C3%A9&after="
	first := decode[api.Listing](f.do(ask, nil))
	second := decode[api.Listing](f.do(ask+first.Next, nil))
	if len(first.Entries) != 0 || len(second.Entries) != 1 || second.Next != "" {
		t.Errorf("%+v, then %+v", first, second)
	}
}
