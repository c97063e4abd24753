package gateway

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/auth"
	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const linkVersion = "1"

// signLink returns the value of the link parameter, "VERSION.EXPIRY.MAC". It
// lets its holder read one object, with every path in it, and nothing else.
// The key is the hash of the token that asks, so the link ends with that token.
func signLink(by auth.Token, root kzgfree.CID, expires time.Time) string {
	mac := hmac.New(sha256.New, by.Hash)
	fmt.Fprintf(mac, "avidp2p/link/%s\x00%s%d", linkVersion, root[:], expires.Unix())
	return fmt.Sprintf("%s.%d.%s", linkVersion, expires.Unix(), base64.RawURLEncoding.EncodeToString(mac.Sum(nil)))
}

func (g guard) checkLink(link string, root kzgfree.CID, now time.Time) error {
	version, rest, _ := strings.Cut(link, ".")
	if version != linkVersion {
		return fault.Unauthorized.Errorf("this release does not know links of version %.10q; ask for a new link", version)
	}
	expiry, _, _ := strings.Cut(rest, ".")
	seconds, err := strconv.ParseInt(expiry, 10, 64)
	expires := time.Unix(seconds, 0)
	signed := func(by auth.Token) bool {
		return !by.Expired(now) && hmac.Equal([]byte(link), []byte(signLink(by, root, expires)))
	}
	if err != nil || !slices.ContainsFunc(g.tokens(), signed) {
		return fault.Unauthorized.Errorf("this link was not made by this gateway for this object; ask for a new one")
	}
	if now.After(expires) {
		return fault.Unauthorized.Errorf("this link expired at %s; ask for a new one", expires.UTC().Format(time.RFC3339))
	}
	return nil
}
