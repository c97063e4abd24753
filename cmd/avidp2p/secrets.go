package main

import (
	"os"
	"regexp"
	"strings"
	"unsafe"
)

// inviteForm finds an invite, which holds a key to join with and any pre-shared key.
var inviteForm = regexp.MustCompile(`(?i)avidp2p-[a-z2-7]{24,}`)

// withoutInvites is for a message that may quote an argument.
func withoutInvites(message string) string {
	return inviteForm.ReplaceAllString(message, "INVITE")
}

// hideInvites takes invites out of the process list, which every user of the
// machine can read. On Unix that list shows the very bytes that the strings in
// os.Args point to, so they are copied and then overwritten.
func hideInvites() {
	shown := os.Args
	os.Args = make([]string, len(shown))
	for i, arg := range shown {
		os.Args[i] = strings.Clone(arg)
	}
	for _, part := range inviteParts(shown) {
		raw := unsafe.Slice(unsafe.StringData(part), len(part))
		for i := range raw {
			raw[i] = 'x'
		}
	}
}

// inviteParts returns the parts of args that belong to an invite. One that was
// pasted with spaces goes on until the next flag.
func inviteParts(args []string) (parts []string) {
	inside := false
	for _, arg := range args {
		value, joins := strings.CutPrefix(arg, "--join=")
		switch at := inviteForm.FindStringIndex(arg); {
		case joins:
			parts, inside = append(parts, value), true
		case arg == "--join":
			inside = true
		case inside && !strings.HasPrefix(arg, "-"):
			parts = append(parts, arg)
		case at != nil:
			parts, inside = append(parts, arg[at[0]:]), true
		default:
			inside = false
		}
	}
	return parts
}
