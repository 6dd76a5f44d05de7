package audit

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/writ/writ/core/internal/config"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// A Decision is what is logged of one check.
type Decision struct {
	Request  *envelope.Request
	Envelope *envelope.DecisionEnvelope
	// Token is the subject's, if it was verified.
	Token *identity.Principal
	// Facts, System and Action are complete only if Resolved is set.
	Facts    *manifests.Facts
	Resolved bool
	System   *manifests.System
	Action   *manifests.Action
	// Narrowed is the subject's attributes after a gate took some away, or nil.
	Narrowed manifests.Attributes
	// Unproven has values that the subject may have. They are not logged, but a finding may quote them.
	Unproven manifests.Attributes
	// OwnPolicies is set if an engine with its own policies was asked, and so saw the undeclared properties.
	OwnPolicies bool
}

// appendTo appends the members of a decision's record, as core.LogRecord reads them.
func (d *Decision) appendTo(dst []byte, masks config.Masks) []byte {
	r, f := d.Request, d.Facts
	s := scrubber{Masks: masks}
	s.collectSecrets(d)
	if r.Subject.Token != "" {
		dst = append(dst, `,"token":true`...)
	}
	if d.Resolved {
		dst = append(dst, `,"facts":`...)
		start := len(dst)
		dst = s.appendAttributes(dst, "subject", manifests.ScopeSubject, f.Subject.Attributes)
		dst = s.appendAttributes(dst, "resource", manifests.ScopeResource, f.Resource.Attributes)
		dst = s.appendAttributes(dst, "action", manifests.ScopeAction, f.ActionAttributes)
		dst = s.appendAttributes(dst, "context", manifests.ScopeContext, d.contextUsed())
		dst = enclose(dst, start, '{', '}')
		if d.Narrowed != nil {
			dst = s.appendObject(append(dst, `,"narrowed":`...), manifests.ScopeSubject, d.Narrowed)
		}
		dst = d.appendGiven(dst)
		if d.OwnPolicies {
			dst = d.appendPassed(dst, &s)
		}
	}
	dst = s.appendEnvelope(append(dst, `,"envelope":`...), d.Envelope)
	if len(s.hidden) > 0 {
		slices.Sort(s.hidden)
		hidden, _ := json.Marshal(slices.Compact(s.hidden)) // they are strings
		dst = append(append(dst, `,"masked":`...), hidden...)
	}
	return dst
}

// contextUsed is the declared context, with what relationships' conditions read.
func (d *Decision) contextUsed() manifests.Attributes {
	used := slices.Clip(d.Facts.Context)
	for _, arguments := range d.Facts.Arguments {
		for _, a := range arguments {
			if used.Get(a.Name) == nil {
				used = append(used, a)
			}
		}
	}
	return used
}

// appendGiven lists what the request said itself, as opposed to what was stored.
// A replay looks the rest up again.
func (d *Decision) appendGiven(dst []byte) []byte {
	r, system := d.Request, d.System
	without := len(dst)
	dst = append(dst, `,"given":`...)
	start := len(dst)
	list := func(scope string, properties map[string]any, used manifests.Attributes, declared *manifests.Declared) {
		for _, a := range used {
			if properties[a.Name] != nil && !declared.StoredOnly[a.Name] {
				dst = AppendQuoted(append(dst, ','), scope+a.Name)
			}
		}
	}
	if len(r.Subject.Properties) > 0 && r.Subject.Token == "" {
		list("subject.", r.Subject.Properties, d.Facts.Subject.Attributes, &system.SubjectType(r.Subject.Type).Declared)
	}
	if len(r.Resource.Properties) > 0 {
		list("resource.", r.Resource.Properties, d.Facts.Resource.Attributes, &system.Types[r.Resource.Type].Declared)
	}
	if r.Caring != nil {
		dst = append(dst, `,"caring"`...)
	}
	if len(dst) == start {
		return dst[:without]
	}
	return enclose(dst, start, '[', ']')
}

