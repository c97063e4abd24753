package s3

import (
	"cmp"
	"context"
	"crypto/md5"
	"fmt"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	vgw "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// CompleteMultipartUpload joins the parts where they lie. Repeating it succeeds
// for as long as the object that it made is there, since its answer may be lost.
func (b *backend) CompleteMultipartUpload(ctx context.Context, in *sdk.CompleteMultipartUploadInput) (out s3response.CompleteMultipartUploadResult, _ string, _ error) {
	bucket, key, id := *in.Bucket, *in.Key, *in.UploadId
	etag, err := vgw.ComputeMultipartETagFromPartETags(in.MultipartUpload.Parts)
	if err != nil {
		return out, "", err
	}
	check := writable(requestOf(ctx), bucket, key)
	var partsLeft bool
	object, err := b.change(bucket, key, func(txn *catalog.Txn, h *history) (version, error) {
		upload, err := findUpload(txn.View, bucket, key, id)
		if err != nil {
			if made, _ := h.newest(func(v version) bool { return v.Upload == id && id != "" && v.etag() == etag }); made != nil {
				return *made, nil
			}
			return version{}, err
		}
		if err := check(txn.View); err != nil {
			return version{}, err
		}
		assembled, err := assemble(txn.View, upload, in)
		if err != nil {
			return version{}, err
		}
		txn.Delete(uploadKey(bucket, key, id))
		if partsLeft = h.versioned() && len(assembled.Parts) > manyParts; partsLeft {
			txn.Put(partsTaskPrefix+id, nil, nil)
		} else if err := deleteParts(txn, id); err != nil {
			return version{}, err
		}
		return h.add(assembled, h.now)
	})
	if err != nil {
		return out, "", err
	}
	if partsLeft {
		_ = b.finishParts(id) // or else upkeep does
	}
	b.announceWrite(requestOf(ctx), object)
	out.Bucket, out.Key, out.ETag = in.Bucket, in.Key, new(object.etag())
	if object.Algorithm != "" {
		out.ChecksumType = new(object.checksumType())
		setChecksum(&out, object.Algorithm, object.Checksum)
	}
	return out, "", nil
}

// finishParts does the task of deleting the parts of a completed upload.
func (b *bucketStore) finishParts(upload string) error {
	return b.catalog.Update(func(txn *catalog.Txn) error {
		txn.Delete(partsTaskPrefix + upload)
		return deleteParts(txn, upload)
	})
}

func assemble(view catalog.View, upload item, in *sdk.CompleteMultipartUploadInput) (item, error) {
	object := item{attributes: upload.now()}
	object.Upload = *in.UploadId
	algorithm, want := givenChecksum(in)
	if object.Algorithm == "" && algorithm != "" {
		object.Algorithm = algorithm
		object.Composite = in.ChecksumType == types.ChecksumTypeComposite || strings.Contains(want, "-") || !utils.IsChecksumComposable(algorithm)
	}
	if algorithm != "" && algorithm != object.Algorithm {
		return item{}, s3err.GetChecksumTypeMismatchErr(object.Algorithm, algorithm)
	}
	if object.Algorithm != "" && cmp.Or(in.ChecksumType, object.checksumType()) != object.checksumType() {
		return item{}, s3err.GetChecksumTypeMismatchOnMpErr(object.checksumType())
	}

	listed := in.MultipartUpload.Parts
	for i := 1; i < len(listed); i++ {
		if *listed[i].PartNumber <= *listed[i-1].PartNumber {
			return item{}, s3err.GetAPIError(s3err.ErrInvalidPartOrder)
		}
	}
	digests, pieces := md5.New(), make([]catalog.Data, len(listed))
	for i := range listed {
		stored, err := findPart(view, object.Upload, &listed[i])
		if err != nil {
			return item{}, err
		}
		p := part{Size: stored.data.Size(), MD5: stored.MD5}
		if p.Size < minPartBytes && i < len(listed)-1 {
			return item{}, s3err.GetEntityTooSmallErr(p.Size, minPartBytes)
		}
		if object.Algorithm != "" {
			if p.Checksum = stored.Checksum; stored.Algorithm != object.Algorithm {
				return item{}, invalidRequest("part %d was uploaded without a %s checksum", *listed[i].PartNumber, object.Algorithm)
			}
		}
		digests.Write(p.MD5)
		object.Parts, pieces[i] = append(object.Parts, p), stored.data
	}
	object.MD5, object.data = digests.Sum(nil), catalog.Join(pieces...)
	if size := object.data.Size(); in.MpuObjectSize != nil && *in.MpuObjectSize != size {
		return item{}, s3err.GetIncorrectMpObjectSizeErr(size, *in.MpuObjectSize)
	}

	var err error
	if object.Checksum, err = object.checksumOfParts(); err != nil {
		return item{}, err
	}
	// Clients give a composite checksum with or without the count of parts.
	if bare, _, _ := strings.Cut(object.Checksum, "-"); want != "" && want != bare && want != object.Checksum {
		return item{}, s3err.GetChecksumBadDigestErr(algorithm)
	}
	return object, nil
}

// findPart returns a part, if it is the very one that the client lists.
func findPart(view catalog.View, uploadID string, listed *types.CompletedPart) (item, error) {
	number, etag := *listed.PartNumber, aws.ToString(listed.ETag)
	entry, err := view.Get(partKey(uploadID, number))
	if err != nil {
		return item{}, err
	}
	if entry != nil && partNumber(entry.Key) == number {
		stored, err := decode(entry)
		algorithm, checksum := givenChecksum(listed)
		if err != nil || vgw.AreEtagsSame(etag, stored.etag()) && (algorithm == "" || algorithm == stored.Algorithm && checksum == stored.Checksum) {
			return stored, err
		}
	}
	return item{}, s3err.GetInvalidPartErr(uploadID, number, etag)
}

func (a attributes) checksumOfParts() (checksum string, err error) {
	if a.Algorithm == "" {
		return "", nil
	}
	if !a.Composite {
		checksum = a.Parts[0].Checksum
		for _, p := range a.Parts[1:] {
			if checksum, err = utils.AddCRCChecksum(a.Algorithm, checksum, p.Checksum, p.Size); err != nil {
				return "", err
			}
		}
		return checksum, nil
	}
	composite, err := utils.NewCompositeChecksumReader(hashType(a.Algorithm))
	if err != nil {
		return "", s3err.GetChecksumSchemaMismatchErr(a.Algorithm, types.ChecksumTypeComposite)
	}
	for _, p := range a.Parts {
		if err := composite.Process(p.Checksum); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("%s-%d", composite.Sum(), len(a.Parts)), nil
}
