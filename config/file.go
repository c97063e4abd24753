package config

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
)

const settingsVersion = 1

// Settings reads config.toml. What the file leaves out has its default.
func (h Home) Settings() (Settings, error) {
	_, s, err := h.readSettings()
	return s, err
}

// UpdateSettings applies change to config.toml, or to a new, commented one. It
// keeps the rest of the file as its owner wrote it, and refuses invalid values.
func (h Home) UpdateSettings(change func(*Settings)) error {
	source, s, err := h.readSettings()
	if err != nil {
		return err
	}
	var before []string
	for _, f := range s.fields() {
		before = append(before, f.toml())
	}
	change(&s)
	if err := s.Validate(); err != nil {
		return err
	}
	lines := strings.Split(strings.TrimRight(source, "\n"), "\n")
	for i, f := range s.fields() {
		if f.toml() != before[i] {
			lines = assign(lines, f)
		}
	}
	source = strings.Join(lines, "\n") + "\n"
	if _, err := parseSettings(source); err != nil {
		return fmt.Errorf("cannot update %s, so edit it by hand: %w", h.SettingsFile(), err)
	}
	return durable.Replace(h.SettingsFile(), []byte(source))
}

// Validate holds s to the rules of config.toml. Call it after applying flags.
func (s *Settings) Validate() error {
	for _, f := range s.fields() {
		var parsed map[string]any
		err := toml.Unmarshal([]byte("value = "+f.toml()), &parsed)
		if err != nil {
			err = fmt.Errorf("%.80s is not printable text", f.toml())
		} else {
			err = f.set(parsed["value"])
		}
		if err != nil {
			return fault.Malformed.Errorf("%s: %w", f.key, err)
		}
	}
	return nil
}

func (h Home) readSettings() (source string, s Settings, err error) {
	source, err = readText(h.SettingsFile())
	if errors.Is(err, fs.ErrNotExist) {
		return template(), defaultSettings(), nil
	} else if err != nil {
		return "", Settings{}, err
	}
	if s, err = parseSettings(source); err != nil {
		return "", Settings{}, fault.Malformed.Errorf("%s: %w", h.SettingsFile(), err)
	}
	return source, s, nil
}

func template() string {
	var b strings.Builder
	b.WriteString("# Settings of an avidp2p node. Flags override them. Restart the daemon after a change.\n")
	b.WriteString("# A setting that starts with # shows its default.\n")
	fmt.Fprintf(&b, "version = %d\n", settingsVersion)
	defaults := defaultSettings()
	for _, f := range defaults.fields() {
		fmt.Fprintf(&b, "\n# %s\n#%s = %s\n", strings.ReplaceAll(f.help, "\n", "\n# "), f.key, f.toml())
	}
	return b.String()
}

// assign puts f in place of its present value, or else of its default.
func assign(lines []string, f field) []string {
	line := f.key + " = " + f.toml()
	if start := lineOf(lines, f.key); start >= 0 {
		// A value may span lines: it ends where they first parse.
		for end := start + 1; end <= len(lines); end++ {
			if toml.Unmarshal([]byte(strings.Join(lines[start:end], "\n")), new(map[string]any)) == nil {
				return slices.Replace(lines, start, end, line)
			}
		}
	}
	if i := slices.IndexFunc(lines, func(l string) bool { return strings.HasPrefix(l, "#"+f.key+" = ") }); i >= 0 {
		return slices.Replace(lines, i, i+1, line)
	}
	return append(lines, line)
}

// lineOf returns the index of the line that sets key or opens it as a table, or -1.
func lineOf(lines []string, key string) int {
	return slices.IndexFunc(lines, regexp.MustCompile(`^[\s\["']*`+regexp.QuoteMeta(key)+`["']?\s*[=.\]]`).MatchString)
}

// Text pasted from a web page brings these, and no-break spaces, along.
var codeFence = regexp.MustCompile("(?m)^```\\w*$")

func parseSettings(source string) (Settings, error) {
	source = codeFence.ReplaceAllString(strings.ReplaceAll(source, "\u00a0", " "), "")
	lines := strings.Split(source, "\n")
	if i := slices.IndexFunc(lines, func(l string) bool { return !utf8.ValidString(l) || strings.ContainsRune(l, 0) }); i >= 0 {
		return Settings{}, fmt.Errorf("line %d is not UTF-8 or UTF-16 text: save the file as UTF-8", i+1)
	}
	var parsed map[string]any
	if err := toml.Unmarshal([]byte(source), &parsed); err != nil {
		return Settings{}, syntaxError(err, lines)
	}
	if version, ok := parsed["version"]; ok {
		number, err := strconv.ParseUint(fmt.Sprint(version), 10, 32)
		if err != nil {
			return Settings{}, fmt.Errorf("line %d: version must be the number %d", lineOf(lines, "version")+1, settingsVersion)
		}
		if err := codec.CheckVersion(uint(number), settingsVersion); err != nil {
			return Settings{}, err
		}
		delete(parsed, "version")
	}
	s := defaultSettings()
	fields := s.fields()
	for _, key := range slices.Sorted(maps.Keys(parsed)) {
		var err error
		if i := slices.IndexFunc(fields, func(f field) bool { return f.key == key }); i < 0 {
			err = unknownKey(key, parsed[key], fields)
		} else if err = fields[i].set(parsed[key]); err != nil {
			err = fmt.Errorf("%s: %w", key, err)
		}
		if err != nil {
			if line := lineOf(lines, key); line >= 0 {
				err = fmt.Errorf("line %d: %w", line+1, err)
			}
			return Settings{}, err
		}
	}
	return s, nil
}

func syntaxError(err error, lines []string) error {
	reason := fault.Printable(strings.TrimPrefix(err.Error(), "toml: "))
	decode, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return errors.New(reason)
	}
	row, _ := decode.Position()
	line := lines[min(max(row, 1), len(lines))-1]
	remedy := `write key = value, each key once, with text and sizes in double quotes, as in capacity = "500GB"`
	if strings.ContainsAny(line, "“”„‘’") {
		remedy = `use straight quotes (") and not curly ones`
	}
	return fmt.Errorf("line %d (%.80s): %s; %s", row, fault.Printable(strings.TrimSpace(line)), reason, remedy)
}

func unknownKey(key string, parsed any, fields []field) error {
	typed, note := key, ""
	if table, ok := parsed.(map[string]any); ok {
		note = " (the file has no [sections])"
		if len(table) > 0 {
			typed += "_" + slices.Min(slices.Collect(maps.Keys(table)))
		}
	}
	typed = strings.ToLower(typed[:min(len(typed), 80)])
	nearest, least := "version", editDistance(typed, "version")
	for _, f := range fields {
		d := editDistance(typed, f.key)
		if strings.Contains(f.key, typed) || strings.Contains(typed, f.key) {
			d = min(d, 2) // a word too few or too many is a smaller slip than its length
		}
		if d < least {
			nearest, least = f.key, d
		}
	}
	return fmt.Errorf("unknown key %.80q%s; did you mean %q?", key, note, nearest)
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
