package envelope

import (
	"encoding/json"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// AppendJSON appends the envelope as one line of JSON: the value that
// encoding/json gives, without allocating. Invalid UTF-8 becomes U+FFFD, and a
// json.RawMessage that is not JSON becomes null.
func (d *DecisionEnvelope) AppendJSON(dst []byte) []byte {
	dst = appendText(dst, `{"id":`, d.ID)
	dst = appendOptional(dst, `,"request_id":`, d.RequestID)
	dst = appendText(dst, `,"effect":`, string(d.Effect))
	dst = appendOutcome(dst, d.Failed, d.Reason, d.Message)
	dst = appendText(dst, `,"subject":{"type":`, d.Subject.Type)
	dst = appendText(dst, `,"id":`, d.Subject.ID)
	dst = appendText(dst, `},"action":`, d.Action)
	dst = appendText(dst, `,"resource":{"system":`, d.Resource.System)
	dst = appendText(dst, `,"type":`, d.Resource.Type)
	dst = append(appendText(dst, `,"id":`, d.Resource.ID), '}')
	dst = appendOptionalList(dst, `,"matched_policies":`, d.MatchedPolicies)
	dst = d.Provenance.appendMember(dst)
	if len(d.Results) > 0 {
		dst = append(dst, `,"results":`...)
		start := len(dst)
		for i := range d.Results {
			dst = d.Results[i].appendJSON(append(dst, ','))
		}
		dst = enclose(dst, start, '[', ']')
	}
	dst = appendDiagnostics(dst, d.Diagnostics)
	dst = d.Caring.appendJSON(append(dst, `,"caring":`...))
	if d.Explanation != nil {
		dst = d.Explanation.appendJSON(append(dst, `,"explanation":`...))
	}
	return append(dst, '}')
}

func appendOutcome(dst []byte, failed bool, reason, message string) []byte {
	dst = strconv.AppendBool(append(dst, `,"failed":`...), failed)
	return appendOptional(appendText(dst, `,"reason":`, reason), `,"message":`, message)
}

func (p *Provenance) appendMember(dst []byte) []byte {
	dst = appendText(dst, `,"provenance":{"evaluator":`, p.Evaluator)
	dst = appendText(dst, `,"mode":`, p.Mode)
	dst = appendOptional(dst, `,"backend":`, p.Backend)
	dst = appendOptional(dst, `,"in_place_of":`, p.InPlaceOf)
	dst = appendOptional(dst, `,"strategy":`, p.Strategy)
	dst = appendOptional(dst, `,"policy_version":`, p.PolicyVersion)
	dst = strconv.AppendUint(append(dst, `,"data_revision":`...), p.DataRevision, 10)
	dst = p.DecisionTime.AppendFormat(append(dst, `,"decision_time":"`...), time.RFC3339Nano)
	return append(dst, `"}`...)
}

func (r *Result) appendJSON(dst []byte) []byte {
	dst = appendText(dst, `{"effect":`, string(r.Effect))
	dst = appendOutcome(dst, r.Failed, r.Reason, r.Message)
	dst = appendOptionalList(dst, `,"matched_policies":`, r.MatchedPolicies)
	return append(appendDiagnostics(r.Provenance.appendMember(dst), r.Diagnostics), '}')
}

// appendDiagnostics writes the keys in order, so that an envelope always encodes to the same bytes.
func appendDiagnostics(dst []byte, diagnostics map[string]string) []byte {
	if len(diagnostics) == 0 {
		return dst
	}
	var room [32]string
	keys := room[:0]
	for key := range diagnostics {
		keys = append(keys, key)
	}
	slices.Sort(keys)
	dst = append(dst, `,"diagnostics":`...)
	start := len(dst)
	for _, key := range keys {
		dst = appendText(appendText(dst, ",", key), ":", diagnostics[key])
	}
	return enclose(dst, start, '{', '}')
}

func (c *Caring) appendJSON(dst []byte) []byte {
	dst = appendText(dst, `{"profile":`, c.Profile)
	dst = c.Descriptor.appendJSON(append(dst, `,"descriptor":`...))
	dst = appendList(dst, `,"restrictions_evaluated":`, c.RestrictionsEvaluated)
	dst = append(dst, `,"conformance_findings":`...)
	if c.Findings == nil {
		return append(dst, "null}"...)
	}
	start := len(dst)
	for _, f := range c.Findings {
		dst = appendText(dst, `,{"code":`, f.Code)
		dst = appendText(dst, `,"severity":`, string(f.Severity))
		dst = append(appendText(dst, `,"message":`, f.Message), '}')
	}
	return append(enclose(dst, start, '[', ']'), '}')
}

func (d *Descriptor) appendJSON(dst []byte) []byte {
	start := len(dst)
	dst = appendOptional(dst, `,"profile":`, d.Profile)
	dst = appendOptional(dst, `,"subject_type":`, d.SubjectType)
	dst = appendOptional(dst, `,"organization_relation":`, d.OrganizationRelation)
	dst = appendOptional(dst, `,"canonical_role":`, d.CanonicalRole)
	if d.Scope != (Scope{}) {
		dst = append(dst, `,"scope":`...)
		start := len(dst)
		dst = appendOptional(dst, `,"level":`, d.Scope.Level)
		dst = appendOptional(dst, `,"id":`, d.Scope.ID)
		dst = appendOptional(dst, `,"tenant":`, d.Scope.Tenant)
		dst = appendOptional(dst, `,"resource":`, d.Scope.Resource)
		dst = enclose(dst, start, '{', '}')
	}
	dst = appendOptionalList(dst, `,"planes":`, d.Planes)
	dst = appendOptionalList(dst, `,"capabilities":`, d.Capabilities)
	dst = appendOptionalList(dst, `,"exposure_modes":`, d.ExposureModes)
	dst = appendOptionalList(dst, `,"conditions":`, d.Conditions)
	dst = appendOptionalList(dst, `,"restrictions":`, d.Restrictions)
	dst = appendOptional(dst, `,"lifecycle_state":`, d.LifecycleState)
	dst = appendOptional(dst, `,"access_path":`, d.AccessPath)
	dst = appendRaw(dst, `,"id":`, d.ID)
	dst = appendRaw(dst, `,"exposure_event":`, d.ExposureEvent)
	dst = appendRaw(dst, `,"derived_capabilities":`, d.DerivedCapabilities)
	dst = appendRaw(dst, `,"metadata":`, d.Metadata)
	return enclose(dst, start, '{', '}')
}

func (s *Step) appendJSON(dst []byte) []byte {
	dst = appendText(dst, `{"kind":`, s.Kind)
	dst = appendOptional(dst, `,"name":`, s.Name)
	dst = appendText(dst, `,"result":`, s.Result)
	dst = appendOptional(dst, `,"detail":`, s.Detail)
	dst = appendOptionalList(dst, `,"missing":`, s.Missing)
	if len(s.Steps) > 0 {
		dst = append(dst, `,"steps":`...)
		start := len(dst)
		for i := range s.Steps {
			dst = s.Steps[i].appendJSON(append(dst, ','))
		}
		dst = enclose(dst, start, '[', ']')
	}
	return append(dst, '}')
}

// enclose brackets the items written since start, each of which begins with a comma.
func enclose(dst []byte, start int, opening, closing byte) []byte {
	if len(dst) == start {
		return append(dst, opening, closing)
	}
	dst[start] = opening
	return append(dst, closing)
}

func appendText(dst []byte, before, text string) []byte {
	dst = append(dst, before...)
	if !isPlainASCII(text) {
		dst, _ = jsontext.AppendQuote(dst, text) // it reports invalid UTF-8, which it has replaced
		return dst
	}
	return append(append(append(dst, '"'), text...), '"')
}

// isPlainASCII reports whether text is ASCII that needs no escape. It looks at eight bytes at a time.
func isPlainASCII(text string) bool {
	const ones = 0x0101010101010101
	for ; len(text) >= 8; text = text[8:] {
		w := uint64(text[0]) | uint64(text[1])<<8 | uint64(text[2])<<16 | uint64(text[3])<<24 |
			uint64(text[4])<<32 | uint64(text[5])<<40 | uint64(text[6])<<48 | uint64(text[7])<<56
		// A byte's top bit ends up set if it was set, or if the subtraction borrowed.
		if (w|(w-ones*' ')|((w^ones*'"')-ones)|((w^ones*'\\')-ones))&(ones*0x80) != 0 {
			return false
		}
	}
	for i := range len(text) {
		if c := text[i]; c < ' ' || c >= utf8.RuneSelf || c == '"' || c == '\\' {
			return false
		}
	}
	return true
}

func appendOptional(dst []byte, before, text string) []byte {
	if text == "" {
		return dst
	}
	return appendText(dst, before, text)
}

func appendList(dst []byte, before string, items []string) []byte {
	dst = append(dst, before...)
	if items == nil {
		return append(dst, "null"...)
	}
	start := len(dst)
	for _, item := range items {
		dst = appendText(dst, ",", item)
	}
	return enclose(dst, start, '[', ']')
}

func appendOptionalList(dst []byte, before string, items []string) []byte {
	if len(items) == 0 {
		return dst
	}
	return appendList(dst, before, items)
}

// appendRaw drops the white space between tokens, which may hold line ends.
func appendRaw(dst []byte, before string, raw json.RawMessage) []byte {
	if raw == nil {
		return dst
	}
	dst = append(dst, before...)
	if !json.Valid(raw) {
		return append(dst, "null"...)
	}
	quoted, escaped := false, false
	for len(raw) > 0 {
		r, size := utf8.DecodeRune(raw)
		raw = raw[size:]
		if quoted || r > ' ' {
			dst = utf8.AppendRune(dst, r)
		}
		quoted = quoted != (r == '"' && !escaped)
		escaped = r == '\\' && !escaped
	}
	return dst
}
