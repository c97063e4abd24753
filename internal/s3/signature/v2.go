package signature

import (
	"crypto/sha1"
	"encoding/base64"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
)

// subresources are the query parameters that version 2 signs. Every parameter that
// selects a call must be here, or whoever holds a URL could turn it into that call.
// The one exception is list-type, which no client signs and which only picks the form
// of a listing.
var subresources = strings.Fields(`accelerate acl analytics attributes cors delete encryption inventory legal-hold
	lifecycle location logging metrics notification object-lock ownershipControls partNumber policy policyStatus
	publicAccessBlock replication requestPayment response-cache-control response-content-disposition
	response-content-encoding response-content-language response-content-type response-expires restore retention
	select select-type tagging torrent uploadId uploads versionId versioning versions website`)

// SignedByV2 reports whether a signature of version 2 covers a query parameter.
func SignedByV2(parameter string) bool { return slices.Contains(subresources, parameter) }

func signV2(secret, text string) string {
	return base64.StdEncoding.EncodeToString(mac(sha1.New, []byte(secret), text))
}

// claimV2 is what a request says about its signature.
type claimV2 struct{ id, signature, date string }

func (k Keys) verifyV2(r Request) (Signer, io.Reader, error) {
	parse := parseHeaderV2
	if utils.IsPresignedURLAuthV2(r) {
		parse = parseURLV2
	}
	claim, err := parse(r)
	if err != nil {
		return Signer{}, nil, err
	}
	if r.Get("X-Amz-Security-Token") != "" {
		return Signer{}, nil, s3err.GetAPIError(s3err.ErrInvalidToken)
	}
	secret, err := k.secret(claim.id)
	if err != nil {
		return Signer{}, nil, err
	}
	start := strings.Join([]string{r.Method(), r.Get("Content-Md5"), r.Get(fiber.HeaderContentType), claim.date, amzHeaders(r)}, "\n")
	for _, resource := range spellings(r.Resource) {
		text := start + resource + signedQuery(r)
		if err = compare(claim.id, text, claim.signature, signV2(secret, text)); err == nil {
			break
		}
	}
	if err != nil {
		return Signer{}, nil, err
	}
	data := r.Data
	switch {
	case data == nil:
	case r.Get("X-Amz-Trailer") != "":
		data, err = newChunks(r, nil)
	case r.Get(fiber.HeaderContentLength) == "":
		err = s3err.GetAPIError(s3err.ErrMissingContentLength)
	}
	return Signer{ID: claim.id, Region: defaultRegion}, data, err
}

func parseHeaderV2(c fiber.Ctx) (claimV2, error) {
	header := c.Get(fiber.HeaderAuthorization)
	id, signature, ok := strings.Cut(strings.TrimPrefix(header, "AWS "), ":")
	if !ok || id == "" {
		return claimV2{}, s3err.GetInvalidArgumentErr(s3err.InvalidArgAuthHeader, header)
	}
	claim := claimV2{id, signature, c.Get(fiber.HeaderDate)}
	date := claim.date
	if amz := c.Request().Header.Peek(amzDate); amz != nil {
		claim.date, date = "", string(amz) // signed among the other x-amz- headers
	}
	if signed, ok := parseDate(date); ok {
		return claim, utils.ValidateDate(signed)
	}
	return claimV2{}, s3err.GetAPIError(s3err.ErrMissingDateHeader)
}

func parseURLV2(c fiber.Ctx) (claimV2, error) {
	// Base64 has no spaces, so one is a plus sign that the client did not escape.
	claim := claimV2{c.Query("AWSAccessKeyId"), strings.ReplaceAll(c.Query("Signature"), " ", "+"), c.Query("Expires")}
	expires, err := strconv.ParseInt(claim.date, 10, 64)
	if err != nil || claim.id == "" || claim.signature == "" {
		return claimV2{}, refusal(http.StatusForbidden, "AccessDenied", "a URL of signature version 2 needs AWSAccessKeyId, Signature, and Expires in seconds since 1970")
	}
	if time.Now().Unix() >= expires {
		return claimV2{}, refusal(http.StatusForbidden, "AccessDenied", "Request has expired")
	}
	// These count as headers from here on, so the signature covers them.
	queryToHeaders(c, isHeaderV2)
	return claim, nil
}

func isHeaderV2(name string) bool {
	return strings.HasPrefix(name, "x-amz-") || name == "content-type" || name == "content-md5"
}

// InURLV2 reports whether a query parameter is part of a signature of version 2.
func InURLV2(parameter string) bool {
	return parameter == "AWSAccessKeyId" || parameter == "Signature" || parameter == "Expires" || isHeaderV2(strings.ToLower(parameter))
}

// spellings returns the ways in which clients sign a path: that of a bucket may
// get a final slash which the request does not have.
func spellings(resource string) []string {
	if len(resource) > 1 && !strings.Contains(resource[1:], "/") {
		return []string{resource + "/", resource}
	}
	return []string{resource}
}

func amzHeaders(c fiber.Ctx) string {
	values := map[string][]string{}
	for rawName, value := range c.Request().Header.All() {
		if name := strings.ToLower(string(rawName)); strings.HasPrefix(name, "x-amz-") {
			values[name] = append(values[name], strings.TrimSpace(string(value)))
		}
	}
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(values)) {
		text.WriteString(name + ":" + strings.Join(values[name], ",") + "\n")
	}
	return text.String()
}

func signedQuery(c fiber.Ctx) string {
	var pairs [][2]string
	for name, value := range c.Request().URI().QueryArgs().All() {
		if SignedByV2(string(name)) {
			pairs = append(pairs, [2]string{string(name), string(value)})
		}
	}
	slices.SortStableFunc(pairs, func(a, b [2]string) int { return strings.Compare(a[0], b[0]) })
	var text strings.Builder
	separator := "?"
	for _, pair := range pairs {
		if text.WriteString(separator + pair[0]); pair[1] != "" {
			text.WriteString("=" + pair[1])
		}
		separator = "&"
	}
	return text.String()
}
