package server

import (
	"net/url"
	"path"
	"strings"
	"testing"
)

// AmbiguousPaths could each be read as /orders/1001 by some server, or hide another path.
var AmbiguousPaths = []string{
	"//orders/1001", "/orders//1001", "/x/../orders/1001", "/orders/./1001", "/orders/%2e%2e", "/orders/.%2E/1001", "/orders/1001%2f..%2f1002",
	"/orders%2F1001", "/orders/1001;x", "/orders/1001%3Bx", "/orders/1001%5c", `/orders\1001`, "/orders/%252f", "/orders/1001%00", "/orders/1001%0a",
	"/orders/1001%20", "/orders/1001.", "/%6frders/1001", "/orders/%31001", "/orders/%zz", "/orders/%c0%af", "/orders/1001%23", "/orders/1001#x",
	"/orders/1001?_method=DELETE", "/orders/1001?a=b;%5fmethod=DELETE", "orders/1001",
	"/orders/1001?.method=DELETE", "/orders/1001?+_method=DELETE", "/orders/1001?_method%00x=DELETE", "/orders/1001?_method%00%zz=DELETE",
}

func TestAPathThatCouldBeReadTwoWaysIsRefused(t *testing.T) {
	for _, target := range append([]string{"", "/a b", "/é", "/" + strings.Repeat("a", maxTargetBytes)}, AmbiguousPaths...) {
		if segments, err := splitTarget(target); err == nil {
			t.Errorf("%.80q was read as %q", target, segments)
		}
	}
	for target, want := range map[string]string{"/": "", "/a/": "a|", "/a/b.c?x=/../y": "a|b.c", "/caf%C3%A9/a%20b/a+b/a%40b:c": "café|a b|a+b|a@b:c"} {
		if segments, err := splitTarget(target); err != nil || strings.Join(segments, "|") != want {
			t.Errorf("%q: got %q, %v; want %q", target, segments, err, want)
		}
	}
}

// An accepted path is the same to a server that decodes it once or twice, and
// that cleans it before or after.
func FuzzSplitTarget(f *testing.F) {
	for _, target := range append([]string{"/a/b%20c/?x", "/"}, AmbiguousPaths...) {
		f.Add(target)
	}
	f.Fuzz(func(t *testing.T, target string) {
		segments, err := splitTarget(target)
		if err != nil {
			return
		}
		ours := "/" + strings.Join(segments, "/")
		raw, _, _ := strings.Cut(target, "?")
		parsed, err := url.ParseRequestURI(raw)
		if err != nil || parsed.Path != ours {
			t.Fatalf("we read %q, net/url %v, %v", ours, parsed, err)
		}
		if twice, err := url.PathUnescape(ours); err != nil || twice != ours || strings.TrimSuffix(path.Clean(ours), "/") != strings.TrimSuffix(ours, "/") {
			t.Fatalf("%q changes when it is decoded again, or cleaned", ours)
		}
	})
}
