package wire

import (
	"encoding/json"
	"fmt"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
)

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
