package s3

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/fxamacker/cbor/v2"
	"github.com/valyala/fasthttp"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// This file says what lifecycle rules mean. expire.go and transition.go apply them.

const day = 24 * time.Hour

// selection returns all conditions of a rule as one filter.
func (r rule) selection() *filter {
	if r.Filter == nil {
		return &filter{Prefix: r.Prefix}
	}
	return cmp.Or(r.Filter.And, r.Filter)
}

func (f *filter) byKeyAlone() bool { return len(f.Tags) == 0 && f.Greater == nil && f.Less == nil }

func (r rule) selects(key string, it item) bool {
	f, size := r.selection(), it.data.Size()
	lacks := func(t tag) bool {
		value, has := it.Tags[cbor.ByteString(t.Key)]
		return !has || string(value) != t.Value
	}
	return r.Status == "Enabled" && strings.HasPrefix(key, aws.ToString(f.Prefix)) && (!it.Marker || f.byKeyAlone()) &&
		!slices.ContainsFunc(f.Tags, lacks) && (f.Greater == nil || size > *f.Greater) && (f.Less == nil || size < *f.Less)
}

// daysAfter rounds up to the next midnight in UTC, as S3 does.
func daysAfter(millis int64, days int32) time.Time {
	return time.UnixMilli(millis).UTC().Truncate(day).AddDate(0, 0, int(days)+1)
}

// due is when the first of some rules acts. It has no rule if none does.
type due struct {
	at   time.Time
	rule string
}

func (d due) passed(now time.Time) bool { return d.rule != "" && !now.Before(d.at) }

// earliest takes a function that says when a rule acts on an item that it selects.
func (l lifecycle) earliest(key string, it item, acts func(rule) (time.Time, bool)) (first due) {
	for _, r := range l.Rules {
		if !r.selects(key, it) {
			continue
		}
		if at, ok := acts(r); ok && (first.rule == "" || at.Before(first.at)) {
			first = due{at, r.ID}
		}
	}
	return first
}

// expiry is for the latest version of a key. A marker expires only once it is the last.
func (l lifecycle) expiry(v version) due {
	return l.earliest(v.key, v.item, func(r rule) (time.Time, bool) {
		switch e := r.Expiration; {
		case e == nil:
			return time.Time{}, false
		case e.Days != nil:
			return daysAfter(v.Millis, *e.Days), true
		case e.Date != nil:
			date, err := ruleDate(e.Date)
			return date, err == nil
		default:
			return time.Time{}, v.Marker && aws.ToBool(e.Markers)
		}
	})
}

// removal is for any other version, given how many newer ones are not the latest either.
func (l lifecycle) removal(v version, newer int) due {
	return l.earliest(v.key, v.item, func(r rule) (time.Time, bool) {
		switch n := r.Noncurrent; {
		case n == nil || newer < int(aws.ToInt32(n.Keep)):
			return time.Time{}, false
		case n.Days == nil:
			return time.Time{}, true
		default:
			return daysAfter(v.Since, *n.Days), true
		}
	})
}

// classDue returns the class that a version should have: that of the transition which fell due last,
// or else its own. newer is as for removal. A version that is about to be removed stays as it is.
func (l lifecycle) classDue(v version, newer int, now time.Time) types.StorageClass {
	latest := v.Since == 0
	if v.Marker || latest && l.expiry(v).passed(now) || !latest && l.removal(v, newer).passed(now) && v.checkRemovable(now, false) == nil {
		return v.Class
	}
	var last time.Time
	class := v.Class
	consider := func(at time.Time, name string) {
		if parsed, err := parseClass(name); err == nil && !now.Before(at) && !at.Before(last) {
			last, class = at, parsed
		}
	}
	for _, r := range l.Rules {
		switch {
		case !r.selects(v.key, v.item):
		case latest:
			for _, t := range r.Transitions {
				if t.Date == nil {
					consider(transitionAfter(v.Millis, t.Days, now), t.Class)
				} else if date, err := ruleDate(t.Date); err == nil {
					consider(date, t.Class)
				}
			}
		default:
			for _, t := range r.NoncurrentTransitions {
				if newer >= int(aws.ToInt32(t.Keep)) {
					consider(transitionAfter(v.Since, t.Days, now), t.Class)
				}
			}
		}
	}
	return class
}

// transitionAfter takes no days to mean at once, though now is rounded down to a second.
func transitionAfter(millis int64, days *int32, now time.Time) time.Time {
	if aws.ToInt32(days) == 0 {
		return time.UnixMilli(min(millis, now.UnixMilli()))
	}
	return daysAfter(millis, *days)
}

func (l lifecycle) abortion(key string, upload item) due {
	return l.earliest(key, upload, func(r rule) (time.Time, bool) {
		if r.Abort == nil {
			return time.Time{}, false
		}
		return daysAfter(upload.Millis, r.Abort.Days), true
	})
}

// mayActOn looks at one version alone, and so may err on the side of yes.
func (l lifecycle) mayActOn(v version, now time.Time) bool {
	if v.Since == 0 {
		return l.expiry(v).passed(now)
	}
	return l.removal(v, math.MaxInt).passed(now) && v.checkRemovable(now, false) == nil
}

// apply does what is due for one key, and reports whether it had to leave some of it. A version
// that is locked stays, and no rule bypasses governance. A marker goes only when no version is
// left under it, since that version would come back.
func (l lifecycle) apply(h *history, now time.Time, addMarkers bool) (more bool, _ error) {
	var latest *version
	var expired []version
	older := 0
	for v, err := range h.all() {
		if err != nil {
			return false, err
		}
		if latest == nil {
			latest = v
			continue
		}
		if v.Since != 0 && l.removal(*v, older).passed(now) && v.checkRemovable(now, false) == nil {
			if more = len(expired) == expiriesAtOnce; more {
				break
			}
			expired = append(expired, *v)
		}
		older++
	}
	for _, v := range expired {
		if err := h.remove(v, now, false); err != nil {
			return false, err
		}
	}
	switch {
	case more || latest == nil || !l.expiry(*latest).passed(now):
		return more, nil
	case !latest.Marker && h.versioned() && !addMarkers:
		return false, nil
	case !latest.Marker:
		_, err := h.delete(types.ObjectIdentifier{}, now, false)
		return true, err
	case older == len(expired):
		return false, h.remove(*latest, now, false)
	}
	return false, nil
}

// announceExpiry says when the latest version of a key will expire. Rules that cannot be read
// do nothing.
func announceExpiry(request *fasthttp.RequestCtx, f found) {
	l, _ := readLifecycle(f.view, f.bucket)
	if d := l.expiry(f.version); d.rule != "" && f.Since == 0 {
		request.Response.Header.Set("x-amz-expiration", fmt.Sprintf(`expiry-date="%s", rule-id="%s"`, d.at.UTC().Format(http.TimeFormat), url.PathEscape(d.rule)))
	}
}

func announceAbortion(request *fasthttp.RequestCtx, view catalog.View, bucket, key string, upload item) {
	l, _ := readLifecycle(view, bucket)
	if d := l.abortion(key, upload); d.rule != "" {
		request.Response.Header.Set("x-amz-abort-date", d.at.Format(http.TimeFormat))
		request.Response.Header.Set("x-amz-abort-rule-id", url.PathEscape(d.rule))
	}
}
