package s3

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/xml"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/controllers"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// lifecycle is a bucket's rules, as S3 writes them and as the catalog stores them. An element
// that these types lack is refused: a rule without one of its conditions would delete too much.
type lifecycle struct {
	XMLName xml.Name        `xml:"LifecycleConfiguration" cbor:"-"`
	Version uint            `xml:"-" cbor:"v"`
	Rules   []rule          `xml:"Rule" cbor:"rules"`
	Other   unknownElements `xml:",any" cbor:"-"`
}

type rule struct {
	ID     string
	Status string
	// Prefix is the older form of a filter.
	Prefix                *string                `cbor:",omitempty"`
	Filter                *filter                `cbor:",omitempty"`
	Expiration            *expiration            `cbor:",omitempty"`
	Noncurrent            *noncurrent            `xml:"NoncurrentVersionExpiration" cbor:",omitempty"`
	Abort                 *abort                 `xml:"AbortIncompleteMultipartUpload" cbor:",omitempty"`
	Transitions           []transition           `xml:"Transition" cbor:",omitempty"`
	NoncurrentTransitions []noncurrentTransition `xml:"NoncurrentVersionTransition" cbor:",omitempty"`
	Other                 unknownElements        `xml:",any" cbor:"-"`
}

type filter struct {
	Prefix  *string         `cbor:",omitempty"`
	Tags    []tag           `xml:"Tag" cbor:",omitempty"`
	Greater *int64          `xml:"ObjectSizeGreaterThan" cbor:",omitempty"`
	Less    *int64          `xml:"ObjectSizeLessThan" cbor:",omitempty"`
	And     *filter         `cbor:",omitempty"`
	Other   unknownElements `xml:",any" cbor:"-"`
}

type tag struct{ Key, Value string }

type expiration struct {
	Days    *int32          `cbor:",omitempty"`
	Date    *string         `cbor:",omitempty"`
	Markers *bool           `xml:"ExpiredObjectDeleteMarker" cbor:",omitempty"`
	Other   unknownElements `xml:",any" cbor:"-"`
}

type noncurrent struct {
	Days  *int32          `xml:"NoncurrentDays" cbor:",omitempty"`
	Keep  *int32          `xml:"NewerNoncurrentVersions" cbor:",omitempty"`
	Other unknownElements `xml:",any" cbor:"-"`
}

type transition struct {
	Days  *int32          `cbor:",omitempty"`
	Date  *string         `cbor:",omitempty"`
	Class string          `xml:"StorageClass"`
	Other unknownElements `xml:",any" cbor:"-"`
}

type noncurrentTransition struct {
	Days  *int32          `xml:"NoncurrentDays" cbor:",omitempty"`
	Keep  *int32          `xml:"NewerNoncurrentVersions" cbor:",omitempty"`
	Class string          `xml:"StorageClass"`
	Other unknownElements `xml:",any" cbor:"-"`
}

type abort struct {
	Days  int32           `xml:"DaysAfterInitiation"`
	Other unknownElements `xml:",any" cbor:"-"`
}

const (
	lifecycleVersion = 1
	inRule           = "a lifecycle rule"
)

// parseLifecycle gives each rule an id.
func parseLifecycle(body []byte) (lifecycle, error) {
	l := lifecycle{Version: lifecycleVersion}
	if xml.Unmarshal(body, &l) != nil || len(l.Rules) == 0 || losesACondition(body) {
		return l, errMalformedXML
	}
	if len(l.Rules) > maxRules {
		return l, invalidArgument("a bucket has at most %d lifecycle rules", maxRules)
	}
	ids := map[string]bool{}
	for i := range l.Rules {
		r := &l.Rules[i]
		if r.ID = cmp.Or(r.ID, rand.Text()); ids[r.ID] || len(r.ID) > maxRuleID {
			return l, invalidArgument("each rule needs an id of its own, of at most %d bytes", maxRuleID)
		}
		ids[r.ID] = true
		if err := r.check(); err != nil {
			return l, err
		}
	}
	return l, l.Other.refuse("a bucket's lifecycle")
}

// lifecycleGroups are the elements that hold other elements, and no text.
var lifecycleGroups = strings.Fields("LifecycleConfiguration Rule Filter And Tag Expiration NoncurrentVersionExpiration " +
	"Transition NoncurrentVersionTransition AbortIncompleteMultipartUpload")