// appendPassed appends the undeclared properties, which only an engine with its own policies sees.
func (d *Decision) appendPassed(dst []byte, s *scrubber) []byte {
	r, system := d.Request, d.System
	dst = append(dst, `,"passed":`...)
	start := len(dst)
	scope := func(scope manifests.Scope, properties map[string]any, declared map[string]manifests.Type) {
		opened := len(dst)
		dst = append(AppendQuoted(append(dst, ','), string(scope)), ':')
		start := len(dst)
		for _, name := range slices.Sorted(maps.Keys(properties)) {
			plain, err := manifests.PlainJSON(properties[name])
			if _, isDeclared := declared[name]; isDeclared || err != nil || plain == nil {
				continue
			}
			text, _ := json.Marshal(plain) // it is plain
			if s.Hides(scope, name) || s.holdsID(text) || s.holdsToken(name) || s.holdsToken(string(text)) {
				text = []byte(quotedMask)
				if s.holdsToken(name) {
					name = maskText
				}
				s.hide(scope, name)
			}
			dst = append(append(AppendQuoted(append(dst, ','), name), ':'), text...)
		}
		if len(dst) == start {
			dst = dst[:opened]
		} else {
			dst = enclose(dst, start, '{', '}')
		}
	}
	scope(manifests.ScopeSubject, r.Subject.Properties, system.SubjectType(r.Subject.Type).Attributes)
	scope(manifests.ScopeResource, r.Resource.Properties, system.Types[r.Resource.Type].Attributes)
	scope(manifests.ScopeAction, r.Action.Properties, d.Action.Attributes)
	scope(manifests.ScopeContext, r.Context, system.Context)
	return enclose(dst, start, '{', '}')
}

func (s *scrubber) appendAttributes(dst []byte, member string, scope manifests.Scope, attributes manifests.Attributes) []byte {
	if len(attributes) == 0 {
		return dst
	}
	return s.appendObject(append(append(append(dst, `,"`...), member...), `":`...), scope, attributes)
}

func (s *scrubber) appendObject(dst []byte, scope manifests.Scope, attributes manifests.Attributes) []byte {
	start := len(dst)
	for _, a := range attributes {
		dst = append(AppendQuoted(append(dst, ','), a.Name), ':')
		at := len(dst)
		dst = appendValue(dst, a.Value)
		if s.Hides(scope, a.Name) || s.holdsID(dst[at:]) || s.mayHoldToken(dst[at:]) && s.holdsToken(string(dst[at:])) {
			dst = append(dst[:at], quotedMask...)
			s.hide(scope, a.Name)
		}
	}
	return enclose(dst, start, '{', '}')
}

// appendValue appends the encoding of v.JSON(). The usual kinds do not allocate.
func appendValue(dst []byte, v manifests.Value) []byte {
	switch v := v.(type) {
	case manifests.String:
		return AppendQuoted(dst, string(v))
	case manifests.Int:
		return strconv.AppendInt(dst, int64(v), 10)
	case manifests.Bool:
		return strconv.AppendBool(dst, bool(v))
	case manifests.List:
		start := len(dst)
		for _, item := range v {
			dst = appendValue(append(dst, ','), item)
		}
		return enclose(dst, start, '[', ']')
	}
	text, _ := json.Marshal(v.JSON()) // every Value is JSON
	return append(dst, text...)
}

// AppendQuoted appends text as the log writes a string.
func AppendQuoted(dst []byte, text string) []byte {
	dst, _ = jsontext.AppendQuote(dst, text) // it reports invalid UTF-8, which it has replaced
	return dst
}

// enclose brackets the items written since start, each of which begins with a comma.
func enclose(dst []byte, start int, opening, closing byte) []byte {
	if len(dst) == start {
		return append(dst, opening, closing)
	}
	dst[start] = opening
	return append(dst, closing)
}
