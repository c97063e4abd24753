package s3

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/task"
)

// Recovery assumes that a thief has had all of the keys. The head, the catalog and any lock record
// may then be forged. What it relies on is that the seats still list every true lock.
//
// A forged record cannot displace a true one. Its version's id covers the MD5s, so under a true id
// it can lie only about where the data is. Whenever two sources disagree about that, the record's
// data is read, and taken only if it has those MD5s. So once the true record has had its turn, in
// whatever order, its id leads to the true bytes.

var (
	errForged   = fault.Invalid.Errorf("the lock record is forged")
	errUnproven = errors.New("the catalog has other data under this id")
)

// recovery is one run of `s3 recover`.
type recovery struct {
	*backend
	force bool

	preparing task.Lock
	prepared  bool

	mu     sync.Mutex
	report *api.S3Recovery
}

// Recover brings back every version whose compliance lock still holds, also in former archives.
// One archive that fails holds up no other.
func (s *Server) Recover(ctx context.Context, options api.S3RecoverOptions) (report api.S3Recovery, _ error) {
	err := s.backend.recover(ctx, options, &report)
	for _, server := range s.Formers() {
		if failed := server.backend.recover(ctx, options, &report); failed != nil {
			err = errors.Join(err, fmt.Errorf("the buckets of the former key %s: %w", server.backend.owner, failed))
		}
	}
	return report, err
}

// recover adds to a report.
func (b *backend) recover(ctx context.Context, options api.S3RecoverOptions, report *api.S3Recovery) error {
	r, earlier := &recovery{backend: b, report: report, force: options.Force, preparing: task.NewLock()}, report.Locks
	err := b.eachLocked(ctx, r.restore, r.note)
	if err == nil && report.Locks == earlier {
		// There is nothing to bring back, which must not pass for a catalog that works.
		if _, err = b.catalog.View(); err != nil && options.Force {
			err = r.prepare(ctx)
		} else if err != nil {
			err = fmt.Errorf("found no lock that these keys open, and changed nothing (--force starts an empty catalog all the same): %w", err)
		}
	}
	if err == nil && report.Locks > earlier {
		err = b.catalog.Rewrite(ctx)
	}
	if err == nil && options.Free && report.Failed == 0 {
		err = b.freeKept(ctx)
	}
	if view, unloaded := b.catalog.Peek(); err == nil && unloaded == nil {
		var kept *catalog.Entry
		kept, err = first(view, catalog.KeptKey)
		report.Kept = report.Kept || kept != nil
	}
	return err
}

// prepare makes the catalog fit to be written. It is first called when a lock record has opened,
// so that a gateway with the wrong encryption key replaces nothing.
func (r *recovery) prepare(ctx context.Context) error {
	if err := r.preparing.LockWithin(ctx); err != nil {
		return err
	}
	defer r.preparing.Unlock()
	if r.prepared {
		return nil
	}
	replaced, err := r.catalog.StartOver(ctx, r.force)
	r.count(func(report *api.S3Recovery) { report.NewCatalog = report.NewCatalog || replaced })
	if err == nil {
		err = r.setAside(ctx)
	}
	r.prepared = err == nil
	return err
}

func (r *recovery) count(add func(*api.S3Recovery)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	add(r.report)
}

// note enters the outcome for one lock. Junk must not stop a recovery, since a thief can add any.
func (r *recovery) note(pin stripe.Pin, err error) {
	r.count(func(report *api.S3Recovery) {
		switch kind := fault.KindOf(err); {
		case err == nil:
			report.Locks++
		case kind == fault.Invalid, kind == fault.Malformed, kind == fault.NotFound:
			report.Ignored++
		default:
			if report.Failed++; len(report.Failures) < shownFailures {
				report.Failures = append(report.Failures, fault.Printable(fmt.Sprintf("lock %s: %v", pin.Root, err)))
			}
		}
	})
}

// fatal ends a walk of the locks.
type fatal struct{ error }

