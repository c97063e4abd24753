package e2e

import (
	"bytes"
	endian "encoding/binary"
	"fmt"
	"image"
	"image/color"
	"image/jpeg"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/avidp2p/avidp2p/config"
)

const photoWidth, photoHeight = 640, 480

// landscape paints hills under a sky. Each number gives another.
func landscape(t *testing.T, number int) []byte {
	picture := image.NewRGBA(image.Rect(0, 0, photoWidth, photoHeight))
	n := float64(number)
	tint := func(base, swing, phase float64) float64 { return base + swing*math.Sin(1.7*n+phase) }
	for y := range photoHeight {
		for x := range photoWidth {
			u, v := float64(x)/photoWidth, float64(y)/photoHeight
			r, g, b := tint(130, 60, 0)+90*v, tint(160, 25, 1)+70*v, tint(200, 40, 3)
			if math.Hypot((u-tint(.5, .3, 2))*4/3, v-.28) < .08 {
				r, g, b = 255, 244, 205
			}
			for hill := 1.0; hill <= 3; hill++ {
				if v > .38+.14*hill+.07*math.Sin((3+hill)*u+n*hill*2.3) {
					r, g, b = tint(110, 30, 4)-25*hill, 165-30*hill, tint(140, 25, 5)-28*hill
				}
			}
			picture.SetRGBA(x, y, color.RGBA{uint8(min(r, 255)), uint8(min(g, 255)), uint8(b), 255})
		}
	}
	var encoded bytes.Buffer
	must(t, jpeg.Encode(&encoded, picture, nil))
	return encoded.Bytes()
}

// silence is a second of sound, as a WAV file.
func silence() []byte {
	const rate = 8000
	wav := []byte("RIFF")
	for _, word := range []uint32{36 + rate, 0x45564157, 0x20746d66, 16, 1<<16 | 1, rate, rate, 8<<16 | 1, 0x61746164, rate} {
		wav = endian.LittleEndian.AppendUint32(wav, word)
	}
	return append(wav, make([]byte, rate)...)
}

func (b *browser) text(selector string) string {
	b.t.Helper()
	b.until(`$(args[0])`, selector)
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](fmt.Sprintf("document.querySelector(%q).textContent", selector)))
	must(b.t, err)
	return text
}

func (b *browser) showsPictures(selector string, count int) {
	b.t.Helper()
	b.until(`$$(args[0]).filter((image) => image.naturalWidth == args[1]).length == args[2]`, selector, fmt.Sprint(photoWidth), fmt.Sprint(count))
}

func pageShowsVersions(t *testing.T, b *browser, c cluster) {
	dir := localFiles(t, "Photos", "notes.txt", "Coast/broken.png", "Town/deep/er/Beach café.txt")
	must(t, os.WriteFile(filepath.Join(dir, "Coast", "waves.wav"), silence(), 0o644))
	for version := range 3 {
		for i := range 3 {
			number := 3*version + i + 1
			must(t, os.WriteFile(filepath.Join(dir, "Coast", fmt.Sprintf("beach-%d.jpg", number)), landscape(t, number), 0o644))
		}
		must(t, os.WriteFile(filepath.Join(dir, "notes.txt"), fmt.Append(nil, "version ", version+1), 0o644))
		c[0].run("put", "--encrypt", dir)
	}
	c[0].run("swarm", "writer", "quota", "node1", "16MiB")
	b.open("#/")
	b.lists("Photos", "dropped", "chosen", "scans")
	b.sees("tbody tr:first-child", "Photos", "3 versions")
	b.until(`!$('[aria-label="Unpin Photos"]')`)
	b.sees(".quota", "of your quota of 16.0 MiB", "left")
	b.until(`$('.quota progress').value > 0`)
	b.sees(".notice", "keys export")
	b.view("pins-versions")

	b.press("Versions of Photos")
	b.until(`$$('.list tbody tr').length === 3`)
	b.display(phone)
	b.until(`$$('.list tbody tr').every((row, i) => /\d{4}\s+\d+:\d\d:\d\d/.test(row.innerText) && row.innerText.includes('latest') === (i === 0))`)
	b.view("versions")
	b.enter("tbody tr:last-child .name a", kb.Enter)
	b.press("notes.txt")
	b.sees("h1", "notes.txt")
	b.downloadsText("Download", "version 1")
	b.enter("#version", kb.ArrowUp)
	b.until(`document.activeElement.id !== 'version' && $('#version')?.selectedIndex === 1`)
	b.downloadsText("Download", "version 2")

	b.press("All versions")
	b.enter("tbody tr:last-child [aria-label^=Unpin]", kb.Enter)
	b.press("Unpin")
	b.until(`$$('.list tbody tr').length === 2`)
	if first := c[0].run("get", "Photos/notes.txt"); !strings.Contains(first, "version 3") {
		t.Errorf("the latest version now has %q", first)
	}
	b.enter("tbody tr:last-child .name a", kb.Enter)
	b.downloadsText("Download notes.txt", "version 2")
}

