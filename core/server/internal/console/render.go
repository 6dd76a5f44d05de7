package console

import (
	"bytes"
	"embed"
	"encoding/json"
	"fmt"
	"html/template"
	"io/fs"
	"net/url"
	"path"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/writ/writ/core"
	"github.com/writ/writ/envelope"
)

//go:embed assets pages layout.html
var files embed.FS

// maxShownBytes bounds one block of text on a page.
const maxShownBytes = 256 << 10

func parseTemplates() (map[string]*template.Template, error) {
	names, err := fs.Glob(files, "pages/*.html")
	if err != nil {
		return nil, err
	}
	functions := template.FuncMap{
		"outcome": outcome, "took": took, "moment": moment, "json": indented, "clip": clip, "id": visible, "sentence": sentence,
		"short": short, "count": count, "segment": url.PathEscape, "join": strings.Join,
	}
	all := map[string]*template.Template{}
	for _, name := range names {
		t, err := template.New("layout.html").Funcs(functions).ParseFS(files, "layout.html", name)
		if err != nil {
			return nil, err
		}
		all[strings.TrimSuffix(path.Base(name), ".html")] = t
	}
	return all, nil
}

// A frame is what every page is given. The page's own is in Page.
type frame struct {
	Title string
	// User, CSRF and Links are empty before a sign-in.
	User, CSRF string
	Expires    time.Time
	Links      []link
	Page       any
}

type link struct {
	Path, Label string
	// Icon is an SVG path in a square of 20.
	Icon    string
	Current bool
}

func links(at string) []link {
	all := []link{
		{Path: "", Label: "Playground", Icon: "M6 4l10 6-10 6z"},
		{Path: "systems", Label: "Systems", Icon: "M10 3l7 3.5-7 3.5-7-3.5zM3 10l7 3.5 7-3.5M3 13.5l7 3.5 7-3.5"},
		{Path: "log", Label: "Decision log", Icon: "M7 5h10M7 10h10M7 15h10M3.5 5h.01M3.5 10h.01M3.5 15h.01"},
		{Path: "backends", Label: "Backends", Icon: "M2.5 10h3.5l2-6 4 12 2-6h3.5"},
		{Path: "shadows", Label: "Shadows", Icon: "M3 3h10v10H3zM17 7v10H7"},
		{Path: "conformance", Label: "Conformance", Icon: "M3 3h14v14H3zM7 10l2.2 2.2L13.5 8"},
		{Path: "revocations", Label: "Revocations", Icon: "M10 3a7 7 0 100 14 7 7 0 000-14zM5 5l10 10"},
	}
	section, _, _ := strings.Cut(strings.TrimPrefix(at, root), "/")
	for i := range all {
		all[i].Current, all[i].Path = all[i].Path == section, root+all[i].Path
	}
	return all
}

// render sends a page, whole or not at all.
func (c *Console) render(v *visit, status int, name, title string, page any) error {
	f := frame{Title: title, Page: page}
	if s := v.session; s.Cookie != "" {
		f.User, f.CSRF, f.Expires, f.Links = s.Name, derive(s.Cookie, "csrf"), s.Expires, links(v.r.URL.Path)
	}
	var text bytes.Buffer
	if err := c.templates[name].Execute(&text, f); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(status)
	_, _ = text.WriteTo(v.w) // a browser that has gone cannot be told so
	return nil
}

// outcome is allow, deny or failed.
func outcome(e envelope.DecisionEnvelope) string {
	switch {
	case e.Allowed():
		return "allow"
	case e.Failed:
		return "failed"
	}
	return "deny"
}

func took(d time.Duration) string {
	switch {
	case d < time.Millisecond:
		return fmt.Sprintf("%.0f µs", max(d.Seconds()*1e6, 1))
	case d < time.Second:
		return fmt.Sprintf("%.1f ms", d.Seconds()*1e3)
	}
	return fmt.Sprintf("%.2f s", d.Seconds())
}

func moment(t time.Time) string { return t.UTC().Format(time.DateTime) }

// count writes a whole number with its thousands set apart.
func count(number any) string {
	text := fmt.Sprint(number)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

func indented(value any) (string, error) {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false) // the template does
	encoder.SetIndent("", "  ")
	err := encoder.Encode(value)
	return clip(strings.TrimSpace(text.String())), err
}

func clip(text string) string {
	if len(text) <= maxShownBytes {
		return text
	}
	return strings.ToValidUTF8(text[:maxShownBytes], "") + "\n… and " + count(len(text)-maxShownBytes) + " more bytes"
}

// visible spells out the characters that cannot be seen, or that would turn the
// text around them, so that one id cannot pass for another.
func visible(id string) string {
	var text strings.Builder
	for _, r := range id {
		if unicode.IsPrint(r) {
			text.WriteRune(r)
		} else {
			text.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return text.String()
}

// sentence makes one of an error's text.
func sentence(text string) string {
	text = strings.TrimPrefix(text, core.ErrSignIn.Error()+": ")
	if text == "" {
		return ""
	}
	first, size := utf8.DecodeRuneInString(text)
	return string(unicode.ToUpper(first)) + strings.TrimSuffix(text[size:], ".") + "."
}

// short is enough of a policy version to tell it from others.
func short(version string) string {
	return fmt.Sprintf("%.12s", strings.TrimPrefix(version, "sha256:"))
}

// readTime reads a time that a user typed, which is in UTC unless it says otherwise.
func readTime(field, text string) (time.Time, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return time.Time{}, nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateTime, "2006-01-02 15:04", time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t.UTC(), nil
		}
	}
	return time.Time{}, fmt.Errorf("%s must be a time such as 2026-03-02 10:00, not %.40q", field, text)
}
