// Package form reads the HTML form with which a browser uploads to S3, and holds it
// against the policy that was signed for it.
package form

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime"
	"mime/multipart"
	"net/http"
	"regexp"
	"strings"

	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3err"
)

// MaxFieldBytes bounds all of a form that is not the file, on each side of it. What
// comes before the file is read before anyone is known to have signed it.
const MaxFieldBytes = 64 << 10

var (
	errMalformed = s3err.GetAPIError(s3err.ErrMalformedPOSTRequest)
	errTooLong   = s3err.APIError{
		HTTPStatusCode: http.StatusBadRequest, Code: "MaxPostPreDataLengthExceededError",
		Description: fmt.Sprintf("the fields of a form may take %d KiB", MaxFieldBytes>>10),
	}
)

// Form is a form that has been read up to its file.
type Form struct {
	// Fields are those before the file, under names in lower case. S3 ignores later ones.
	Fields map[string]string

	body   *io.LimitedReader
	length int64
	file   *multipart.Part
}

// Read reads the fields of a body that has length bytes.
func Read(body io.Reader, contentType string, length int64) (*Form, error) {
	mediaType, parameters, err := mime.ParseMediaType(contentType)
	if err != nil || mediaType != "multipart/form-data" {
		return nil, s3err.GetPreconditionFailedErr(s3err.ConditionPostBucket)
	}
	f := &Form{Fields: map[string]string{}, body: &io.LimitedReader{R: body, N: MaxFieldBytes}, length: length}
	for parts := multipart.NewReader(f.body, parameters["boundary"]); f.file == nil; {
		if err := f.readField(parts); err != nil && f.body.N <= 0 {
			return nil, errTooLong
		} else if err != nil {
			return nil, explain(err)
		}
	}
	f.body.N = length
	if f.Fields["key"] == "" {
		return nil, s3err.PostAuth.MissingField("key")
	}
	// Some browsers send the whole path.
	name := f.file.FileName()
	f.Fields["key"] = strings.ReplaceAll(f.Fields["key"], "${filename}", name[strings.LastIndexAny(name, `/\`)+1:])
	return f, nil
}

func (f *Form) readField(parts *multipart.Reader) error {
	part, err := parts.NextRawPart()
	if errors.Is(err, io.EOF) {
		return s3err.GetInvalidArgumentErr(s3err.InvalidArgPOSTFileRequired, "0")
	} else if err != nil {
		return err
	}
	name := strings.ToLower(part.FormName())
	if name == "file" {
		f.file = part
		return nil
	}
	value, err := io.ReadAll(part)
	if earlier, repeated := f.Fields[name]; repeated {
		value = append([]byte(earlier+","), value...)
	}
	f.Fields[name] = string(value)
	return err
}

// explain keeps the refusals of the body's own reader.
func explain(err error) error {
	if refusal, ok := errors.AsType[s3err.S3Error](err); ok {
		return refusal
	}
	return errMalformed
}

// File is the file of a form. Its size is known only at its end, where Read returns
// io.EOF only if the policy allows that size.
type File struct {
	form   *Form
	size   int64
	allows func(size int64) error
}

// Open returns the file if the form's policy allows its fields in that bucket. The
// policy's signature must have been checked.
func (f *Form) Open(bucket string) (*File, error) {
	policy, err := auth.ParsePOSTPolicyBase64(lowerOperators(f.Fields["policy"]))
	if err != nil {
		return nil, err
	}
	fields := maps.Clone(f.Fields)
	// A policy need not name these.
	maps.DeleteFunc(fields, func(name, _ string) bool { return name == "awsaccesskeyid" || name == "signature" })
	judge := func(size int64) error {
		return policy.Evaluate(auth.PostPolicyEvalInput{Bucket: bucket, Key: fields["key"], ContentLength: size, Fields: fields})
	}
	// The file has at least this size. If that is too small, its end will tell.
	err = judge(f.leastSize())
	if refusal, ok := errors.AsType[s3err.S3Error](err); err != nil && (!ok || refusal.BaseError().Code != "EntityTooSmall") {
		return nil, err
	}
	return &File{form: f, allows: judge}, nil
}

var operator = regexp.MustCompile(`(?i)\[\s*"(eq|starts-with|content-length-range)"`)

// lowerOperators is for versitygw, which unlike S3 minds their case.
func lowerOperators(policy string) string {
	document, err := base64.StdEncoding.DecodeString(policy)
	if err != nil {
		return policy
	}
	return base64.StdEncoding.EncodeToString(operator.ReplaceAllFunc(document, bytes.ToLower))
}

func (f *Form) leastSize() int64 { return max(0, f.length-2*MaxFieldBytes) }

func (f *File) Read(p []byte) (int, error) {
	n, err := f.form.file.Read(p)
	f.size += int64(n)
	switch {
	case err == nil:
		return n, nil
	case !errors.Is(err, io.EOF):
		return 0, explain(err)
	case f.size < f.form.leastSize():
		return 0, errTooLong
	}
	if err := f.allows(f.size); err != nil {
		return 0, err
	}
	return n, io.EOF
}
