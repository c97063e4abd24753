package object

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"strings"

	"filippo.io/age"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// The shape of an age file with one X25519 recipient. It is fixed, so sizes and
// ranges can be worked out without the key.
const (
	ageIntro       = "age-encryption.org/v1\n"
	ageHeaderBytes = 184 // with the payload's nonce
	ageNonceBytes  = 16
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

// payloadCipher returns the cipher of an age file's chunks. Keeping it saves a
// fetch of the header for each later range.
func (b *blob) payloadCipher(c *cursor) (cipher.AEAD, error) {
	if aead, ok := b.s.ciphers.get(b.top.CID); ok {
		return aead, nil
	}
	head := make([]byte, ageHeaderBytes)
	start := b.cursor(c.ctx, 0, ageHeaderBytes, pace{1, c.begun})
	defer start.close()
	if _, c.err = io.ReadFull(start, head); c.err != nil {
		return nil, c.err
	}
	header, nonce := head[:ageHeaderBytes-ageNonceBytes], head[ageHeaderBytes-ageNonceBytes:]
	fileKey, err := age.DecryptHeader(header, b.s.keys.identities...)
	if err != nil {
		return nil, err
	}
	key, err := hkdf.Key(sha256.New, fileKey, nonce, "payload", chacha20poly1305.KeySize)
	if err != nil {
		return nil, err
	}
	aead, err := chacha20poly1305.New(key)
	if err == nil {
		b.s.ciphers.add(b.top.CID, aead, len(key))
	}
	return aead, err
}

// chunkReader decrypts an age file from one of its chunks on. Package age can do
// that only after it has read the last chunk, to authenticate the file's length.
// Here the CID vouches for that, and a lost last stripe must not cost the others.
type chunkReader struct {
	from   *cursor
	aead   cipher.AEAD
	buf    []byte
	unread []byte
}

func (r *chunkReader) Read(p []byte) (int, error) {
	if len(r.unread) == 0 {
		start, length := r.from.pos, r.from.blob.top.Length
		if start == length {
			return 0, io.EOF
		}
		sealed := r.buf[:min(ageSealedBytes, length-start)]
		if _, err := io.ReadFull(r.from, sealed); err != nil {
			return 0, err
		}
		// The nonce is the chunk's number in 11 bytes, and a byte that marks the last.
		var nonce [chacha20poly1305.NonceSize]byte
		binary.BigEndian.PutUint64(nonce[3:], uint64((start-ageHeaderBytes)/ageSealedBytes))
		if r.from.pos == length {
			nonce[11] = 1
		}
		var err error
		if r.unread, err = r.aead.Open(sealed[:0], nonce[:], sealed, nil); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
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
		r, err := age.Decrypt(c, keys...)
		if err == nil {
			_, err = io.CopyN(io.Discard, r, offset)
		}
		return r, err
	}
	if !c.begun {
		c.readAhead() // beside the header, which a transfer under way has asked for before
	}
	aead, err := b.payloadCipher(c)
	if err != nil {
		return nil, err
	}
	r := &chunkReader{from: c, aead: aead, buf: make([]byte, ageSealedBytes)}
	_, err = io.CopyN(io.Discard, r, offset%ageChunkBytes)
	return r, err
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
