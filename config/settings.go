package config

import (
	"log/slog"
	"time"
)

// Settings is config.toml. Sizes are in bytes, and rates in bytes a second.
type Settings struct {
	Name string // empty: the machine's host name
	Zone string

	Listen      []string // multiaddrs; empty: every interface, on a port that the home keeps
	Announce    []string
	Peers       []string
	MDNS        bool
	PortMapping bool
	Relay       bool
	Gossip      bool

	UploadRate, DownloadRate int64 // 0: no limit

	APIListen string
	APIHosts  []string
	APIURL    string // empty: the address at which each client reached the API

	TLSCert, TLSKey string // for Home.ReadFile; both empty: plain HTTP
	PrivateReads    bool

	S3Listen  string // empty: off
	S3Domains []string
	S3Class   string
	S3Gamma   float64
	S3Encrypt bool
	// S3ConvertRate is 0 for no limit.
	S3ConvertRate int64

	Class string
	Gamma float64

	DataDir       string // for Home.UseDataDir; empty: data in the home
	Capacity      int64  // 0: the disk
	Reserve       int64
	RebuildRate   int64         // 0: no limit
	ScrubInterval time.Duration // always positive
	ScrubRate     int64         // 0: no limit
	GCInterval    time.Duration // always positive

	AuditInterval time.Duration // 0: no audits
	ReplaceAfter  time.Duration // 0: never
	AlertWebhook  string        // empty: no alerts

	LogLevel  slog.Level
	LogFormat string // "text" or "json"
}

// defaultSettings returns the settings of a home without a config.toml.
func defaultSettings() Settings {
	return Settings{
		Relay: true, Gossip: true,
		APIListen: "127.0.0.1:7400",
		S3Domains: []string{"localhost"},
		S3Class:   "standard", S3Gamma: 1.8, S3Encrypt: true, S3ConvertRate: 32 << 20,
		Class: "standard", Gamma: 1.8,
		Reserve:       1 << 30,
		ScrubInterval: 7 * 24 * time.Hour, ScrubRate: 32 << 20,
		GCInterval:    time.Minute,
		AuditInterval: time.Hour, ReplaceAfter: 24 * time.Hour,
		LogLevel: slog.LevelInfo, LogFormat: "text",
	}
}

// fields ties each key of the file to its place in s, in the file's order.
func (s *Settings) fields() []field {
	classes := oneOf("standard", "compact", "regenerating")
	return []field{
		{"name", "What other members call this node. Empty: the machine's host name.", text{&s.Name, label}},
		{"zone", "Nodes that can fail together share a zone. A group's seats are spread over zones.", text{&s.Zone, label}},

		{"listen", "Where other nodes reach this one, such as\n[\"/ip4/0.0.0.0/tcp/7300\", \"/ip4/0.0.0.0/udp/7300/quic-v1\"].\nEmpty: every interface, on a port that is picked once and kept.", list{&s.Listen, multiaddress}},
		{"announce", "Addresses to tell other nodes, such as a router's forwarded port.", list{&s.Announce, multiaddress}},
		{"peers", "Addresses of other members, each ending in /p2p/PEER. One is enough to find the rest.", list{&s.Peers, multiaddress}},
		{"mdns", "Look for members on the local network by multicast.", toggle{&s.MDNS}},
		{"port_mapping", "Ask the router to forward a port (UPnP, NAT-PMP).", toggle{&s.PortMapping}},
		{"relay", "Carry traffic for members that cannot reach each other directly.", toggle{&s.Relay}},
		{"gossip", "Send votes by gossip. If false, seats ask each other for them, which is slower.", toggle{&s.Gossip}},
		{"upload_rate", "Limit on all that is sent to other nodes, in bytes, such as \"2MB/s\". 0: none.", lineRate{size{&s.UploadRate, "/s"}}},
		{"download_rate", "Limit on all that is received from other nodes. 0: none.", lineRate{size{&s.DownloadRate, "/s"}}},

		{"api_listen", "HOST:PORT of the HTTP API and the web page.", text{&s.APIListen, hostPort}},
		{"api_hosts", "Further host names that the API answers to, such as a reverse proxy's.", list{&s.APIHosts, hostName}},
		{"api_url", "Where other people reach the API, such as \"https://archive.example.org:7400\". Shared links start with it.", text{&s.APIURL, optional(baseURL)}},
		{"private_reads", "Make every read need a token or a link, also of what is not encrypted.", toggle{&s.PrivateReads}},
		{"tls_cert", "A PEM file with the certificate and chain for the API and S3. It is read again when it changes.\nA relative path starts in this folder. Empty: plain HTTP.", text{&s.TLSCert, fileName}},
		{"tls_key", "A PEM file with the key of tls_cert.", text{&s.TLSKey, fileName}},

		{"s3_listen", "HOST:PORT of the S3 API. Empty: off.", text{&s.S3Listen, optional(hostPort)}},
		{"s3_domains", "The S3 API's own host names, such as a proxy's. BUCKET.NAME addresses a bucket.", list{&s.S3Domains, domain}},
		{"s3_class", "Storage class of what is written through S3.", text{&s.S3Class, classes}},
		{"s3_gamma", "Storage overhead when s3_class is regenerating.", gamma{&s.S3Gamma}},
		{"s3_encrypt", "Encrypt what is written through S3, so that seats cannot read it.", toggle{&s.S3Encrypt}},
		{"s3_convert_rate", "Limit on storing S3 objects again, after the swarm has grown or for a lifecycle transition. 0: none.", size{&s.S3ConvertRate, "/s"}},

		{"class", "Storage class of a pin that names none: standard, compact or regenerating.\nWith 4 seats the first two outlive one lost disk, and regenerating outlives two. See `avidp2p plan`.", text{&s.Class, classes}},
		{"gamma", "Storage overhead of a regenerating pin that names none.", gamma{&s.Gamma}},

		{"data_dir", "The folder for the shares. A relative path starts in this folder. Empty: data.", text{&s.DataDir, fileName}},
		{"capacity", "The most that the shares take on the disk, such as \"500GB\". 0: what the disk holds.", size{&s.Capacity, ""}},
		{"reserve", "Writes are refused when the disk has less than this free.", size{&s.Reserve, ""}},
		{"rebuild_rate", "Limit on fetching missing shares, such as \"50MB/s\". 0: none.", size{&s.RebuildRate, "/s"}},
		{"scrub_interval", "How often every share is read and checked.", interval{&s.ScrubInterval}},
		{"scrub_rate", "Limit on reading for the background scrub. 0: none.", size{&s.ScrubRate, "/s"}},
		{"gc_interval", "How often the space of unpinned data is given back.", interval{&s.GCInterval}},

		{"audit_interval", "How often this node asks each of its peers for samples of their shares. 0: never.", intervalOrNever{interval{&s.AuditInterval}}},
		{"replace_after", "On the admin's node: how long a node may be at fault before others take its seats. 0: never.", intervalOrNever{interval{&s.ReplaceAfter}}},
		{"alert_webhook", "A URL that gets a JSON POST when the swarm's health changes. Empty: none.", text{&s.AlertWebhook, optional(webhook)}},

		{"log_level", "debug, info, warn or error.", level{&s.LogLevel}},
		{"log_format", "text or json.", text{&s.LogFormat, oneOf("text", "json")}},
	}
}
