package client_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func (r *rig) seatsOf(pin api.Pin) int { return must(r.Stat(r.Context(), pin.CID)).Seats }

func TestAFolderIsPutAgainAfterAConversion(t *testing.T) {
	plainAndEncrypted(t, func(r *rig, o client.PathOptions) {
		r.photos("dir", 2, 3, 10_000)
		r.mustPut("dir", o)
		r.store.Grow(7)
		var progress []api.ConvertProgress
		done := must(r.Convert(r.Context(), []string{"name", "other"}, client.ConvertOptions{Progress: func(p api.ConvertProgress) { progress = append(progress, p) }})).Conversions
		if len(done) != 2 || done[0].Problem.Kind != "not-found" || done[1].State != api.ConvertDone || done[1].Seats != 7 || progress[0].Pin != done[1].Old {
			r.Fatalf("got %+v after %+v", done, progress)
		}
		var pin api.Pin
		moved, stored := r.cost(func() { pin = r.mustPut("dir", o) })
		r.atMost("sent", moved, 20_000)
		r.atMost("stored", stored, 5000)
		r.wantStored(pin, "dir")

		// Without a conversion, the new version shares nothing with the weaker one.
		r.store.Grow(10)
		weak := r.store.StripesOn(7)
		next := r.mustPut("dir", o)
		for _, version := range must(r.Versions(r.Context(), "name")) {
			if version != next {
				r.check(r.Unpin(r.Context(), version.Pin))
			}
		}
		if r.awaitStripes(int64(r.store.StripesOn(10))); weak == 0 {
			r.Error("nothing was on 7 seats")
		}
		r.wantStored(next, "dir")
	})
}

func TestAnUploadIsResumedAcrossAGrowth(t *testing.T) {
	for stored, seats := range map[int64]int{0: 7, 2: 4} {
		r, o := newRig(t), options(false)
		r.photos("dir", 4, 0, 0)
		ctx, kill := context.WithCancel(t.Context())
		var puts atomic.Int64
		r.store.SetHook(func(_ context.Context, c stripetest.Call) error {
			if c.Op == stripetest.OpPut && puts.Add(1) > stored {
				r.awaitStripes(stored)
				kill()
				return context.Canceled
			}
			return nil
		})
		if _, err := r.put(ctx, "dir", o); err == nil {
			t.Fatal("it was not cut")
		}
		r.store.Grow(7)
		r.store.Retire(4) // if nothing is there
		r.serve(r.store.Crash())
		var pin api.Pin
		_, sent := r.cost(func() { pin = r.mustPut("dir", o) })
		if r.atMost("stored", sent, (4-stored)*mib+5000); r.seatsOf(pin) != seats {
			t.Errorf("after %d stripes it is on %d seats", stored, r.seatsOf(pin))
		}
		r.wantStored(pin, "dir")
	}
}

func TestAnUploadWhoseGenerationIsRetiredStartsAgain(t *testing.T) {
	r := newRig(t)
	r.write("file", mib)
	r.onRequest(func(request *http.Request) {
		if request.Method == http.MethodPut && r.store.Seats() == 4 {
			r.store.Grow(7)
			r.store.Retire(4)
		}
	})
	pin := r.mustPut("file", options(true))
	if r.wantStored(pin, "file"); r.seatsOf(pin) != 7 {
		t.Errorf("it is on %d seats", r.seatsOf(pin))
	}
}

// The conversion comes before each of the read's calls to the swarm in turn.
func TestAReadByNameOutlivesAConversion(t *testing.T) {
	r := newRig(t)
	r.photos("dir", 1, 1, 100)
	pin := r.mustPut("dir", options(false))
	want := must(os.ReadFile(r.path("dir/large/000")))
	same := func(body io.ReadCloser, err error) error {
		if got, err := readAll(body, err); err != nil || !bytes.Equal(got, want) {
			return errors.Join(err, errors.New("other bytes"))
		}
		return nil
	}
	other, gammas := must(object.New(r.store.Twin(), object.Options{})), []float64{2, 4}
	for name, read := range map[string]func() error{
		"Get": func() error { return same(r.Get(t.Context(), "name/large/000")) },
		"GetDir": func() error {
			err := r.GetDir(t.Context(), "name", r.path("copy"), client.GetOptions{})
			if err == nil {
				r.wantSame("copy", "dir")
			}
			return errors.Join(err, os.RemoveAll(r.path("copy")))
		},
		"the route": func() error {
			request := must(http.NewRequest(http.MethodGet, "http://gateway/v1/blobs/name/large/000", nil))
			request.Header.Set("Authorization", "Bearer token")
			request.Host = "localhost"
			response, err := r.RoundTrip(request)
			if err != nil {
				return err
			}
			defer response.Body.Close()
			return same(response.Body, nil)
		},
	} {
		for n := int64(1); ; n++ {
			var calls atomic.Int64
			r.store.SetHook(func(_ context.Context, c stripetest.Call) error {
				if c.Op != stripetest.OpHeader && c.Op != stripetest.OpRead || calls.Add(1) != n {
					return nil
				}
				slices.Reverse(gammas)
				return other.Convert(t.Context(), object.ConvertOptions{All: true, Gamma: gammas[0]})
			})
			if err := read(); err != nil {
				t.Fatalf("%s, at call %d: %v", name, n, err)
			}
			if calls.Load() < n {
				break
			}
		}
	}
	r.store.SetHook(nil)
	if _, err := r.Stat(t.Context(), pin.CID); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("the old CID gives %v", err)
	}
}
