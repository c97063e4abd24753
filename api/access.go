package api

import "time"

// The roles of an API token. Each may do all that the one before it may.
const (
	TokenRead  = "read"  // reads and decrypts, lists pins, and sees the swarm
	TokenWrite = "write" // also stores, unpins and shares
	TokenAdmin = "admin" // also manages the node, its tokens and the swarm
)

// Token describes an API token.
type Token struct {
	// Name is empty for the node's own token, the one in api.token.
	Name string `json:"name"`
	Role string `json:"role"`
	// Token is the secret. Only the answer to a TokenRequest has it.
	Token   string    `json:"token,omitempty"`
	Created time.Time `json:"created,omitzero"`
	// Expires is zero for a token that never does.
	Expires time.Time `json:"expires,omitzero"`
}

// Tokens lists a gateway's further tokens by name, with those that have expired.
type Tokens struct {
	Tokens []Token `json:"tokens"`
}

// TokenRequest asks for a token.
type TokenRequest struct {
	Name string `json:"name"`
	Role string `json:"role"`
	// Expires is a duration such as "90d", a date, or "never", which is the default.
	Expires string `json:"expires,omitempty"`
}

// TokenRemoval is the answer to removing a token.
type TokenRemoval struct {
	Name string `json:"name"`
	// Shares counts the links that were made with the token, and ended with it.
	Shares int `json:"shares"`
}

// Share is a link that reads one file or folder, and nothing else.
type Share struct {
	// ID names the link in order to revoke it. It opens nothing.
	ID string `json:"id"`
	// URL is the link. The gateway gives only its path, unless api_url is set; the
	// Go client then puts the gateway's address before it.
	URL string `json:"url"`
	CID string `json:"cid"`
	// Path is the place within the object, for display. It is empty for the whole.
	Path string `json:"path"`
	// Name is what the link's holder sees the file or folder called.
	Name      string `json:"name"`
	Directory bool   `json:"directory"`
	// Token names the token that made the link. It is empty for the node's own.
	Token   string    `json:"token,omitempty"`
	Created time.Time `json:"created"`
	// Expires is zero for a link that never does.
	Expires time.Time `json:"expires,omitzero"`
}

// Shares lists the links that are neither expired nor revoked, the newest first.
type Shares struct {
	Shares []Share `json:"shares"`
}
