package gateway

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const linkVersion = "1"

// signLink returns the value of the link parameter, "VERSION.EXPIRY.MAC". It
// lets its holder read one object, with every path in it, and nothing else.
func (g guard) signLink(root kzgfree.CID, expires time.Time) string {
	mac := hmac.New(sha256.New, g.token[:])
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
	if err != nil || !hmac.Equal([]byte(link), []byte(g.signLink(root, expires))) {
		return fault.Unauthorized.Errorf("this link was not made by this gateway for this object; ask for a new one")
	}
	if now.After(expires) {
		return fault.Unauthorized.Errorf("this link expired at %s; ask for a new one", expires.UTC().Format(time.RFC3339))
	}
	return nil
}
