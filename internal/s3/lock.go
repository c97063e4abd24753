package s3

import (
	"net/http"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/valyala/fasthttp"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A governance lock and a legal hold can be lifted, so only the gateway enforces them. A
// compliance lock cannot, so the seats enforce it too.
//
// Nobody can undo what the seats enforce, so that step comes last: the version is committed
// first, together with a task to lock it. A request that is refused thus locks nothing. One that
// fails in between is not acknowledged, and its task is done later, by any gateway.

const (
	compliance = types.ObjectLockRetentionModeCompliance
	governance = types.ObjectLockRetentionModeGovernance
)

// lastDate is the last that a pin can be retained until.
var lastDate = time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)

var errNoLocking = s3err.GetAPIError(s3err.ErrMissingObjectLockConfiguration)

// lockFields are the attributes of a version, or of an upload, in a bucket with object lock.
// Times are Unix milliseconds.
type lockFields struct {
	Mode  types.ObjectLockRetentionMode   `cbor:"lm,omitempty"`
	Until int64                           `cbor:"lu,omitempty"`
	Hold  types.ObjectLockLegalHoldStatus `cbor:"lh,omitempty"`
	// Enforced is the time until which the seats keep the version, and Record its lock record.
	Enforced int64       `cbor:"le,omitempty"`
	Record   kzgfree.CID `cbor:"lr,omitzero"`
	// Generation is the oldest in which that lock holds anything.
	Generation int `cbor:"lg,omitempty"`
}

func (l lockFields) until() time.Time { return time.UnixMilli(l.Until).UTC() }

func (l lockFields) retained(now time.Time) bool { return l.Mode != "" && now.Before(l.until()) }

func (l lockFields) unenforced() bool { return l.Mode == compliance && l.Enforced < l.Until }

// outdated reports whether the seats keep only a former copy of the version: one in a generation
// before the active one, or in the class that it had before a transition.
func (l lockFields) outdated(now time.Time, active int) bool {
	return l.Mode == compliance && l.retained(now) && (l.Generation < active || l.Record == kzgfree.CID{})
}

func errLocked(format string, args ...any) error {
	return apiError(http.StatusForbidden, "AccessDenied", "the version is protected by object lock: "+format, args...)
}

func (l lockFields) checkRemovable(now time.Time, bypass bool) error {
	if l.Hold == types.ObjectLockLegalHoldStatusOn {
		return errLocked("it is under a legal hold, which must be lifted first")
	}
	return l.checkRetention(now, bypass)
}

func (l lockFields) checkRetention(now time.Time, bypass bool) error {
	switch {
	case !l.retained(now), l.Mode == governance && bypass:
		return nil
	case l.Mode == governance:
		return errLocked("it is retained until %s, unless the request may bypass governance", l.until().Format(time.RFC3339))
	}
	return errLocked("it is retained until %s, and nobody can lift that", l.until().Format(time.RFC3339))
}

// retain sets the retention, or with no mode removes it. Extending one is always allowed.
func (l *lockFields) retain(mode types.ObjectLockRetentionMode, until, now time.Time, bypass bool) error {
	if mode != l.Mode || until.UnixMilli() < l.Until {
		if err := l.checkRetention(now, bypass); err != nil {
			return err
		}
	}
	if l.Mode, l.Until = mode, until.UnixMilli(); mode == "" {
		l.Until = 0
	}
	return nil
}

// requestedLock reads the headers of a write.
func requestedLock(request *fasthttp.RequestCtx) (l lockFields, _ error) {
	l.Hold = types.ObjectLockLegalHoldStatus(header(request, "x-amz-object-lock-legal-hold"))
	if l.Hold != "" && !isHoldStatus(l.Hold) {
		return l, invalidArgument("a legal hold is ON or OFF")
	}
	l.Mode = types.ObjectLockRetentionMode(header(request, "x-amz-object-lock-mode"))
	date := header(request, "x-amz-object-lock-retain-until-date")
	if l.Mode == "" && date == "" {
		return l, nil
	}
	until, err := time.Parse(time.RFC3339, date)
	if err != nil || l.Mode != compliance && l.Mode != governance {
		return l, invalidArgument("a retention needs the mode COMPLIANCE or GOVERNANCE, and a date such as 2030-01-31T00:00:00Z")
	}
	l.Until = until.UnixMilli()
	return l, checkUntil(until)
}

func isHoldStatus(status types.ObjectLockLegalHoldStatus) bool {
	return status == types.ObjectLockLegalHoldStatusOn || status == types.ObjectLockLegalHoldStatusOff
}

func checkUntil(until time.Time) error {
	if !until.After(time.Now()) || until.After(lastDate) {
		return invalidArgument("a retention must end in the future, and before the year 10000")
	}
	return nil
}

func (s bucketFields) checkLockable(l lockFields) error {
	if !s.Locking && (l.Mode != "" || l.Hold == types.ObjectLockLegalHoldStatusOn) {
		return errNoLocking
	}
	return nil
}

// lockable returns a check that the bucket exists and allows a lock.
func lockable(bucket string, l lockFields) func(catalog.View) error {
	return func(view catalog.View) error {
		found, err := readBucket(view, bucket)
		if err != nil {
			return err
		}
		return found.checkLockable(l)
	}
}

// lockNew gives a new version the bucket's default retention, unless it has its own.
func (s bucketFields) lockNew(a *attributes, now time.Time) error {
	if s.DefaultMode != "" && a.Mode == "" && !a.Marker {
		a.Mode, a.Until = s.DefaultMode, now.UTC().AddDate(int(s.DefaultYears), 0, int(s.DefaultDays)).UnixMilli()
	}
	return s.checkLockable(a.lockFields)
}

// setRetention returns once the retention is in force.
func (b *bucketStore) setRetention(bucket, key, id string, mode types.ObjectLockRetentionMode, until time.Time, bypass bool) (found, error) {
	return b.amend(bucket, key, id, func(h *history, v *version) error {
		if !h.settings.Locking {
			return errNoLocking
		}
		return v.retain(mode, until, h.now, bypass)
	})
}
