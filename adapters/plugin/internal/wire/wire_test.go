package wire

import (
	"encoding/json"
	"errors"
	"math"
	"net/netip"
	"reflect"
	"strings"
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
			Token: "token", TokenSubject: "sub", Caring: envelope.Descriptor{Planes: []string{"Data"}, Metadata: []byte(`{"n":1e400}`)},
		},
	}
}

func TestAQueryCrossesUnchanged(t *testing.T) {
	full := sampleQuery()
	complete(t, full, full.Facts, *full.Passed)
	for _, want := range []adapters.Query{full, {}} {
		encoded, err := EncodeQuery(&want)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := DecodeQueries([]*pb.Query{across(t, encoded)}); err != nil || !reflect.DeepEqual(got[0], want) {
			t.Errorf("got %+v, %v\nwant %+v", got, err, want)
		}
	}
}

func TestAnswersAndPlansCrossUnchanged(t *testing.T) {
	failed := adapters.Answer{
		Allow: true, Failure: adapters.PolicyStale, Message: "m", Version: "v", Revision: math.MaxUint64, Matched: []string{"p"},
		Diagnostics: map[string]string{"k": "v"}, Explanation: &envelope.Step{Kind: "action", Steps: []envelope.Step{{Missing: []string{"a"}}}},
	}
	plan := adapters.Plan{Text: "t", Refused: []adapters.Refusal{{Type: "t", Action: "a", Policy: "p", Capability: "c", Reason: "r"}}}
	complete(t, failed, plan, plan.Refused[0])
	want := []adapters.Answer{failed, {Allow: true}, {}}
	got, err := DecodeReply(across(t, &pb.Reply{Answers: EncodeAnswers(want)}), len(want))
	if want[0].Allow = false; err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
	if got, err := DecodePlan(across(t, EncodePlan(plan, nil))); err != nil || !reflect.DeepEqual(got, plan) {
		t.Errorf("got %+v, %v", got, err)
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
		decoded, err := DecodeChange(across(t, piece))
		if err != nil {
			t.Fatal(err)
		}
		Join(&got, decoded)
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got.Write)
	}
}

func TestAValueOfAnUnknownKindIsNeverTakenForAbsent(t *testing.T) {
	newer := []*pb.Value{{Name: "banned"}}
	if _, err := DecodeQueries([]*pb.Query{{Context: newer}}); !errors.Is(err, adapters.RequestIncomplete) {
		t.Errorf("a query gave %v", err)
	}
	if _, err := DecodeChange(&pb.Change{Write: &pb.Data{Subjects: []*pb.Entity{{Attributes: newer}}}}); err == nil {
		t.Error("a change gave no error")
	}
}

func TestAnOutboxThatNobodyEmptiesSheds(t *testing.T) {
	outbox, big := NewOutbox(), &pb.Error{Message: strings.Repeat("x", maxWaiting/4)}
	for range 4 {
		if err := outbox.Put(big); err != nil {
			t.Fatal(err)
		}
	}
	if err := outbox.Put(&pb.Error{}); !errors.Is(err, adapters.Unavailable) {
		t.Errorf("got %v", err)
	}
}

func FuzzAQueryThatDecodesKeepsItsFacts(f *testing.F) {
	sample, _ := EncodeQuery(new(sampleQuery()))
	seed, _ := proto.Marshal(sample)
	f.Add(seed)
	f.Add([]byte{0x32, 0})
	f.Fuzz(func(t *testing.T, data []byte) {
		var q pb.Query
		if proto.Unmarshal(data, &q) != nil {
			return
		}
		first, err := DecodeQueries([]*pb.Query{&q})
		if err != nil {
			return
		}
		encoded, err := EncodeQuery(&first[0])
		if err != nil {
			t.Fatal(err)
		}
		if second, err := DecodeQueries([]*pb.Query{across(t, encoded)}); err != nil || !reflect.DeepEqual(first[0].Facts, second[0].Facts) {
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
			t.Errorf("got %+v, %v", answers, err)
		}
	})
}
