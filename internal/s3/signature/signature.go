// Package signature finds out which access key signed an S3 request. versitygw
// checks version 4 in headers and URLs. Version 2, forms and aws-chunked bodies are
// checked here, since it lacks the first and is stricter than clients about the others.
package signature

import (
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api/middlewares"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
)

// Keys are the access keys that may sign.
type Keys struct {
	MainID, MainSecret string
	// Further returns the secret of any other key, or "" if there is no such key.
	Further func(id string) (secret string, err error)
}

func (k Keys) secret(id string) (string, error) {
	if id == k.MainID {
		return k.MainSecret, nil
	}
	secret, err := k.Further(id)
	if err == nil && secret == "" {
		err = s3err.GetInvalidAccessKeyIdErr(id)
	}
	return secret, err
}

// accounts is Keys as versitygw wants them.
type accounts struct {
	auth.IAMServiceSingle
	keys Keys
}

func (a accounts) GetUserAccount(id string) (auth.Account, error) {
	secret, err := a.keys.secret(id)
	return auth.Account{Access: id, Secret: secret}, err
}

// Signer is what a signature proves.
type Signer struct {
	// ID is the access key, or "" if the request is not signed.
	ID string
	// Region is whichever the client named.
	Region string
	// CoversHost means that nobody but the signer chose the Host header.
	CoversHost bool
}

const defaultRegion = "us-east-1"

// Request is a request and what the server knows about it.
type Request struct {
	fiber.Ctx
	// Resource is the path as it was sent, behind any bucket from the host name.
	Resource string
	// Data is the body if that is an object's data, and else nil.
	Data io.Reader
}

// Verify checks the signature, if there is one. It also returns r.Data without its
// framing, as a reader that ends with io.EOF only if all of it was as signed.
func (k Keys) Verify(r Request) (Signer, io.Reader, error) {
	header, presigned := r.Get(fiber.HeaderAuthorization), utils.IsPresignedURLAuth(r)
	switch {
	case utils.IsPresignedURLAuthV2(r) && header != "":
		return Signer{}, nil, refusal(http.StatusBadRequest, "InvalidArgument", "sign either the URL or the Authorization header, not both")
	case utils.IsPresignedURLAuthV2(r), !presigned && strings.HasPrefix(header, "AWS "):
		return k.verifyV2(r)
	case presigned:
		return k.verifyURLV4(r)
	case header != "":
		return k.verifyHeaderV4(r)
	}
	return Signer{Region: defaultRegion}, r.Data, nil
}

// regionOf returns the region of a credential: key, date, region, service, the rest.
func regionOf(credential string) string {
	if fields := strings.Split(credential, "/"); len(fields) == 5 {
		return fields[2]
	}
	return defaultRegion
}

func (k Keys) root() middlewares.RootUserConfig {
	return middlewares.RootUserConfig{Access: k.MainID, Secret: k.MainSecret}
}

const amzDate, compactTime = "X-Amz-Date", "20060102T150405Z"

func parseDate(text string) (time.Time, bool) {
	for _, layout := range []string{http.TimeFormat, time.RFC1123Z, "Mon, 02 Jan 2006 15:04:05 UTC", compactTime} {
		if signed, err := time.Parse(layout, text); err == nil && signed.Unix() >= 0 {
			return signed, true
		}
	}
	return time.Time{}, false
}

// dated shows versitygw a Date header in the one form that it reads.
type dated struct {
	fiber.Ctx
	date string
}

func (d dated) Get(name string, otherwise ...string) string {
	if name == amzDate {
		return d.date
	}
	return d.Ctx.Get(name, otherwise...)
}

func (k Keys) verifyHeaderV4(r Request) (Signer, io.Reader, error) {
	header, payload := r.Get(fiber.HeaderAuthorization), r.Get("X-Amz-Content-Sha256")
	region := regionOf(header)
	if signed, ok := parseDate(r.Get(fiber.HeaderDate)); ok && r.Get(amzDate) == "" {
		r.Ctx = dated{r.Ctx, signed.UTC().Format(compactTime)}
	}
	utils.ContextKeyBodyReader.Set(r, r.Data)
	if err := middlewares.VerifyV4Signature(k.root(), accounts{keys: k}, region, r.Data != nil, true, false)(r); err != nil {
		return Signer{}, nil, err
	}
	account := utils.ContextKeyAccount.Get(r).(auth.Account)
	signer := Signer{ID: account.Access, Region: region, CoversHost: true}
	switch {
	case r.Data == nil:
		return signer, nil, nil
	case !strings.HasPrefix(payload, "STREAMING-"):
		return signer, utils.ContextKeyBodyReader.Get(r).(io.Reader), nil
	case !utils.IsStreamingPayload(payload):
		return Signer{}, nil, refusal(http.StatusNotImplemented, "NotImplemented", "avidp2p does not support chunks that are signed with ECDSA")
	}
	var signatures *chain
	if !utils.IsUnsignedStreamingPayload(payload) {
		seed, err := utils.ParseAuthorization(header)
		if err != nil {
			return Signer{}, nil, err
		}
		signatures = &chain{
			id: signer.ID, key: signingKey(account.Secret, seed.Date, region), last: seed.Signature,
			scope: r.Get(amzDate) + "\n" + seed.Date + "/" + region + "/s3/aws4_request",
		}
	}
	data, err := newChunks(r, signatures)
	return signer, data, err
}

func (k Keys) verifyURLV4(r Request) (Signer, io.Reader, error) {
	region := regionOf(r.Query("X-Amz-Credential"))
	utils.ContextKeyBodyReader.Set(r, r.Data)
	if err := middlewares.VerifyPresignedV4Signature(k.root(), accounts{keys: k}, region, r.Data != nil)(r); err != nil {
		return Signer{}, nil, err
	}
	// A checksum in the query is left out: SDKs compute it before they know the body.
	queryToHeaders(r, func(name string) bool {
		return strings.HasPrefix(name, "x-amz-") && !strings.Contains(name, "checksum")
	})
	return Signer{ID: utils.ContextKeyAccount.Get(r).(auth.Account).Access, Region: region, CoversHost: true}, r.Data, nil
}

// queryToHeaders puts back the headers that an SDK has moved into a presigned URL.
func queryToHeaders(c fiber.Ctx, isHeader func(lowerName string) bool) {
	for rawName, value := range c.Request().URI().QueryArgs().All() {
		name := strings.ToLower(string(rawName))
		isToken := !strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == ':' })
		if isHeader(name) && isToken && c.Get(name) == "" {
			c.Request().Header.SetBytesV(name, value)
		}
	}
}

func signingKey(secret, day, region string) []byte {
	key := []byte("AWS4" + secret)
	for _, step := range []string{day, region, "s3", "aws4_request"} {
		key = mac(sha256.New, key, step)
	}
	return key
}

func mac(algorithm func() hash.Hash, key []byte, text string) []byte {
	h := hmac.New(algorithm, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

// compare checks the signature that a client gave for text.
func compare(id, text, given, want string) error {
	if hmac.Equal([]byte(given), []byte(want)) {
		return nil
	}
	return s3err.GetSignatureDoesNotMatchErr(id, text, given, utils.HexBytes(text), "", "")
}

func refusal(status int, code, message string) error {
	return s3err.APIError{HTTPStatusCode: status, Code: code, Description: message}
}
