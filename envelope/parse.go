package envelope

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	jsonv2 "github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// ParseRequest reads and validates one request. It refuses whatever two JSON
// readers could take differently: a repeated key, invalid UTF-8, text after the
// object. Keys are case-sensitive and an unknown one is an error. On an error
// the Request holds what was read before it.
func ParseRequest(data []byte) (Request, error) {
	r, err := parse(data, false)
	if err != nil {
		return r, err
	}
	return r, r.Validate()
}

// ParseAuthZEN reads a request by AuthZEN's rules: unknown members are ignored,
// unless they differ from a known one only in case, and the action must be an
// object. It does not call Validate, since a search or a batch item may leave
// fields out.
func ParseAuthZEN(data []byte) (Request, error) { return parse(data, true) }

// UnmarshalJSON applies ParseRequest's rules, so that a Request reads the same
// through encoding/json.
func (r *Request) UnmarshalJSON(data []byte) (err error) {
	*r, err = ParseRequest(data)
	return err
}

// Marshal writes a request, or a value that holds requests or properties, as
// JSON. Unlike encoding/json it writes a time.Duration as text, and it refuses
// invalid UTF-8 rather than replacing it, which could turn one id into another.
func Marshal(v any) ([]byte, error) { return jsonv2.Marshal(v, propertyMarshalers) }

var propertyMarshalers = jsonv2.WithMarshalers(jsonv2.JoinMarshalers(
	jsonv2.MarshalFunc(func(n json.Number) ([]byte, error) { return json.Marshal(n) }),
	jsonv2.MarshalFunc(func(d time.Duration) ([]byte, error) { return json.Marshal(d.String()) }),
))

type parser struct {
	dec     jsontext.Decoder
	in      bytes.Buffer
	authzen bool
}

var parsers = sync.Pool{New: func() any { return new(parser) }}

func parse(data []byte, authzen bool) (Request, error) {
	p := parsers.Get().(*parser)
	p.in, p.authzen = *bytes.NewBuffer(bytes.TrimPrefix(data, []byte("\ufeff"))), authzen
	p.dec.Reset(&p.in)
	defer func() {
		p.in = bytes.Buffer{}
		p.dec.Reset(&p.in)
		parsers.Put(p)
	}()

	var r Request
	if p.dec.PeekKind() != '{' {
		return r, errors.New("a request must be a JSON object")
	}
	if err := p.request(&r); err != nil {
		return r, readable(err)
	}
	if _, err := p.dec.ReadToken(); !errors.Is(err, io.EOF) {
		return r, errors.New("there is text after the request's closing brace")
	}
	return r, nil
}

func readable(err error) error {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		at := ""
		if syntax.JSONPointer != "" {
			at = fmt.Sprintf(" in %.200q", string(syntax.JSONPointer))
		}
		return fmt.Errorf("invalid JSON at byte %d%s: %w", syntax.ByteOffset, at, syntax.Err)
	}
	return err
}

var (
	requestKeys  = []string{"subject", "action", "resource", "context", "id", "system", "caring", "min_revision", "explain"}
	subjectKeys  = []string{"type", "id", "properties", "token"}
	actionKeys   = []string{"name", "properties"}
	resourceKeys = []string{"type", "id", "properties"}
)

func (p *parser) request(r *Request) error {
	return p.object("the request", requestKeys, func(key string) error {
		switch key {
		case "subject":
			return p.entity("subject", subjectKeys, &r.Subject)
		case "action":
			return p.action(&r.Action)
		case "resource":
			var s Subject
			err := p.entity("resource", resourceKeys, &s)
			r.Resource = Resource{Type: s.Type, ID: s.ID, Properties: s.Properties}
			return err
		case "context":
			return p.properties(&r.Context)
		case "id":
			return p.text(&r.ID)
		case "system":
			return p.text(&r.System)
		case "caring":
			return p.descriptor(r)
		case "min_revision":
			return p.revision(&r.MinRevision)
		default:
			tok, err := p.token("true or false", 't', 'f')
			r.Explain = err == nil && tok.Bool()
			return err
		}
	})
}

func (p *parser) entity(name string, keys []string, s *Subject) error {
	return p.object(name, keys, func(key string) error {
		switch key {
		case "type":
			return p.text(&s.Type)
		case "id":
			return p.text(&s.ID)
		case "token":
			return p.text(&s.Token)
		default:
			return p.properties(&s.Properties)
		}
	})
}

func (p *parser) action(a *Action) error {
	if p.dec.PeekKind() == '"' && !p.authzen {
		return p.text(&a.Name)
	}
	return p.object("action", actionKeys, func(key string) error {
		if key == "name" {
			return p.text(&a.Name)
		}
		return p.properties(&a.Properties)
	})
}

