package s3

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// lockReader finds the locked versions by their pins alone, and so needs no head.
type lockReader struct {
	*bucketStore
	*tally
}

// tally is a report that several goroutines add to.
type tally struct {
	mu     sync.Mutex
	report *api.S3Recovery
}

func (t *tally) count(add func(*api.S3Recovery)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	add(t.report)
}

// note enters a lock that was of no use. Junk must not stop a recovery, since a thief can add any.
func (t *tally) note(c claim, err error) {
	t.count(func(report *api.S3Recovery) {
		switch fault.KindOf(err) {
		case fault.Invalid, fault.Malformed, fault.NotFound:
			report.Ignored++
		default:
			if report.Failed++; len(report.Failures) < shownFailures {
				report.Failures = append(report.Failures, fault.Printable(fmt.Sprintf("lock %s: %v", c.root, err)))
			}
		}
	})
}

// claim is one of the locks that name a version. Times are Unix milliseconds.
type claim struct {
	root           kzgfree.CID
	until, created int64
	generation     int
}

// bestFirst puts the longest lock first, so that a version never shows a shorter one than it has.
// Of equally long ones it prefers that of the latest copy.
func bestFirst(a, b claim) int {
	return cmp.Or(cmp.Compare(b.until, a.until), cmp.Compare(b.generation, a.generation), cmp.Compare(b.created, a.created))
}

// fatal ends a walk of the locks.
type fatal struct{ error }

// visitLocked takes a version as one lock describes it. contested means that another lock has
// another record of it.
type visitLocked func(ctx context.Context, v version, contested bool) error

// each visits every version whose lock still holds, several at a time. It offers a version's locks
// one after another, until a visit succeeds.
func (r lockReader) each(ctx context.Context, visit visitLocked) error {
	versions, err := r.survey(ctx)
	if err != nil {
		return err
	}
	group, visiting := errgroup.WithContext(ctx)
	group.SetLimit(locksAtOnce)
	for _, claims := range versions {
		if visiting.Err() != nil {
			break
		}
		group.Go(func() error { return r.offer(visiting, claims, visit) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

// survey returns the locks that still hold, by the ids of their versions.
func (r lockReader) survey(ctx context.Context) (map[string][]claim, error) {
	now, err := r.swarm.Time(ctx)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	versions := map[string][]claim{}
	return versions, r.catalog.Locks().Each(ctx, func(ctx context.Context, pin stripe.Pin) error {
		if !now.Before(pin.RetainUntil) {
			return nil
		}
		c := claim{root: pin.Root, until: pin.RetainUntil.UnixMilli(), created: pin.Created.UnixMilli()}
		v, err := r.readLock(ctx, c)
		if err != nil {
			r.note(c, err)
			return ctx.Err()
		}
		c.generation = v.Generation
		mu.Lock()
		defer mu.Unlock()
		versions[v.ID] = append(versions[v.ID], c)
		return nil
	})
}

func (r lockReader) offer(ctx context.Context, claims []claim, visit visitLocked) error {
	slices.SortFunc(claims, bestFirst)
	contested := slices.ContainsFunc(claims, func(c claim) bool { return c.root != claims[0].root })
	for i, c := range claims {
		v, err := r.readLock(ctx, c)
		if err == nil {
			err = visit(ctx, v, contested)
		}
		if end, ok := errors.AsType[fatal](err); ok {
			return end.error
		}
		if err == nil {
			r.count(func(report *api.S3Recovery) { report.Locks += len(claims) - i })
			return nil
		}
		r.note(c, err)
	}
	return ctx.Err()
}

// readLock takes from a record only what the version's id covers, with its tags and class.
func (r lockReader) readLock(ctx context.Context, c claim) (version, error) {
	entry, err := r.catalog.Locks().Locked(ctx, c.root)
	if err != nil {
		return version{}, err
	}
	if !strings.HasPrefix(entry.Key, "v") {
		return version{}, errForged
	}
	recorded, err := decodeVersion(entry)
	if err != nil {
		return version{}, err
	}
	if !recorded.genuine() || !isPlausible(entry, recorded) || recorded.Marker || recorded.bucket == "" || len(recorded.bucket) > maxBucketBytes || checkNamedKey(recorded.key) != nil {
		return version{}, errForged
	}
	v := recorded
	v.attributes = recorded.content()
	v.ID, v.Tags, v.Class = recorded.ID, recorded.Tags, recorded.Class
	until := c.until
	v.lockFields = lockFields{Mode: compliance, Until: until, Enforced: until, Record: c.root, Generation: min(recorded.Generation, r.swarm.Generation())}
	return v, nil
}

// prove copies an object's data to w, and checks it against the MD5s of its parts.
func prove(ctx context.Context, c *catalog.Catalog, object item, w io.Writer) error {
	reader, err := c.Read(ctx, object.data)
	if err != nil {
		return err
	}
	defer reader.Close()
	left := object.data.Size()
	for _, p := range object.partsOrWhole() {
		hash := md5.New()
		if _, err := io.CopyN(io.MultiWriter(hash, w), reader, p.Size); err != nil {
			return err
		}
		if left -= p.Size; !bytes.Equal(hash.Sum(nil), p.MD5) {
			return errForged
		}
	}
	if left != 0 {
		return errForged
	}
	return nil
}
