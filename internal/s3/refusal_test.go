package s3

import (
	"bufio"
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/xml"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/credentials"
	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

const (
	unsigned        = "UNSIGNED-PAYLOAD"
	signedChunks    = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	unsignedTrailer = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
)

// sign returns a request whose length and body are left to send, to get wrong.
func (g *gateway) sign(method, path, payloadHash string, headers ...string) *http.Request {
	r := must(http.NewRequest(method, g.url+path, nil))
	r.Header.Set("X-Amz-Content-Sha256", payloadHash)
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	check(g.t, signer.SignHTTP(ctx, aws.Credentials{AccessKeyID: accessKey, SecretAccessKey: secretKey}, r, payloadHash, "s3", "us-east-1", time.Now()))
	r.Header.Del("Content-Length")
	return r
}

func wire(r *http.Request, length int, body []byte) []byte {
	var text bytes.Buffer
	fmt.Fprintf(&text, "%s %s HTTP/1.1\r\nHost: %s\r\nContent-Length: %d\r\n", r.Method, r.URL.RequestURI(), r.URL.Host, length)
	_ = r.Header.Write(&text) // a buffer takes everything
	return append(append(text.Bytes(), "\r\n"...), body...)
}

// send writes requests on one connection, and returns the error codes of the
// responses, with "OK" for each success.
func (g *gateway) send(requests ...[]byte) string {
	conn := must(net.Dial("tcp", strings.TrimPrefix(g.url, "http://"))).(*net.TCPConn)
	defer conn.Close()
	go func() {
		_, _ = (*net.Buffers)(&requests).WriteTo(conn) // the server may hang up first
		_ = conn.CloseWrite()
	}()
	var codes []string
	for reader := bufio.NewReader(conn); ; {
		response, err := http.ReadResponse(reader, nil)
		if err != nil {
			return strings.Join(codes, " ")
		}
		body, _ := io.ReadAll(response.Body)
		response.Body.Close()
		refusal := struct{ Code string }{"OK"}
		if response.StatusCode >= http.StatusBadRequest && xml.Unmarshal(body, &refusal) != nil {
			refusal.Code = response.Status
		}
		codes = append(codes, refusal.Code)
	}
}

// signChunks returns data in aws-chunked form, and the length of its last, empty chunk.
func signChunks(r *http.Request, data []byte, chunkBytes int) (body []byte, last int) {
	mac := func(key []byte, text string) []byte {
		h := hmac.New(sha256.New, key)
		h.Write([]byte(text))
		return h.Sum(nil)
	}
	date, key := r.Header.Get("X-Amz-Date"), []byte("AWS4"+secretKey)
	scope := []string{date[:8], "us-east-1", "s3", "aws4_request"}
	for _, part := range scope {
		key = mac(key, part)
	}
	_, signature, _ := strings.Cut(r.Header.Get("Authorization"), "Signature=")
	for _, chunk := range append(slices.Collect(slices.Chunk(data, chunkBytes)), nil) {
		signature = hex.EncodeToString(mac(key, fmt.Sprintf("AWS4-HMAC-SHA256-PAYLOAD\n%s\n%s\n%s\n%x\n%x",
			date, strings.Join(scope, "/"), signature, sha256.Sum256(nil), sha256.Sum256(chunk))))
		before := len(body)
		body = fmt.Appendf(body, "%x;chunk-signature=%s\r\n%s\r\n", len(chunk), signature, chunk)
		last = len(body) - before
	}
	return body, last
}

func TestWrongBodyStoresNothing(t *testing.T) {
	g := start(t)
	path := "/" + *bucket + "/key"
	for _, size := range []int{1000, large} {
		data := noise(1, size)
		g.put("key", []byte("old"))
		before := g.held()
		plain := func(hash string, headers ...string) []byte {
			return wire(g.sign(http.MethodPut, path, hash, headers...), size, data)
		}
		signed := func(announced int, spoil func(body []byte, last int) []byte) []byte {
			r := g.sign(http.MethodPut, path, signedChunks, "X-Amz-Decoded-Content-Length", strconv.Itoa(announced))
			body := spoil(signChunks(r, data, 64<<10))
			return wire(r, len(body), body)
		}
		trailed := func(trailer string) []byte {
			body := fmt.Appendf(nil, "%x\r\n%s\r\n0\r\n%s\r\n", size, data, trailer)
			return wire(g.sign(http.MethodPut, path, unsignedTrailer, "X-Amz-Decoded-Content-Length", strconv.Itoa(size), "X-Amz-Trailer", "x-amz-checksum-crc32"), len(body), body)
		}
		intact := func(body []byte, _ int) []byte { return body }
		altered := func(body []byte, last int) []byte { body[len(body)-last-3] ^= 1; return body }

		for name, c := range map[string]struct {
			request []byte
			want    string
		}{
			"MD5":            {plain(unsigned, "Content-Md5", "1B2M2Y8AsgTpgAmY7PhCfg=="), "BadDigest"},
			"malformed MD5":  {plain(unsigned, "Content-Md5", "short"), "InvalidDigest"},
			"checksum":       {plain(unsigned, "X-Amz-Checksum-Crc32", "AAAAAA=="), "BadDigest"},
			"payload hash":   {plain(fmt.Sprintf("%x", sha256.Sum256(nil))), "XAmzContentSHA256Mismatch"},
			"absent trailer": {plain(unsigned, "X-Amz-Trailer", "x-amz-checksum-crc32"), "InvalidRequest"},
			"decoded length": {plain(unsigned, "X-Amz-Decoded-Content-Length", strconv.Itoa(size+1)), "IncompleteBody"},
			"cut off":        {wire(g.sign(http.MethodPut, path, unsigned), size+1, data), "IncompleteBody"},
			"too large":      {wire(g.sign(http.MethodPut, path, unsigned), maxPutBytes+1, noise(1, large)), "EntityTooLarge"},
			"wrong trailer":  {trailed("x-amz-checksum-crc32:AAAAAA==\r\n"), "BadDigest"},
			"empty trailer":  {trailed(""), "MalformedTrailerError"},
			"vast trailer":   {trailed(strings.Repeat("x", large)), "IncompleteBody"},
			"altered chunk":  {signed(size, altered), "SignatureDoesNotMatch"},
			"no last chunk":  {signed(size, func(body []byte, last int) []byte { return altered(body, last)[:len(body)-last-2] }), "IncompleteBody"},
			"negative chunk": {signed(size, func(body []byte, _ int) []byte { return append([]byte("-"), body...) }), "IncompleteBody"},
			"fewer bytes":    {signed(size+1, intact), "IncompleteBody"},
			"more bytes":     {signed(size-1, intact), "IncompleteBody"},
		} {
			if got := g.send(c.request); got != c.want {
				t.Errorf("%s, %d bytes: got %q, want %q", name, size, got, c.want)
			}
			g.expect("key", []byte("old"))
		}
		same(t, g.held(), before)
		same(t, g.send(signed(size, intact)), "OK")
		g.expect("key", data)
	}
}

func TestWrongKeysAreRefused(t *testing.T) {
	g := start(t)
	g.put("key", []byte("old"))
	for want, provider := range map[string]aws.CredentialsProvider{
		"SignatureDoesNotMatch": credentials.NewStaticCredentialsProvider(accessKey, "wrong", ""),
		"InvalidAccessKeyId":    credentials.NewStaticCredentialsProvider("WRONG", secretKey, ""),
		"AccessDenied":          aws.AnonymousCredentials{},
	} {
		// A signer remembers the key that it derived for an access key, so use a new one.
		other := sdk.New(g.Options(), func(o *sdk.Options) { o.Credentials, o.HTTPSignerV4, o.AuthSchemes = provider, v4.NewSigner(), nil })
		same(t, code(other.PutObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("key"), Body: bytes.NewReader(noise(1, large))})), want)
		same(t, code(other.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("key")})), want)
		same(t, code(other.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: new("key")})), want)
		same(t, code(other.ListBuckets(ctx, nil)), want)
	}
	g.expect("key", []byte("old"))
}

