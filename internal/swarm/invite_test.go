package swarm

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

const inviteVector = "avidp2p-u5qwhamclaqmrdvvtcbiuzo5tt4ku3qowlkqlu2ajylszv4cll5bsx6qqr5rxjubjacmaaacaedbzbdbmudwc22yeb2bq6dwf6xwwdf677a7vsbxone2vy7ln43zwerwj2gd2y2bmfuusylqlaqascijbeeqscijbeeqscijbeeqscijbeeqscijbeeqscijbeeqsclbonmcaaiaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaamf3acylydkaaaaaaafgxmwi"

var sampleInvite = Invite{
	Swarm:    sign.SwarmID{1},
	Contacts: []Contact{{Node: node(0).Node, Addrs: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/192.0.2.1/tcp/7300")}}},
	Key:      key("invite"), Epoch: 7, Expires: time.Unix(1<<31, 0), PSK: bytes.Repeat([]byte{9}, 32),
}

func TestInviteSurvivesBeingPasted(t *testing.T) {
	text := sampleInvite.Text()
	if text != inviteVector {
		t.Fatal(text)
	}
	for _, pasted := range []string{
		text, " " + text + "\n", strings.ToUpper(text), "“" + text + "”", "`" + text + "`.",
		text[:4] + " " + text[4:70] + "\r\n> " + text[70:99] + "\u00a0\u200b\t" + text[99:],
	} {
		if got, err := ParseInvite(pasted); err != nil || !reflect.DeepEqual(got, sampleInvite) {
			t.Errorf("%q: %v", pasted, err)
		}
	}
	for pasted, want := range map[string]string{
		"":                            "not an invite",
		PeerID(node(0).Node):          "not an invite",
		invitePrefix:                  "cut short",
		text[:len(text)-9]:            "cut short",
		text[:40] + "7" + text[41:]:   "mistyped",
		strings.Repeat(text+"a", 300): "too long",
	} {
		_, err := ParseInvite(pasted)
		wantError(t, err, fault.Malformed, want)
	}
	if _, err := unpackInvite(codec.Marshal(packedInvite{Version: 2})); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("version 2: %v", err)
	}
}

func TestInviteWithoutAKeyHoldsNoSecret(t *testing.T) {
	public := sampleInvite
	public.Key = nil
	got, err := ParseInvite(public.Text())
	if want := (Invite{Swarm: public.Swarm, Contacts: public.Contacts}); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func FuzzInvite(f *testing.F) {
	raw, _ := inviteText.DecodeString(strings.TrimPrefix(inviteVector, invitePrefix))
	f.Add(raw[:len(raw)-checksumBytes])
	f.Add([]byte(inviteVector))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if _, err := ParseInvite(string(raw)); err != nil && !fault.Malformed.Is(err) {
			t.Fatal(err)
		}
		if v, err := unpackInvite(raw); err == nil {
			if again, err := ParseInvite(v.Text()); err != nil || again.Text() != v.Text() {
				t.Fatalf("does not survive a round trip: %v", err)
			}
		}
	})
}
