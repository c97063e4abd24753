package s3

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

type upload = *sdk.CreateMultipartUploadOutput

func (g *gateway) createUpload(key string) upload {
	return must(g.CreateMultipartUpload(ctx, &sdk.CreateMultipartUploadInput{Bucket: bucket, Key: &key, Metadata: map[string]string{"m": "kept"}}))
}

func (g *gateway) uploadPart(u upload, number int32, data []byte, options ...func(*sdk.Options)) types.CompletedPart {
	out := must(g.UploadPart(ctx, &sdk.UploadPartInput{
		Bucket: bucket, Key: u.Key, UploadId: u.UploadId, PartNumber: &number, Body: bytes.NewReader(data), ChecksumAlgorithm: u.ChecksumAlgorithm,
	}, options...))
	done := types.CompletedPart{PartNumber: &number, ETag: out.ETag}
	algorithm, checksum := givenChecksum(out)
	setChecksum(&done, algorithm, checksum)
	return done
}

func completion(u upload, parts ...types.CompletedPart) *sdk.CompleteMultipartUploadInput {
	return &sdk.CompleteMultipartUploadInput{Bucket: bucket, Key: u.Key, UploadId: u.UploadId, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts}}
}

func multipartETag(parts ...[]byte) string {
	var sums []byte
	for _, p := range parts {
		sum := md5.Sum(p)
		sums = append(sums, sum[:]...)
	}
	return fmt.Sprintf(`"%x-%d"`, md5.Sum(sums), len(parts))
}

func TestUploadSurvivesCrashesAndCompletesTwice(t *testing.T) {
	g := start(t)
	g.put("key", []byte("old"))
	one, two, tail := noise(1, minPartBytes), noise(2, minPartBytes+3), noise(3, 100)
	u := g.createUpload("key")
	g.uploadPart(u, 1, two) // replaced below
	g.uploadPart(u, 4, one) // left out below
	second := g.uploadPart(u, 300, two)

	g = g.crash()
	g.held()
	g.expect("key", []byte("old"))
	parts := []types.CompletedPart{g.uploadPart(u, 1, one), second, g.uploadPart(u, maxParts, tail)}
	var listed []int32
	for pages := sdk.NewListPartsPaginator(g, &sdk.ListPartsInput{Bucket: bucket, Key: u.Key, UploadId: u.UploadId, MaxParts: aws.Int32(3)}); pages.HasMorePages(); {
		for _, p := range must(pages.NextPage(ctx)).Parts {
			listed = append(listed, *p.PartNumber)
		}
	}
	same(t, fmt.Sprint(listed), "[1 4 300 10000]")

	whole := slices.Concat(one, two, tail)
	for range 3 {
		same(t, *must(g.CompleteMultipartUpload(ctx, completion(u, parts...))).ETag, multipartETag(one, two, tail))
		g = g.crash()
	}
	same(t, g.expect("key", whole).Metadata["m"], "kept")
	same(t, code(g.CompleteMultipartUpload(ctx, completion(u, parts[:2]...))), "NoSuchUpload")
	same(t, g.held()/minPartBytes, 2)

	got, out, err := g.read(sdk.GetObjectInput{Key: u.Key, PartNumber: aws.Int32(2)})
	check(t, err)
	same(t, bytes.Equal(got, two) && *out.PartsCount == 3, true)
	got, _, err = g.read(sdk.GetObjectInput{Key: u.Key, Range: new(fmt.Sprintf("bytes=%d-%d", minPartBytes-7, len(whole)-9))})
	check(t, err)
	same(t, bytes.Equal(got, whole[minPartBytes-7:len(whole)-8]), true)

	// A late repeat must not bring back what has been overwritten since.
	g.put("key", []byte("newer"))
	same(t, code(g.CompleteMultipartUpload(ctx, completion(u, parts...))), "NoSuchUpload")
	g.expect("key", []byte("newer"))
}

