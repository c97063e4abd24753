package access

import (
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/versity/versitygw/s3err"
	"pgregory.net/rapid"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

const readable = `{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Principal":"*","Action":"s3:GetObject","Resource":"arn:aws:s3:::photos/*"}]}`

func TestAPolicyIsEnforcedOrRefused(t *testing.T) {
	const taken, unenforced, malformed = "", "NotImplemented", "MalformedPolicy"
	for _, c := range []struct{ old, changed, want string }{
		{`"*"`, `{"AWS": "*"}`, taken},
		{`"Version":"2012-10-17"`, `"Id": "x"`, taken},
		{`"s3:GetObject"`, ` ["S3:getobject", "s3:ListBucket"] `, taken},
		{`"Allow"`, "\r\n \"Allow\"\r\n", taken},
		{`photos/*`, `*`, taken},

		{`"Allow"`, `"Deny"`, unenforced},
		{`"*"`, `{"AWS": ["*", "arn:aws:iam::1:root"]}`, unenforced},
		{`"*"`, `{"Service": "logging.s3.amazonaws.com"}`, unenforced},
		{`"s3:GetObject"`, `["s3:GetObject", "s3:PutObject"]`, unenforced},
		{`s3:GetObject`, `s3:*`, unenforced},
		{`"Action"`, `"NotAction"`, unenforced},
		{`"Effect"`, `"NotResource": "arn:aws:s3:::photos/private/*", "Effect"`, unenforced},
		{`"Effect"`, `"Condition": {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}}, "Effect"`, unenforced},
		{`"Effect"`, `"Condition": {"StringLike": {"s3:prefix": "a", "aws:Referer": "b"}}, "Effect"`, unenforced},
		{`photos/*`, `photos/${aws:username}/*`, unenforced},

		{`"Effect"`, `"Condition": {"StringLike": {"s3:prefix": "a"}}, "Effect"`, malformed},
		{`"Effect"`, `"condition": {"Bool": {"aws:SecureTransport": "true"}}, "Effect"`, malformed},
		{`"Effect"`, `"Effect": "Deny", "Effect"`, malformed},
		{`"Principal":"*",`, ``, malformed},
		{`"*"`, `{}`, malformed},
		{`"s3:GetObject"`, `[]`, malformed},
		{`photos/*`, `photos`, malformed},
		{`photos/*`, `papers/*`, malformed},
		{`2012-10-17`, `2030-01-01`, malformed},
		{`]}`, `]}{}`, malformed},
		{`]}`, `]` + strings.Repeat(" ", MaxPolicyBytes) + `}`, malformed},
		{readable, `{}`, malformed},
	} {
		document := strings.Replace(readable, c.old, c.changed, 1)
		policy, err := ParsePolicy([]byte(document), "photos")
		refusal, _ := errors.AsType[s3err.APIError](err)
		if allows := policy.Allows(Request{Action: GetObject, Bucket: "photos", Key: "cat"}); refusal.Code != c.want || allows != (c.want == taken) {
			t.Errorf("%.300s: allows %v, error %v, want %q", document, allows, err, c.want)
		}
	}
}

func TestPatternsMatchAsRegularExpressionsDo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		word := rapid.StringOfN(rapid.SampledFrom([]rune("aé/*?")), 0, 6, -1)
		pattern, text := word.Draw(t, "pattern"), word.Draw(t, "text")
		want := regexp.MustCompile("^" + strings.NewReplacer("*", ".*", "?", ".").Replace(pattern) + "$").MatchString(text)
		if matchesAny([]string{pattern}, text) != want {
			t.Errorf("want %v", want)
		}
	})
}

func TestVectorOfAKey(t *testing.T) {
	const vector = "a76162816670686f746f736169624156616e666c6170746f7061720261736673656372657461741903e8617601"
	key := Key{Version: 1, Name: "laptop", ID: "AV", Secret: "secret", Right: Append, Buckets: []string{"photos"}, Millis: 1000}
	if got := hex.EncodeToString(key.Encode()); got != vector {
		t.Errorf("the key is stored as %s", got)
	}
	if read, err := DecodeKey(key.Encode()); err != nil || !reflect.DeepEqual(read, key) {
		t.Errorf("it is read as %+v, %v", read, err)
	}
	key.Right = Main
	if _, err := DecodeKey(key.Encode()); err == nil {
		t.Error("a stored key can have the rights of the main one")
	}
}

func TestTheBucketsOfAKeyAreLimited(t *testing.T) {
	r := api.S3KeyRequest{Name: strings.Repeat("n", 64), Access: api.S3Read}
	for i := range maxBuckets {
		r.Buckets = append(r.Buckets, fmt.Sprintf("b%062d", i))
	}
	key, err := NewKey(r, time.Now())
	if _, readErr := DecodeKey(key.Encode()); err != nil || readErr != nil {
		t.Fatal(err, readErr)
	}
	r.Buckets = append(r.Buckets, "one-more")
	if _, err := NewKey(r, time.Now()); !fault.TooLarge.Is(err) {
		t.Error(err)
	}
}

func FuzzPolicy(f *testing.F) {
	f.Add([]byte(readable), "cat")
	f.Fuzz(func(t *testing.T, document []byte, key string) {
		policy, _ := ParsePolicy(document, "photos")
		if policy.Allows(Request{Action: "s3:PutObject", Bucket: "photos", Key: key}) {
			t.Error("anyone may write")
		}
	})
}
