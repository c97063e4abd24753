package auth

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

var noon = time.Date(2031, 1, 1, 12, 0, 0, 0, time.UTC)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (s *Store) token(name string, expires time.Time) (Token, string) {
	token, secret, err := s.CreateToken(name, Write, expires, noon)
	return must(token, err), secret
}

// The sample has the token "secret", and a link made with it.
func TestTheFormat(t *testing.T) {
	sample := must(os.ReadFile("testdata/access-v1.json"))
	path := filepath.Join(t.TempDir(), "access.json")
	must(0, os.WriteFile(path, sample, 0o600))
	s := must(Open(path))
	token := must(Authenticate(s.Tokens(), "secret", noon))
	share, found := s.FindShare(strings.Repeat("a", secretLength), noon)
	if token.Name != "phone" || token.Role != Write || !found || string(share.Path) != "caf\xe9.jpg" || share.ID() != "9976d549a251" {
		t.Errorf("%+v and %+v, whose id is %s", token, share, share.ID())
	}
	must(0, s.change(noon, func(*contents) error { return nil }))
	if again := must(os.ReadFile(path)); string(again) != string(sample) {
		t.Errorf("saved as %s", again)
	}
	for text, words := range map[string]string{
		"": "damaged", "{}": "damaged", string(sample[:200]): "damaged", `{"version": 2, "tokens": 5}`: "upgrade",
		strings.Replace(string(sample), `"role": "write",`, "", 1):                "damaged",
		strings.Replace(string(sample), strings.Repeat("a", secretLength), "", 1): "damaged",
	} {
		must(0, os.WriteFile(path, []byte(text), 0o600))
		if _, err := Open(path); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestALinkNeverOutlastsItsToken(t *testing.T) {
	path := filepath.Join(t.TempDir(), "access.json")
	s, evening := must(Open(path)), noon.Add(6*time.Hour)
	guest, secret := s.token("guest", evening)
	byGuest, byOwner := must(s.CreateShare(Share{CID: "c"}, guest, noon)), must(s.CreateShare(Share{CID: "c"}, Owner("own"), noon))

	s = must(Open(path))
	must(Authenticate(s.Tokens(), secret, evening.Add(-time.Second)))
	if _, err := Authenticate(s.Tokens(), secret, evening); !fault.Unauthorized.Is(err) {
		t.Errorf("an expired token gives %v", err)
	}
	if !byGuest.Expires.Equal(evening) || len(s.Shares(noon)) != 2 || len(s.Shares(evening)) != 1 {
		t.Errorf("the guest's link is %+v", byGuest)
	}

	ended := must(s.RemoveToken("guest", noon))
	s.token("guest", time.Time{})
	if _, err := s.CreateShare(Share{CID: "c"}, guest, noon); !fault.Unauthorized.Is(err) {
		t.Errorf("a removed token shares: %v", err)
	}
	if left := must(Open(path)).Shares(noon); ended != 1 || len(left) != 1 || left[0].Secret != byOwner.Secret {
		t.Errorf("%d links ended, and these are left: %+v", ended, left)
	}
}

func TestALinkEndsWithTheNodesOwnToken(t *testing.T) {
	path := filepath.Join(t.TempDir(), "access.json")
	s := must(Open(path))
	guest, _ := s.token("guest", time.Time{})
	byGuest, byOwner := must(s.CreateShare(Share{CID: "c"}, guest, noon)), must(s.CreateShare(Share{CID: "c"}, Owner("own"), noon))
	for secret, stays := range map[string]bool{"own": true, "new": false} {
		s = must(Open(path))
		s.SetOwner(Owner(secret))
		_, guests := s.FindShare(byGuest.Secret, noon)
		if _, owners := s.FindShare(byOwner.Secret, noon); !guests || owners != stays {
			t.Errorf("under the token %q, the guest's link works: %v; the owner's: %v", secret, guests, owners)
		}
	}
}

func TestWhatCannotBeSavedDoesNotHappen(t *testing.T) {
	path := filepath.Join(t.TempDir(), "access.json")
	s := must(Open(path))
	s.token("kept", time.Time{})
	must(0, os.Remove(path))
	must(0, os.MkdirAll(filepath.Join(path, "in the way"), 0o700))
	_, _, createErr := s.CreateToken("new", Read, time.Time{}, noon)
	_, removeErr := s.RemoveToken("kept", noon)
	if tokens := s.Tokens(); createErr == nil || removeErr == nil || len(tokens) != 1 || tokens[0].Name != "kept" {
		t.Errorf("%v, %v, %+v", createErr, removeErr, tokens)
	}
}

func TestLimits(t *testing.T) {
	s := InMemory()
	for _, name := range []string{"", " ", "..", "a/b", "-x", "a\x1b", strings.Repeat("a", maxNameBytes+1)} {
		if _, _, err := s.CreateToken(name, Read, time.Time{}, noon); !fault.Malformed.Is(err) {
			t.Errorf("%q: %v", name, err)
		}
	}
	full := &contents{Tokens: make([]Token, maxTokens), Shares: make([]Share, maxShares)}
	for i := range full.Tokens {
		full.Tokens[i].Name = fmt.Sprint(i)
	}
	full.Tokens[0].Expires, full.Shares[0].Expires = noon.Add(time.Hour), noon.Add(time.Hour)
	s.current.Store(full)
	_, _, tokenErr := s.CreateToken("more", Read, time.Time{}, noon)
	_, shareErr := s.CreateShare(Share{}, Owner("own"), noon)
	if !fault.TooLarge.Is(tokenErr) || !fault.TooLarge.Is(shareErr) {
		t.Errorf("%v, %v", tokenErr, shareErr)
	}
	// What has expired makes room.
	must(s.CreateShare(Share{}, Owner("own"), noon.Add(time.Hour)))
	if _, _, err := s.CreateToken("0", Read, time.Time{}, noon.Add(time.Hour)); err != nil {
		t.Error(err)
	}
}