// losesACondition finds what decoding would pass over: the first of two prefixes, text in a
// filter, and an element in a prefix or a tag. Each would leave a rule that selects too much.
func losesACondition(body []byte) bool {
	type element struct {
		name     string
		children map[string]bool
	}
	open := []element{{children: map[string]bool{}}}
	for tokens := xml.NewDecoder(bytes.NewReader(body)); ; {
		parent := open[len(open)-1]
		switch token, err := tokens.Token(); token := token.(type) {
		case xml.StartElement:
			name := token.Name.Local
			repeats := parent.children[name] && name != "Rule" && name != "Tag" && !strings.HasSuffix(name, "Transition")
			strayInTag := parent.name == "Tag" && name != "Key" && name != "Value"
			if repeats || strayInTag || parent.name == "Prefix" || parent.name == "Value" || strings.HasPrefix(parent.name, "ObjectSize") {
				return true
			}
			parent.children[name], open = true, append(open, element{name, map[string]bool{}})
		case xml.CharData:
			if len(bytes.TrimSpace(token)) > 0 && slices.Contains(lifecycleGroups, parent.name) {
				return true
			}
		case xml.EndElement:
			open = open[:len(open)-1]
		default:
			if err != nil {
				return false
			}
		}
	}
}

func (r rule) check() error {
	if r.Status != "Enabled" && r.Status != "Disabled" || r.Prefix != nil && r.Filter != nil {
		return errMalformedXML
	}
	if err := cmp.Or(r.Other.refuse(inRule), r.Filter.check(), r.Expiration.check(), r.Noncurrent.check(), r.Abort.check(), r.checkTransitions()); err != nil {
		return err
	}
	switch {
	case r.Expiration == nil && r.Noncurrent == nil && r.Abort == nil && !r.hasTransitions():
		return invalidRequest("a lifecycle rule needs at least one action")
	case !r.selection().byKeyAlone() && (r.Abort != nil || r.Expiration != nil && aws.ToBool(r.Expiration.Markers)):
		return invalidRequest("uploads and delete markers have no tags and no size: give them a rule that filters by prefix alone")
	}
	return nil
}

func (f *filter) check() error {
	if f == nil {
		return nil
	}
	if err := f.Other.refuse(inRule); err != nil {
		return err
	}
	// Several conditions belong in And, and then none beside it.
	conditions := len(f.Tags) + count(f.Prefix != nil, f.Greater != nil, f.Less != nil, f.And != nil)
	if conditions > 1 || f.And != nil && f.And.And != nil {
		return errMalformedXML
	}
	all := cmp.Or(f.And, f)
	for i, t := range all.Tags {
		if t.Key == "" || i >= maxTags || slices.ContainsFunc(all.Tags[:i], func(other tag) bool { return other.Key == t.Key }) {
			return invalidRequest("a filter has at most %d tags, each with a key of its own", maxTags)
		}
	}
	if least := aws.ToInt64(all.Greater); least < 0 || all.Less != nil && *all.Less <= least {
		return invalidRequest("no object has the size that the filter asks for")
	}
	return all.Other.refuse(inRule)
}

func count(conditions ...bool) (n int) {
	for _, holds := range conditions {
		if holds {
			n++
		}
	}
	return n
}

func checkDays(days int32) error {
	if days < 1 {
		return invalidArgument("a lifecycle rule counts whole days, at least one")
	}
	return nil
}

func ruleDate(text *string) (time.Time, error) {
	if text == nil {
		return time.Time{}, nil
	}
	date, err := time.Parse(time.RFC3339, *text)
	if err != nil || !date.Equal(date.Truncate(day)) {
		return date, invalidArgument("the date of a lifecycle rule is a midnight in UTC, such as 2030-01-31T00:00:00Z")
	}
	return date, nil
}

func (e *expiration) check() error {
	if e == nil {
		return nil
	}
	_, err := ruleDate(e.Date)
	if e.Days != nil {
		err = checkDays(*e.Days)
	}
	if count(e.Days != nil, e.Date != nil, aws.ToBool(e.Markers)) > 1 || e.Days == nil && e.Date == nil && e.Markers == nil {
		err = errMalformedXML
	}
	return cmp.Or(e.Other.refuse(inRule), err)
}