func TestUnreadBodyIsNotTakenForARequest(t *testing.T) {
	g := start(t)
	g.put("key", []byte("old"))
	hidden := bytes.Repeat(wire(g.sign(http.MethodDelete, "/"+*bucket+"/key", unsigned), 0, nil), 100)
	next := wire(g.sign(http.MethodGet, "/"+*bucket+"/key", unsigned), 0, nil)
	same(t, g.send(wire(g.sign(http.MethodPut, "/absent/key", unsigned), len(hidden), hidden), next), "NoSuchBucket OK")
	same(t, g.send(wire(g.sign(http.MethodPut, "/absent?website", unsigned), len(hidden), hidden), next), "NotImplemented OK")
}

func TestLimitsOfARequest(t *testing.T) {
	g := start(t)
	deleting := g.sign(http.MethodPost, "/"+*bucket+"?delete", unsigned)
	same(t, g.send(wire(deleting, maxXMLBytes+1, make([]byte, maxXMLBytes+1))), "MaxMessageLengthExceeded")
	same(t, g.send(wire(deleting, 20_000, make([]byte, 10_000))), "IncompleteBody")
	many := []byte("<Delete>" + strings.Repeat("<Object><Key>k</Key></Object>", maxDeletes+1) + "</Delete>")
	same(t, g.send(wire(deleting, len(many), many)), "MalformedXML")
	same(t, g.send(wire(g.sign(http.MethodPut, "/Not_A_Bucket", unsigned), 0, nil)), "InvalidBucketName")
	same(t, g.send([]byte("nonsense\r\n\r\n")), "BadRequest")

	for range maxRequests {
		g.server.requests <- struct{}{}
	}
	same(t, code(g.ListBuckets(ctx, nil)), "SlowDown")
}