func pageFindsAndPreviews(_ *testing.T, b *browser, _ cluster) {
	b.press("Pins")
	b.press("Photos")
	b.lists("Coast", "Town", "notes.txt")
	b.enter("input[type=search]", "BEACH")
	b.until(`$$('.list tbody tr').length === 10`)
	b.sees("tbody tr", "Beach café.txt", "in Town/deep/er")
	b.view("search")
	b.downloadsText("Download Beach café.txt", "Town/deep/er/Beach café.txt")
	b.press("beach-9.jpg")
	b.sees("h1", "beach-9.jpg")
	b.do(chromedp.Evaluate[chromedp.Void]("history.back()"))
	b.until(`$$('.list tbody tr').length === 10`)
	b.enter("input[type=search]", kb.End+"es")
	b.sees("main", "Nothing matches")
	b.enter("input[type=search]", strings.Repeat(kb.Backspace, len("BEACHes")))

	b.press("Coast")
	b.press("Pictures")
	b.showsPictures(".gallery img", 9)
	b.view("pictures")
	b.press("broken.png")
	b.sees(".preview", "cannot be shown")
	b.press("Coast")
	b.press("Pictures")
	b.press("beach-2.jpg")
	b.showsPictures(".preview img", 1)
	b.view("picture")
}

func pageShares(t *testing.T, b *browser, c cluster) {
	b.press("Share")
	b.sees("dialog", "Share beach-2.jpg")
	b.view("share")
	b.press("Make a link")
	file := b.text("dialog .copyable code")
	b.view("share-made")
	b.press("Done")
	b.press("Photos")
	b.press("Share Coast")
	b.enter("#lifetime", "U")
	b.press("Make a link")
	b.sees("dialog", "until it is revoked")
	folder := b.text("dialog .copyable code")
	b.press("Done")
	b.press("Log out")

	b.open(file)
	b.showsPictures("img", 1)
	b.open(folder)
	b.sees("h1", "Coast")
	b.until(`!/Photos|bafy|\.\.\//.test(document.body.innerText)`)
	b.view("shared-folder")
	if name, _ := b.download("Download as tar"); name != "Coast.tar" {
		t.Errorf("the folder was saved as %q", name)
	}
	b.press("waves.wav")
	b.until(`$('video')?.duration === 1`)

	b.open(c[0].loginLink())
	b.press("Links")
	b.lists("Coast", "beach-2.jpg")
	b.view("links")
	b.press("Revoke the link to beach-2.jpg")
	b.press("Revoke")
	b.lists("Coast")
	b.open(file)
	b.sees("p", "revoked")
	b.view("shared-ended")
	b.open(c[0].url)
}

func pageKnowsRoles(t *testing.T, b *browser, c cluster) {
	thorough(t)
	logIn := func(role string) {
		b.open(c[0].url + "/#token=" + strings.TrimSpace(c[0].run("token", "create", "my-"+role, "--role", role)))
	}
	// Tokens and links outlast a restart, and a link needs no login even where all else does.
	link := strings.TrimSpace(c[0].run("share", "chosen/50%"))
	logIn("read")
	b.sees("#role", "read only")
	c[0].stop()
	c[0].configure(func(s *config.Settings) { s.PrivateReads, s.APIListen = true, strings.TrimPrefix(c[0].url, "http://") })
	c[0].start()
	c.awaitReady()
	b.open(link)
	b.sees("pre", "50%")
	b.open(c[0].url)
	b.sees("#role", "read only")
	b.lists("Photos", "dropped", "chosen", "scans")
	b.until(`!$$('button, a').some((e) => e.checkVisibility() && /^(Unpin|Share|Links|Choose)/.test(e.ariaLabel ?? e.innerText))`)
	b.view("pins-reader")
	b.drop(filepath.Join(localFiles(t, "files", "no.txt"), "no.txt"))
	b.sees("#toast", "only read")
	b.press("chosen") // it is not encrypted, but reads are private
	b.downloadsText("Download a#b", "a#b")
	b.sees(".verdict", "stripe")
	b.open("#/links")
	b.sees("[role=alert]", "has the role read")
	b.press("Swarm")
	b.sees(".wellbeing", "Your data is safe", "Any one node can fail")
	b.sees("tbody tr", "node1", "you", "16.0 MiB")
	b.view("swarm-writers")

	logIn("write")
	b.sees("h2", "Drop files")
	b.drop(filepath.Join(localFiles(t, "files", "a+b & c;.txt"), "a+b & c;.txt"))
	b.press("Share a+b & c;.txt")
	b.press("Make a link")
	b.sees("dialog code", "/a+b%20&%20c%3B.txt")
	b.press("Done")
	b.unpin("a+b & c;.txt")
	b.press("dropped")
	b.press("Share a?b+c")
	b.press("Make a link")
	b.press("Done")
	b.press("Links")
	b.sees("tbody tr", "a?b+c", "by", "my-write")
	c[0].run("token", "rm", "my-write")
	b.sees("[role=alert]", "Wrong API token")

	c[0].run("swarm", "writer", "quota", "node1", "none")
	logIn("admin")
	b.sees(".quota", "no quota")
}
