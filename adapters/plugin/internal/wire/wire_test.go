package wire

import (
	"encoding/json"
	"errors"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
)

func across[M proto.Message](t testing.TB, m M) M {
	t.Helper()
	out := m.ProtoReflect().New().Interface().(M)
	data, err := proto.Marshal(m)
	if err := errors.Join(err, proto.Unmarshal(data, out)); err != nil {
		t.Fatal(err)
	}
	return out
}

// complete fails when a struct has gained a field that its sample, and so perhaps the protocol, lacks.
func complete(t *testing.T, samples ...any) {
	t.Helper()
	for _, sample := range samples {
		for field, value := range reflect.ValueOf(sample).Fields() {
			if value.IsZero() {
				t.Errorf("the sample of %T has no %s", sample, field.Name)
			}
		}
	}
}

func everyKind() manifests.Attributes {
	return manifests.Attributes{
		{Name: "text", Value: manifests.String("")}, {Name: "no", Value: manifests.Bool(false)},
		{Name: "least", Value: manifests.Int(math.MinInt64)}, {Name: "odd", Value: manifests.Int(1<<53 + 1)},
		{Name: "most", Value: manifests.Uint(math.MaxUint64)}, {Name: "tiny", Value: manifests.Double(5e-324)},
		{Name: "first", Value: manifests.Timestamp(time.Date(1, 1, 1, 0, 0, 0, 1, time.UTC))},
		{Name: "span", Value: manifests.Duration(math.MinInt64)},
		{Name: "v4", Value: manifests.IPAddress(netip.MustParseAddr("192.0.2.1"))},
		{Name: "v6", Value: manifests.IPAddress(netip.MustParseAddr("2001:db8::1"))},
		{Name: "nested", Value: manifests.List{manifests.List{}, manifests.Map{}, manifests.Map{"": manifests.Int(0), "é": manifests.String("\x00")}}},
	}
}

func sampleQuery() adapters.Query {
	entity := manifests.Entity{Ref: envelope.Ref{Type: "user", ID: "a#b *"}, Attributes: everyKind()}
	properties := map[string]any{"n": json.Number("9007199254740993"), "list": []any{nil, "<&>", true}}
	return adapters.Query{
		Version: "v", Explain: true,
		Facts: manifests.Facts{
			Subject: entity, Resource: manifests.Entity{Ref: envelope.Ref{Type: "doc", ID: "1"}}, Action: "read",
			ActionAttributes: everyKind()[:1], Context: everyKind()[1:], Arguments: map[string]manifests.Attributes{"c": everyKind()},
			Now: time.Date(9999, 12, 31, 23, 59, 59, 999999999, time.UTC),
		},
		Passed: &adapters.Passed{
			Subject: properties, Action: map[string]any{}, Resource: map[string]any{"a": "b"}, Context: map[string]any{"A": "c"},
			Withdrawn: map[string][]string{"roles": {"exporter"}},
			Token:     "token", TokenSubject: "sub", Caring: envelope.Descriptor{Planes: []string{"Data"}, Metadata: []byte(`{"n":1e400}`)},
		},
	}
}

// generated passes a message through the generated code, which keeps only what the .proto file defines.
func generated(t testing.TB, encoded []byte, m proto.Message) []byte {
	t.Helper()
	err := proto.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(encoded, m)
	if err == nil {
		encoded, err = proto.Marshal(m)
	}
	if err != nil {
		t.Fatal(err)
	}
	return encoded
}

// item returns a call as an item of Calls.
func item(t testing.TB, c Call) []byte {
	t.Helper()
	var calls pb.Calls
	encoded, err := c.Append(nil)
	if err := errors.Join(err, proto.Unmarshal(encoded, &calls)); err != nil {
		t.Fatal(err)
	}
	return calls.GetCalls()[0]
}

func TestACallCrossesUnchangedAndAsTheProtocolDefines(t *testing.T) {
	full := sampleQuery()
	complete(t, full, full.Facts, *full.Passed)
	want := Call{ID: 7, Timeout: time.Hour, Queries: []adapters.Query{full, {}}, Trace: &pb.Trace{Traceparent: "p", Tracestate: "s"}}
	var seen pb.Call
	for _, encoded := range [][]byte{item(t, want), generated(t, item(t, want), &seen)} {
		if got, err := DecodeCall(encoded); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v\nwant %+v", got, err, want)
		}
	}
	q := seen.GetQueries()[0]
	values := q.GetSubject().GetAttributes()
	if seen.GetId() != 7 || q.GetVersion() != "v" || q.GetResource().GetType() != "doc" || len(q.GetActionAttributes()) != 1 ||
		values[2].GetInt() != math.MinInt64 || values[4].GetUint() != math.MaxUint64 || len(values[10].GetList().GetValues()) != 3 {
		t.Errorf("the generated code reads %v", &seen)
	}
}

func TestTheDeepestValueThatAManifestTakesCrosses(t *testing.T) {
	var deepest manifests.Value
	for property := any("leaf"); ; property = []any{property} {
		value, err := manifests.TypeAny.Convert(property)
		if err != nil {
			break
		}
		deepest = value
	}
	for value, fits := range map[*manifests.Attribute]bool{{Value: deepest}: true, {Value: manifests.List{deepest}}: false} {
		call := Call{Queries: []adapters.Query{{Facts: manifests.Facts{Context: manifests.Attributes{*value}}}}}
		if _, err := DecodeCall(item(t, call)); (err == nil) != fits {
			t.Errorf("fits is %t, and the error %v", fits, err)
		}
	}
}

