package e2e

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"fmt"
	"io"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/encoding"
)

var classes = []string{"standard", "compact", "regenerating"}

// codeOf returns the code of a class with the default gamma.
func codeOf(t testing.TB, class string, seats int) encoding.Code {
	t.Helper()
	parsed, err := encoding.ParseClass(class)
	must(t, err)
	code, err := encoding.Choose(parsed, seats, 0)
	must(t, err)
	return code
}

// content stands for incompressible bytes, which its seed gives again at any time.
type content struct {
	seed string
	size int64
}

// keystream is an endless reader.
type keystream struct{ cipher.Stream }

func (k keystream) Read(p []byte) (int, error) {
	clear(p)
	k.XORKeyStream(p, p)
	return len(p), nil
}

func (c content) reader() io.Reader {
	key := sha256.Sum256([]byte(c.seed))
	block, _ := aes.NewCipher(key[:16]) // fails only for another key size
	return io.LimitReader(keystream{cipher.NewCTR(block, key[16:])}, c.size)
}

func (c content) bytes() []byte {
	data := make([]byte, c.size)
	_, _ = io.ReadFull(c.reader(), data) // a keystream does not fail
	return data
}

// matches returns nil if r gives exactly the content.
func (c content) matches(r io.Reader) error {
	want := c.reader()
	got, expected := make([]byte, min(c.size+1, 256*kib)), make([]byte, min(c.size+1, 256*kib))
	for offset := int64(0); ; {
		count, err := r.Read(got)
		if have, _ := io.ReadFull(want, expected[:count]); !bytes.Equal(got[:count], expected[:have]) {
			return fmt.Errorf("%s has wrong bytes after offset %d", c.seed, offset)
		}
		if offset += int64(count); err == io.EOF && offset == c.size {
			return nil
		} else if err != nil {
			return fmt.Errorf("%s ends after %d of %d bytes: %w", c.seed, offset, c.size, err)
		}
	}
}

// object is content that has been pinned.
type object struct {
	api.Pin
	content content
}

func (n *node) tryPut(c content, options client.PutOptions) (object, error) {
	options.Size = c.size
	pin, err := n.api.Put(n.t.Context(), c.reader(), options)
	return object{pin, c}, err
}

// put pins content under its seed as the name. An empty class is the node's default.
func (n *node) put(c content, class string) object {
	n.t.Helper()
	o, err := n.tryPut(c, client.PutOptions{Name: c.seed, Class: class})
	must(n.t, err)
	return o
}

// putEach pins, in every class, a small object and one of the given size.
func (n *node) putEach(seed string, size int64) (objects []object) {
	n.t.Helper()
	for _, class := range classes {
		objects = append(objects, n.put(content{seed + " small " + class, 1000}, class), n.put(content{seed + " " + class, size}, class))
	}
	return objects
}

func (n *node) tryRead(o object) error {
	body, err := n.api.Get(n.t.Context(), o.CID)
	if err != nil {
		return err
	}
	defer body.Close()
	return o.content.matches(body)
}

// read fails the test unless the objects read back identical.
func (n *node) read(objects ...object) {
	n.t.Helper()
	for _, o := range objects {
		if err := n.tryRead(o); err != nil {
			n.t.Fatalf("reading %s through %s: %v", o.content.seed, n.name, err)
		}
	}
}
