package openfga

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	sdk "github.com/openfga/go-sdk"

	"github.com/writ/writ/adapters/internal/owner"
	"github.com/writ/writ/adapters/openfga/internal/api"
	"github.com/writ/writ/adapters/openfga/internal/translate"
)

// A checksum identifies a set of tuples. It is the sum of their digests, so it
// does not depend on order and can be updated incrementally.
type checksum [4]uint64

func checksumOf(t api.Tuple) (s checksum) {
	digest := sha256.Sum256([]byte(t.String() + " " + t.Condition.Text()))
	for i := range s {
		s[i] = binary.LittleEndian.Uint64(digest[8*i:])
	}
	return s
}

func (s checksum) plus(t checksum) checksum {
	var carry uint64
	for i := range s {
		s[i], carry = bits.Add64(s[i], t[i], carry)
	}
	return s
}

func (s checksum) minus(t checksum) checksum {
	var borrow uint64
	for i := range s {
		s[i], borrow = bits.Sub64(s[i], t[i], borrow)
	}
	return s
}

func (s checksum) String() string { return fmt.Sprintf("%016x%016x%016x%016x", s[3], s[2], s[1], s[0]) }

// A store has one mark, a tuple whose user is writ_state:SUM.REVISION.NONCE. It
// is deleted before any change and a new one is written after, so whoever sees
// the same mark twice knows that no push came between. The checksum says what the
// store holds. The revision is only a hint, since hubs count from their own start.
//
// Beside it, a deployment's store has a tuple whose user is writ_state:by.OWNER,
// which stays through a change. isMark holds for both.
const (
	markFormat  = "v1"
	markPrefix  = translate.StateType + ":"
	ownerPrefix = markPrefix + "by."
)

func markKey(mark string) api.Key {
	return api.Key{User: mark, Relation: translate.StateRelation, Object: markPrefix + markFormat}
}

func isMark(k api.Key) bool { return k == markKey(k.User) }

func ownerKey(m owner.Mark) api.Key { return markKey(ownerPrefix + string(m)) }

func newMark(c *contents) string {
	return fmt.Sprintf("%s%s.%d.%s", markPrefix, c.checksum, c.revision, rand.Text())
}

func markMatches(mark string, s checksum) bool {
	return strings.HasPrefix(mark, markPrefix+s.String()+".")
}

func revisionOf(mark string) uint64 {
	_, rest, _ := strings.Cut(mark, ".")
	text, _, _ := strings.Cut(rest, ".")
	revision, _ := strconv.ParseUint(text, 10, 64)
	return revision
}

// storeMetadata is a store's mark and owners.
type storeMetadata struct {
	// mark is "" unless the store has exactly one, and marked is set if it has any.
	mark   string
	marked bool
	// owners has one, unless the first release made the store or two states have just taken it at once.
	owners []owner.Mark
}

// add takes a tuple for which isMark holds, and reports whether it names an owner.
func (l *storeMetadata) add(k api.Key) bool {
	if m, ok := strings.CutPrefix(k.User, ownerPrefix); ok {
		l.owners = append(l.owners, owner.Mark(m))
		return true
	}
	l.mark = k.User
	if l.marked {
		l.mark = ""
	}
	l.marked = true
	return false
}

func (s server) readMetadata(ctx context.Context, store string) (l storeMetadata, err error) {
	err = s.Read(ctx, store, new(markKey("")), func(t api.Tuple) {
		if isMark(t.Key) {
			l.add(t.Key)
		}
	})
	return l, err
}

// readMark returns "" unless the store has exactly one.
func (s server) readMark(ctx context.Context, store string) (string, error) {
	l, err := s.readMetadata(ctx, store)
	return l.mark, err
}

// A logTracker follows a store's changelog, to know the checksum of what the store really
// holds, whoever wrote it. The zero value is at the start of the log.
type logTracker struct {
	cursor string
	// checksum leaves out the marks.
	checksum checksum
	// conditional has the checksums of tuples with conditions, which the log's entry for a delete does not give.
	conditional map[api.Key]checksum
	// passed has the checksums at the latest marks, and mark is the last of those marks.
	passed []checksum
	mark   string
	// counted is set if the checksum comes from reading every tuple, and nothing has changed since.
	counted bool
}

func (l *logTracker) add(t api.Tuple) {
	const remembered = 4096
	if isMark(t.Key) {
		l.passed, l.mark = append(l.passed[max(len(l.passed)-remembered, 0):], l.checksum), t.User
		return
	}
	s := checksumOf(t)
	l.checksum = l.checksum.plus(s)
	if t.Condition.Text() != "" {
		if l.conditional == nil {
			l.conditional = map[api.Key]checksum{}
		}
		l.conditional[t.Key] = s
	}
}

func (l *logTracker) remove(k api.Key) {
	if s, ok := l.conditional[k]; ok {
		l.checksum = l.checksum.minus(s)
		delete(l.conditional, k)
	} else if !isMark(k) {
		l.checksum = l.checksum.minus(checksumOf(api.Tuple{Key: k}))
	}
}

func (l *logTracker) hasPassed(s checksum) bool { return slices.Contains(l.passed, s) }

// catchUp reads to the end of the log, and reports whether there was anything new.
func (l *logTracker) catchUp(ctx context.Context, srv server, store string) (moved bool, err error) {
	for {
		changes, cursor, err := srv.Changes(ctx, store, l.cursor)
		if err != nil || len(changes) == 0 {
			return moved, err
		}
		for _, c := range changes {
			if c.Operation == sdk.TUPLEOPERATION_DELETE {
				l.remove(c.Tuple.Key)
			} else {
				l.add(c.Tuple)
			}
		}
		l.cursor, l.counted, moved = cursor, false, true
	}
}
