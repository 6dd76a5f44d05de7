package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

// passed fixes the keys of Query.passed.
type passed struct {
	Subject      map[string]any      `json:"subject"`
	Action       map[string]any      `json:"action"`
	Resource     map[string]any      `json:"resource"`
	Context      map[string]any      `json:"context"`
	Token        string              `json:"token,omitempty"`
	TokenSubject string              `json:"token_subject,omitempty"`
	Caring       envelope.Descriptor `json:"caring"`
}

// EncodeQuery converts a query.
func EncodeQuery(q *adapters.Query) (_ *pb.Query, err error) {
	f := &q.Facts
	out := &pb.Query{
		Version: q.Version, Subject: encodeEntity(f.Subject), Resource: encodeEntity(f.Resource), Action: f.Action,
		ActionAttributes: encodeAttributes(f.ActionAttributes), Context: encodeAttributes(f.Context), Now: encodeTime(f.Now), Explain: q.Explain,
	}
	for name, values := range f.Arguments {
		out.Arguments = append(out.Arguments, &pb.Binding{Name: name, Values: encodeAttributes(values)})
	}
	if p := q.Passed; p != nil {
		// The hub has checked the values. JSON would silently mend a name, and so could merge two.
		for _, properties := range [...]map[string]any{p.Subject, p.Action, p.Resource, p.Context} {
			for name := range properties {
				if !utf8.ValidString(name) {
					return nil, errors.New("the name of a property is not valid UTF-8")
				}
			}
		}
		out.Passed, err = json.Marshal(passed(*p))
	}
	return out, err
}

// DecodeQueries reads the queries of a call. The error wraps adapters.RequestIncomplete.
func DecodeQueries(queries []*pb.Query) ([]adapters.Query, error) {
	var d decoder
	out := each(queries, d.query)
	if d.err != nil {
		return nil, fmt.Errorf("%w: %w", adapters.RequestIncomplete, d.err)
	}
	return out, nil
}

func (d *decoder) query(q *pb.Query) adapters.Query {
	out := adapters.Query{Version: q.GetVersion(), Explain: q.GetExplain(), Facts: manifests.Facts{
		Subject: d.entity(q.GetSubject()), Resource: d.entity(q.GetResource()), Action: q.GetAction(),
		ActionAttributes: d.attributes(q.GetActionAttributes()), Context: d.attributes(q.GetContext()), Now: decodeTime(q.GetNow()),
	}}
	if len(q.GetArguments()) > 0 {
		out.Facts.Arguments = make(map[string]manifests.Attributes, len(q.GetArguments()))
		for _, b := range q.GetArguments() {
			out.Facts.Arguments[b.GetName()] = d.attributes(b.GetValues())
		}
	}
	if len(q.GetPassed()) > 0 {
		var p passed
		dec := json.NewDecoder(bytes.NewReader(q.GetPassed()))
		dec.UseNumber()
		if dec.Decode(&p) != nil {
			d.err = errValue
		}
		out.Passed = (*adapters.Passed)(&p)
	}
	return out
}

// EncodeAnswers converts an adapter's answers.
func EncodeAnswers(answers []adapters.Answer) []*pb.Answer { return each(answers, encodeAnswer) }

func encodeAnswer(a adapters.Answer) *pb.Answer {
	out := &pb.Answer{
		Allow: a.Allow, Failure: Text(string(a.Failure)), Message: Text(a.Message),
		Version: Text(a.Version), Revision: a.Revision, Matched: Texts(a.Matched),
	}
	if len(a.Diagnostics) > 0 {
		out.Diagnostics = make(map[string]string, len(a.Diagnostics))
		for key, value := range a.Diagnostics {
			out.Diagnostics[Text(key)] = Text(value)
		}
	}
	if a.Explanation != nil {
		out.Explanation, _ = json.Marshal(a.Explanation) // strings and lists always marshal
	}
	return out
}

// DecodeReply returns the answers to a call of so many queries. No answer both
// allows and fails, and the error wraps an adapters.Failure.
func DecodeReply(r *pb.Reply, queries int) ([]adapters.Answer, error) {
	if e := r.GetError(); e != nil {
		return nil, remoteError{message: e.GetMessage(), failure: failureOf(e.GetFailure())}
	}
	if len(r.GetAnswers()) != queries {
		return nil, fmt.Errorf("%w: %d answers to %d queries", adapters.PartialResult, len(r.GetAnswers()), queries)
	}
	return each(r.GetAnswers(), decodeAnswer), nil
}

func decodeAnswer(a *pb.Answer) adapters.Answer {
	out := adapters.Answer{
		Allow: a.GetAllow(), Message: a.GetMessage(), Version: a.GetVersion(), Revision: a.GetRevision(),
		Matched: a.GetMatched(), Diagnostics: a.GetDiagnostics(),
	}
	if a.GetFailure() != "" {
		out.Allow, out.Failure = false, failureOf(a.GetFailure())
	}
	if len(a.GetExplanation()) > 0 && json.Unmarshal(a.GetExplanation(), &out.Explanation) != nil {
		return adapters.Failed(fmt.Errorf("%w: the plugin's explanation is malformed", adapters.PartialResult))
	}
	return out
}
