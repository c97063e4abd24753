package swarmsim

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// user is an actor that puts, reads, lists and unpins.
type user struct{ *actor }

const (
	maxObject = 1500
	// fileName is that of the one file in a folder.
	fileName = "file"
)

var classes = []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating}

// content is something that a user puts, perhaps several times.
type content struct {
	data            []byte
	name            string
	class           encoding.Class
	folder, encrypt bool
}

func (a user) newContent() *content {
	return &content{data: a.noise(8 + a.rand.IntN(maxObject-8)), name: fmt.Sprint("name", a.rand.IntN(3)), class: pick(a.rand, classes)}
}

func serves(m *machine) bool { return m.index < hostileMachine }

// anyPromise returns a user's put, and a running gateway of its writer, or two nils.
func (a user) anyPromise(matches func(*promise) bool) (found *promise, p *process) {
	a.locked(func() {
		among := slices.DeleteFunc(slices.Clone(a.ledger.promises), func(p *promise) bool { return p.content == nil || !matches(p) })
		if len(among) > 0 {
			found = pick(a.rand, among)
		}
	})
	if found != nil {
		p = a.anyProcess(func(m *machine) bool { return m.writer == found.pin.subject.writer })
	}
	return found, p
}

// promising runs a request that pins something, and enters its success in the ledger.
func (a user) promising(p *process, kind string, c *content, who client, run func(context.Context) (stripe.Pin, error)) {
	var began moment
	var made stripe.Pin
	a.locked(func() { began = a.ledger.now() })
	err := a.request(p, kind, fmt.Sprintf("of %x as %s", c.data[:4], c.name), who, func(ctx context.Context) (err error) {
		made, err = run(ctx)
		return err
	})
	if err == nil {
		p.note("  it is %s under %s", short(made.Root), short(made.ID))
		a.locked(func() { a.ledger.promises = append(a.ledger.promises, &promise{a.ledger.byID[made.ID], began, c}) })
	}
}

func (a user) putContent(p *process, kind string, c *content, retain time.Time, who client) {
	if p == nil {
		return
	}
	a.promising(p, kind, c, who, func(ctx context.Context) (stripe.Pin, error) {
		o := object.PutOptions{Name: c.name, Class: c.class, Encrypt: c.encrypt, RetainUntil: retain}
		if c.class == encoding.Regenerating {
			o.Gamma = 2
		}
		if !c.folder {
			o.Size = int64(len(c.data))
			return p.objects.Put(ctx, bytes.NewReader(c.data), o)
		}
		var archive bytes.Buffer
		w := tar.NewWriter(&archive)
		err := w.WriteHeader(&tar.Header{Name: fileName, Mode: 0o644, Size: int64(len(c.data))})
		_, writeErr := w.Write(c.data)
		if err := errors.Join(err, writeErr, w.Close()); err != nil {
			return stripe.Pin{}, err
		}
		return p.objects.PutTree(ctx, &archive, o)
	})
}

func (a user) put() {
	c := a.newContent()
	a.putContent(a.anyProcess(serves), "put "+c.class.String(), c, time.Time{}, client{})
}

func (a user) putFolder() {
	c := a.newContent()
	c.folder, c.encrypt = true, a.chance(0.3)
	a.putContent(a.anyProcess(serves), "folder", c, time.Time{}, client{})
}

func always(*promise) bool { return true }

// repeat puts the same bytes again, or pins them without sending them.
func (a user) repeat() {
	old, p := a.anyPromise(always)
	if p == nil {
		return
	}
	if a.chance(0.6) {
		a.putContent(p, "repeat", old.content, time.Time{}, client{})
	} else if p := a.anyProcess(func(m *machine) bool { return m.writer == p.writer || serves(m) && !old.content.encrypt }); p != nil {
		a.promising(p, "pin add", old.content, client{}, func(ctx context.Context) (stripe.Pin, error) {
			made, err := p.objects.PinAdd(ctx, old.pin.subject.root, object.PinOptions{Name: old.content.name})
			a.checkDenial(p, old, p.unlessDead(err))
			return made, err
		})
	}
}

// race puts the same bytes under one name several times at once.
func (a user) race() {
	c, first := a.newContent(), a.anyProcess(serves)
	if first == nil {
		return
	}
	if a.chance(0.7) {
		c.name = "" // Only such a pin is taken back once its seal has left.
	}
	for range 2 + a.rand.IntN(2) {
		a.start(working, as(func(a user) {
			var who client
			if a.has("leave") && a.chance(0.5) {
				who.leaveAt = pick(a.rand, []string{"seal", "seal", "seal", "stripe", "list"})
			}
			var retain time.Time
			if a.has("retain") && a.chance(0.1) {
				retain = a.retention()
			}
			time.Sleep(a.upTo(a.Latency))
			a.putContent(a.anyProcess(func(m *machine) bool { return m.writer == first.writer }), "race", c, retain, who)
		}))
	}
}

// retention returns a date, most often within the storm.
func (a user) retention() time.Time {
	if a.chance(0.2) {
		return time.Now().Add(time.Second + a.upTo(a.Storm+3*a.Rest)).Truncate(time.Second)
	}
	return time.Now().Add(2*time.Second + a.upTo(a.Storm/2)).Truncate(time.Second)
}

// retain locks something, and may then try to be rid of it.
func (a user) retain() {
	c := a.newContent()
	if old, _ := a.anyPromise(always); old != nil && a.chance(0.3) {
		c = old.content
	}
	a.putContent(a.anyProcess(serves), "retain", c, a.retention(), client{})
	if a.chance(0.6) && pause(a.storm, a.upTo(a.Storm/4)) {
		a.unpinOne(func(p *promise) bool { return p.content == c })
	}
}

