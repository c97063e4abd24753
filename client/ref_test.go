package client

import (
	"errors"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multibase"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// In base64 this CID has slashes.
var root = kzgfree.CID{255, 255, 255, 255, 255}.String()

func TestParseRef(t *testing.T) {
	for base := range multibase.EncodingToStr {
		text, err := cid.MustParse(root).StringOfBase(base)
		if err != nil || base == multibase.Identity {
			continue
		}
		if got, path, err := ParseRef(text + "/a/b"); got != root || path != "a/b" || err != nil {
			t.Errorf("%s: %s, %q, %v", text, got, path, err)
		}
	}
	for ref, want := range map[string]string{
		" " + root + "\r\n":       "",
		root + "/":                "",
		root + "//a/./50% b?#c/":  "a/50% b?#c",
		root + "/v1/blobs/x":      "v1/blobs/x",
		"/v1/blobs/" + root:       "",
		"host:1/v1/blobs/" + root: "",
		"https://host/proxy/v1/blobs/" + root + "/a%23b/50%25?filename=x#top": "a#b/50%",
	} {
		if got, path, err := ParseRef(ref); got != root || path != want || err != nil {
			t.Errorf("%q: %s, %q, %v", ref, got, path, err)
		}
	}
	for _, ref := range []string{"", "notes.txt", root[:40], root + "/../x", "http://host/" + root, "http://host/v1/blobs/" + root + "/50%"} {
		if _, _, err := ParseRef(ref); !errors.Is(err, ErrMalformed) {
			t.Errorf("%q: %v", ref, err)
		}
	}
}

func FuzzParseRef(f *testing.F) {
	f.Add(root + "/a b/50%/\xff")
	f.Add("http://host/v1/blobs/" + root + "/a%2Fb?x")
	f.Fuzz(func(t *testing.T, ref string) {
		root, path, err := ParseRef(ref)
		if err != nil {
			return
		}
		escaped, _ := route(blobsPath, ref)
		if again, pathAgain, err := ParseRef("http://host" + escaped); again != root || pathAgain != path || err != nil || strings.ContainsAny(escaped, "?# ") {
			t.Errorf("%q became %q: %v", ref, escaped, err)
		}
	})
}
