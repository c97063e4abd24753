package object

import (
	"bytes"
	"context"
	"errors"
	"io"
	"strings"

	"filippo.io/age"
	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// The shape of an age file with one X25519 recipient. It is fixed, so sizes and
// ranges can be worked out without the key.
const (
	ageIntro       = "age-encryption.org/v1\n"
	ageHeaderBytes = 184 // with the payload's nonce
	ageChunkBytes  = 64 << 10
	ageTagBytes    = 16
	ageSealedBytes = ageChunkBytes + ageTagBytes
)

func cipherLength(plain int64) int64 {
	return ageHeaderBytes + plain + max(1, (plain+ageChunkBytes-1)/ageChunkBytes)*ageTagBytes
}

// size returns the length of the plaintext that a claim stands for.
func (c claim) size() (int64, error) {
	if c.flag == 0 {
		return c.Length, nil
	}
	body := c.Length - ageHeaderBytes
	plain := body - (body+ageSealedBytes-1)/ageSealedBytes*ageTagBytes
	if plain < 0 || cipherLength(plain) != c.Length {
		return 0, invalid(c.CID, errors.New("no ciphertext has its length"))
	}
	return plain, nil
}

type keyring struct {
	identities []age.Identity
	recipient  age.Recipient // nil without a key
}

var errNoKey = fault.Forbidden.Errorf("this node has no encryption key; restore the keys folder of its home from your backup")

func parseKeyring(text string) (keyring, error) {
	if strings.TrimSpace(text) == "" {
		return keyring{}, nil
	}
	// The parser's error may quote the secret.
	identities, err := age.ParseIdentities(strings.NewReader(text))
	if err == nil {
		if first, ok := identities[0].(*age.X25519Identity); ok {
			return keyring{identities, first.Recipient()}, nil
		}
	}
	return keyring{}, fault.Malformed.Errorf("the encryption key is not an age key that starts with AGE-SECRET-KEY-1; restore the keys folder from your backup")
}

func (k keyring) sealName(name string) (string, error) {
	if name == "" {
		return "", nil
	}
	if k.recipient == nil {
		return "", errNoKey
	}
	r, err := age.EncryptReader(strings.NewReader(name), k.recipient)
	if err != nil {
		return "", err
	}
	sealed, err := io.ReadAll(r)
	return string(sealed), err
}

// openName returns "" for a name that is encrypted to another key.
func (k keyring) openName(sealed string, kind kzgfree.Kind) string {
	if !kind.IsEncrypted() || !strings.HasPrefix(sealed, ageIntro) {
		return sealed
	}
	r, err := age.Decrypt(strings.NewReader(sealed), k.identities...)
	if err != nil {
		return ""
	}
	name, err := io.ReadAll(r)
	if err != nil {
		return ""
	}
	return string(name)
}

// ends holds the header and the last chunk of an age file, which age reads
// before any range. Keeping them saves two fetches for each later range.
type ends struct {
	head, tail []byte
	tailAt     int64
}

func (b *blob) ends(ctx context.Context, pace pace) (*ends, error) {
	if e, ok := b.s.ends.get(b.top.CID); ok && e.tailAt+int64(len(e.tail)) == b.top.Length {
		return e, nil
	}
	e := &ends{head: make([]byte, ageHeaderBytes)}
	e.tailAt = ageHeaderBytes + (b.top.Length-ageHeaderBytes-1)/ageSealedBytes*ageSealedBytes
	e.tail = make([]byte, b.top.Length-e.tailAt)
	var both errgroup.Group
	for offset, part := range map[int64][]byte{0: e.head, e.tailAt: e.tail} {
		both.Go(func() error {
			c := b.cursor(ctx, offset, offset+int64(len(part)), pace)
			defer c.close()
			_, err := io.ReadFull(c, part)
			return err
		})
	}
	if err := both.Wait(); err != nil {
		return nil, err
	}
	b.s.ends.add(b.top.CID, e, len(e.head)+len(e.tail))
	return e, nil
}

// spliced lets age read a file's ends, and the chunks of one range in order.
type spliced struct {
	*ends
	middle *cursor
}

func (s spliced) ReadAt(p []byte, offset int64) (int, error) {
	switch {
	case offset >= s.tailAt:
		return bytes.NewReader(s.tail).ReadAt(p, offset-s.tailAt)
	case offset == 0:
		// The header's parser asks for more than it needs.
		return bytes.NewReader(s.head).ReadAt(p, 0)
	case offset != s.middle.pos:
		return 0, errors.New("its header is not that of one X25519 recipient")
	}
	return io.ReadFull(s.middle, p)
}

// cipherRange returns the whole chunks that hold a range of the plaintext. One
// that starts in the first chunk takes the header along.
func (b *blob) cipherRange(offset, end int64) (int64, int64) {
	chunks := max(1, (end+ageChunkBytes-1)/ageChunkBytes)
	end = min(ageHeaderBytes+chunks*ageSealedBytes, b.top.Length)
	if offset < ageChunkBytes {
		return 0, end
	}
	return ageHeaderBytes + offset/ageChunkBytes*ageSealedBytes, end
}

// decrypt returns the plaintext from offset on, out of a cursor over cipherRange.
func (b *blob) decrypt(c *cursor, offset int64) (io.Reader, error) {
	keys := b.s.keys.identities
	if len(keys) == 0 {
		return nil, b.wrongKey()
	}
	if c.pos == 0 {
		// From the start there is no need to fetch the last stripe first.
		r, err := age.Decrypt(c, keys...)
		if err == nil {
			_, err = io.CopyN(io.Discard, r, offset)
		}
		return r, err
	}
	c.readAhead()
	e, err := b.ends(c.ctx, pace{1, c.begun})
	if err != nil {
		c.err = err
		return nil, err
	}
	r, size, err := age.DecryptReaderAt(spliced{e, c}, b.top.Length, keys...)
	if err != nil {
		return nil, err
	}
	return io.NewSectionReader(r, offset, size-offset), nil
}

func (b *blob) wrongKey() error {
	return fault.Forbidden.Errorf("%s is encrypted with a key that this node lacks; read it through the node that wrote it, or one restored from that node's keys folder", b.root)
}

// undecrypted explains an error from age, whose own source did not fail.
func (b *blob) undecrypted(err error) error {
	if _, ok := errors.AsType[*age.NoIdentityMatchError](err); ok || fault.Forbidden.Is(err) {
		return b.wrongKey()
	}
	// Not wrapped: it may be io.EOF, and it may quote the writer's bytes.
	return invalid(b.top.CID, errors.New("it does not decrypt: "+fault.Printable(err.Error())))
}
