package config

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, kind fault.Kind, text string) {
	t.Helper()
	if !kind.Is(err) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v; want a %s error with %q", err, kind, text)
	}
}

func homeWith(t *testing.T, settings string) Home {
	h := Home(t.TempDir())
	check(t, os.WriteFile(h.SettingsFile(), []byte(settings), 0o600))
	return h
}

func TestResolve(t *testing.T) {
	user, other := t.TempDir(), t.TempDir()
	t.Setenv("HOME", user)
	t.Setenv("USERPROFILE", user)
	for _, c := range [][3]string{
		{"", "", filepath.Join(user, ".avidp2p")}, {"", other, other}, {"~/x", other, filepath.Join(user, "x")},
	} {
		t.Setenv("AVIDP2P_HOME", c[1])
		if h, err := Resolve(c[0]); err != nil || h.Dir() != c[2] {
			t.Errorf("%q: got %s, %v", c, h, err)
		}
	}
	_, err := Resolve(homeWith(t, "").SettingsFile())
	wantError(t, err, fault.Malformed, "is a file")
}

func TestOneDaemonAHomeAndCommandsFindIt(t *testing.T) {
	h := Home(filepath.Join(t.TempDir(), "new"))
	_, err := h.APIURL()
	wantError(t, err, fault.Unavailable, "no daemon is running")
	unlock, err := h.Lock()
	check(t, err)
	check(t, h.SetAPIURL("http://127.0.0.1:1"))
	_, err = h.Lock()
	wantError(t, err, fault.Conflict, "already running")
	if url, err := h.APIURL(); url != "http://127.0.0.1:1" {
		t.Fatal(url, err)
	}
	check(t, unlock())
	_, err = h.APIURL()
	wantError(t, err, fault.Unavailable, "no daemon is running")
	unlock, err = h.Lock()
	check(t, err)
	defer func() { check(t, unlock()) }()
	_, err = h.APIURL()
	wantError(t, err, fault.Unavailable, "no daemon is running")
}

func TestToken(t *testing.T) {
	h := Home(t.TempDir())
	_, err := h.Token()
	wantError(t, err, fault.Unauthorized, "AVIDP2P_TOKEN")
	first, err := h.EnsureToken()
	if again, _ := h.EnsureToken(); err != nil || len(first) < 32 || again != first {
		t.Fatal(first, again, err)
	}
	check(t, os.WriteFile(h.TokenFile(), []byte("\r\n"), 0o600))
	_, err = h.EnsureToken()
	wantError(t, err, fault.Malformed, "one word")
}

func TestKeysAreKept(t *testing.T) {
	h := Home(t.TempDir())
	if _, err := h.Keys(); !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	want, err := h.EnsureKeys()
	check(t, err)
	want.Swarm, want.PSK = sign.SwarmID{1}, make([]byte, 32)
	check(t, h.BindSwarm(want.Swarm, want.PSK))
	wantError(t, h.BindSwarm(sign.SwarmID{2}, nil), fault.Conflict, "never overwritten")
	want.Admin, err = h.StageAdminKey()
	check(t, err)
	check(t, h.CommitAdminKey())
	want.NextAdmin, err = h.StageAdminKey()
	check(t, err)
	if again, _ := h.StageAdminKey(); !again.Equal(want.NextAdmin) || again.Equal(want.Admin) {
		t.Error("the staged key changed")
	}
	if got, err := h.EnsureKeys(); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatal("the keys changed", err)
	}
	if printed := fmt.Sprintf("%v %+v %#v", want, want, want); strings.Contains(printed, want.S3SecretKey) {
		t.Error("printing the keys shows them")
	}
	files, _ := os.ReadDir(h.KeysDir())
	for _, f := range files {
		if info, _ := f.Info(); runtime.GOOS != "windows" && info.Mode() != 0o600 {
			t.Errorf("%s has mode %v", f.Name(), info.Mode())
		}
	}

	check(t, os.WriteFile(h.keyPath(nodeFile), []byte(`{"version":2,"identity":[]}`), 0o600))
	if _, err := h.EnsureKeys(); !errors.Is(err, codec.ErrVersion) {
		t.Errorf("got %v", err)
	}
	check(t, os.WriteFile(h.keyPath(nodeFile), []byte(`{"version":1}`), 0o600))
	_, err = h.EnsureKeys()
	wantError(t, err, fault.Other, "damaged")
	check(t, os.Remove(h.keyPath(nodeFile)))
	_, err = h.EnsureKeys()
	wantError(t, err, fault.Conflict, "restore it")
}

func TestKeysVector(t *testing.T) {
	h := Home(t.TempDir())
	seed := func(b byte) string { return sign.Format([32]byte{b}) }
	const age = "AGE-SECRET-KEY-1SP8X3GM8PGQXE0VFANF97HU6LRRF2ZYQLTUCN79KCK5F02KY9C9S0J22XM"
	check(t, os.Mkdir(h.KeysDir(), 0o700))
	for name, text := range map[string]string{
		"node.json":  `{"version":1,"identity":"` + seed(1) + `","writer":"` + seed(2) + `","age":"` + age + `","s3_access_key":"A","s3_secret_key":"S"}`,
		"swarm.json": `{"version":1,"swarm":"` + seed(3) + `","psk":"` + seed(4) + `"}`,
		"admin.json": `{"version":1,"admin":"` + seed(5) + `"}`,
	} {
		check(t, os.WriteFile(h.keyPath(name), []byte(text), 0o600))
	}
	k, err := h.Keys()
	check(t, err)
	got := fmt.Sprint(k.Identity[0], k.Writer[0], k.Swarm[0], k.PSK[0], k.Admin[0], k.S3AccessKey, k.S3SecretKey, k.Age == age)
	if got != "1 2 3 4 5AStrue" {
		t.Fatal(got)
	}
}

