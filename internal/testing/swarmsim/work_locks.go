package swarmsim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// archivist is an actor that keeps versions in a bucket with object lock. It works on the
// admin's machine, whose writer has no other catalog.
type archivist struct{ *actor }

const (
	// The bucket's lifecycle rule keeps the latest version of prunedKey, and keptVersions more.
	prunedKey, keptVersions = "pruned", 1
	// maxLock lets some locks end within a round, and longLock outlasts any.
	maxLock, longLock = 40 * time.Second, 5 * time.Hour
)

var (
	archiveKeys  = []string{"kept", prunedKey}
	archiveRules = fmt.Sprintf(`<LifecycleConfiguration><Rule><Status>Enabled</Status><Prefix>%s</Prefix><NoncurrentVersionExpiration>`+
		`<NewerNoncurrentVersions>%d</NewerNoncurrentVersions></NoncurrentVersionExpiration></Rule></LifecycleConfiguration>`, prunedKey, keptVersions)
)

// archiveState is what the archivists have been told. The world's lock guards it.
type archiveState struct {
	versions []*archived
	// robbed is set once a thief has had the keys. Only locks promise anything from then on.
	robbed bool
}

// archived is one attempt to write a version or a marker.
type archived struct {
	key string
	// id is "" unless a put was acknowledged.
	id           string
	began, ended moment
	// until is the end of its acknowledged lock.
	until time.Time
	// doomed is set once a deletion may have taken effect, and deleted once one has.
	doomed, deleted bool
}

func (v *archived) locked() bool { return time.Now().Before(v.until) }

func (a archivist) catalogOptions(p *process) catalog.Options {
	return catalog.Options{
		Store: p.store, Objects: p.objects, Secret: p.keys.Writer.Seed(), Class: encoding.Standard, Encrypt: true, Log: p.log,
		InlineBytes: inlineBytes, LogRecords: a.LogRecords, TidyEvery: a.Idle,
	}
}

// open returns the archive, which it starts anew if asked to, or if that has been replaced.
func (a archivist) open(afresh bool) (p *process, archive *s3.Archive) {
	var old *s3.Archive
	a.locked(func() {
		if p = a.machines[adminMachine].process; p == nil {
			return
		}
		if afresh || p.archive == nil || errors.Is(p.archive.Catalog().Err(), catalog.ErrReplaced) {
			p.note("opens the archive")
			old, p.archive = p.archive, s3.OpenArchive(a.catalogOptions(p), "archive", p.now)
		}
		archive = p.archive
	})
	if old != nil {
		old.Close()
	}
	for tries := 0; archive != nil && fault.Unavailable.Is(archive.Catalog().Err()) && tries < 20 && pause(p.ctx, 4*a.Latency+100*time.Millisecond); tries++ {
	}
	return p, archive
}

func (a archivist) lockDate() time.Time {
	return time.Now().Add(pick(a.rand, []time.Duration{longLock, longLock, 0}) + a.upTo(maxLock)).Truncate(time.Second)
}

func (a archivist) work() {
	p, archive := a.open(false)
	if archive == nil {
		return
	}
	var v *archived
	a.locked(func() {
		if known := slices.DeleteFunc(slices.Clone(a.archive.versions), func(v *archived) bool { return v.id == "" }); len(known) > 0 {
			v = pick(a.rand, known)
		}
	})
	switch draw := a.rand.IntN(10); {
	case v == nil || draw < 4:
		a.put(p, archive)
	case draw < 6:
		a.retain(p, archive, v)
	case draw < 8:
		a.delete(p, archive, v)
	case draw < 9:
		marker := a.attempt(v.key)
		_ = a.request(p, "delete marker", v.key, client{}, func(context.Context) error { return archive.Delete(v.key, "") })
		a.locked(func() { marker.ended = a.ledger.now() })
	default:
		_ = a.check(p, archive, v.key, false)
	}
}

