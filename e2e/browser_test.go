package e2e

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	cdpbrowser "github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

var screenshots = flag.String("screenshots", "", "save every view of the web page, light, dark and narrow, in this `folder`")

// browser is a tab of headless Chromium, which is worked by keyboard.
type browser struct {
	t         *testing.T
	ctx       context.Context
	downloads string
}

// newBrowser fails the test on any uncaught exception, any breach of the content
// security policy, and any request that leaves loopback.
func newBrowser(t *testing.T) *browser {
	options := slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(program(t, "chromium")), chromedp.DisableGPU, chromedp.StartTimeout(3 * time.Minute),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("hide-scrollbars", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
	})
	b := &browser{t: t, downloads: t.TempDir()}
	allocator, end := chromedp.NewExecAllocator(context.Background(), options...)
	b.ctx, _ = chromedp.NewContext(allocator)
	var watchers sync.WaitGroup
	t.Cleanup(func() { end(); watchers.Wait() })

	messages, requests := chromedp.Console(b.ctx), chromedp.Events(b.ctx, network.RequestWillBeSent)
	watchers.Go(func() {
		for message, err := range messages {
			if err == nil && (message.IsException() || message.Source == "security") {
				t.Errorf("%s:%d: %s", message.URL, message.Line+1, message)
			}
		}
	})
	watchers.Go(func() {
		for event, err := range requests {
			if err == nil && !strings.HasPrefix(event.Request.URL, "http://127.0.0.1:") && !strings.HasPrefix(event.Request.URL, "data:") {
				t.Errorf("the page asked for %s", event.Request.URL)
			}
		}
	})
	_, err := chromedp.Call(b.ctx, cdpbrowser.SetDownloadBehavior,
		cdpbrowser.SetDownloadBehaviorParams{Behavior: cdpbrowser.SetDownloadBehaviorBehaviorAllow, DownloadPath: b.downloads})
	must(t, err)
	b.display(desktop)
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

// until waits for a JavaScript expression to be true. It may use $, $$, and the
// arguments as args.
func (b *browser) until(expression string, args ...string) {
	b.t.Helper()
	encoded, err := json.Marshal(append([]string{}, args...))
	must(b.t, err)
	script := fmt.Sprintf(`((args, $, $$) => (%s) ? 'true' : 'the page shows:\n' + document.body.innerText)
		(%s, (s) => document.querySelector(s), (s) => [...document.querySelectorAll(s)])`, expression, encoded)
	eventually(b.t, func() error {
		result, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](script))
		if err == nil && result != "true" {
			err = fmt.Errorf("not yet %s with %q; %s", expression, args, result)
		}
		return err
	})
}

// open follows a link, which may differ from the present one only after the #.
func (b *browser) open(url string) {
	b.t.Helper()
	b.do(chromedp.Evaluate[chromedp.Void](fmt.Sprintf("location.href = %q", url)))
}

// sees waits until one element that matches the selector shows all the texts.
func (b *browser) sees(selector string, texts ...string) {
	b.t.Helper()
	b.until(`$$(args[0]).some((e) => e.checkVisibility() && args.slice(1).every((text) => e.innerText.includes(text)))`, append([]string{selector}, texts...)...)
}

// lists waits until the table has exactly these names, in any order.
func (b *browser) lists(names ...string) {
	b.t.Helper()
	b.until(`JSON.stringify($$('.list .name').map((e) => e.querySelector('bdi').textContent).sort()) === JSON.stringify(args.sort())`, names...)
}

// press puts the focus on the link or button with this label, and hits Enter.
func (b *browser) press(label string) {
	b.t.Helper()
	b.until(`$$('a, button').some((e) => (e.ariaLabel ?? e.textContent) === args[0] && (e.focus(), document.activeElement === e))`, label)
	b.do(chromedp.KeyEvent(kb.Enter))
}

// enter puts the focus on a control, and types.
func (b *browser) enter(selector, keys string) {
	b.t.Helper()
	b.until(`($(args[0])?.focus(), document.activeElement.matches(args[0]))`, selector)
	b.do(chromedp.KeyEvent(keys))
}

// choose answers a file chooser.
func (b *browser) choose(selector string, paths ...string) {
	b.t.Helper()
	b.do(chromedp.SetUploadFiles(chromedp.CSS(selector), paths))
}

// drop drags files or folders on to the page.
func (b *browser) drop(paths ...string) {
	b.t.Helper()
	data := &input.DragData{Items: []*input.DragDataItem{}, Files: paths, DragOperationsMask: 1}
	for _, step := range []input.DispatchDragEventType{input.DispatchDragEventTypeDragEnter, input.DispatchDragEventTypeDragOver, input.DispatchDragEventTypeDrop} {
		_, err := chromedp.Call(b.ctx, input.DispatchDragEvent, input.DispatchDragEventParams{Type: step, X: 300, Y: 150, Data: data})
		must(b.t, err)
	}
}

// download presses a link, and returns the name and the bytes of what it saves.
func (b *browser) download(label string) (name string, data []byte) {
	b.t.Helper()
	b.press(label)
	eventually(b.t, func() error {
		files, err := os.ReadDir(b.downloads)
		if err != nil || len(files) != 1 || strings.HasSuffix(files[0].Name(), ".crdownload") || strings.HasPrefix(files[0].Name(), ".") {
			return fmt.Errorf("%q has saved %v (%w)", label, files, err)
		}
		name = files[0].Name()
		return nil
	})
	data, err := os.ReadFile(filepath.Join(b.downloads, name))
	must(b.t, err)
	must(b.t, os.Remove(filepath.Join(b.downloads, name)))
	return name, data
}

type screen struct {
	name, scheme  string
	width, height int64
}

var (
	desktop = screen{"light", "light", 1120, 700}
	dark    = screen{"dark", "dark", 1120, 700}
	phone   = screen{"narrow", "light", 360, 700}
)

func (b *browser) display(s screen) {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(s.width, s.height))
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia,
		emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: s.scheme}}})
	must(b.t, err)
}

// view checks that what is shown fits a phone, and saves it under -screenshots.
func (b *browser) view(name string) {
	b.t.Helper()
	for _, s := range []screen{phone, dark, desktop} {
		b.display(s)
		if width, err := chromedp.Run(b.ctx, chromedp.Evaluate[int64]("document.documentElement.scrollWidth")); err != nil || width > s.width {
			b.t.Errorf("%s is %d pixels wide on a screen of %d (%v)", name, width, s.width, err)
		}
		if *screenshots != "" {
			png, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			must(b.t, err)
			must(b.t, os.WriteFile(filepath.Join(*screenshots, name+"-"+s.name+".png"), png, 0o644))
		}
	}
}
