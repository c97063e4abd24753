package s3

import (
	"context"
	"encoding/hex"
	"fmt"
	"math"
	"net/http"
	"strings"
	"testing"
	"time"

	sdk "github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func rulesOf(rules ...string) []byte {
	return []byte("<LifecycleConfiguration><Rule><Status>Enabled</Status>" + strings.Join(rules, "</Rule><Rule><Status>Enabled</Status>") + "</Rule></LifecycleConfiguration>")
}

// setRules takes the inside of each rule.
func (g *gateway) setRules(rules ...string) string {
	body := rulesOf(rules...)
	return g.send(wire(g.sign(http.MethodPut, "/"+*bucket+"?lifecycle", unsigned), len(body), body))
}

// after lets days pass, applies the rules, and returns the keys of all versions and markers.
func (g *gateway) after(days int) string {
	g.store.Advance(time.Duration(days) * day)
	g.held()
	var keys []string
	for _, line := range g.history() {
		key, id, _ := strings.Cut(line, " ")
		keys = append(keys, key+strings.TrimLeft(id, "0123456789abcdefnul*"))
	}
	return strings.Join(keys, " ")
}

func TestRulesExpireOnlyWhatTheySelect(t *testing.T) {
	g := start(t)
	for _, key := range []string{"logs/a", "logs2", "past/a", "tmp/big", "tmp/plain"} {
		g.putVersion(key, []byte(key), func(in *sdk.PutObjectInput) {
			if key != "tmp/plain" {
				in.Tagging = new("kind=scratch")
			}
		})
	}
	g.putVersion("tmp/s", nil, func(in *sdk.PutObjectInput) { in.Tagging = new("kind=scratch") })
	old, kept := g.createUpload("logs/upload"), g.createUpload("other")
	g.uploadPart(old, 1, noise(1, large))
	same(t, g.setRules(
		`<ID>logs</ID><Prefix>logs/</Prefix><Expiration><Days>3</Days></Expiration><AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>`,
		`<Filter><Prefix>past/</Prefix></Filter><Expiration><Date>2015-01-01T00:00:00Z</Date></Expiration>`,
		`<Filter><And><Prefix>tmp/</Prefix><Tag><Key>kind</Key><Value>scratch</Value></Tag><ObjectSizeGreaterThan>0</ObjectSizeGreaterThan></And></Filter><Expiration><Days>1</Days></Expiration>`,
	), "OK")
	same(t, len(must(g.GetBucketLifecycleConfiguration(ctx, &sdk.GetBucketLifecycleConfigurationInput{Bucket: bucket})).Rules), 3)
	same(t, strings.HasSuffix(*g.expect("logs/a", []byte("logs/a")).Expiration, ` 00:00:00 GMT", rule-id="logs"`), true)

	// A gateway whose clock is far ahead deletes nothing early.
	g.skew.Store(int64(3000 * day))
	check(t, g.server.upkeep.rules.expire(ctx))
	g.skew.Store(0)
	same(t, g.after(0), "logs/a logs2 tmp/big tmp/plain tmp/s")
	same(t, g.after(2), "logs/a logs2 tmp/plain tmp/s")
	same(t, g.held() < large/10, true)
	uploads := must(g.ListMultipartUploads(ctx, &sdk.ListMultipartUploadsInput{Bucket: bucket})).Uploads
	same(t, len(uploads) == 1 && *uploads[0].UploadId == *kept.UploadId, true)
	same(t, g.after(2), "logs2 tmp/plain tmp/s")
}

func TestRulesWaitForLocksAndThenFreeTheSpace(t *testing.T) {
	g := start(t)
	g.enableLocks(nil)
	empty := g.held()
	g.putVersion("k", noise(1, large), lockedFor("COMPLIANCE", 10))
	g.putVersion("k", noise(2, 100_000), lockedFor("COMPLIANCE", 10))
	g.putVersion("k", noise(3, 10), lockedFor("GOVERNANCE", 20))
	g.putVersion("k", noise(4, 10))
	same(t, g.setRules(`<Expiration><Days>1</Days></Expiration><NoncurrentVersionExpiration><NoncurrentDays>2</NoncurrentDays></NoncurrentVersionExpiration>`), "OK")
	same(t, g.after(2), "k- k k k k")
	same(t, g.after(1), "k- k k k k") // the last version has been an old one for a day
	same(t, g.after(2), "k- k k k")
	same(t, g.after(6), "k- k")
	if left := g.held() - empty; left > 5000 || len(g.pins(catalog.LockSpace)) > 0 {
		t.Errorf("%d bytes are left", left)
	}
	same(t, g.after(10), "")
}

