package audit

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

const (
	maskText   = "[masked]"
	quotedMask = `"` + maskText + `"`
	// A shorter token is no secret, and would let a caller hide any fact that it occurs in.
	minTokenLength = 16
	jwtStart       = "eyJ"
)

// jwtShape only spots a token. Nothing is read from it.
var jwtShape = regexp.MustCompile(jwtStart + `[\w-]{8,}\.[\w-]*\.[\w-]*`)

// aliasMembers lists the members of a change's detail that may hold a field under another name.
var aliasMembers = map[manifests.Field][]string{
	{Scope: manifests.ScopeSubject, Name: "id"}:              {"subject", "resource", "given_as", "suspensions", "assigner"},
	{Scope: manifests.ScopeSubject, Name: "email"}:           {"suspensions"},
	{Scope: manifests.ScopeResource, Name: "id"}:             {"subject", "resource"},
	{Scope: manifests.ScopeSubject, Name: manifests.Tenant}:  {"organization"},
	{Scope: manifests.ScopeResource, Name: manifests.Tenant}: {"organization"},
}

// maskActor returns an actor as the log may show it. One who signed in at an issuer is called user:ID.
func maskActor(m config.Masks, actor string) string {
	if strings.HasPrefix(actor, "user:") && m.Hides(manifests.ScopeSubject, "id") {
		return "user:" + maskText
	}
	return actor
}

// encodeDetail encodes a change's detail, without tokens and without the value of any member that may hold a masked field.
func encodeDetail(m config.Masks, detail any) (json.RawMessage, error) {
	if detail == nil {
		return nil, nil
	}
	text, err := json.Marshal(detail)
	if holdsJWTStart(text) {
		text = jwtShape.ReplaceAll(text, []byte(maskText))
	}
	if err != nil || len(m) == 0 {
		return text, err
	}
	var value any
	if err := DecodeExactly(text, &value); err != nil {
		return nil, err
	}
	// Free text may quote anything.
	hidden := []string{"reason", "problem", "refusal"}
	for _, field := range m {
		hidden = append(append(hidden, field.Name), aliasMembers[field]...)
	}
	var walk func(value any)
	walk = func(value any) {
		switch value := value.(type) {
		case []any:
			for _, item := range value {
				walk(item)
			}
		case map[string]any:
			for name, member := range value {
				walk(member)
				if slices.Contains(hidden, name) {
					value[name] = maskText
				} else if actor, isText := member.(string); isText {
					value[name] = maskActor(m, actor)
				}
			}
		}
	}
	walk(value)
	return json.Marshal(value)
}

// DecodeExactly is json.Unmarshal that rounds no number.
func DecodeExactly[T any](text []byte, into *T) error {
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	return dec.Decode(into)
}

// A scrubber keeps masked values and tokens out of one record.
type scrubber struct {
	config.Masks
	token string
	// prefixes are the starts of the masked values. Free text that holds one is
	// dropped whole, since it may have quoted the value or cut it short.
	prefixes []string
	// ids are the masked ids. Other facts, such as a gateway's path, may contain them too.
	ids []string
	// hidden names the fields that were masked.
	hidden []string
}

// collectSecrets gathers the values that a decision's record must not show.
func (s *scrubber) collectSecrets(d *Decision) {
	r := d.Request
	if len(r.Subject.Token) >= minTokenLength {
		s.token = r.Subject.Token
	}
	for _, field := range s.Masks {
		properties, id := r.Context, ""
		switch field.Scope {
		case manifests.ScopeSubject:
			properties, id = r.Subject.Properties, r.Subject.ID
			if token := d.Token; token != nil && field.Name == "id" {
				s.ids = append(s.ids, token.Subject, token.LocalID)
			}
		case manifests.ScopeResource:
			properties, id = r.Resource.Properties, r.Resource.ID
		case manifests.ScopeAction:
			properties = r.Action.Properties
		}
		if field.Name == "id" && id != "" {
			s.addPrefixes(id)
			s.ids = append(s.ids, id)
		}
		if given := properties[field.Name]; given != nil {
			plain, err := manifests.PlainJSON(given)
			s.addPrefixes(plain)
			if err != nil {
				s.prefixes = append(s.prefixes, "")
			}
		}
		if v := d.Unproven.Get(field.Name); v != nil && field.Scope == manifests.ScopeSubject {
			s.addPrefixes(v.JSON())
		}
		if v := d.Facts.Get(field); v != nil {
			s.addPrefixes(v.JSON())
		}
	}
	// The facts may not have been gathered, or not all of them, when the hub refuses.
	if len(s.Masks) > 0 && !d.Resolved && (r.Subject.Token != "" || d.Envelope.Reason == envelope.ReasonInvalidRequest || d.Envelope.Reason == envelope.ReasonTokenRequired) {
		s.prefixes = append(s.prefixes, "")
	}
}

