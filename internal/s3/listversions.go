package s3

import (
	"cmp"
	"encoding/xml"
	"iter"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3api/utils"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// versionsFrom yields a bucket's entries of both kinds, by key and then newest first. Each kind
// starts at a name of its own.
func versionsFrom(view catalog.View, bucket, prefix, currentStart, olderStart string) iter.Seq2[*catalog.Entry, error] {
	return func(yield func(*catalog.Entry, error) bool) {
		next, stop := iter.Pull2(under(view, versionPrefix(bucket)+prefix, versionPrefix(bucket)+olderStart))
		defer stop()
		older, failed, more := next()
		for current, err := range under(view, objectPrefix(bucket)+prefix, objectPrefix(bucket)+currentStart) {
			for ; more && err == nil && (failed != nil || older.Key[1:] < current.Key[1:]); older, failed, more = next() {
				if !yield(older, failed) {
					return
				}
			}
			if !yield(current, err) {
				return
			}
		}
		for more && yield(older, failed) {
			older, failed, more = next()
		}
	}
}

// versionsPage lists what follows the version with that id, or with "" the key as a whole. The
// version need not exist any more: clients delete one page before they ask for the next.
func versionsPage(view catalog.View, bucket string, l listing, key, id string) (page, error) {
	h, err := openHistory(view, bucket, key)
	if err != nil {
		return page{}, err
	}
	if id == nullID {
		// Once that is gone, so is its place. Starting the key again may repeat, and skips nothing.
		null, err := h.find(nullID)
		if id = cmp.Or(null.id(), "0"); err != nil {
			return page{}, err
		}
	}
	var current *version
	if key != "" {
		l.after = key + "\x00" + cmp.Or(id, beyond)
		if current, err = h.current(); err != nil {
			return page{}, err
		}
	}
	l.base = objectPrefix(bucket)
	return l.pageOf(func(start string) iter.Seq2[*catalog.Entry, error] {
		if id != "" && current.id() > id && start == l.after+"\x00" {
			return versionsFrom(view, bucket, l.prefix, key, start)
		}
		return versionsFrom(view, bucket, l.prefix, start, start)
	})
}

// versionListing keeps versions and delete markers in one order, which versitygw's type does not.
type versionListing struct {
	XMLName             xml.Name `xml:"http://s3.amazonaws.com/doc/2006-03-01/ ListVersionsResult"`
	Name                string
	Prefix              string
	Delimiter           string `xml:",omitempty"`
	KeyMarker           string
	VersionIDMarker     string `xml:"VersionIdMarker"`
	NextKeyMarker       string `xml:",omitempty"`
	NextVersionIDMarker string `xml:"NextVersionIdMarker,omitempty"`
	MaxKeys             int32
	EncodingType        types.EncodingType `xml:",omitempty"`
	IsTruncated         bool
	Versions            []listedVersion
	CommonPrefixes      []types.CommonPrefix
}

type listedVersion struct {
	XMLName           xml.Name
	Key               string
	VersionID         string `xml:"VersionId"`
	IsLatest          bool
	LastModified      string
	ETag              string                  `xml:",omitempty"`
	ChecksumAlgorithm types.ChecksumAlgorithm `xml:",omitempty"`
	ChecksumType      types.ChecksumType      `xml:",omitempty"`
	Size              *int64
	StorageClass      types.StorageClass `xml:",omitempty"`
	Owner             types.Owner
}

func (b *backend) listVersions(c fiber.Ctx) (*controllers.Response, error) {
	bucket, key, id := c.Params("bucket"), c.Query("key-marker"), c.Query("version-id-marker")
	limit, err := utils.ParseMaxLimiter(c.Query("max-keys"), utils.LimiterTypeVersionsMaxKeys)
	if err = cmp.Or(err, checkVersionID(id)); err != nil {
		return nil, err
	}
	if key == "" && id != "" || strings.Contains(key, "\x00") {
		return nil, invalidArgument("version-id-marker needs a key-marker, and that is a key")
	}
	view, err := b.catalog.View()
	if err != nil {
		return nil, err
	}
	l := listing{prefix: c.Query("prefix"), delimiter: c.Query("delimiter"), limit: int(limit)}
	p, err := versionsPage(view, bucket, l, key, id)
	if err != nil {
		return nil, err
	}
	spell := newSpelling(c.RequestCtx())
	out := versionListing{
		Name: bucket, Prefix: spell.of(l.prefix), Delimiter: spell.of(l.delimiter), KeyMarker: spell.of(key), VersionIDMarker: id,
		MaxKeys: limit, EncodingType: spell.encoding, IsTruncated: p.truncated,
	}
	lastKey, _, _ := strings.Cut(p.last, "\x00")
	if p.truncated {
		out.NextKeyMarker = spell.of(lastKey)
	}
	for _, entry := range p.entries {
		v, err := decodeVersion(entry)
		if err != nil {
			return nil, err
		}
		out.Versions = append(out.Versions, b.describeVersion(v, spell))
		if p.truncated && v.key == lastKey {
			out.NextVersionIDMarker = v.shownID()
		}
	}
	for _, prefix := range p.prefixes {
		out.CommonPrefixes = append(out.CommonPrefixes, types.CommonPrefix{Prefix: new(spell.of(prefix))})
	}
	return &controllers.Response{Data: out}, spell.err
}

func (b *backend) describeVersion(v version, spell *spelling) listedVersion {
	listed := listedVersion{
		XMLName: xml.Name{Local: "DeleteMarker"}, Key: spell.of(v.key), VersionID: v.shownID(), IsLatest: v.Since == 0,
		LastModified: v.modified().Format("2006-01-02T15:04:05.000Z"), Owner: types.Owner{ID: &b.gate.owner, DisplayName: &b.gate.owner},
	}
	if !v.Marker {
		listed.XMLName.Local, listed.ETag, listed.Size, listed.StorageClass = "Version", v.etag(), new(v.data.Size()), v.storageClass()
		listed.ChecksumAlgorithm, listed.ChecksumType = v.Algorithm, v.checksumType()
	}
	return listed
}
