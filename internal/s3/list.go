package s3

import (
	"cmp"
	"context"
	"encoding/base64"
	"iter"
	"net/url"
	"strings"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// beyond sorts after every byte of a key, which is UTF-8.
const beyond = "\xff"

// listing asks for a page of the names under base, in the catalog's keys.
type listing struct {
	base              string
	prefix, delimiter string
	// after excludes every name and common prefix up to and including itself.
	after string
	limit int
}

type page struct {
	entries  []*catalog.Entry
	prefixes []string
	// last is what a listing of the next page comes after.
	last      string
	truncated bool
}

func (l listing) page(view catalog.View) (page, error) {
	return l.pageOf(func(start string) iter.Seq2[*catalog.Entry, error] { return under(view, l.base+l.prefix, l.base+start) })
}

// pageOf takes the entries from a name on. It jumps over the keys of a common prefix, so its
// cost does not depend on how many there are.
func (l listing) pageOf(from func(start string) iter.Seq2[*catalog.Entry, error]) (page, error) {
	var p page
	for start := l.after + "\x00"; l.limit > 0; {
		var common string
		for entry, err := range from(start) {
			if err != nil {
				return p, err
			}
			name := entry.Key[len(l.base):]
			key, _, _ := strings.Cut(name, "\x00") // the id of an upload or a version follows
			rest, ok := strings.CutPrefix(key, l.prefix)
			if !ok {
				return p, nil
			}
			if i := strings.Index(rest, l.delimiter); i >= 0 && l.delimiter != "" {
				common = key[:len(l.prefix)+i+len(l.delimiter)]
				if common <= l.after {
					break
				}
			}
			if p.truncated = len(p.entries)+len(p.prefixes) == l.limit; p.truncated {
				return p, nil
			}
			if common != "" {
				p.prefixes, p.last = append(p.prefixes, common), common
				break
			}
			p.entries, p.last = append(p.entries, entry), name
		}
		if common == "" {
			break
		}
		start = common + beyond
	}
	return p, nil
}

// spelling writes the keys of a listing as its request asked.
type spelling struct {
	encoding types.EncodingType
	err      error
}

func newSpelling(ctx context.Context) *spelling {
	s := &spelling{encoding: types.EncodingType(requestOf(ctx).QueryArgs().Peek("encoding-type"))}
	if s.encoding != "" && s.encoding != types.EncodingTypeUrl {
		s.err = invalidArgument("the only encoding-type is url")
	}
	return s
}

var keepSlashes = strings.NewReplacer("+", "%20", "%2F", "/")

// of sets err for a key that XML cannot hold, which would come out as another.
func (s *spelling) of(key string) string {
	if s.encoding == types.EncodingTypeUrl {
		return keepSlashes.Replace(url.QueryEscape(key))
	}
	if strings.ContainsFunc(key, func(r rune) bool {
		return r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0xfffe || r == 0xffff
	}) {
		s.err = invalidArgument("XML cannot hold the key %q: list with encoding-type=url", key)
	}
	return key
}

func (s *spelling) optional(key string) *string {
	if key == "" {
		return nil
	}
	return new(s.of(key))
}

func (b *backend) ListObjects(ctx context.Context, in *sdk.ListObjectsInput) (s3response.ListObjectsResult, error) {
	view, err := b.viewBucket(*in.Bucket)
	if err != nil {
		return s3response.ListObjectsResult{}, err
	}
	spell, l := newSpelling(ctx), listing{objectPrefix(*in.Bucket), *in.Prefix, *in.Delimiter, *in.Marker, int(*in.MaxKeys)}
	p, err := l.page(view)
	if err != nil {
		return s3response.ListObjectsResult{}, err
	}
	result := s3response.ListObjectsResult{
		Name: in.Bucket, Prefix: new(spell.of(l.prefix)), Delimiter: spell.optional(l.delimiter), Marker: new(spell.of(l.after)),
		MaxKeys: in.MaxKeys, IsTruncated: &p.truncated, EncodingType: spell.encoding,
	}
	if p.truncated {
		result.NextMarker = spell.optional(p.last)
	}
	result.Contents, result.CommonPrefixes, err = b.describePage(l, p, spell, true)
	return result, err
}

func (b *backend) ListObjectsV2(ctx context.Context, in *sdk.ListObjectsV2Input) (s3response.ListObjectsV2Result, error) {
	view, err := b.viewBucket(*in.Bucket)
	if err != nil {
		return s3response.ListObjectsV2Result{}, err
	}
	spell, l := newSpelling(ctx), listing{objectPrefix(*in.Bucket), *in.Prefix, *in.Delimiter, *in.StartAfter, int(*in.MaxKeys)}
	result := s3response.ListObjectsV2Result{
		Name: in.Bucket, Prefix: new(spell.of(l.prefix)), Delimiter: spell.optional(l.delimiter), StartAfter: spell.optional(l.after),
		MaxKeys: in.MaxKeys, EncodingType: spell.encoding,
	}
	if *in.ContinuationToken != "" {
		after, err := base64.RawURLEncoding.DecodeString(*in.ContinuationToken)
		if err != nil {
			return result, invalidArgument("the continuation token is not one from a listing")
		}
		l.after, result.ContinuationToken = string(after), in.ContinuationToken
	}
	p, err := l.page(view)
	if err != nil {
		return result, err
	}
	result.IsTruncated, result.KeyCount = &p.truncated, new(int32(len(p.entries)+len(p.prefixes)))
	if p.truncated {
		result.NextContinuationToken = new(base64.RawURLEncoding.EncodeToString([]byte(p.last)))
	}
	result.Contents, result.CommonPrefixes, err = b.describePage(l, p, spell, *in.FetchOwner)
	return result, err
}

func (b *backend) describePage(l listing, p page, spell *spelling, withOwner bool) ([]s3response.Object, []types.CommonPrefix, error) {
	var owner *types.Owner
	if withOwner {
		owner = &types.Owner{ID: &b.gate.owner, DisplayName: &b.gate.owner}
	}
	objects := make([]s3response.Object, len(p.entries))
	for i, entry := range p.entries {
		object, err := decode(entry)
		if err != nil {
			return nil, nil, err
		}
		objects[i] = s3response.Object{
			Key: new(spell.of(entry.Key[len(l.base):])), Size: new(object.data.Size()), ETag: new(object.etag()),
			LastModified: new(object.modified()), StorageClass: types.ObjectStorageClass(object.storageClass()), Owner: owner,
			ChecksumType: object.checksumType(),
		}
		if object.Algorithm != "" {
			objects[i].ChecksumAlgorithm = []types.ChecksumAlgorithm{object.Algorithm}
		}
	}
	prefixes := make([]types.CommonPrefix, len(p.prefixes))
	for i, prefix := range p.prefixes {
		prefixes[i].Prefix = new(spell.of(prefix))
	}
	return objects, prefixes, spell.err
}

func (b *backend) ListMultipartUploads(ctx context.Context, in *sdk.ListMultipartUploadsInput) (s3response.ListMultipartUploadsResult, error) {
	view, err := b.viewBucket(*in.Bucket)
	if err != nil {
		return s3response.ListMultipartUploadsResult{}, err
	}
	spell, l := newSpelling(ctx), listing{uploadPrefix(*in.Bucket), *in.Prefix, *in.Delimiter, "", int(*in.MaxUploads)}
	if *in.KeyMarker != "" {
		l.after = *in.KeyMarker + "\x00" + cmp.Or(*in.UploadIdMarker, beyond)
	}
	p, err := l.page(view)
	if err != nil {
		return s3response.ListMultipartUploadsResult{}, err
	}
	result := s3response.ListMultipartUploadsResult{
		Bucket: *in.Bucket, Prefix: spell.of(l.prefix), Delimiter: spell.of(l.delimiter),
		KeyMarker: spell.of(*in.KeyMarker), UploadIDMarker: *in.UploadIdMarker,
		MaxUploads: l.limit, IsTruncated: p.truncated, EncodingType: string(spell.encoding),
	}
	if key, id, _ := strings.Cut(p.last, "\x00"); p.truncated {
		result.NextKeyMarker, result.NextUploadIDMarker = spell.of(key), id
	}
	owner := s3response.Owner{ID: b.gate.owner, DisplayName: b.gate.owner}
	for _, entry := range p.entries {
		upload, err := decode(entry)
		if err != nil {
			return result, err
		}
		key, id, _ := strings.Cut(entry.Key[len(l.base):], "\x00")
		result.Uploads = append(result.Uploads, s3response.Upload{
			Key: spell.of(key), UploadID: id, Initiated: upload.modified(), StorageClass: upload.storageClass(),
			Owner: owner, Initiator: s3response.Initiator(owner),
			ChecksumAlgorithm: upload.Algorithm, ChecksumType: upload.checksumType(),
		})
	}
	for _, prefix := range p.prefixes {
		result.CommonPrefixes = append(result.CommonPrefixes, s3response.CommonPrefix{Prefix: spell.of(prefix)})
	}
	return result, spell.err
}
