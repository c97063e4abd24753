package object

import (
	"bytes"
	"fmt"
	"testing"
	"testing/iotest"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestRoundTrip(t *testing.T) {
	data := random(1, 2*stripeSize+100)
	for _, size := range []int{0, 1, 4096, 4097, ageChunkBytes, allowanceBytes, allowanceBytes + 1, stripeSize - 1, stripeSize, stripeSize + 1, len(data)} {
		for _, encrypt := range []bool{false, true} {
			t.Run(fmt.Sprint(size, encrypt), func(t *testing.T) {
				s, store := newService()
				pin := put(t, s, data[:size], PutOptions{Name: "x", Encrypt: encrypt})
				if pin.Size != int64(size) || pin.Name != "x" || pin.Kind.IsEncrypted() != encrypt {
					t.Fatalf("pin: %+v", pin)
				}
				wantBytes(t, another(store, testKey), pin.Root, data[:size])
				if single := store.Counters().Stripes == 1; !encrypt && (single != (size <= stripeSize) || single != (pin.Kind == kzgfree.Data)) {
					t.Fatalf("kind %d in %d stripes", pin.Kind, store.Counters().Stripes)
				}
				again := must(s.Put(t.Context(), iotest.DataErrReader(bytes.NewReader(data[:size])), PutOptions{Encrypt: encrypt, Size: int64(size)}))
				if encrypt {
					wantBytes(t, s, again.Root, data[:size])
				} else if again.Root != pin.Root {
					t.Fatal("the CID depends on how the bytes arrived")
				}
				must(s.PinRemove(t.Context(), pin.Root))
				if encrypt {
					must(s.PinRemoveID(t.Context(), again.ID))
				}
				wantEmpty(t, store)
			})
		}
	}
}
