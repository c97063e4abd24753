package s3

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/controllers"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/avidp2p/avidp2p/internal/s3/form"
)

// A form that a browser posts becomes the put that it stands for, and is then checked
// and stored as any other.

func readForm(c fiber.Ctx, body *rawBody) (*form.Form, error) {
	if body.length == chunked {
		return nil, s3err.GetAPIError(s3err.ErrMissingContentLength)
	}
	defer body.fromStranger()()
	return form.Read(body, c.Get(fiber.HeaderContentType), body.length)
}

var objectHeaders = []string{cacheControl, contentDisposition, contentEncoding, contentLanguage, contentType, expires, "content-md5"}

func describesObject(name string) bool {
	return strings.HasPrefix(name, "x-amz-") || slices.Contains(objectHeaders, name)
}

// formIntoPut gives the request the path, the headers and the body of that put.
func formIntoPut(c fiber.Ctx, f *form.Form) error {
	bucket, key := c.Params("bucket"), f.Fields["key"]
	file, err := f.Open(bucket)
	if err = cmp.Or(err, checkNamedKey(key)); err != nil {
		return err
	}
	// The policy covers the fields, and none of the headers that they came with.
	header := &c.Request().Header
	var unsigned []string
	for rawName := range header.All() {
		if name := strings.ToLower(string(rawName)); describesObject(name) || strings.HasPrefix(name, "if-") {
			unsigned = append(unsigned, name)
		}
	}
	for _, name := range unsigned {
		header.Del(name)
	}
	for name, value := range f.Fields {
		switch name {
		case "acl":
			name = "x-amz-acl"
		case "tagging":
			name = "x-amz-tagging"
			if value, err = utils.ConvertTaggingXMLToQueryString([]byte(value)); err != nil {
				return err
			}
		case "x-amz-decoded-content-length", "x-amz-trailer":
			continue
		}
		if !describesObject(name) {
			continue
		}
		if strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == ':' }) || strings.ContainsAny(value, "\r\n\x00") {
			return invalidArgument("the field %.60q cannot be a header", name)
		}
		header.Set(name, value)
	}
	c.Path("/" + bucket + "/" + key)
	utils.ContextKeyBodyReader.Set(c, file)
	return nil
}

// answerForm turns the answer to a put into the one that the form asked for.
func answerForm(c fiber.Ctx, f *form.Form, response *controllers.Response) *controllers.Response {
	bucket, key, etag := c.Params("bucket"), f.Fields["key"], aws.ToString(response.Headers["ETag"])
	location := objectURL(c, key)
	status := http.StatusNoContent
	target, err := url.Parse(cmp.Or(f.Fields["success_action_redirect"], f.Fields["redirect"]))
	if err == nil && (target.Scheme == "http" || target.Scheme == "https") {
		target.RawQuery = strings.TrimPrefix(target.RawQuery+"&bucket="+bucket+"&key="+url.QueryEscape(key)+"&etag="+url.QueryEscape(etag), "&")
		location, status = target.String(), http.StatusSeeOther
	} else if wanted, _ := strconv.Atoi(f.Fields["success_action_status"]); wanted == http.StatusOK || wanted == http.StatusCreated {
		status = wanted
	}
	if status == http.StatusCreated {
		response.Data = s3response.PostResponse{Location: location, Bucket: bucket, Key: key, ETag: etag}
	}
	response.Headers["Location"], response.MetaOpts = &location, &controllers.MetaOptions{Status: status}
	return response
}

// padded fills a form's file up with zeros to the length of the whole form. The swarm
// must be told a length before it takes bytes, and that of the file shows only at its end.
type padded struct {
	file  io.Reader
	left  int64
	ended bool
}

func (p *padded) Read(buffer []byte) (n int, err error) {
	if !p.ended {
		n, err = p.file.Read(buffer)
		if p.left -= int64(n); !errors.Is(err, io.EOF) {
			return n, err
		}
		p.ended = true
		return n, nil
	}
	if p.left == 0 {
		return 0, io.EOF
	}
	n = int(min(int64(len(buffer)), p.left))
	clear(buffer[:n])
	p.left -= int64(n)
	return n, nil
}
