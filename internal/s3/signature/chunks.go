package signature

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"strconv"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
)

// maxFramingBytes bounds a chunk's first line, and the trailer.
const maxFramingBytes = 4 << 10

var (
	errIncomplete = s3err.GetAPIError(s3err.ErrIncompleteBody)
	errLength     = s3err.GetAPIError(s3err.ErrContentLengthMismatch)
	errTrailer    = s3err.GetAPIError(s3err.ErrMalformedTrailer)
	emptyHash     = sha256.Sum256(nil)
)

// chain checks signatures of which each covers the one before it.
type chain struct {
	id, scope, last string
	key             []byte
}

func (c *chain) next(kind, hashes, given string) error {
	text := "AWS4-HMAC-SHA256-" + kind + "\n" + c.scope + "\n" + c.last + "\n" + hashes
	c.last = hex.EncodeToString(mac(sha256.New, c.key, text))
	return compare(c.id, text, given, c.last)
}

// frames takes the aws-chunked framing off a body. Chunks may have any size.
type frames struct {
	body *bufio.Reader
	// left is what the request announced and no chunk has begun yet.
	left    int64
	inChunk int64
	err     error

	// signatures is nil if the chunks are not signed.
	signatures *chain
	hash       hash.Hash
	signature  string
}

func (f *frames) Read(p []byte) (n int, _ error) {
	for f.err == nil && n == 0 && len(p) > 0 {
		if f.inChunk == 0 {
			f.err = f.begin()
			continue
		}
		var err error
		n, err = f.body.Read(p[:min(int64(len(p)), f.inChunk)])
		if f.signatures != nil {
			f.hash.Write(p[:n])
		}
		if f.inChunk -= int64(n); f.inChunk == 0 {
			f.err = f.end()
		} else if err != nil {
			f.err = cutOff(err)
		}
	}
	return n, f.err
}

// begin reads a chunk's first line, and returns io.EOF after the empty last chunk.
func (f *frames) begin() error {
	line, err := f.line()
	if err != nil {
		return err
	}
	digits, signature, _ := strings.Cut(line, ";chunk-signature=")
	size, err := strconv.ParseUint(digits, 16, 63)
	if err != nil {
		return errIncomplete
	}
	f.inChunk, f.signature = int64(size), signature
	if f.left -= f.inChunk; f.left < 0 || size == 0 && f.left > 0 {
		return errLength
	}
	if size == 0 {
		return cmp.Or(f.verify(), io.EOF)
	}
	return nil
}

func (f *frames) end() error {
	if line, err := f.line(); err != nil || line != "" {
		return cmp.Or(err, error(errIncomplete))
	}
	return f.verify()
}

func (f *frames) verify() error {
	if f.signatures == nil {
		return nil
	}
	defer f.hash.Reset()
	return f.signatures.next("PAYLOAD", fmt.Sprintf("%x\n%x", emptyHash, f.hash.Sum(nil)), f.signature)
}

func (f *frames) line() (string, error) {
	line, err := f.body.ReadSlice('\n')
	return strings.TrimRight(string(line), "\r\n"), cutOff(err)
}

// cutOff turns an end that came too soon, or a line that has none, into a refusal.
func cutOff(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, bufio.ErrBufferFull) {
		return errIncomplete
	}
	return err
}

// chunks is the data of an aws-chunked body, checked against its trailer.
type chunks struct {
	frames *frames
	summed *utils.HashReader
	// trailer is the name of the checksum that follows the data, or "".
	trailer string
	err     error
}

func newChunks(r Request, signatures *chain) (io.Reader, error) {
	size, err := utils.ParseDecodedContentLength(r)
	if err != nil {
		return nil, err
	}
	trailer, err := utils.ExtractChecksumType(r)
	if err != nil {
		return nil, err
	}
	c := &chunks{
		frames:  &frames{body: bufio.NewReaderSize(r.Data, maxFramingBytes), left: size, signatures: signatures, hash: sha256.New()},
		trailer: string(trailer),
	}
	c.summed, err = utils.NewHashReader(c.frames, "", utils.HashType(cmp.Or(c.Algorithm(), "none")))
	return c, err
}

// Algorithm and Checksum describe the trailer, as versitygw's own readers do.

func (c *chunks) Algorithm() string { return strings.TrimPrefix(c.trailer, "x-amz-checksum-") }
func (c *chunks) Checksum() string  { return c.summed.Sum() }

func (c *chunks) Read(p []byte) (n int, _ error) {
	if c.err == nil {
		if n, c.err = c.summed.Read(p); errors.Is(c.err, io.EOF) {
			c.err = cmp.Or(c.checkTrailer(), io.EOF)
		}
	}
	return n, c.err
}

func (c *chunks) checkTrailer() error {
	rest, err := io.ReadAll(io.LimitReader(c.frames.body, maxFramingBytes+1))
	if err != nil || len(rest) > maxFramingBytes {
		return cmp.Or(err, error(errIncomplete))
	}
	var checksum, signature string
	// Clients differ in their line ends, and in the blank lines between the two.
	for line := range strings.Lines(string(rest)) {
		name, value, _ := strings.Cut(line, ":")
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "":
		case c.trailer:
			checksum = strings.TrimSpace(value)
		case "x-amz-trailer-signature":
			signature = strings.TrimSpace(value)
		default:
			return errTrailer
		}
	}
	algorithm := types.ChecksumAlgorithm(strings.ToUpper(c.Algorithm()))
	switch {
	case c.trailer == "":
		return nil
	case checksum == "":
		return errTrailer
	case !utils.IsValidChecksum(checksum, algorithm):
		return s3err.GetInvalidTrailingChecksumHeaderErr(c.trailer)
	case checksum != c.Checksum():
		return s3err.GetChecksumBadDigestErr(algorithm)
	case c.frames.signatures == nil:
		return nil
	}
	return c.frames.signatures.next("TRAILER", fmt.Sprintf("%x", sha256.Sum256([]byte(c.trailer+":"+checksum+"\n"))), signature)
}
