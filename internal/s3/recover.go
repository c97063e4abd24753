package s3

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/task"
)

// Recovery assumes that a thief has had all of the keys. The head, the catalog and any lock record
// may then be forged. What it relies on is that the seats still list every true lock.
//
// A forged record cannot displace a true one. Its version's id covers the MD5s, so under a true id
// it can lie only about where the data is. Whenever another record or the catalog may disagree
// about that, the record's data is read, and taken only if it has those MD5s. The true record is
// always among those of its id, so that id leads to the true bytes.

var (
	errForged   = fault.Invalid.Errorf("the lock record is forged")
	errUnproven = errors.New("the catalog has other data under this id")
)

// recovery is one run of `s3 recover`.
type recovery struct {
	lockReader
	force bool

	preparing task.Lock
	prepared  bool
}

// Recover brings back every version whose compliance lock still holds, also in former archives.
// One archive that fails holds up no other.
func (s *Server) Recover(ctx context.Context, options api.S3RecoverOptions) (report api.S3Recovery, _ error) {
	err := recoverLocked(ctx, s.backend.bucketStore, options, &report)
	for _, server := range s.Formers() {
		if failed := recoverLocked(ctx, server.backend.bucketStore, options, &report); failed != nil {
			err = errors.Join(err, fmt.Errorf("the buckets of the former key %s: %w", server.backend.gate.owner, failed))
		}
	}
	return report, err
}

// recoverLocked adds to a report.
func recoverLocked(ctx context.Context, b *bucketStore, options api.S3RecoverOptions, report *api.S3Recovery) error {
	r, earlier := &recovery{lockReader: lockReader{b, &tally{report: report}}, force: options.Force, preparing: task.NewLock()}, report.Locks
	err := r.each(ctx, r.restore)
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
		err = r.freeKept(ctx)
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

// restore pins the data again even if the catalog has the version, since its pins may be gone.
func (r *recovery) restore(ctx context.Context, locked version, contested bool) error {
	if err := r.prepare(ctx); err != nil {
		return fatal{err}
	}
	now, err := r.now()
	if err != nil {
		return fatal{err}
	}
	data, release, err := r.catalog.Locks().Adopt(ctx, locked.data)
	if err != nil {
		return err
	}
	defer release()
	var missing bool
	commit := func(proven bool) error {
		for relieved := true; ; {
			err := r.catalog.Update(func(txn *catalog.Txn) (err error) {
				missing, err = restoreVersion(txn, locked, data, proven, now, r.swarm.Generation())
				return err
			})
			if fault.TooLarge.Is(err) && relieved {
				err = r.catalog.Update(func(txn *catalog.Txn) (err error) {
					relieved, err = relieve(txn, locked, now)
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
	if !contested {
		err = commit(false)
	}
	if contested || errors.Is(err, errUnproven) {
		if err = prove(ctx, r.catalog, locked.item, io.Discard); err == nil {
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
func (r *recovery) freeKept(ctx context.Context) error {
	for done := false; !done; {
		err := r.catalog.Update(func(txn *catalog.Txn) error {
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
	return r.catalog.Collect(ctx)
}