func TestUnsupportedCallsChangeNothing(t *testing.T) {
	g := start(t)
	key := new("key")
	g.put(*key, []byte("old"))
	write := func(in sdk.PutObjectInput) string {
		in.Bucket, in.Key, in.Body = bucket, key, strings.NewReader("new")
		return code(g.PutObject(ctx, &in))
	}
	for i, got := range []string{
		write(sdk.PutObjectInput{ACL: types.ObjectCannedACLPublicReadWrite}),
		write(sdk.PutObjectInput{WriteOffsetBytes: aws.Int64(3)}),
		write(sdk.PutObjectInput{SSECustomerAlgorithm: new("AES256")}),
		write(sdk.PutObjectInput{ServerSideEncryption: types.ServerSideEncryptionAwsKms}),
		code(g.RenameObject(ctx, &sdk.RenameObjectInput{Bucket: bucket, Key: key, RenameSource: new("other")})),
		code(g.PutObjectAcl(ctx, &sdk.PutObjectAclInput{Bucket: bucket, Key: key, GrantRead: new("id=other")})),
		code(g.GetObjectTorrent(ctx, &sdk.GetObjectTorrentInput{Bucket: bucket, Key: key})),
		code(g.RestoreObject(ctx, &sdk.RestoreObjectInput{Bucket: bucket, Key: key})),
		code(g.DeleteBucketWebsite(ctx, &sdk.DeleteBucketWebsiteInput{Bucket: bucket})),
	} {
		if got != "NotImplemented" {
			t.Errorf("call %d: %q", i, got)
		}
	}
	g.expect(*key, []byte("old"))
}

// FuzzRequest signs whatever it is given, to reach the parsers behind the signature.
func FuzzRequest(f *testing.F) {
	f.Add("PUT", "/key", uint8(0), "X-Amz-Tagging", "a=b", []byte("data"))
	f.Add("PUT", "/key", uint8(1), "X-Amz-Decoded-Content-Length", "1", []byte("1;chunk-signature="))
	f.Add("PUT", "/key", uint8(2), "X-Amz-Decoded-Content-Length", "1", []byte("1\r\na\r\n0\r\n\r\n"))
	f.Add("PUT", "/key", uint8(0), "X-Amz-Copy-Source", *bucket+"/key", []byte{})
	f.Add("GET", "/key?partNumber=1", uint8(0), "Range", "bytes=1-2", []byte{})
	f.Add("GET", "?list-type=2&continuation-token=YQ&delimiter=/", uint8(0), "A", "b", []byte{})
	f.Add("POST", "?delete", uint8(0), "A", "b", []byte("<Delete><Object></Object></Delete>"))
	f.Add("POST", "/key?uploadId=", uint8(0), "A", "b", []byte("<CompleteMultipartUpload><Part></Part></CompleteMultipartUpload>"))
	f.Add("POST", "", uint8(0), "Content-Type", "multipart/form-data; boundary=B", []byte("--B\r\nContent-Disposition: form-data; name=file\r\n\r\n\r\n--B--"))
	f.Add("PUT", "?acl", uint8(0), "A", "b", []byte("<AccessControlPolicy><AccessControlList><Grant/></AccessControlList></AccessControlPolicy>"))
	f.Add("PUT", "?cors", uint8(0), "Origin", "b", []byte("<CORSConfiguration><CORSRule/></CORSConfiguration>"))
	f.Add("OPTIONS", "/key", uint8(0), "Origin", "b", []byte{})
	g := start(f)
	g.put("key", []byte("data"))
	f.Fuzz(func(t *testing.T, method, path string, form uint8, name, value string, body []byte) {
		path = "/" + *bucket + path
		if _, err := http.NewRequest(method, g.url+path, nil); err != nil {
			return
		}
		g := &gateway{t: t, url: g.url}
		r := g.sign(method, path, []string{unsigned, signedChunks, unsignedTrailer}[form%3], name, value)
		if got := g.send(wire(r, len(body), body)); strings.Contains(got, "Internal") {
			t.Error(got)
		}
	})
}
