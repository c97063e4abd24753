package object

import (
	"bytes"
	"context"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func TestPinsOfTheSameBytesHaveSeparateLifetimes(t *testing.T) {
	s, store := newService()
	data := random(1, 50_000)
	root := putSmall(s, data, false, 1000, 4)
	first, moved := must(s.Pins(t.Context(), stripe.Query{})).Pins[0], store.Counters().Puts
	for range 2 {
		if pin := must(s.PinAdd(t.Context(), root, PinOptions{Name: "second"})); pin.Size != 50_000 || pin.Name != "second" {
			t.Fatalf("%+v", pin)
		}
	}
	if c := store.Counters(); c.Pins != 2 || c.Puts != moved {
		t.Fatalf("%+v", c)
	}
	must(s.PinRemoveID(t.Context(), first.ID))
	wantBytes(t, another(store, ""), root, data)
	must(s.PinRemove(t.Context(), root))
	wantEmpty(t, store)
	_, err := s.PinRemove(t.Context(), root)
	wantKind(t, err, fault.NotFound)
}

func TestAnEncryptedNameStillReplacesItsTwin(t *testing.T) {
	s, store := newService()
	pin := put(t, s, []byte("x"), PutOptions{Name: "name", Encrypt: true})
	must(s.PinAdd(t.Context(), pin.Root, PinOptions{Name: "name"}))
	if pins := store.Counters().Pins; pins != 1 {
		t.Fatalf("%d pins", pins)
	}
}

func TestAServicesPinsAreOutOfTheUsersReach(t *testing.T) {
	s, _ := newService()
	pin := put(t, s, []byte("x"), PutOptions{Space: "s3"})
	_, err := s.PinRemoveID(t.Context(), pin.ID)
	wantKind(t, err, fault.Forbidden)
	_, err = s.PinRemove(t.Context(), pin.Root)
	wantKind(t, err, fault.NotFound)
}

func TestRetention(t *testing.T) {
	s, store := newService()
	archive, until := tarOf(file("a", []byte("small")), file("b", random(1, ownObjectBytes))), time.Now().Add(time.Hour)
	pinTree := func(o PutOptions) stripe.Pin { return must(s.PutTree(t.Context(), bytes.NewReader(archive), o)) }
	pin := pinTree(PutOptions{Name: "kept", RetainUntil: until})
	if c := store.Counters(); pin.RetainUntil.Before(until) || c.Pins != 1 || c.OpenUploads != 0 {
		t.Fatalf("%+v, %+v", pin, c)
	}
	for _, then := range []time.Time{{}, until, until.Add(-time.Minute)} {
		if twin := pinTree(PutOptions{Name: "kept", RetainUntil: then}); twin.ID != pin.ID || store.Counters().Pins != 1 {
			t.Errorf("until %v made another pin", then)
		}
	}
	if longer := must(s.PinAdd(t.Context(), pin.Root, PinOptions{Name: "kept", RetainUntil: until.Add(time.Hour)})); longer.ID == pin.ID {
		t.Error("retention was not extended")
	}
	pinTree(PutOptions{Name: "plain"})
	removed, err := s.PinRemove(t.Context(), pin.Root)
	wantKind(t, err, fault.Retained)
	if len(removed) != 1 || removed[0].Name != "plain" {
		t.Errorf("removed %+v", removed)
	}
	wantTar(t, must(another(store, "").Open(t.Context(), pin.Root)), archive)
	store.Advance(3 * time.Hour)
	must(s.PinRemove(t.Context(), pin.Root))
	wantEmpty(t, store)
}

func TestAClientThatLeavesDoesNotStrandLockedStripes(t *testing.T) {
	s, store := newService()
	ctx, leave := context.WithCancel(t.Context())
	defer leave()
	store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpAdd {
			leave()
		}
		return nil
	})
	must(s.PutTree(ctx, bytes.NewReader(tarOf(file("a", []byte("x")))), PutOptions{RetainUntil: time.Now().Add(time.Hour)}))
	if c := store.Counters(); ctx.Err() == nil || c.Pins != 1 || c.OpenUploads != 0 {
		t.Fatalf("%+v", c)
	}
}

func TestRetainedBytesThatArePutAgainBecomeTheLatestVersion(t *testing.T) {
	until := time.Now().Add(time.Hour)
	for _, again := range []time.Time{{}, until} {
		s, store := newService()
		put(t, s, []byte("good"), PutOptions{Name: "name", RetainUntil: until})
		store.Advance(time.Second)
		put(t, s, []byte("bad"), PutOptions{Name: "name"})
		store.Advance(time.Second)
		pin := put(t, s, []byte("good"), PutOptions{Name: "name", RetainUntil: again})
		if versions := must(s.Versions(t.Context(), "name")); versions[len(versions)-1].ID != pin.ID {
			t.Errorf("until %v: the put gave %+v, but the versions are %+v", again, pin, versions)
		}
	}
}

// refusing lists a pin that it will not secure, as seats do if a tombstone has its number.
type refusing struct {
	*stripetest.Store
	pin avid.PinID
}

func (r refusing) Secure(ctx context.Context, id avid.PinID) error {
	if id == r.pin {
		return fault.Conflict.Errorf("the pin has been removed")
	}
	return r.Store.Secure(ctx, id)
}

func TestARetainedPutDoesNotCountOnAPinThatTheSeatsRefuse(t *testing.T) {
	s, store := newService()
	o := PutOptions{Name: "name", RetainUntil: time.Now().Add(time.Hour)}
	refused := put(t, s, []byte("x"), PutOptions{Name: o.Name, RetainUntil: o.RetainUntil.Add(time.Hour)})
	s.store = refusing{store, refused.ID}
	second := put(t, s, []byte("x"), o)
	if third := put(t, s, []byte("x"), o); second.ID == refused.ID || third.ID != second.ID {
		t.Errorf("the puts gave %v, %v and %v", refused.ID, second.ID, third.ID)
	}
}