const sample = `version = 1
name = "Zoë's attic" # upstairs
peers = [
  "/ip4/192.0.2.1/tcp/7300", # ]
]
capacity = "1.5t"
reserve = 4096
rebuild_rate = "50 MB/s"
upload_rate = "2MB/s"
download_rate = 16000
scrub_interval = "2w"
gamma = 2
relay = false
log_level = "WARNING"
`

func TestSettingsAsEditorsSaveThem(t *testing.T) {
	want := defaultSettings()
	want.Name, want.Peers, want.Capacity, want.Reserve = "Zoë's attic", []string{"/ip4/192.0.2.1/tcp/7300"}, 1.5e12, 4096
	want.RebuildRate, want.ScrubInterval, want.Gamma, want.Relay, want.LogLevel = 50e6, 14*24*time.Hour, 2, false, slog.LevelWarn
	want.UploadRate, want.DownloadRate = 2e6, 16_000
	crlf := strings.ReplaceAll(sample, "\n", "\r\n")
	forms := []string{sample, crlf, "\ufeff" + crlf, strings.ReplaceAll(sample, "ë", "e\u0308"),
		"```toml\n" + sample + "```", strings.ReplaceAll(sample, " ", "\u00a0"), strings.Replace(sample, "1", `"1"`, 1)}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			wide, err := unicode.UTF16(order, mark).NewEncoder().String(crlf)
			check(t, err)
			forms = append(forms, wide)
		}
	}
	for i, form := range forms {
		if got, err := homeWith(t, form).Settings(); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("form %d: got %+v, %v", i, got, err)
		}
	}
}

func TestSettingsMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"\ncapasity = 1":               `line 2: unknown key "capasity"; did you mean "capacity"?`,
		"api-listen = ':1'":            `did you mean "api_listen"`,
		"node_name = 'x'":              `did you mean "name"`,
		"[s3]\nlisten = ':1'":          `no [sections]); did you mean "s3_listen"`,
		"upload_rate = 10":             `at least "16KB/s"`,
		"download_rate = '8 Mbit/s'":   `is not a size`,
		"capacity = 500GB":             `in double quotes`,
		"name = “x”":                   "curly",
		"name = 'x'\nname = 'y'":       "line 2",
		"name = 'Zo\xeb'":              "save the file as UTF-8",
		"name = 'a\u200db'":            "invisible character U+200D",
		"reserve = '1,5GB'":            "line 1: reserve: size",
		"gc_interval = 60":             "not a duration",
		"gc_interval = '0'":            "longer than 0",
		"listen = ['0.0.0.0:7300']":    "not a multiaddr",
		"api_listen = '7400'":          "HOST:PORT",
		"class = 'fast'":               "standard, compact, regenerating",
		"gamma = nan":                  "above 1",
		"version = 2\nnew_key = false": "upgrade avidp2p",
	} {
		_, err := homeWith(t, text).Settings()
		wantError(t, err, fault.Malformed, want)
	}
}

func TestUpdateKeepsWhatTheOwnerWrote(t *testing.T) {
	for _, h := range []Home{homeWith(t, sample), Home(t.TempDir())} {
		want, err := h.Settings()
		check(t, err)
		before, _ := os.ReadFile(h.SettingsFile())
		change := func(s *Settings) {
			s.Peers = []string{"/dns/a/tcp/1", "/dns/b/tcp/2", "/dns/c/tcp/3"}
			s.Zone, s.Reserve, s.GCInterval, s.Gossip = `a "b"`, 3<<20, 1500*time.Millisecond, false
		}
		change(&want)
		check(t, h.UpdateSettings(change))
		wantError(t, h.UpdateSettings(func(s *Settings) { s.APIListen = "x" }), fault.Malformed, "api_listen")
		if got, err := h.Settings(); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v", got, err)
		}
		after, _ := os.ReadFile(h.SettingsFile())
		if kept := "# upstairs\n"; strings.Contains(string(after), kept) != (before != nil) {
			t.Errorf("the file became:\n%s", after)
		}
	}
}

func TestTemplateShowsTheDefaultsAndTheManualListsThem(t *testing.T) {
	source, defaults := template(), defaultSettings()
	manual, err := os.ReadFile("../docs/settings.md")
	check(t, err)
	for _, f := range defaults.fields() {
		source = strings.Replace(source, "\n#"+f.key+" = ", "\n"+f.key+" = ", 1)
		if row := "| `" + f.key + "` | `" + f.toml() + "` |"; !strings.Contains(string(manual), row) {
			t.Errorf("docs/settings.md lacks %s", row)
		}
	}
	if got, err := parseSettings(source); err != nil || !reflect.DeepEqual(got, defaults) || source == template() {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func FuzzSettings(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if s, err := parseSettings(decodeText(raw)); err == nil {
			check(t, s.Validate())
		}
	})
}
