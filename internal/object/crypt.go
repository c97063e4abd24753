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
	// secret is the text of the first identity.
	secret string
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
			return keyring{identities, first.Recipient(), first.String()}, nil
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

// payloadKey decrypts the chunks of one age file.
type payloadKey struct {
	key  []byte
	aead cipher.AEAD
}

// payloadKey keeps its result, which saves a fetch of the header for each later range.
func (b *blob) payloadKey(c *cursor) (*payloadKey, error) {
	if k, ok := b.s.ciphers.get(b.top.CID); ok {
		return k, nil
	}
	head := make([]byte, ageHeaderBytes)
	start := b.cursor(c.ctx, 0, ageHeaderBytes, pace{depth: 1, begun: c.begun})
	defer start.close()
	if _, c.err = io.ReadFull(start, head); c.err != nil {
		return nil, c.err
	}
	k, err := openHeader(head, b.s.keys.identities...)
	if err == nil {
		b.s.ciphers.add(b.top.CID, k, 2*len(k.key))
	}
	return k, err
}

// openHeader returns the key of the chunks that follow an age file's first ageHeaderBytes.
func openHeader(head []byte, identities ...age.Identity) (*payloadKey, error) {
	if len(head) != ageHeaderBytes {
		return nil, errors.New("the age header has an unknown length")
	}
	header, nonce := head[:ageHeaderBytes-ageNonceBytes], head[ageHeaderBytes-ageNonceBytes:]
	fileKey, err := age.DecryptHeader(header, identities...)
	if err != nil {
		return nil, err
	}
	key, err := hkdf.Key(sha256.New, fileKey, nonce, "payload", chacha20poly1305.KeySize)
	if err != nil {
		return nil, err
	}
	aead, err := chacha20poly1305.New(key)
	if err != nil {
		return nil, err
	}
	return &payloadKey{key, aead}, nil
}

// chunkNonce is a chunk's number in 11 bytes, and a byte that marks the last.
func chunkNonce(number uint64, last bool) []byte {
	nonce := make([]byte, chacha20poly1305.NonceSize)
	if binary.BigEndian.PutUint64(nonce[3:], number); last {
		nonce[11] = 1
	}
	return nonce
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
	key, err := b.payloadKey(c)
	if err != nil {
		return nil, err
	}
	r := &chunkReader{from: c, payloadKey: key, buf: make([]byte, min(ageSealedBytes, c.end-c.pos))}
	_, err = io.CopyN(io.Discard, r, offset%ageChunkBytes-(c.pos-ageHeaderBytes)%ageSealedBytes)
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
