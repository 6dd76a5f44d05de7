package wire

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin/internal/pb"
)

// The repeats take lengths across the sizes at which their own encoding grows.
func FuzzTheGeneratedCodeReadsAReplyAsItWasWritten(f *testing.F) {
	f.Add(uint64(0), false, "", uint8(0))
	f.Add(uint64(1<<63), true, "\x08\x01", uint8(64))
	f.Add(uint64(7), false, strings.Repeat("é\xff", 30), uint8(255))
	f.Fuzz(func(t *testing.T, number uint64, allow bool, text string, repeats uint8) {
		long := strings.Repeat(text, int(repeats))
		given := []adapters.Answer{
			{Allow: allow, Message: long, Version: text, Revision: number, Matched: []string{text, ""}, Diagnostics: map[string]string{text: long}}, {Allow: !allow},
		}
		var replies pb.Replies
		if err := proto.Unmarshal(AppendReply(nil, number, given, nil), &replies); err != nil || len(replies.GetReplies()) != 1 {
			t.Fatalf("got %v, %v; want one reply", &replies, err)
		}
		reply := replies.GetReplies()[0]
		if reply.GetId() != number || reply.GetError() != nil || len(reply.GetAnswers()) != len(given) {
			t.Fatalf("got %v, want the id %d, no error and %d answers", reply, number, len(given))
		}
		a := reply.GetAnswers()[0]
		if a.GetAllow() != allow || reply.GetAnswers()[1].GetAllow() == allow || a.GetFailure() != "" || a.GetRevision() != number ||
			a.GetMessage() != Text(long) || a.GetVersion() != Text(text) || !slices.Equal(a.GetMatched(), []string{Text(text), ""}) ||
			!maps.Equal(a.GetDiagnostics(), map[string]string{Text(text): Text(long)}) {
			t.Errorf("got %v, want %+v with valid UTF-8", reply, given)
		}
	})
}