func TestRulesKeepTheNewestVersions(t *testing.T) {
	g := start(t)
	same(t, g.versioning("Enabled"), "")
	var ids []string
	check(t, g.server.backend.changeEach(*bucket, []string{"k"}, func(_ *catalog.Txn, h *history) error {
		for ids = nil; len(ids) < expiriesAtOnce+9; {
			ids = append(ids, must(h.add(item{}, time.Now())).ID)
		}
		return nil
	}))
	must(g.DeleteObject(ctx, &sdk.DeleteObjectInput{Bucket: bucket, Key: new("lone marker")}))
	same(t, g.setRules(`<NoncurrentVersionExpiration><NewerNoncurrentVersions>2</NewerNoncurrentVersions></NoncurrentVersionExpiration>`+
		`<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>`), "OK")
	g.held()
	n := len(ids)
	same(t, fmt.Sprint(g.history()), fmt.Sprintf("[k %s* k %s k %s]", ids[n-1], ids[n-2], ids[n-3]))
}

func TestOneBadKeyHoldsUpNoRule(t *testing.T) {
	g := start(t)
	same(t, g.versioning("Enabled"), "")
	last := version{bucket: *bucket, key: "b"}
	last.ID = last.idAt(math.MaxUint64)
	check(t, g.server.backend.catalog.Update(func(txn *catalog.Txn) error {
		txn.Put(objectPrefix(*bucket)+"a", []byte("junk"), nil)
		txn.Put(objectPrefix(*bucket)+"b", last.encode(), nil)
		return nil
	}))
	g.put("c", nil)
	same(t, g.setRules(`<Expiration><Days>1</Days></Expiration>`), "OK")
	g.store.Advance(3 * day)
	same(t, g.server.upkeep.rules.expire(ctx) != nil, true)
	same(t, code(g.GetObject(ctx, &sdk.GetObjectInput{Bucket: bucket, Key: new("c")})), "NoSuchKey")
}

func TestRulesMakeRoomWhenTheQuotaIsUsedUp(t *testing.T) {
	g := start(t)
	same(t, g.versioning("Enabled"), "")
	g.put("k", noise(1, minPartBytes))
	g.put("k", nil)
	same(t, g.setRules(`<Expiration><Days>1</Days></Expiration><NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>`), "OK")
	quota := g.held()
	g.store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpPut && g.store.Counters().HeldBytes >= quota {
			return fault.Quota.Errorf("used up")
		}
		return nil
	})
	g.store.Advance(3 * day)
	same(t, fault.Quota.Is(g.server.upkeep.rules.expire(ctx)), true)
	same(t, len(g.history()), 1)
	same(t, g.after(0), "k- k")
}

