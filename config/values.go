package config

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/multiformats/go-multiaddr"
	"golang.org/x/text/unicode/norm"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
)

type field struct {
	key, help string
	value
}

// value is one setting. set takes whatever the TOML parser found.
type value interface {
	set(parsed any) error
	toml() string
}

// rule checks a string and returns its usual spelling.
type rule func(string) (string, error)

type text struct {
	p    *string
	rule rule
}

func (v text) toml() string { return strconv.Quote(*v.p) }

func (v text) set(parsed any) (err error) {
	s, ok := parsed.(string)
	if !ok {
		return errors.New("expected text in double quotes")
	}
	*v.p, err = v.rule(strings.TrimSpace(s))
	return err
}

type list struct {
	p    *[]string
	rule rule
}

func (v list) toml() string {
	quoted := make([]string, len(*v.p))
	for i, s := range *v.p {
		quoted[i] = strconv.Quote(s)
	}
	if len(quoted) > 2 {
		return "[\n  " + strings.Join(quoted, ",\n  ") + ",\n]"
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

func (v list) set(parsed any) error {
	items, ok := parsed.([]any)
	if !ok {
		items = []any{parsed}
	}
	*v.p = nil
	for _, item := range items {
		var s string
		if err := (text{&s, optional(v.rule)}).set(item); err != nil {
			return err
		}
		if s != "" {
			*v.p = append(*v.p, s)
		}
	}
	return nil
}

type toggle struct{ p *bool }

func (v toggle) toml() string { return strconv.FormatBool(*v.p) }

func (v toggle) set(parsed any) error {
	switch strings.ToLower(strings.TrimSpace(fmt.Sprint(parsed))) {
	case "true", "yes", "on", "1":
		*v.p = true
	case "false", "no", "off", "0":
		*v.p = false
	default:
		return errors.New("expected true or false")
	}
	return nil
}

type gamma struct{ p *float64 }

func (v gamma) toml() string { return strconv.FormatFloat(*v.p, 'f', -1, 64) }

func (v gamma) set(parsed any) (err error) {
	*v.p, err = strconv.ParseFloat(strings.TrimSpace(fmt.Sprint(parsed)), 64)
	if err != nil || math.IsNaN(*v.p) || math.IsInf(*v.p, 0) || *v.p <= 1 {
		return errors.New("expected a number above 1, such as 1.8")
	}
	return nil
}

type size struct {
	p      *int64
	suffix string
}

func (v size) toml() string {
	count, unit := *v.p, "B"
	if count == 0 {
		return "0"
	}
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if count%1024 != 0 {
			break
		}
		count, unit = count/1024, larger
	}
	return fmt.Sprintf(`"%d%s%s"`, count, unit, v.suffix)
}

func (v size) set(parsed any) (err error) {
	s := strings.TrimSpace(fmt.Sprint(parsed))
	if f, ok := parsed.(float64); ok {
		s = strconv.FormatFloat(f, 'f', -1, 64)
	}
	*v.p, err = units.ParseSize(strings.TrimSuffix(s, v.suffix))
	return err
}

// Below this, a node's votes and pings alone could take up its line.
const minLineRate = 16_000

type lineRate struct{ size }

func (v lineRate) set(parsed any) error {
	if err := v.size.set(parsed); err != nil || *v.p == 0 || *v.p >= minLineRate {
		return err
	}
	return fmt.Errorf(`%d bytes a second is too little to stay in a swarm; give at least "16KB/s", or 0 for no limit`, *v.p)
}

type interval struct{ p *time.Duration }

func (v interval) toml() string {
	for _, unit := range []struct {
		name   string
		length time.Duration
	}{{"d", 24 * time.Hour}, {"h", time.Hour}, {"m", time.Minute}} {
		if *v.p%unit.length == 0 {
			return fmt.Sprintf(`"%d%s"`, *v.p/unit.length, unit.name)
		}
	}
	return strconv.Quote(v.p.String())
}

func (v interval) set(parsed any) (err error) {
	if *v.p, err = units.ParseDuration(fmt.Sprint(parsed)); err == nil && *v.p == 0 {
		return errors.New("must be longer than 0")
	}
	return err
}

// intervalOrNever also takes 0, and the words that people write for it.
type intervalOrNever struct{ interval }

func (v intervalOrNever) toml() string {
	switch *v.p {
	case 0:
		return "0"
	case 24 * time.Hour:
		return `"24h"`
	}
	return v.interval.toml()
}

func (v intervalOrNever) set(parsed any) (err error) {
	s := strings.TrimSpace(fmt.Sprint(parsed))
	if slices.Contains([]string{"0", "never", "off", "false"}, strings.ToLower(s)) {
		*v.p = 0
		return nil
	}
	*v.p, err = units.ParseDuration(s)
	return err
}

type level struct{ p *slog.Level }

func (v level) toml() string { return strconv.Quote(strings.ToLower(v.p.String())) }

func (v level) set(parsed any) error {
	var name string
	if err := (text{&name, oneOf("debug", "info", "warn", "warning", "error")}).set(parsed); err != nil {
		return err
	}
	return v.p.UnmarshalText([]byte(strings.TrimSuffix(name, "ing")))
}

func optional(r rule) rule {
	return func(s string) (string, error) {
		if s == "" {
			return "", nil
		}
		return r(s)
	}
}

func oneOf(choices ...string) rule {
	return func(s string) (string, error) {
		if lower := strings.ToLower(s); slices.Contains(choices, lower) {
			return lower, nil
		}
		return "", fmt.Errorf("%.80q is not one of %s", s, strings.Join(choices, ", "))
	}
}

// label spells a name or zone one way, so that zones that look alike are equal.
func label(s string) (string, error) {
	s = norm.NFC.String(strings.Join(strings.Fields(s), " "))
	if len(s) > 64 {
		return "", fmt.Errorf("%.80q must be at most 64 bytes long, not %d", s, len(s))
	}
	for _, r := range s {
		if fault.Printable(string(r)) != string(r) {
			return "", fmt.Errorf("%q holds the invisible character %U; leave it out", s, r)
		}
	}
	return s, nil
}

func multiaddress(s string) (string, error) {
	if _, err := multiaddr.NewMultiaddr(s); err != nil {
		return "", fmt.Errorf("%.200q is not a multiaddr: write it like /ip4/192.0.2.1/tcp/7300", s)
	}
	return s, nil
}

func hostPort(s string) (string, error) {
	_, port, err := net.SplitHostPort(s)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil || strings.ContainsAny(s, "/ ") {
		return "", fmt.Errorf("%.80q is not HOST:PORT: write it like 127.0.0.1:7400", s)
	}
	return s, nil
}

// webhook does not repeat the URL in its error, since most hold a secret.
func webhook(s string) (string, error) {
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.Contains(s, " ") {
		return "", errors.New("that is not a URL: write it like https://chat.example.org/hooks/KEY")
	}
	return s, nil
}

func hostName(s string) (string, error) {
	if strings.ContainsAny(s, "/ ,") || fault.Printable(s) != s {
		return "", fmt.Errorf("%.80q is not a host name: write it like archive.example.org", s)
	}
	return strings.ToLower(s), nil
}

var domainForm = regexp.MustCompile(`^(?:\*?\.)?((?:[a-z0-9_-]+\.)*[a-z0-9_-]+)\.?(?::\d+)?$`)

// domain also takes the forms of a DNS zone and of a client's endpoint, as in
// "*.example.org." and "example.org:7480".
func domain(s string) (string, error) {
	match := domainForm.FindStringSubmatch(strings.ToLower(s))
	if match == nil {
		return "", fmt.Errorf("%.80q is not a domain: write it in ASCII like s3.example.org, with no scheme and no bucket", s)
	}
	return match[1], nil
}
