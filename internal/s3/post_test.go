package s3

import (
	"encoding/base64"
	"fmt"
	"io"
	"maps"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/avidp2p/avidp2p/internal/s3/form"
)

// formV2 returns signed fields for a key that starts with the given one.
func (h holder) formV2(key string, conditions ...string) map[string]string {
	conditions = append(conditions, fmt.Sprintf(`{"bucket":%q},["starts-with","$key",%q]`, *bucket, key))
	return h.signForm(key, fmt.Sprintf(`{"expiration":%q,"conditions":[%s]}`, time.Now().Add(time.Hour).UTC().Format(time.RFC3339), strings.Join(conditions, ",")))
}

func (h holder) signForm(key, policy string) map[string]string {
	policy = base64.StdEncoding.EncodeToString([]byte(policy))
	return map[string]string{"key": key, "AWSAccessKeyId": h.key.AccessKey, "policy": policy, "signature": h.macV2(policy)}
}

// formRequest is as a browser sends it, with the button after the file.
func (g *gateway) formRequest(fields map[string]string, file string, headers ...string) *http.Request {
	var body strings.Builder
	w := multipart.NewWriter(&body)
	for name, value := range fields {
		check(g.t, w.WriteField(name, value))
	}
	must(must(w.CreateFormFile("file", `C:\Photos\cat 1.jpg`)).Write([]byte(file)))
	check(g.t, w.WriteField("submit", "Upload"))
	check(g.t, w.Close())
	return g.newRequest(http.MethodPost, "/"+*bucket, body.String(), append(headers, "Content-Type", w.FormDataContentType())...)
}

func (g *gateway) postForm(fields map[string]string, file string, headers ...string) (int, string) {
	status, _, answer := exchange(g.formRequest(fields, file, headers...))
	return status, answer
}

func with(fields map[string]string, name, value string) map[string]string {
	fields = maps.Clone(fields)
	fields[name] = value
	return fields
}

func TestAFormStoresItsFile(t *testing.T) {
	g := start(t)
	for _, size := range []int{0, 1000, large} {
		data := noise(1, size)
		signed := must(sdk.NewPresignClient(g.Client).PresignPostObject(ctx, &sdk.PutObjectInput{Bucket: bucket, Key: new("v4")}, func(o *sdk.PresignPostOptions) {
			o.Conditions = []any{[]any{"content-length-range", size, size}}
		}))
		answers(t, http.StatusNoContent, "")(g.postForm(signed.Values, string(data)))
		same(t, *g.expect("v4", data).ETag, etagOf(data))
	}

	fields := g.owner().formV2("up/", `["Starts-With","$Content-Type","image/"]`, `{"x-amz-meta-by":"me"}`, `["starts-with","$tagging",""]`, `{"success_action_status":"201"}`)
	maps.Copy(fields, map[string]string{
		"key": "up/${filename}", "Content-Type": "image/jpeg", "x-amz-meta-by": "me", "success_action_status": "201",
		"tagging": "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>",
	})
	// The policy does not cover headers, so they must count for nothing.
	answers(t, http.StatusCreated, "<Location>"+g.url+"/"+*bucket+"/up/cat%201.jpg</Location>")(
		g.postForm(fields, "cat", "X-Amz-Acl", "public-read", "X-Amz-Meta-Other", "x", "Cache-Control", "public"))
	stored := g.expect("up/cat 1.jpg", []byte("cat"))
	same(t, fmt.Sprint(*stored.ContentType, " ", stored.Metadata, *stored.TagCount, stored.CacheControl), "image/jpeg map[by:me] 1 <nil>")
	answers(t, http.StatusForbidden, "AccessDenied")(g.plain(http.MethodGet, "/"+*bucket+"/up/cat%201.jpg", ""))

	const next = "http://localhost/done?a=1"
	status, header, _ := exchange(g.formRequest(with(g.owner().formV2("a b", `{"success_action_redirect":"`+next+`"}`), "success_action_redirect", next), ""))
	same(t, status, http.StatusSeeOther)
	same(t, header.Get("Location"), next+"&bucket="+*bucket+"&key=a+b&etag=%22d41d8cd98f00b204e9800998ecf8427e%22")
	same(t, *g.expect("a b", nil).ContentType, "binary/octet-stream")
}

func TestAFormCannotStoreAnObjectWithoutAKey(t *testing.T) {
	g := start(t)
	r := g.formRequest(with(g.owner().formV2(""), "key", "${filename}"), "data")
	body := strings.Replace(string(must(io.ReadAll(r.Body))), "cat 1.jpg", "", 1)
	same(t, g.send(wire(r, len(body), []byte(body))), "InvalidArgument")
	same(t, len(g.history()), 0)
}

func TestARefusedFormStoresNothing(t *testing.T) {
	g := start(t)
	g.put("key", []byte("old"))
	before, owner := g.held(), g.owner()
	good, file := owner.formV2("key"), string(noise(1, large))
	covered := func(name, value string) map[string]string {
		return with(owner.formV2("key", `["starts-with","$`+name+`",""]`), name, value)
	}
	for name, c := range map[string]struct {
		fields map[string]string
		want   string
	}{
		"unsigned":         {map[string]string{"key": "key"}, "AccessDenied"},
		"another key":      {with(good, "key", "other"), "AccessDenied"},
		"uncovered field":  {with(good, "acl", "public-read"), "AccessDenied"},
		"another policy":   {with(good, "policy", owner.formV2("")["policy"]), "SignatureDoesNotMatch"},
		"no signature":     {with(good, "signature", ""), "InvalidArgument"},
		"expired":          {owner.signForm("key", `{"expiration":"2000-01-01T00:00:00Z","conditions":[]}`), "AccessDenied"},
		"far too large":    {owner.formV2("key", `["content-length-range",0,10]`), "EntityTooLarge"},
		"a byte too large": {owner.formV2("key", fmt.Sprintf(`["content-length-range",0,%d]`, large-1)), "EntityTooLarge"},
		"a byte too small": {owner.formV2("key", fmt.Sprintf(`["content-length-range",%d,%d]`, large+1, 2*large)), "EntityTooSmall"},
		"wrong checksum":   {covered("x-amz-checksum-crc32", "AAAAAA=="), "BadDigest"},
		"unenforced ACL":   {covered("acl", "public-read-write"), "NotImplemented"},
		"two headers":      {covered("x-amz-meta-a", "1\r\nX-Amz-Acl: public-read"), "InvalidArgument"},
		"vast fields":      {with(good, "x-ignore-this", strings.Repeat("x", form.MaxFieldBytes)), "MaxPostPreDataLengthExceededError"},
	} {
		if _, answer := g.postForm(c.fields, file); !strings.Contains(answer, "<Code>"+c.want+"<") {
			t.Errorf("%s: got %.300s, want %s", name, answer, c.want)
		}
	}
	whole := g.formRequest(good, file)
	body := make([]byte, whole.ContentLength-1000)
	must(whole.Body.Read(body))
	same(t, g.send(wire(whole, len(body), body)), "MalformedPOSTRequest")
	same(t, g.send(wire(whole, len(body)+1000, body)), "IncompleteBody")
	g.expect("key", []byte("old"))
	same(t, g.held(), before)
}
