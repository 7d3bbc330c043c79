// Package browser drives a headless Chromium.
package browser

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
	"github.com/caddysaml/caddy-saml/internal/testkit/testenv"
)

// Browser is a tab of a headless Chromium with a fresh profile. It resolves
// *.test and *.localhost to loopback, and no other name.
type Browser struct {
	T   testing.TB
	Ctx context.Context
}

// New starts a Chromium that ends with the test, and returns its first tab.
func New(t testing.TB, extra ...chromedp.ExecAllocatorOption) *Browser {
	testenv.Slow(t)
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Program(t, "chromium")), chromedp.WSURLReadTimeout(testenv.Patience),
		chromedp.IgnoreCertErrors, chromedp.DisableGPU, chromedp.WindowSize(1000, 760),
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true),
		// Chromium would otherwise spend much of a test on drawing its own toolbar and starting spare processes.
		chromedp.Flag("disable-features", "Translate,WebUIOmniboxPopup,WebUIOmniboxAimPopup,WebUIOmniboxFullPopup,"+
			"InitialWebUI,PreloadTopChromeWebUI,SpareRendererForSitePerProcess"),
		chromedp.Flag("host-resolver-rules", "MAP *.test 127.0.0.1, MAP *.localhost 127.0.0.1, "+
			"MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancelTimeout := context.WithTimeout(context.Background(), 5*testenv.Patience)
	ctx, cancelAllocator := chromedp.NewExecAllocator(ctx, append(options, extra...)...)
	t.Cleanup(func() {
		cancelAllocator()
		cancelTimeout()
	})
	return (&Browser{T: t, Ctx: ctx}).NewTab()
}

// NewTab shares b's cookies.
func (b *Browser) NewTab() *Browser {
	ctx, cancel := chromedp.NewContext(b.Ctx)
	b.T.Cleanup(cancel)
	tab := &Browser{T: b.T, Ctx: ctx}
	tab.Do()
	return tab
}

func (b *Browser) Do(steps ...chromedp.Action[chromedp.Void]) {
	b.T.Helper()
	testenv.Must(b.T, chromedp.Do(b.Ctx, steps...))
}

// Eval returns the string that a script gives, or "" while the page is changing.
func (b *Browser) Eval(script string) string {
	ctx, cancel := context.WithTimeout(b.Ctx, testenv.Patience/3)
	defer cancel()
	text, _ := chromedp.Run(ctx, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise))
	return text
}

// Open begins a navigation. Use WaitFor next, since a login passes through several pages.
func (b *Browser) Open(address string) {
	b.T.Helper()
	b.Do(chromedp.Navigate("about:blank"))
	b.Eval("location.href = " + Quote(address))
}

func (b *Browser) URL() string { return b.Eval("location.href") }

// WaitFor returns the page's text once it holds part.
func (b *Browser) WaitFor(part string) (text string) {
	b.T.Helper()
	defer func() {
		if !strings.Contains(text, part) {
			b.T.Logf("the browser is at %s:\n%.2000s", b.URL(), text)
		}
	}()
	testenv.Eventually(b.T, "a page with "+part, func() bool {
		text = b.Eval(`document.readyState == "complete" ? document.body.innerText : ""`)
		return strings.Contains(text, part)
	})
	return text
}

// WaitForUpstream returns what the app of programs.StartUpstream saw.
func (b *Browser) WaitForUpstream() programs.Echo {
	b.T.Helper()
	return programs.ParseEcho(b.T, b.WaitFor(`{"URI":`))
}

// Act waits until the expression find gives an element, and runs script with that element as e.
func (b *Browser) Act(what, find, script string) {
	b.T.Helper()
	testenv.Eventually(b.T, what, func() bool {
		return b.Eval(`(e => {
			if (document.readyState != "complete" || !e) return "";
			(() => {`+script+`})();
			return "ok";
		})(`+find+`)`) == "ok"
	})
}

// Fill sets the value of a field.
func (b *Browser) Fill(selector, value string) {
	b.T.Helper()
	b.Act(selector, "document.querySelector("+Quote(selector)+")", "e.value = "+Quote(value))
}

// Click presses the first link or button whose text holds label, and waits for the page to go.
func (b *Browser) Click(label string) {
	b.T.Helper()
	find := `[...document.querySelectorAll("a, button")].find(e => e.innerText.includes(` + Quote(label) + `))`
	b.Act("a link or button with "+label, find, "window.clicked = true; setTimeout(() => e.click())")
	testenv.Eventually(b.T, "the click on "+label+" to lead somewhere", func() bool {
		return b.Eval(`window.clicked ? "here" : "gone"`) == "gone"
	})
}

// Screenshot saves the page in the folder that SAML_SCREENSHOTS names, if it is set.
func (b *Browser) Screenshot(name string) {
	b.T.Helper()
	if dir := os.Getenv("SAML_SCREENSHOTS"); dir != "" {
		image, err := chromedp.Run(b.Ctx, chromedp.FullScreenshot(100))
		testenv.Must(b.T, err)
		testenv.WriteFile(b.T, filepath.Join(dir, name+".png"), image)
	}
}

// Quote returns text as a string literal of JavaScript.
func Quote(text string) string {
	quoted, _ := json.Marshal(text)
	return string(quoted)
}
