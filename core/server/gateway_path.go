package server

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxTargetBytes = 8192

// splitTarget returns the decoded segments of a request target's path. It
// refuses every path that a proxy and an application could read differently,
// instead of choosing one reading.
func splitTarget(target string) ([]string, error) {
	path, query, _ := strings.Cut(target, "?")
	if len(target) > maxTargetBytes || !strings.HasPrefix(path, "/") {
		return nil, fmt.Errorf("the path must start with / and be at most %d bytes long", maxTargetBytes)
	}
	if strings.ContainsFunc(path, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("the path holds a character that must be percent-encoded")
	}
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' }) {
		if key, _, _ := strings.Cut(pair, "="); overridesMethod(key) {
			return nil, errors.New("the query overrides the method")
		}
	}
	segments := strings.Split(path[1:], "/")
	for i, raw := range segments {
		if raw == "" && i == len(segments)-1 {
			break // a trailing slash, which a route must have too
		}
		var err error
		if segments[i], err = decodeSegment(raw); err != nil {
			return nil, fmt.Errorf("part %d of the path %w", i+1, err)
		}
	}
	return segments, nil
}

// overridesMethod reads a query's key as PHP does too, which drops leading spaces,
// stops at a NUL, and turns a dot into an underscore.
func overridesMethod(raw string) bool {
	raw, _, _ = strings.Cut(raw, "%00") // first, or a bad escape after it would hide the key
	key, _ := url.QueryUnescape(raw)
	key, _, _ = strings.Cut(strings.TrimLeft(key, " "), "\x00")
	return strings.EqualFold(key, "_method") || strings.EqualFold(key, ".method")
}

func decodeSegment(raw string) (string, error) {
	decoded, err := url.PathUnescape(raw)
	switch {
	case err != nil || !utf8.ValidString(decoded):
		return "", errors.New("is not percent-encoded UTF-8")
	case strings.Trim(decoded, ". ") == "":
		return "", errors.New("is empty, or only dots")
	case strings.ContainsAny(decoded, `/\;%?#`) || strings.ContainsFunc(decoded, unicode.IsControl):
		return "", errors.New(`holds one of / \ ; % ? # or a control character`)
	case strings.TrimSpace(decoded) != decoded || strings.HasSuffix(decoded, "."):
		return "", errors.New("has a space or a dot at its edge, which some servers drop")
	}
	// A router that matches before it decodes would not see /%61dmin as /admin.
	for _, escape := range strings.Split(raw, "%")[1:] {
		if c, _ := url.PathUnescape("%" + escape[:2]); url.QueryEscape(c) == c {
			return "", fmt.Errorf("percent-encodes %q, which needs no encoding", c)
		}
	}
	return decoded, nil
}
