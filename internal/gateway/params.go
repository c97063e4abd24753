package gateway

import (
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/units"
)

// parseQuery refuses what url.URL.Query would silently drop. An empty value
// stands for the default, but a bare "encrypt" for yes.
func parseQuery(raw string) (url.Values, error) {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return nil, fault.Malformed.Errorf("cannot read the query (%w): write %% as %%25 and ; as %%3B", err)
	}
	if slices.Contains(strings.Split(raw, "&"), "encrypt") {
		query["encrypt"][0] = "true"
	}
	return query, nil
}

func onlyParams(query url.Values, known []string) error {
	for name, values := range query {
		switch {
		case len(known) == 0:
			return fault.Malformed.Errorf("this route takes no parameters, so not %.40q", name)
		case !slices.Contains(known, name):
			return fault.Malformed.Errorf("unknown parameter %.40q: this route takes %s", name, strings.Join(known, ", "))
		case len(values) > 1:
			return fault.Malformed.Errorf("the parameter %s is given %d times; give it once", name, len(values))
		}
	}
	return nil
}

func parsePinOptions(query url.Values, now time.Time) (o object.PinOptions, err error) {
	o.Name = query.Get("name")
	if text := query.Get("retain-until"); text != "" {
		if o.RetainUntil, err = units.ParseDate(text, now); err != nil {
			return o, fault.Malformed.Errorf("retain-until: %w", err)
		}
	}
	return o, nil
}

func parsePutOptions(query url.Values, now time.Time) (object.PutOptions, error) {
	pin, err := parsePinOptions(query, now)
	o := object.PutOptions{Name: pin.Name, RetainUntil: pin.RetainUntil}
	if err != nil {
		return o, err
	}
	if text := query.Get("class"); text != "" {
		if o.Class, err = encoding.ParseClass(text); err != nil {
			return o, err
		}
	}
	if text := query.Get("gamma"); text != "" {
		if o.Gamma, err = strconv.ParseFloat(text, 64); err != nil || !(o.Gamma > 0) {
			return o, fault.Malformed.Errorf("gamma is a number such as 1.8, not %.40q", text)
		}
	}
	switch text := query.Get("encrypt"); strings.ToLower(text) {
	case "true", "1", "yes", "on":
		o.Encrypt = true
	case "false", "0", "no", "off", "":
	default:
		return o, fault.Malformed.Errorf("encrypt is true or false, not %.40q", text)
	}
	return o, nil
}

// parseFormat returns "" if the request leaves the format open.
func parseFormat(query url.Values, formats ...string) (string, error) {
	format := query.Get("format")
	if format != "" && !slices.Contains(formats, format) {
		return "", fault.Malformed.Errorf("format is one of %s, not %.40q", strings.Join(formats, ", "), format)
	}
	return format, nil
}

func parseLimit(query url.Values) (int, error) {
	text := query.Get("limit")
	if text == "" {
		return maxPage, nil
	}
	limit, err := strconv.Atoi(text)
	if err != nil || limit < 1 {
		return 0, fault.Malformed.Errorf("limit is a number from 1 to %d, not %.40q", maxPage, text)
	}
	return min(limit, maxPage), nil
}
