package wire

import (
	"encoding/json"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
)

// The fields of Replies, Reply and Error, and of an entry of a map.
const (
	repliesItem                       = 1
	replyID, replyAnswers, replyError = 1, 2, 3
	errorFailure, errorMessage        = 1, 2
	entryKey, entryValue              = 1, 2
)

// The fields of Answer.
const (
	answerAllow protowire.Number = iota + 1
	answerFailure
	answerMessage
	answerVersion
	answerRevision
	answerMatched
	answerDiagnostics
	answerExplanation
)

// AppendReply appends a Replies message of one reply. Invalid UTF-8 is replaced.
func AppendReply(dst []byte, id uint64, answers []adapters.Answer, err error) []byte {
	e := encoder{buf: dst}
	start := e.open(repliesItem)
	e.varint(replyID, id)
	for i := range answers {
		e.answer(&answers[i])
	}
	if failed := EncodeError(err); failed != nil {
		start := e.open(replyError)
		e.text(errorFailure, failed.GetFailure())
		e.text(errorMessage, failed.GetMessage())
		e.close(start)
	}
	e.close(start)
	return e.buf
}

func (e *encoder) answer(a *adapters.Answer) {
	start := e.open(replyAnswers)
	if a.Allow {
		e.varint(answerAllow, 1)
	}
	e.text(answerFailure, Text(string(a.Failure)))
	e.text(answerMessage, Text(a.Message))
	e.text(answerVersion, Text(a.Version))
	e.varint(answerRevision, a.Revision)
	for _, name := range a.Matched {
		e.textAlways(answerMatched, Text(name))
	}
	for key, value := range a.Diagnostics {
		entry := e.open(answerDiagnostics)
		e.text(entryKey, Text(key))
		e.text(entryValue, Text(value))
		e.close(entry)
	}
	if a.Explanation != nil {
		text, _ := json.Marshal(a.Explanation) // strings and lists always marshal
		e.bytes(answerExplanation, text)
	}
	e.close(start)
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
	return mapSlice(r.GetAnswers(), decodeAnswer), nil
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