func (a archivist) attempt(key string) *archived {
	v := &archived{key: key}
	a.locked(func() { v.began, a.archive.versions = a.ledger.now(), append(a.archive.versions, v) })
	return v
}

func (a archivist) put(p *process, archive *s3.Archive) {
	var id string
	var until time.Time
	kind, v := "version", a.attempt(pick(a.rand, archiveKeys))
	if a.chance(0.6) {
		kind, until = "locked version", a.lockDate()
	}
	err := a.request(p, kind, fmt.Sprint(v.key, " ", v.began), client{}, func(ctx context.Context) (err error) {
		if id, err = archive.Put(ctx, v.key, valueOf(v.began), until); fault.NotFound.Is(err) && archive.Prepare(archiveRules) == nil {
			id, err = archive.Put(ctx, v.key, valueOf(v.began), until)
		}
		return err
	})
	a.locked(func() {
		if v.ended = a.ledger.now(); err == nil {
			v.id, v.until = id, until
		}
	})
}

func (a archivist) retain(p *process, archive *s3.Archive, v *archived) {
	until := a.lockDate()
	var was time.Time
	a.locked(func() { was = v.until })
	err := a.request(p, "lock", fmt.Sprint(v.key, " ", v.began), client{}, func(context.Context) error { return archive.Retain(v.key, v.id, until) })
	a.locked(func() {
		if err == nil && until.Before(was) && a.protects(was) {
			a.fail("a lock is shortened", "version %d was locked until %v, and now until %v", v.began, was, until)
		}
		if err == nil && until.After(v.until) {
			v.until = until
		}
	})
}

// protects reports whether the gateway must refuse to lift a lock, however far off its clock
// may have been. It needs the lock.
func (a archivist) protects(until time.Time) bool {
	return !a.archive.robbed && time.Until(until) > 0 && (!a.has("clock") || time.Until(until) > longLock/2)
}

func (a archivist) delete(p *process, archive *s3.Archive, v *archived) {
	var until time.Time
	var doomed bool
	a.locked(func() { until, doomed, v.doomed = v.until, v.doomed, true })
	err := a.request(p, "delete version", fmt.Sprint(v.key, " ", v.began), client{}, func(context.Context) error { return archive.Delete(v.key, v.id) })
	a.locked(func() {
		if v.deleted = v.deleted || err == nil; err == nil && !doomed && a.protects(until) {
			a.fail("a locked version is deleted", "version %d is locked until %v", v.began, until)
		}
	})
}

// mayBeGone reports whether a version may be missing from its bucket. It needs the lock.
func (a archivist) mayBeGone(v *archived, recovered bool) bool {
	if recovered && v.locked() || a.protects(v.until) {
		return false
	}
	newer := 0
	for _, other := range a.archive.versions {
		if other != v && other.key == v.key && (other.ended == 0 || other.ended > v.began || other.id == "") {
			newer++
		}
	}
	return v.doomed || a.archive.robbed || v.key == prunedKey && newer > keptVersions
}

