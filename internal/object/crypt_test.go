package object

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"filippo.io/age"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestSeatsSeeNeitherContentsNorNames(t *testing.T) {
	const marker = "a marker to look for"
	archive := tarOf(file(marker+"/"+marker, []byte(marker)), link("link", marker), file("large", bytes.Repeat([]byte(marker), 60_000)))
	for _, encrypt := range []bool{false, true} {
		s, store := newService()
		put(t, s, []byte(marker), PutOptions{Name: marker, Encrypt: encrypt})
		must(s.PutTree(t.Context(), bytes.NewReader(archive), PutOptions{Name: marker, Encrypt: encrypt}))
		seen := 0
		for _, payload := range store.Payloads() {
			seen += min(1, bytes.Count(payload, []byte(marker)))
		}
		for _, pin := range must(store.Pins(t.Context(), stripe.Query{})).Pins {
			seen += strings.Count(pin.Name, marker)
		}
		if want := map[bool]int{false: 5, true: 0}[encrypt]; seen != want {
			t.Errorf("encrypt=%v: the marker is in %d places, not %d", encrypt, seen, want)
		}
		for _, pin := range must(s.Pins(t.Context(), stripe.Query{})).Pins {
			if pin.Name != marker {
				t.Errorf("its writer sees the name %q", pin.Name)
			}
		}
	}
}

func TestWithoutTheKeyAllButReadingWorks(t *testing.T) {
	s, store := newService()
	data := random(1, 3*ageChunkBytes)
	blob := put(t, s, data, PutOptions{Name: strings.Repeat("n", maxEncryptedName), Encrypt: true})
	dir := must(s.PutTree(t.Context(), bytes.NewReader(tarOf(file("a", data), file("b", random(2, ownObjectBytes)))), PutOptions{Encrypt: true}))
	stripes, otherKey := store.Counters().Stripes, must(age.GenerateX25519Identity()).String()
	for _, key := range []string{"", otherKey} {
		stranger := another(store, key)
		o := must(stranger.Open(t.Context(), blob.Root))
		for _, offset := range []int64{0, 2 * ageChunkBytes} {
			_, err := readRange(t, o, offset, 1)
			wantKind(t, err, fault.Forbidden)
		}
		_, err := must(stranger.Open(t.Context(), dir.Root)).List(t.Context(), "", 0)
		wantKind(t, err, fault.Forbidden)
		if pins := must(stranger.Pins(t.Context(), stripe.Query{Root: &blob.Root})).Pins; pins[0].Name != "" {
			t.Errorf("a stranger sees the name %q", pins[0].Name)
		}
		if got := must(stranger.Check(t.Context(), dir.Root)).Stripes; got != stripes-1 {
			t.Errorf("checked %d of %d stripes", got, stripes-1)
		}
	}
	must(another(store, "").PinAdd(t.Context(), dir.Root, PinOptions{Space: "keeper"}))
	must(s.PinRemoveID(t.Context(), dir.ID))
	if left := store.Counters().Stripes; left != stripes {
		t.Errorf("the second pin holds %d of %d stripes", left, stripes)
	}
	wantBytes(t, another(store, otherKey+"\n# older\n"+testKey), blob.Root, data)
}

func TestCiphertextIsAnAgeFile(t *testing.T) {
	for _, size := range []int{0, 1, ageChunkBytes - 1, ageChunkBytes, ageChunkBytes + 1, 2 * ageChunkBytes} {
		s, store := newService()
		data := random(1, size)
		root := put(t, s, data, PutOptions{Encrypt: true}).Root
		stored := store.Payloads()[root]
		plain := must(io.ReadAll(must(age.Decrypt(bytes.NewReader(stored), must(age.ParseX25519Identity(testKey))))))
		if !bytes.Equal(plain, data) || int64(len(stored)) != cipherLength(int64(size)) {
			t.Errorf("%d bytes became %d", size, len(stored))
		}
	}
}

func TestChangedCiphertextIsInvalid(t *testing.T) {
	s, store := newService()
	root := put(t, s, random(1, 3*ageChunkBytes), PutOptions{Encrypt: true}).Root
	good := store.Payloads()[root]
	flipped := bytes.Clone(good)
	flipped[ageHeaderBytes+ageSealedBytes+7] ^= 1
	for name, stored := range map[string][]byte{"flipped": flipped, "cut at a chunk": good[:len(good)-ageSealedBytes], "noise": random(2, len(good))} {
		o := must(s.Open(t.Context(), forge(store, kzgfree.Data|kzgfree.Encrypted, stored).CID))
		for _, offset := range []int64{0, ageChunkBytes} {
			if _, err := readRange(t, o, offset, o.Size-offset); !fault.Invalid.Is(err) {
				t.Errorf("%s, from %d: %v", name, offset, err)
			}
		}
	}
}

func TestABadKeyIsRefusedWithoutBeingQuoted(t *testing.T) {
	_, err := New(stripetest.New(4), Options{Identity: testKey[:len(testKey)-1]})
	wantKind(t, err, fault.Malformed)
	if strings.Contains(err.Error(), testKey[16:30]) {
		t.Error(err)
	}
}
