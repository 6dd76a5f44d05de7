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

// A sum identifies a set of tuples. It adds up their digests, so it does not
// depend on order, and a change updates it at the cost of the change.
type sum [4]uint64

func sumOf(t api.Tuple) (s sum) {
	digest := sha256.Sum256([]byte(t.String() + " " + t.Condition.Text()))
	for i := range s {
		s[i] = binary.LittleEndian.Uint64(digest[8*i:])
	}
	return s
}

func (s sum) plus(t sum) sum {
	var carry uint64
	for i := range s {
		s[i], carry = bits.Add64(s[i], t[i], carry)
	}
	return s
}

func (s sum) minus(t sum) sum {
	var borrow uint64
	for i := range s {
		s[i], borrow = bits.Sub64(s[i], t[i], borrow)
	}
	return s
}

func (s sum) String() string { return fmt.Sprintf("%016x%016x%016x%016x", s[3], s[2], s[1], s[0]) }

// A store has one mark, a tuple whose user is writ_state:SUM.REVISION.NONCE. It
// is deleted before any change and a new one is written after, so whoever sees
// the same mark twice knows that no push came between. The sum says what the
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
	return fmt.Sprintf("%s%s.%d.%s", markPrefix, c.sum, c.revision, rand.Text())
}

func marks(mark string, s sum) bool { return strings.HasPrefix(mark, markPrefix+s.String()+".") }

func revisionOf(mark string) uint64 {
	_, rest, _ := strings.Cut(mark, ".")
	text, _, _ := strings.Cut(rest, ".")
	revision, _ := strconv.ParseUint(text, 10, 64)
	return revision
}

// A label is what a store says of itself.
type label struct {
	// mark is "" unless the store has exactly one, and marked is set if it has any.
	mark   string
	marked bool
	// owners has one, unless the first release made the store or two states have just taken it at once.
	owners []owner.Mark
}

// add takes a tuple for which isMark holds, and reports whether it names an owner.
func (l *label) add(k api.Key) bool {
	if m, ok := strings.CutPrefix(k.User, ownerPrefix); ok {
		l.owners = append(l.owners, owner.Mark(m))
		return true
	}
	if l.mark = k.User; l.marked {
		l.mark = ""
	}
	l.marked = true
	return false
}

func (s server) readLabel(ctx context.Context, store string) (l label, err error) {
	err = s.Read(ctx, store, new(markKey("")), func(t api.Tuple) {
		if isMark(t.Key) {
			l.add(t.Key)
		}
	})
	return l, err
}

// readMark returns "" unless the store has exactly one.
func (s server) readMark(ctx context.Context, store string) (string, error) {
	l, err := s.readLabel(ctx, store)
	return l.mark, err
}

// A ledger follows a store's changelog, and so knows the sum of what the store
// really holds, whoever wrote it. The zero value is at the start of the log.
type ledger struct {
	cursor string
	// sum leaves out the marks.
	sum sum
	// conditional has the tuples whose sums cannot be had from a delete's entry.
	conditional map[api.Key]sum
	// passed has the sums at the latest marks, and mark is the last of those.
	passed []sum
	mark   string
	// counted is set while the sum comes from reading every tuple, and nothing has happened since.
	counted bool
}

func (l *ledger) add(t api.Tuple) {
	const remembered = 4096
	if isMark(t.Key) {
		l.passed, l.mark = append(l.passed[max(len(l.passed)-remembered, 0):], l.sum), t.User
		return
	}
	s := sumOf(t)
	if l.sum = l.sum.plus(s); t.Condition.Text() != "" {
		if l.conditional == nil {
			l.conditional = map[api.Key]sum{}
		}
		l.conditional[t.Key] = s
	}
}

func (l *ledger) remove(k api.Key) {
	if s, ok := l.conditional[k]; ok {
		l.sum = l.sum.minus(s)
		delete(l.conditional, k)
	} else if !isMark(k) {
		l.sum = l.sum.minus(sumOf(api.Tuple{Key: k}))
	}
}

func (l *ledger) hasPassed(s sum) bool { return slices.Contains(l.passed, s) }

// catchUp reads to the end of the log, and reports whether there was anything new.
func (l *ledger) catchUp(ctx context.Context, srv server, store string) (moved bool, err error) {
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