// check lists a key, and reads the versions that it must have.
func (a archivist) check(p *process, archive *s3.Archive, key string, recovered bool) error {
	var before []archived
	var now []*archived
	a.locked(func() {
		for _, v := range a.archive.versions {
			if v.key == key && v.id != "" {
				before, now = append(before, *v), append(now, v)
			}
		}
	})
	var listed []s3.ArchivedVersion
	if err := a.request(p, "list versions", key, client{}, func(context.Context) (err error) {
		listed, err = archive.Versions(key)
		return err
	}); err != nil && (!fault.NotFound.Is(err) || len(before) == 0) {
		return ignoreNotFound(err)
	}
	place := func(v archived) int {
		return slices.IndexFunc(listed, func(l s3.ArchivedVersion) bool { return l.ID == v.id })
	}
	for i, v := range before {
		var got []byte
		var err error
		if place(v) >= 0 {
			got, err = archive.Get(p.ctx, key, v.id)
			if err = p.unlessDead(err); err != nil && !denies(err) {
				return err
			}
		}
		a.locked(func() {
			// A lock that was acknowledged since the listing began promises nothing about it.
			promised := *now[i]
			promised.until = v.until
			switch gone, robbed := a.mayBeGone(&promised, recovered), a.archive.robbed; {
			case (place(v) < 0 || err != nil) && !gone:
				a.fail("a version is lost", "version %d of %s, locked until %v, has the place %d in the listing, and reads: %v", v.began, key, v.until, place(v), err)
			case place(v) < 0 || err != nil || robbed && gone:
			case !bytes.Equal(got, valueOf(v.began)):
				a.fail("a read returns wrong bytes", "%s read version %d of %s", p.name, v.began, key)
			case v.locked() && listed[place(v)].Until.Before(v.until) && (recovered || !a.has("clock")):
				a.fail("a lock is shortened", "version %d was locked until %v, and is listed with %v", v.began, v.until, listed[place(v)].Until)
			case v.deleted && !robbed && !recovered:
				a.fail("a deleted version is back", "version %d of %s", v.began, key)
			case !robbed && !recovered && slices.ContainsFunc(before, func(later archived) bool { return later.began > v.ended && place(later) > place(v) }):
				a.fail("versions are out of order", "version %d of %s is listed before a later one", v.began, key)
			default:
				a.reached("check: a version")
			}
		})
	}
	return nil
}

func ignoreNotFound(err error) error {
	if fault.NotFound.Is(err) {
		return nil
	}
	return err
}

// auditUnderFaults needs the archive's machine to be sound, and free to write.
func (a archivist) auditUnderFaults() {
	if !a.has("quota") && a.anyProcess(func(m *machine) bool { return m.index == adminMachine && m.well() }) != nil {
		a.audit()
	}
}

// audit loads the bucket afresh, so that whatever it has lost shows. After a theft it first
// recovers what is locked.
func (a archivist) audit() {
	var state archiveState
	if a.locked(func() { state = a.archive }); len(state.versions) == 0 {
		return
	}
	a.insist("an audit of the versions", func() (err error) {
		p, archive := a.open(true)
		if archive == nil {
			return errDied
		}
		if state.robbed {
			err = a.recover(p, archive)
		} else {
			err = a.collect(p, archive)
		}
		for _, key := range archiveKeys {
			if err == nil {
				err = a.check(p, archive, key, state.robbed)
			}
		}
		return err
	})
}

func (a archivist) recover(p *process, archive *s3.Archive) error {
	return a.request(p, "recover", "", client{}, func(ctx context.Context) error {
		report, err := archive.Recover(ctx, api.S3RecoverOptions{Force: true})
		if p.note("  %+v", report); err == nil && report.Failed > 0 {
			err = fault.Unavailable.Errorf("%v", report.Failures)
		}
		if err == nil && report.Restored > 0 {
			a.reached("check: a recovered version")
		}
		return err
	})
}

// collect fails the run unless upkeep removes what has expired, and the locks that have ended.
func (a archivist) collect(p *process, archive *s3.Archive) error {
	ended := time.Now().Add(-2 * time.Second)
	if err := archive.Prepare(archiveRules); err != nil {
		return err
	}
	if err := archive.Collect(p.ctx); err != nil {
		return err
	}
	listed, err := archive.Versions(prunedKey)
	if err != nil {
		return err
	}
	locks, err := p.store.Pins(p.ctx, stripe.Query{Space: catalog.LockSpace})
	a.locked(func() {
		for _, v := range listed[min(len(listed), 1+keptVersions):] {
			if v.Until.Before(ended) {
				a.fail("a lifecycle rule does not run", "%s is still listed", v.ID)
			}
		}
		for _, pin := range locks.Pins {
			if pin.RetainUntil.Before(ended) {
				a.fail("a lock that has ended keeps its space", "pin %s", short(pin.ID))
			}
		}
	})
	return err
}