// eachLocked visits the version in every lock that still holds, several at a time, and gives each
// outcome to note. It needs no head.
func (b *backend) eachLocked(ctx context.Context, visit func(context.Context, version) error, note func(stripe.Pin, error)) error {
	now, err := b.swarm.Time(ctx)
	if err != nil {
		return err
	}
	return b.catalog.EachLock(ctx, func(ctx context.Context, pin stripe.Pin) error {
		if !now.Before(pin.RetainUntil) {
			return nil
		}
		v, err := b.readLock(ctx, pin)
		if err == nil {
			err = visit(ctx, v)
		}
		if end, ok := errors.AsType[fatal](err); ok {
			return end.error
		}
		note(pin, err)
		return ctx.Err()
	})
}

// readLock takes from a record only what the version's id covers, with its tags and class.
func (b *backend) readLock(ctx context.Context, pin stripe.Pin) (version, error) {
	entry, err := b.catalog.Locked(ctx, pin.Root)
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
	until := pin.RetainUntil.UnixMilli()
	v.lockFields = lockFields{Mode: compliance, Until: until, Enforced: until, Record: pin.Root}
	return v, nil
}

// restore pins the data again even if the catalog has the version, since its pins may be gone.
func (r *recovery) restore(ctx context.Context, locked version) error {
	if err := r.prepare(ctx); err != nil {
		return fatal{err}
	}
	data, release, err := r.catalog.Adopt(ctx, locked.data)
	if err != nil {
		return err
	}
	defer release()
	var missing bool
	commit := func(proven bool) error {
		for relieved := true; ; {
			err := r.catalog.Update(func(txn *catalog.Txn) (err error) {
				missing, err = restoreVersion(txn, locked, data, proven, r.now())
				return err
			})
			if fault.TooLarge.Is(err) && relieved {
				err = r.catalog.Update(func(txn *catalog.Txn) (err error) {
					relieved, err = relieve(txn, locked, r.now())
					return err
				})
				if err == nil {
					continue
				}
			}
			if err == nil || errors.Is(err, errUnproven) {
				return err
			}
			// Whatever is wrong with the catalog must not make a true lock pass for a forged one.
			return fault.Unavailable.Errorf("%w", err)
		}
	}
	if err = commit(false); errors.Is(err, errUnproven) {
		if err = r.prove(ctx, locked.item, io.Discard); err == nil {
			err = commit(true)
		}
	}
	if stopped := r.catalog.Err(); stopped != nil {
		return fatal{stopped}
	}
	if err == nil && missing {
		r.count(func(report *api.S3Recovery) { report.Restored++ })
	}
	return err
}

// prove copies an object's data to w, and checks it against the MD5s of its parts.
func (b *backend) prove(ctx context.Context, object item, w io.Writer) error {
	reader, err := b.catalog.Read(ctx, object.data)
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

// setAside moves the entries out of the way that would make calls fail. They keep
// their data until it is freed.
func (r *recovery) setAside(ctx context.Context) error {
	view, err := r.catalog.Peek()
	if err != nil {
		return err
	}
	for _, prefix := range []string{bucketPrefix, accessKeyPrefix, "v", "o"} {
		for entry, err := range under(view, prefix, "") {
			if err := errors.Join(err, ctx.Err()); err != nil {
				return err
			}
			if isSound(view, entry) {
				continue
			}
			moved := false
			err := r.catalog.Update(func(txn *catalog.Txn) error {
				entry, err := txn.Get(entry.Key)
				if moved = entry != nil && !isSound(txn.View, entry); moved {
					txn.Put(fmt.Sprintf("%s%x", catalog.KeptKey, sha256.Sum256([]byte(entry.Key))), entry.Meta[:min(len(entry.Meta), maxAttributesBytes/2)], entry.Data)
					txn.Delete(entry.Key)
				}
				return err
			})
			if err != nil {
				return err
			}
			if moved {
				r.count(func(report *api.S3Recovery) { report.SetAside++ })
			}
		}
	}
	return nil
}

// freeKept gives up what recoveries have kept of catalogs and entries that they could not read.
func (b *backend) freeKept(ctx context.Context) error {
	for done := false; !done; {
		err := b.catalog.Update(func(txn *catalog.Txn) error {
			deleted := 0
			for entry, err := range under(txn.View, catalog.KeptKey, "") {
				if err != nil || deleted == maxDeletes {
					return err
				}
				txn.Delete(entry.Key)
				deleted++
			}
			done = true
			return nil
		})
		if err != nil {
			return err
		}
	}
	return b.catalog.Collect(ctx)
}