func TestAnswersAndPlansCrossUnchanged(t *testing.T) {
	failed := adapters.Answer{
		Allow: true, Failure: adapters.PolicyStale, Message: "m", Version: "v", Revision: math.MaxUint64, Matched: []string{"p"},
		Diagnostics: map[string]string{"k": "v"}, Explanation: &envelope.Step{Kind: "action", Steps: []envelope.Step{{Missing: []string{"a"}}}},
	}
	plan := adapters.Plan{Text: "t", Warnings: []string{"w"}, Refused: []adapters.Refusal{{Type: "t", Action: "a", Policy: "p", Capability: "c", Reason: "r"}}}
	complete(t, failed, plan, plan.Refused[0])
	want := []adapters.Answer{failed, {Allow: true}, {}}
	var replies pb.Replies
	if err := proto.Unmarshal(AppendReply(nil, 7, want, nil), &replies); err != nil || replies.GetReplies()[0].GetId() != 7 {
		t.Fatalf("got %v, %v; want a reply with the id 7", &replies, err)
	}
	got, err := DecodeReply(replies.GetReplies()[0], len(want))
	want[0].Allow = false
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
	if got, err := DecodePlan(across(t, EncodePlan(plan, nil))); err != nil || !reflect.DeepEqual(got, plan) {
		t.Errorf("got %+v, %v; want %+v", got, err, plan)
	}
}

func TestAChangeCrossesUnchanged(t *testing.T) {
	r := manifests.Relationship{
		Resource: envelope.Ref{Type: "doc", ID: "1"}, Relation: "r", Subject: envelope.Ref{Type: "group", ID: "*"},
		SubjectRelation: "member", Wildcard: true, Condition: &manifests.Binding{Name: "c", Context: everyKind()},
	}
	complete(t, r, *r.Condition)
	facts := sampleQuery().Facts
	want := manifests.Change{
		Write:  manifests.Data{Subjects: []manifests.Entity{facts.Subject}, Resources: []manifests.Entity{facts.Resource}, Relationships: []manifests.Relationship{r}},
		Delete: manifests.Data{Relationships: make([]manifests.Relationship, pieceSize+1)},
	}
	var got manifests.Change
	for piece := range Pieces(want) {
		decoded, err := DecodeChange(generated(t, piece, &pb.Change{}))
		if err != nil {
			t.Fatal(err)
		}
		Join(&got, decoded)
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got.Write, want.Write)
	}
}

func TestAValueOfAnUnknownKindIsNeverTakenForAbsent(t *testing.T) {
	newer := []*pb.Value{{Name: "banned"}}
	call, _ := proto.Marshal(&pb.Call{Id: 7, Queries: []*pb.Query{{Context: newer}}})
	change, _ := proto.Marshal(&pb.Change{Write: &pb.Data{Subjects: []*pb.Entity{{Attributes: newer}}}})
	if got, err := DecodeCall(call); got.ID != 7 || !errors.Is(err, adapters.RequestIncomplete) {
		t.Errorf("a query gave %v", err)
	}
	if _, err := DecodeChange(change); err == nil {
		t.Error("a change gave no error")
	}
}

func TestAnOutboxThatNobodyEmptiesSheds(t *testing.T) {
	outbox, big := NewOutbox(), make([]byte, maxWaiting/4)
	for range 4 {
		if err := outbox.Put(big); err != nil {
			t.Fatal(err)
		}
	}
	if err := outbox.Put([]byte{0}); !errors.Is(err, adapters.Unavailable) {
		t.Errorf("got %v, want %v", err, adapters.Unavailable)
	}
}

func FuzzACallThatDecodesKeepsItsFacts(f *testing.F) {
	f.Add(item(f, Call{Queries: []adapters.Query{sampleQuery()}}))
	f.Add([]byte{0x1a, 2, 0x32, 0})
	f.Add([]byte{0x1a, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1})
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = DecodeChange(data) // it must not panic either
		first, err := DecodeCall(data)
		if err != nil {
			return
		}
		second, err := DecodeCall(generated(t, item(t, first), &pb.Call{}))
		if err != nil || !slices.EqualFunc(first.Queries, second.Queries, func(a, b adapters.Query) bool {
			return reflect.DeepEqual(a.Facts, b.Facts)
		}) {
			t.Errorf("%+v became %+v, %v", first, second, err)
		}
	})
}

func FuzzNoReplyBothAllowsAndFails(f *testing.F) {
	for _, reply := range []*pb.Reply{
		{Answers: []*pb.Answer{{Allow: true, Failure: "new"}}}, {Answers: []*pb.Answer{{Allow: true, Explanation: []byte("{")}}},
		{Answers: []*pb.Answer{{Allow: true}}, Error: &pb.Error{}}, {},
	} {
		seed, _ := proto.Marshal(reply)
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var reply pb.Reply
		if proto.Unmarshal(data, &reply) != nil {
			return
		}
		answers, err := DecodeReply(&reply, 1)
		if _, isFailure := errors.AsType[adapters.Failure](err); isFailure {
			return
		}
		if err != nil || len(answers) != 1 || answers[0].Allow && (answers[0].Failure != "" || reply.GetError() != nil) {
			t.Errorf("got %+v, %v; want an adapters.Failure, or one answer that does not both allow and fail", answers, err)
		}
	})
}