func TestRulesThatWouldNotRunAreRefused(t *testing.T) {
	g := start(t)
	const expire = `<Expiration><Days>1</Days></Expiration>`
	for rule, want := range map[string]string{
		expire + `<Transition><Days>1</Days><StorageClass>TAPE</StorageClass></Transition>`:                "InvalidStorageClass",
		`<Transition><Days>1</Days></Transition>`:                                                          "MalformedXML",
		`<Transition><StorageClass>GLACIER</StorageClass></Transition>`:                                    "MalformedXML",
		`<Transition><Days>-1</Days><StorageClass>GLACIER</StorageClass></Transition>`:                     "InvalidArgument",
		`<Transition><Date>20220927</Date><StorageClass>GLACIER</StorageClass></Transition>`:               "InvalidArgument",
		`<Transition><Days>1</Days><Days>9</Days><StorageClass>GLACIER</StorageClass></Transition>`:        "MalformedXML",
		`<Transition><Days>1</Days><StorageClass>GLACIER</StorageClass><Tier/></Transition>`:               "NotImplemented",
		expire + `<NoncurrentVersionTransition/>`:                                                          "MalformedXML",
		expire + `<Filter><Suffix>.tmp</Suffix></Filter>`:                                                  "NotImplemented",
		expire + `<Filter><And><Prefix>a</Prefix><Not/></And></Filter>`:                                    "NotImplemented",
		`<Expiration><Days>1</Days><ExpiredObjectAllVersions>true</ExpiredObjectAllVersions></Expiration>`: "NotImplemented",
		expire + `<Filter><Prefix>a</Prefix><ObjectSizeLessThan>5</ObjectSizeLessThan></Filter>`:           "MalformedXML",
		expire + `<Filter><Prefix>a</Prefix><Prefix></Prefix></Filter>`:                                    "MalformedXML",
		expire + `<Filter>logs/</Filter>`:                                                                  "MalformedXML",
		expire + `<Filter><And>logs/</And></Filter>`:                                                       "MalformedXML",
		expire + `<Prefix><Prefix>logs/</Prefix></Prefix>`:                                                 "MalformedXML",
		expire + `<Filter><Tag><Key>k</Key><Prefix>logs/</Prefix></Tag></Filter>`:                          "MalformedXML",
		`<Expiration><Days>0</Days></Expiration>`:                                                          "InvalidArgument",
		`<Expiration><Date>2030-01-01T01:00:00Z</Date></Expiration>`:                                       "InvalidArgument",
		`<NoncurrentVersionExpiration/>`:                                                                   "InvalidArgument",
		`<Prefix>a</Prefix>`:                                                                               "InvalidRequest",
	} {
		if got := g.setRules(rule); got != want {
			t.Errorf("%s: got %s, want %s", rule, got, want)
		}
	}
	many := strings.Split(strings.Repeat(expire+",", maxRules)+expire, ",")
	same(t, g.setRules(many...), "InvalidArgument")
	same(t, g.setRules(expire+"<Prefix>"+strings.Repeat("a", maxLifecycleBytes)+"</Prefix>"), "InvalidArgument")
	same(t, code(g.GetBucketLifecycleConfiguration(ctx, &sdk.GetBucketLifecycleConfigurationInput{Bucket: bucket})), "NoSuchLifecycleConfiguration")
	same(t, code(g.PutBucketVersioning(ctx, &sdk.PutBucketVersioningInput{
		Bucket: bucket, VersioningConfiguration: &types.VersioningConfiguration{Status: "Enabled", MFADelete: "Enabled"},
	})), "NotImplemented")
}

const sampleRule = `<ID>r</ID><Filter><And><Prefix>p</Prefix><Tag><Key>k</Key><Value>v</Value></Tag><ObjectSizeLessThan>9</ObjectSizeLessThan></And></Filter>` +
	`<Expiration><Days>1</Days></Expiration><NoncurrentVersionExpiration><NoncurrentDays>2</NoncurrentDays></NoncurrentVersionExpiration>`

func TestLifecycleVector(t *testing.T) {
	same(t, hex.EncodeToString(codec.Marshal(must(parseLifecycle(rulesOf(sampleRule))))), "a26176016572756c657381a562494461726646696c746572a163416e64a3644c65737309645461677381a2634b6579616b6556616c7565"+
		"61766650726566697861706653746174757367456e61626c65646a45787069726174696f6ea16444617973016a4e6f6e63757272656e74"+
		"a1644461797302")
}

func FuzzLifecycle(f *testing.F) {
	f.Add(rulesOf(sampleRule))
	f.Fuzz(func(t *testing.T, body []byte) {
		l, err := parseLifecycle(body)
		if err != nil {
			return
		}
		stored, err := codec.UnmarshalVersioned[lifecycle](codec.Marshal(l), maxXMLBytes, lifecycleVersion)
		check(t, err)
		same(t, stored.expiry(version{key: "p"}), l.expiry(version{key: "p"}))
	})
}