func (n *noncurrent) check() error {
	switch {
	case n == nil:
		return nil
	case len(n.Other) > 0:
		return n.Other.refuse(inRule)
	case n.Keep != nil && n.Days == nil:
		return checkKept(n.Keep)
	}
	return cmp.Or(checkKept(n.Keep), checkDays(aws.ToInt32(n.Days)))
}

func (r rule) hasTransitions() bool { return len(r.Transitions)+len(r.NoncurrentTransitions) > 0 }

func (r rule) checkTransitions() error {
	for _, t := range r.Transitions {
		_, err := ruleDate(t.Date)
		if count(t.Days != nil, t.Date != nil) != 1 {
			err = errMalformedXML
		}
		if err := cmp.Or(t.Other.refuse(inRule), err, checkTransition(t.Days, t.Class)); err != nil {
			return err
		}
	}
	for _, t := range r.NoncurrentTransitions {
		var err error
		if t.Days == nil && t.Keep == nil {
			err = errMalformedXML
		}
		if err := cmp.Or(t.Other.refuse(inRule), err, checkKept(t.Keep), checkTransition(t.Days, t.Class)); err != nil {
			return err
		}
	}
	return nil
}

func checkTransition(days *int32, class string) error {
	switch {
	case class == "":
		return errMalformedXML
	case aws.ToInt32(days) < 0:
		return invalidArgument("a transition counts whole days, from 0")
	}
	_, err := parseClass(class)
	return err
}

func checkKept(keep *int32) error {
	if keep != nil && (*keep < 1 || *keep > maxKeptVersions) {
		return invalidArgument("NewerNoncurrentVersions lies between 1 and %d", maxKeptVersions)
	}
	return nil
}

func (a *abort) check() error {
	if a == nil {
		return nil
	}
	return cmp.Or(a.Other.refuse(inRule), checkDays(a.Days))
}

// readLifecycle returns no rules for a bucket that has none.
func readLifecycle(view catalog.View, bucket string) (lifecycle, error) {
	entry, err := view.Get(lifecyclePrefix + bucket)
	if entry == nil {
		return lifecycle{}, err
	}
	l, err := codec.UnmarshalVersioned[lifecycle](entry.Meta, maxLifecycleBytes, lifecycleVersion)
	if err != nil {
		return lifecycle{}, fault.Invalid.Errorf("cannot read the lifecycle rules of the bucket %s; set them again: %w", bucket, err)
	}
	return l, nil
}

func (b versionCalls) getLifecycle(c fiber.Ctx) (*controllers.Response, error) {
	view, err := b.viewBucket(c.Params("bucket"))
	if err != nil {
		return nil, err
	}
	l, err := readLifecycle(view, c.Params("bucket"))
	if err == nil && len(l.Rules) == 0 {
		err = apiError(http.StatusNotFound, "NoSuchLifecycleConfiguration", "the bucket has no lifecycle rules")
	}
	return &controllers.Response{Data: l}, err
}

func (b versionCalls) putLifecycle(c fiber.Ctx) (*controllers.Response, error) {
	return &controllers.Response{}, b.setLifecycle(c.Params("bucket"), c.BodyRaw())
}

func (b *bucketStore) setLifecycle(bucket string, body []byte) error {
	l, err := parseLifecycle(body)
	if err = cmp.Or(err, b.needsLevel2("a lifecycle rule")); err != nil {
		return err
	}
	encoded := codec.Marshal(l)
	if len(encoded) > maxLifecycleBytes {
		return invalidArgument("the lifecycle rules take over %d KiB: use fewer, or shorter prefixes", maxLifecycleBytes>>10)
	}
	return b.catalog.Update(func(txn *catalog.Txn) error {
		txn.Put(lifecyclePrefix+bucket, encoded, nil)
		return findBucket(txn.View, bucket)
	})
}

func (b versionCalls) deleteLifecycle(c fiber.Ctx) (*controllers.Response, error) {
	bucket := c.Params("bucket")
	return &controllers.Response{MetaOpts: &controllers.MetaOptions{Status: http.StatusNoContent}}, b.catalog.Update(func(txn *catalog.Txn) error {
		txn.Delete(lifecyclePrefix + bucket)
		return findBucket(txn.View, bucket)
	})
}