func (a user) unpin() { a.unpinOne(always) }

func (a user) unpinOne(matches func(*promise) bool) {
	old, p := a.anyPromise(matches)
	if p == nil {
		return
	}
	_ = a.request(p, "unpin", short(old.pin.subject.root), client{unpins: true}, func(ctx context.Context) (err error) {
		if a.chance(0.5) {
			_, err = p.objects.PinRemove(ctx, old.pin.subject.root)
		} else {
			_, err = p.objects.PinRemoveID(ctx, old.pin.id)
		}
		return err
	})
}

func (a user) read() {
	if old, _ := a.anyPromise(always); old != nil {
		_ = a.readBack(old, func(*machine) bool { return true })
	}
}

// readBack reads a put through any node. It may be unavailable, but not wrong or unknown.
func (a user) readBack(old *promise, through func(*machine) bool) error {
	p := a.anyProcess(func(m *machine) bool {
		return through(m) && m.liar == nil && !m.joining && (!old.content.encrypt || m.writer == old.pin.subject.writer)
	})
	if p == nil {
		return nil
	}
	root := old.pin.subject.root
	var got []byte
	err := a.request(p, "read", short(root), client{}, func(ctx context.Context) (err error) {
		got, err = fetch(ctx, p.objects, root)
		return err
	})
	if err == nil && !bytes.Equal(got, old.content.data) {
		a.locked(func() { a.fail("a read returns wrong bytes", "%s read %s", p.name, short(root)) })
	}
	a.checkDenial(p, old, err)
	return err
}

// denies reports whether an error says that data is gone, or was never whole.
func denies(err error) bool { return fault.NotFound.Is(err) || fault.Invalid.Is(err) }

func (a user) checkDenial(p *process, old *promise, err error) {
	a.locked(func() {
		if denies(err) && a.ledger.readable(old) {
			a.fail("a read denies an acknowledged pin", "%s says of %s: %v", p.name, short(old.pin.subject.root), err)
		}
	})
}

func fetch(ctx context.Context, objects *object.Service, root kzgfree.CID) ([]byte, error) {
	o, err := objects.Open(ctx, root)
	if err == nil && o.IsDir {
		o, err = o.Lookup(ctx, fileName)
	}
	if err != nil {
		return nil, err
	}
	r, err := o.Range(ctx, 0, o.Size)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}

func (a user) list() {
	if p := a.anyProcess(serves); p != nil {
		_ = a.listOn(p, pick(a.rand, []string{"", "", catalog.Space}))
	}
}

// listOn lists a writer's pins, which must agree with what was acknowledged before.
func (a user) listOn(p *process, space string) error {
	var began moment
	var promised []*promise
	a.locked(func() { began, promised = a.ledger.now(), a.ledger.bindingPromises() })
	var listed []stripe.Pin
	pages := 0
	err := a.request(p, "list", fmt.Sprintf("%q", space), client{}, func(ctx context.Context) error {
		for query := (stripe.Query{Space: space, Limit: pick(a.rand, []int{0, 0, 3})}); ; pages++ {
			page, err := p.store.Pins(ctx, query)
			if listed, query.After = append(listed, page.Pins...), page.Next; err != nil || page.Next == "" {
				return err
			}
		}
	})
	if err == nil {
		a.locked(func() {
			// Pages go by root, so a pin that is converted between two of them can be on neither.
			promised = slices.DeleteFunc(promised, func(old *promise) bool { return pages > 0 && a.ledger.movedSince(old, began) })
			a.checkListing(p, space, began, promised, listed)
		})
	}
	return err
}

func (a user) checkListing(p *process, space string, began moment, promised []*promise, listed []stripe.Pin) {
	subjects, ids := map[subject]bool{}, map[avid.PinID]bool{}
	for _, shown := range listed {
		subjects[subjectOf(p.writer, shown.ID, shown.Label)], ids[shown.ID] = true, true
		if gone := a.ledger.byID[shown.ID].gone; gone != 0 && gone < began {
			a.fail("an unpinned pin is listed", "%s lists %s", p.name, short(shown.ID))
		}
	}
	for _, old := range promised {
		s := old.pin.subject
		shown := slices.ContainsFunc(a.ledger.heirs(s), func(heir subject) bool { return subjects[heir] })
		if s.writer == p.writer && s.space == space && a.ledger.binding(old) && (!shown || old.retained() && !ids[old.pin.id]) {
			a.fail("an acknowledged pin is not listed", "%s does not list %s, acknowledged as pin %s", p.name, short(s.root), short(old.pin.id))
		}
	}
}

// audit reads and lists what was acknowledged. With at most t faults, and every other
// seat caught up, all of that must succeed.
func (a user) audit() {
	var promised []*promise
	a.locked(func() {
		promised = slices.DeleteFunc(a.ledger.bindingPromises(), func(p *promise) bool { return p.content == nil || !a.ledger.readable(p) })
	})
	a.rand.Shuffle(len(promised), func(i, j int) { promised[i], promised[j] = promised[j], promised[i] })
	for _, old := range promised[:min(len(promised), 3)] {
		a.start(working, as(func(a user) { a.insist("a read", func() error { return a.readBack(old, (*machine).well) }) }))
	}
	a.start(working, as(func(a user) {
		if a.chance(0.2) && pause(a.ctx, showTime) {
			a.status()
		}
	}))
	a.finish(as(func(a user) {
		a.insist("a listing", func() error {
			if p := a.anyProcess(serves); p != nil {
				return a.listOn(p, "")
			}
			return nil
		})
	}))
}
