package s3

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"pgregory.net/rapid"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// setKeys makes the bucket hold these keys and no others, without HTTP.
func (g *gateway) setKeys(keys []string) {
	update := func(build func(*catalog.Txn)) {
		check(g.t, g.server.backend.catalog.Update(func(txn *catalog.Txn) error { build(txn); return nil }))
	}
	update(func(txn *catalog.Txn) {
		for entry, err := range under(txn.View, objectPrefix(*bucket), "") {
			check(g.t, err)
			txn.Delete(entry.Key)
		}
	})
	meta := attributes{MD5: noise(1, 16), Algorithm: "CRC32", Checksum: "AAAAAA=="}.now().encode()
	for some := range slices.Chunk(keys, 1000) {
		update(func(txn *catalog.Txn) {
			for _, key := range some {
				txn.Put(objectPrefix(*bucket)+key, slices.Clone(meta), nil)
			}
		})
	}
}

func namesOf(objects []types.Object, prefixes []types.CommonPrefix, encoding types.EncodingType) (names []string) {
	for _, o := range objects {
		names = append(names, *o.Key)
	}
	for _, p := range prefixes {
		names = append(names, *p.Prefix)
	}
	for i := range names {
		names[i] = unspell(names[i], encoding)
	}
	if len(prefixes) > 0 { // S3 lists the two apart
		slices.Sort(names)
	}
	return names
}

func unspell(name string, encoding types.EncodingType) string {
	if encoding == "" {
		return name
	}
	return must(url.QueryUnescape(name))
}

// listAll pages through both versions of the listing, and checks that they agree.
func (g *gateway) listAll(in sdk.ListObjectsV2Input) (names []string) {
	g.t.Helper()
	in.Bucket = bucket
	for pages := sdk.NewListObjectsV2Paginator(g, &in); pages.HasMorePages(); {
		page := must(pages.NextPage(ctx))
		names = append(names, namesOf(page.Contents, page.CommonPrefixes, page.EncodingType)...)
	}
	var older []string
	v1 := sdk.ListObjectsInput{
		Bucket: bucket, Prefix: in.Prefix, Delimiter: in.Delimiter, Marker: in.StartAfter, MaxKeys: in.MaxKeys, EncodingType: in.EncodingType,
	}
	for more := true; more; {
		page := must(g.ListObjects(ctx, &v1))
		older = append(older, namesOf(page.Contents, page.CommonPrefixes, page.EncodingType)...)
		more, v1.Marker = *page.IsTruncated, new(unspell(aws.ToString(page.NextMarker), page.EncodingType))
	}
	if !slices.Equal(names, older) {
		g.t.Errorf("version 2 lists %q, and version 1 %q", names, older)
	}
	return names
}

func TestKeysAreOpaque(t *testing.T) {
	g := start(t)
	keys := []string{
		"a b", "a+b", "a%20b", "a%2Bb", "100%", "a#b", "a?b=c", "a&<>\"'b", "caf\u00e9", "cafe\u0301", "\U0001F600", "\uFF5E",
		"a/b", "a//b", "a/b/", "/a/b", "a%2Fb", `a\b`, "x", "x/", "x/y", "X", " ", "/", "//", ".", "..", "../up", "x/../y", "y",
		"x/./y", "line\nbreak\r\t", "http://host/path", "*", "~!$(),;=@[]^`{|}", strings.Repeat("\u00fc", maxKeyBytes/2),
	}
	for _, key := range keys {
		g.put(key, []byte(key))
	}
	g = g.crash()
	for _, key := range keys {
		g.expect(key, []byte(key))
		must(g.CopyObject(ctx, &sdk.CopyObjectInput{Bucket: bucket, Key: &key, MetadataDirective: "REPLACE", CopySource: new(*bucket + "/" + url.PathEscape(key))}))
	}
	slices.Sort(keys)
	for _, encoding := range []types.EncodingType{"", types.EncodingTypeUrl} {
		if got := g.listAll(sdk.ListObjectsV2Input{MaxKeys: aws.Int32(3), EncodingType: encoding}); !slices.Equal(got, keys) {
			t.Errorf("listed %q", got)
		}
	}
	for i, key := range keys {
		g.expect(key, []byte(key))
		if i%2 == 0 {
			must(g.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: &key}))
		} else {
			must(g.DeleteObjects(ctx, &sdk.DeleteObjectsInput{Bucket: bucket, Delete: &types.Delete{Objects: []types.ObjectIdentifier{{Key: &key}}}}))
		}
	}
	same(t, len(g.listAll(sdk.ListObjectsV2Input{})), 0)

	for key, want := range map[string]string{strings.Repeat("k", maxKeyBytes+1): "KeyTooLongError", "a\x00b": "InvalidArgument", "\xff": "InvalidArgument"} {
		same(t, code(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: &key})), want)
	}
}

func TestListingNeverAltersAKey(t *testing.T) {
	g := start(t)
	g.put("bell\a", nil)
	same(t, code(g.ListObjectsV2(ctx, &sdk.ListObjectsV2Input{Bucket: bucket})), "InvalidArgument")
	same(t, g.listAll(sdk.ListObjectsV2Input{EncodingType: types.EncodingTypeUrl})[0], "bell\a")
}

func TestListingOfTheLongestKeysIsComplete(t *testing.T) {
	heavy(t)
	g := start(t)
	keys := make([]string, 1001)
	for i := range keys {
		keys[i] = fmt.Sprintf("%04d", i) + strings.Repeat(`"`, maxKeyBytes-4)
	}
	g.setKeys(keys)
	same(t, slices.Equal(g.listAll(sdk.ListObjectsV2Input{}), keys), true)
}

func TestListingAgreesWithAModel(t *testing.T) {
	g := start(t)
	must(g.CreateBucket(ctx, &sdk.CreateBucketInput{Bucket: new(*bucket + "0")}))
	must(g.PutObject(ctx, &sdk.PutObjectInput{Bucket: new(*bucket + "0"), Key: new("in the next bucket")}))
	text := func(least, most int) *rapid.Generator[string] {
		return rapid.StringOfN(rapid.RuneFrom([]rune("ab/-\U0010FFFF")), least, most, -1)
	}
	rapid.Check(t, func(t *rapid.T) {
		keys := rapid.SliceOfN(text(1, 5), 0, 25).Draw(t, "keys")
		prefix, delimiter, after := text(0, 2).Draw(t, "prefix"), text(0, 2).Draw(t, "delimiter"), text(0, 3).Draw(t, "after")
		var want []string
		for _, key := range keys {
			rest, ok := strings.CutPrefix(key, prefix)
			if before, _, found := strings.Cut(rest, delimiter); found && delimiter != "" {
				key = prefix + before + delimiter
			}
			if ok && key > after {
				want = append(want, key)
			}
		}
		slices.Sort(want)
		g.setKeys(keys)
		got := g.listAll(sdk.ListObjectsV2Input{
			Prefix: &prefix, Delimiter: &delimiter, StartAfter: &after, MaxKeys: new(rapid.Int32Range(1, 8).Draw(t, "page")),
		})
		if !slices.Equal(got, slices.Compact(want)) {
			t.Fatalf("listed %q, want %q", got, want)
		}
	})
}
