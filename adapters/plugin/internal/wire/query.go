package wire

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// The fields of Calls, Call and Trace.
const (
	callsItem                                   = 1
	callID, callTimeout, callQueries, callTrace = 1, 2, 3, 4
	traceParent, traceState                     = 1, 2
)

// The fields of Query.
const (
	queryVersion protowire.Number = iota + 1
	querySubject
	queryResource
	queryAction
	queryActionAttributes
	queryContext
	queryArguments
	queryNow
	queryExplain
	queryPassed
)

// Call is one call to Check.
type Call struct {
	ID      uint64
	Timeout time.Duration
	Queries []adapters.Query
	Trace   *pb.Trace
}

// passed fixes the keys of Query.passed.
type passed struct {
	Subject      map[string]any      `json:"subject"`
	Action       map[string]any      `json:"action"`
	Resource     map[string]any      `json:"resource"`
	Context      map[string]any      `json:"context"`
	Token        string              `json:"token,omitempty"`
	TokenSubject string              `json:"token_subject,omitempty"`
	Caring       envelope.Descriptor `json:"caring"`
	Withdrawn    map[string][]string `json:"withdrawn,omitempty"`
}

// Append appends a Calls message of this one call. The error wraps adapters.RequestIncomplete.
func (c *Call) Append(dst []byte) ([]byte, error) {
	e := encoder{buf: dst}
	start := e.open(callsItem)
	e.varint(callID, c.ID)
	e.varint(callTimeout, uint64(max(c.Timeout, 0)))
	for i := range c.Queries {
		e.query(&c.Queries[i])
	}
	if c.Trace != nil {
		trace := e.open(callTrace)
		e.text(traceParent, c.Trace.GetTraceparent())
		e.text(traceState, c.Trace.GetTracestate())
		e.close(trace)
	}
	e.close(start)
	return e.buf, incomplete(e.err)
}

func incomplete(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", adapters.RequestIncomplete, err)
}

// DecodeCall reads one item of Calls. The error wraps adapters.RequestIncomplete, and then only the ID is valid.
func DecodeCall(item []byte) (c Call, _ error) {
	var d decoder
	message := string(item)
	c.Queries = preallocate[adapters.Query](&d, message, callQueries)
	var f field
	for d.next(&message, &f) {
		switch f.number {
		case callID:
			c.ID = f.value
		case callTimeout:
			c.Timeout = time.Duration(f.value) //nolint:gosec // an int64 on the wire
		case callQueries:
			c.Queries = append(c.Queries, d.query(f.body))
		case callTrace:
			c.Trace = d.trace(f.body)
		}
	}
	return c, incomplete(d.err)
}

func (d *decoder) trace(message string) *pb.Trace {
	trace := &pb.Trace{}
	var f field
	for d.next(&message, &f) {
		switch f.number {
		case traceParent:
			trace.Traceparent = d.text(&f)
		case traceState:
			trace.Tracestate = d.text(&f)
		}
	}
	return trace
}

func (e *encoder) query(q *adapters.Query) {
	start, facts := e.open(callQueries), &q.Facts
	e.text(queryVersion, q.Version)
	e.entity(querySubject, &facts.Subject)
	e.entity(queryResource, &facts.Resource)
	e.text(queryAction, facts.Action)
	e.attributes(queryActionAttributes, facts.ActionAttributes)
	e.attributes(queryContext, facts.Context)
	for name, values := range facts.Arguments {
		e.binding(queryArguments, name, values)
	}
	e.time(queryNow, facts.Now)
	if q.Explain {
		e.varint(queryExplain, 1)
	}
	if q.Passed != nil {
		e.passed(q.Passed)
	}
	e.close(start)
}

func (e *encoder) passed(p *adapters.Passed) {
	// The hub has checked the values. JSON would silently replace invalid UTF-8 in a name, and so could merge two.
	for _, properties := range [...]map[string]any{p.Subject, p.Action, p.Resource, p.Context} {
		for name := range properties {
			if !utf8.ValidString(name) {
				e.err = errText
			}
		}
	}
	text, err := json.Marshal(passed{p.Subject, p.Action, p.Resource, p.Context, p.Token, p.TokenSubject, p.Caring, p.Withdrawn})
	e.bytes(queryPassed, text)
	if err != nil {
		e.err = err
	}
}

func (d *decoder) query(message string) (q adapters.Query) {
	facts := &q.Facts
	var f field
	for d.next(&message, &f) {
		switch f.number {
		case queryVersion:
			q.Version = d.text(&f)
		case querySubject:
			facts.Subject = d.entity(f.body)
		case queryResource:
			facts.Resource = d.entity(f.body)
		case queryAction:
			facts.Action = d.text(&f)
		case queryActionAttributes:
			facts.ActionAttributes = append(facts.ActionAttributes, d.value(f.body, 0))
		case queryContext:
			facts.Context = append(facts.Context, d.value(f.body, 0))
		case queryArguments:
			if facts.Arguments == nil {
				facts.Arguments = map[string]manifests.Attributes{}
			}
			b := d.binding(f.body)
			facts.Arguments[b.Name] = b.Context
		case queryNow:
			facts.Now = d.time(f.body)
		case queryExplain:
			q.Explain = f.value != 0
		case queryPassed:
			q.Passed = d.passed(f.body)
		}
	}
	return q
}

func (d *decoder) passed(text string) *adapters.Passed {
	var p passed
	dec := json.NewDecoder(strings.NewReader(text))
	dec.UseNumber()
	if dec.Decode(&p) != nil {
		d.err = errUnreadable
	}
	return &adapters.Passed{
		Subject: p.Subject, Action: p.Action, Resource: p.Resource, Context: p.Context, Token: p.Token, TokenSubject: p.TokenSubject, Caring: p.Caring,
		Withdrawn: p.Withdrawn,
	}
}