func TestWrongCompletionLeavesTheUploadOpen(t *testing.T) {
	g := start(t)
	u := g.createUpload("key")
	one, two := g.uploadPart(u, 1, []byte("one")), g.uploadPart(u, 2, []byte("two"))
	wrongSize, wrongSum := completion(u, one), completion(u, one)
	wrongSize.MpuObjectSize, wrongSum.ChecksumCRC32 = aws.Int64(4), new("AAAAAA==")
	for want, inputs := range map[string][]*sdk.CompleteMultipartUploadInput{
		"EntityTooSmall":   {completion(u, one, two)},
		"InvalidPartOrder": {completion(u, two, one), completion(u, one, one)},
		"InvalidRequest":   {wrongSize},
		"BadDigest":        {wrongSum},
		"MalformedXML":     {completion(u), completion(u, types.CompletedPart{ETag: one.ETag})},
		"InvalidPart": {
			completion(u, types.CompletedPart{PartNumber: one.PartNumber, ETag: two.ETag}),
			completion(u, types.CompletedPart{PartNumber: aws.Int32(1<<16 + 1), ETag: one.ETag}),
			completion(u, types.CompletedPart{PartNumber: one.PartNumber, ETag: one.ETag, ChecksumCRC32: two.ChecksumCRC32}),
		},
	} {
		for _, in := range inputs {
			same(t, code(g.CompleteMultipartUpload(ctx, in)), want)
		}
	}
	must(g.CompleteMultipartUpload(ctx, completion(u, two)))
	g.expect("key", []byte("two"))
}

func TestChecksumsOfMultipartObjects(t *testing.T) {
	heavy(t)
	g := start(t)
	tls := g.overTLS()
	one, two := noise(1, minPartBytes), noise(2, 100)
	crc := crc32.NewIEEE()
	crc.Write(slices.Concat(one, two))
	sumOne, sumTwo := sha256.Sum256(one), sha256.Sum256(two)
	ofSums := sha256.Sum256(slices.Concat(sumOne[:], sumTwo[:]))

	for want, in := range map[string]*sdk.CreateMultipartUploadInput{
		base64.StdEncoding.EncodeToString(crc.Sum(nil)):     {ChecksumAlgorithm: "CRC32", ChecksumType: types.ChecksumTypeFullObject},
		base64.StdEncoding.EncodeToString(ofSums[:]) + "-2": {ChecksumAlgorithm: "SHA256"},
	} {
		in.Bucket, in.Key = bucket, new("key")
		u := must(g.CreateMultipartUpload(ctx, in))
		_, completed := givenChecksum(must(g.CompleteMultipartUpload(ctx, completion(u, g.uploadPart(u, 1, one, tls), g.uploadPart(u, 2, two, tls)))))
		same(t, completed, want)

		described := must(g.GetObjectAttributes(ctx, &sdk.GetObjectAttributesInput{
			Bucket: bucket, Key: in.Key, ObjectAttributes: types.ObjectAttributes("").Values(),
		}))
		_, stored := givenChecksum(described.Checksum)
		same(t, stored, want)
		same(t, *described.ObjectParts.Parts[1].Size, 100)
		g.expect("key", slices.Concat(one, two))
	}
}

func TestCopiedPartsStoreNoBytes(t *testing.T) {
	g := start(t)
	data := noise(1, 2*minPartBytes)
	g.put("source", data)
	g.put("small", []byte("small"))
	copyPart := func(u upload, number int32, source string, byteRange *string) types.CompletedPart {
		out := must(g.UploadPartCopy(ctx, &sdk.UploadPartCopyInput{
			Bucket: bucket, Key: u.Key, UploadId: u.UploadId, PartNumber: &number, CopySource: new(*bucket + "/" + source), CopySourceRange: byteRange,
		}))
		return types.CompletedPart{PartNumber: &number, ETag: out.CopyPartResult.ETag}
	}
	g.held() // which waits for the reserve
	before := g.store.Counters()
	u := g.createUpload("copy")
	out := must(g.CompleteMultipartUpload(ctx, completion(u, copyPart(u, 1, "source", new(fmt.Sprintf("bytes=%d-", minPartBytes-1))), copyPart(u, 2, "small", nil))))
	same(t, *out.ETag, multipartETag(data[minPartBytes-1:], []byte("small")))
	same(t, g.store.Counters().PutBytes-before.PutBytes < 5000, true)

	// A range that was uploaded as one part has a known digest, and is not even read.
	before = g.store.Counters()
	again := copyPart(g.createUpload("again"), 1, "copy", new(fmt.Sprintf("bytes=0-%d", minPartBytes)))
	same(t, *again.ETag, etagOf(data[minPartBytes-1:]))
	same(t, g.store.Counters().ReadBytes, before.ReadBytes)

	must(g.DeleteObjects(ctx, &sdk.DeleteObjectsInput{Bucket: bucket, Delete: &types.Delete{Objects: []types.ObjectIdentifier{{Key: new("source")}, {Key: new("small")}}}}))
	g.held()
	g.crash().expect("copy", slices.Concat(data[minPartBytes-1:], []byte("small")))
}