func (s *scrubber) addPrefixes(value any) {
	const maxPrefixLength = 16
	switch value := value.(type) {
	case nil:
	case []any:
		for _, item := range value {
			s.addPrefixes(item)
		}
	case map[string]any:
		for key, member := range value {
			s.addPrefixes(key)
			s.addPrefixes(member)
		}
	default:
		text := fmt.Sprint(value)
		// From here on, quoting or encoding may have changed the text.
		end := strings.IndexFunc(text, func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"'\<>&%#:*/+@`, r) })
		if end < 0 {
			end = len(text)
		}
		if text != "" {
			s.prefixes = append(s.prefixes, text[:min(end, maxPrefixLength)])
		}
	}
}

// holdsID reports whether some JSON has a masked id as a whole word within a string.
func (s *scrubber) holdsID(text []byte) bool {
	if len(s.ids) == 0 || !bytes.ContainsRune(text, '"') {
		return false
	}
	inWord := func(i int) bool {
		return i >= 0 && i < len(text) && (unicode.IsLetter(rune(text[i])) || unicode.IsDigit(rune(text[i])))
	}
	return slices.ContainsFunc(s.ids, func(id string) bool {
		quoted := AppendQuoted(nil, id)
		word := quoted[1 : len(quoted)-1]
		for start := 0; ; start++ {
			i := bytes.Index(text[start:], word)
			if i < 0 {
				return false
			}
			start += i
			if !inWord(start-1) && !inWord(start+len(word)) {
				return true
			}
		}
	})
}

func (s *scrubber) hide(scope manifests.Scope, name string) {
	s.hidden = append(s.hidden, string(scope)+"."+name)
}

// mayHoldToken is a fast pre-check, which avoids copying text for holdsToken.
func (s *scrubber) mayHoldToken(text []byte) bool {
	return len(text) >= minTokenLength && (s.token != "" && bytes.Contains(text, []byte(s.token[:minTokenLength])) || holdsJWTStart(text))
}

// holdsJWTStart reports whether text contains jwtStart. It searches for the
// rare last letter, since bytes.Contains would stop at every e.
func holdsJWTStart(text []byte) bool {
	const last = len(jwtStart) - 1
	for len(text) > last {
		i := bytes.IndexByte(text[last:], jwtStart[last])
		if i < 0 || string(text[i:i+len(jwtStart)]) == jwtStart {
			return i >= 0
		}
		text = text[i+1:]
	}
	return false
}

func (s *scrubber) holdsToken(text string) bool {
	return s.token != "" && strings.Contains(text, s.token) || strings.Contains(text, jwtStart) && jwtShape.MatchString(text)
}

func (s *scrubber) text(text string) string {
	if text != "" && (s.holdsToken(text) || slices.ContainsFunc(s.prefixes, func(prefix string) bool { return strings.Contains(text, prefix) })) {
		return maskText
	}
	return text
}

func (s *scrubber) diagnostics(all map[string]string) map[string]string {
	all = maps.Clone(all)
	for key, value := range all {
		all[key] = s.text(value)
	}
	return all
}

// appendEnvelope leaves the explanation out: it quotes values, and can be worked out again.
func (s *scrubber) appendEnvelope(dst []byte, given *envelope.DecisionEnvelope) []byte {
	start := len(dst)
	if len(s.Masks) == 0 && given.Explanation == nil {
		dst = given.AppendJSON(dst)
		if !s.mayHoldToken(dst[start:]) || !s.holdsToken(string(dst[start:])) {
			return dst
		}
	}
	e := *given
	e.Explanation, e.Message, e.Diagnostics = nil, s.text(e.Message), s.diagnostics(e.Diagnostics)
	e.Results, e.Caring.Findings = slices.Clone(e.Results), slices.Clone(e.Caring.Findings)
	for i := range e.Results {
		r := &e.Results[i]
		r.Message, r.Diagnostics = s.text(r.Message), s.diagnostics(r.Diagnostics)
	}
	for i := range e.Caring.Findings {
		e.Caring.Findings[i].Message = s.text(e.Caring.Findings[i].Message)
	}
	d := &e.Caring.Descriptor
	for _, raw := range []*json.RawMessage{&d.ID, &d.ExposureEvent, &d.DerivedCapabilities, &d.Metadata} {
		if s.text(string(*raw)) == maskText {
			*raw = json.RawMessage(quotedMask)
		}
	}
	if s.holdsToken(e.RequestID) || s.holdsID(AppendQuoted(nil, e.RequestID)) {
		e.RequestID = maskText
	}
	if s.Hides(manifests.ScopeSubject, "id") || s.holdsToken(e.Subject.ID) {
		e.Subject.ID = maskText
		s.hide(manifests.ScopeSubject, "id")
	}
	if s.Hides(manifests.ScopeResource, "id") || s.holdsToken(e.Resource.ID) || slices.Contains(s.ids, e.Resource.ID) {
		e.Resource.ID, d.Scope.ID = maskText, maskText
		s.hide(manifests.ScopeResource, "id")
	}
	if d.Scope.Tenant != "" && (s.Hides(manifests.ScopeResource, manifests.Tenant) || s.Hides(manifests.ScopeSubject, manifests.Tenant)) {
		d.Scope.Tenant = maskText
	}
	return e.AppendJSON(dst[:start])
}