// object calls member for each known key whose value is not null.
func (p *parser) object(name string, keys []string, member func(key string) error) error {
	if _, err := p.token("an object", '{'); err != nil {
		return err
	}
	for p.dec.PeekKind() != '}' {
		key, err := p.key(name, keys)
		if err != nil {
			return err
		}
		switch {
		case key == "":
			_, err = p.value(0)
		case p.dec.PeekKind() == 'n':
			err = p.dec.SkipValue()
		default:
			err = member(key)
		}
		if err != nil {
			return err
		}
	}
	_, err := p.dec.ReadToken()
	return err
}

// key reads a member's name, and returns "" for one to ignore.
func (p *parser) key(object string, keys []string) (string, error) {
	raw, err := p.dec.ReadValue()
	if err != nil {
		return "", err
	}
	for _, known := range keys {
		if string(raw[1:len(raw)-1]) == known {
			return known, nil
		}
	}
	unquoted, err := jsontext.AppendUnquote(nil, raw)
	if err != nil {
		return "", err
	}
	key := string(unquoted)
	i := slices.IndexFunc(keys, func(known string) bool { return strings.EqualFold(known, key) })
	switch {
	case i >= 0 && keys[i] == key:
		return key, nil
	case i >= 0:
		return "", fmt.Errorf("%s has the key %q: keys are case-sensitive, so write %q", object, key, keys[i])
	case p.authzen:
		return "", nil
	}
	return "", fmt.Errorf("%s has the unknown key %.80q: its keys are %s", object, key, strings.Join(keys, ", "))
}

// token reads the next token, which must be of one of the kinds.
func (p *parser) token(want string, kinds ...jsontext.Kind) (jsontext.Token, error) {
	tok, err := p.dec.ReadToken()
	if err == nil && !slices.Contains(kinds, tok.Kind()) {
		err = fmt.Errorf("%s must be %s", p.field(), want)
	}
	return tok, err
}

// field names the value that was read last.
func (p *parser) field() string {
	return fmt.Sprintf("%.200s", strings.Join(slices.Collect(p.dec.StackPointer().Tokens()), "."))
}

func (p *parser) text(into *string) error {
	tok, err := p.token("a string", '"')
	if err == nil {
		*into = tok.String()
	}
	return err
}

func (p *parser) revision(into *uint64) error {
	tok, err := p.token("a whole number", '0')
	if err != nil {
		return err
	}
	if *into, err = strconv.ParseUint(tok.String(), 10, 64); err != nil {
		return errors.New("min_revision must be a whole number, zero or more")
	}
	return nil
}

func (p *parser) descriptor(r *Request) error {
	raw, err := p.dec.ReadValue()
	if err != nil {
		return err
	}
	// The carried-through fields are held to the same nesting limit as properties.
	nested := parser{}
	nested.dec.Reset(bytes.NewReader(raw))
	if _, err := nested.value(0); err != nil {
		return fmt.Errorf("caring: %w", err)
	}
	var d Descriptor
	if err := jsonv2.Unmarshal(raw, &d, jsonv2.RejectUnknownMembers(true)); err != nil {
		if bad, ok := errors.AsType[*jsonv2.SemanticError](err); ok {
			field := "caring" + strings.ReplaceAll(string(bad.JSONPointer), "/", ".")
			if errors.Is(err, jsonv2.ErrUnknownName) {
				return fmt.Errorf("%.200s is not a field of a CARING descriptor", field)
			}
			return fmt.Errorf("%.200s has the wrong JSON type", field)
		}
		return fmt.Errorf("caring: %w", err)
	}
	r.Caring = &d
	return nil
}

func (p *parser) properties(into *map[string]any) (err error) {
	if _, err := p.token("an object", '{'); err != nil {
		return err
	}
	*into, err = p.members(0)
	return err
}

func (p *parser) members(depth int) (map[string]any, error) {
	m := map[string]any{}
	for p.dec.PeekKind() != '}' {
		tok, err := p.dec.ReadToken()
		if err != nil {
			return nil, err
		}
		key := tok.String()
		if m[key], err = p.value(depth); err != nil {
			return nil, err
		}
	}
	_, err := p.dec.ReadToken()
	return m, err
}

func (p *parser) value(depth int) (any, error) {
	tok, err := p.dec.ReadToken()
	if err != nil {
		return nil, err
	}
	switch kind := tok.Kind(); {
	case kind == '"':
		return tok.String(), nil
	case kind == '0':
		return json.Number(tok.String()), nil
	case kind == 't' || kind == 'f':
		return tok.Bool(), nil
	case kind == 'n':
		return nil, nil
	case depth >= MaxNesting:
		return nil, fmt.Errorf("%s nests deeper than %d levels", p.field(), MaxNesting)
	case kind == '{':
		return p.members(depth + 1)
	}
	list := []any{}
	for p.dec.PeekKind() != ']' {
		item, err := p.value(depth + 1)
		if err != nil {
			return nil, err
		}
		list = append(list, item)
	}
	_, err = p.dec.ReadToken()
	return list, err
}