func TestListAndAbortUploads(t *testing.T) {
	g := start(t)
	var uploads []upload
	var want []string
	for _, key := range []string{"a", "a", "a", "a b", "a/b", "a/c", "b"} {
		u := g.createUpload(key)
		g.uploadPart(u, 1, noise(1, large))
		uploads, want = append(uploads, u), append(want, key+*u.UploadId)
	}
	list := func(delimiter string) (got []string) {
		in := &sdk.ListMultipartUploadsInput{Bucket: bucket, Delimiter: &delimiter, MaxUploads: aws.Int32(1)}
		for pages := sdk.NewListMultipartUploadsPaginator(g, in); pages.HasMorePages(); {
			page := must(pages.NextPage(ctx))
			for _, u := range page.Uploads {
				got = append(got, *u.Key+*u.UploadId)
			}
			got = append(got, namesOf(nil, page.CommonPrefixes, "")...)
		}
		return got
	}
	slices.Sort(want[:3]) // which a coarse clock may have made at the same time
	same(t, strings.Join(list(""), ","), strings.Join(want, ","))
	same(t, strings.Join(list("/"), ","), strings.Join(slices.Concat(want[:4], []string{"a/"}, want[6:]), ","))

	for _, u := range uploads {
		must(g.AbortMultipartUpload(ctx, &sdk.AbortMultipartUploadInput{Bucket: bucket, Key: u.Key, UploadId: u.UploadId}))
		same(t, code(g.UploadPart(ctx, &sdk.UploadPartInput{Bucket: bucket, Key: u.Key, UploadId: u.UploadId, PartNumber: aws.Int32(1)})), "NoSuchUpload")
	}
	if held := g.held(); held > 1000 {
		t.Errorf("the seats still hold %d bytes", held)
	}
}

// The parts are placed in the catalog, because uploading them would take 50 GB.
func TestMostPartsWithTheLongestChecksumsFitOneTransaction(t *testing.T) {
	heavy(t)
	g := start(t)
	key := strings.Repeat("k", maxKeyBytes)
	u := must(g.CreateMultipartUpload(ctx, &sdk.CreateMultipartUploadInput{Bucket: bucket, Key: &key, ChecksumAlgorithm: "SHA512"}))
	g.put("source", noise(1, minPartBytes))
	stored := attributes{MD5: noise(1, 16), Algorithm: "SHA512", Checksum: base64.StdEncoding.EncodeToString(noise(1, 64))}
	var parts []types.CompletedPart
	for number := int32(1); number <= maxParts; number++ {
		parts = append(parts, types.CompletedPart{PartNumber: &number, ETag: new(stored.etag()), ChecksumSHA512: &stored.Checksum})
	}
	for some := range slices.Chunk(parts, maxParts/2) {
		check(t, g.server.backend.catalog.Update(func(txn *catalog.Txn) error {
			for _, p := range some {
				txn.Put(partKey(*u.UploadId, *p.PartNumber), stored.encode(), must(txn.Get(objectPrefix(*bucket)+"source")).Data)
			}
			return nil
		}))
	}
	must(g.CompleteMultipartUpload(ctx, completion(u, parts...)))
	same(t, *must(g.crash().HeadObject(ctx, &sdk.HeadObjectInput{Bucket: bucket, Key: &key})).ContentLength, maxParts*minPartBytes)
}
