package translate

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
)

// The types that every model may have beside the manifest's.
const (
	// StateType and StateRelation hold the mark that says what a store contains.
	StateType     = "writ_state"
	StateRelation = "holds"
	// otherType stands for every type of subject that no relation names.
	otherType = "writ_subject"
	// linkType reifies a relationship whose condition may be unknown.
	linkType = "writ_link"
	// nobodyType is never a subject.
	nobodyType = "writ_nobody"
)

// reserved has the words that mean something in OpenFGA's language or in CEL.
var reserved = strings.Fields(StateType + " " + otherType + " " + linkType + " " + nobodyType + `
	self this or and but not from with type define relation relations model schema condition module extend
	true false null in as break const continue else for function if import let loop package namespace return var void while
	int uint double bool string bytes list map any dyn timestamp duration ipaddress null_type optional_type google`)

// A namer gives out names that OpenFGA takes: one for each key, as near to the
// hint as can be, and never two that differ only in case. The zero value is ready.
type namer struct {
	byKey map[string]string
	taken map[string]bool
	// tried has the last number that was put after each stem.
	tried map[string]int
}

func (n *namer) name(key, hint string) string {
	if name, ok := n.byKey[key]; ok {
		return name
	}
	if n.byKey == nil {
		n.byKey = map[string]string{}
	}
	n.byKey[key] = n.fresh(hint)
	return n.byKey[key]
}

func (n *namer) fresh(hint string) string {
	const longest = 42
	if n.taken == nil {
		n.taken, n.tried = map[string]bool{}, map[string]int{}
	}
	stem := strings.Map(func(r rune) rune {
		if isAlphanumeric(r) {
			return r
		}
		return '_'
	}, hint)
	if stem == "" || stem[0] <= '9' || stem[0] == '_' {
		stem = "x" + stem
	}
	stem = stem[:min(len(stem), longest)]
	name := stem
	for n.taken[strings.ToLower(name)] || slices.Contains(reserved, name) {
		n.tried[stem]++
		name = fmt.Sprintf("%s_%d", stem, n.tried[stem]+1)
	}
	n.taken[strings.ToLower(name)] = true
	return name
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

// encodeID gives different ids different texts, each of which is an ordinary id
// to OpenFGA. A plain id stays as it is, other bytes are written %XX, and a long
// result ends in "~" and a digest of the whole id.
func encodeID(id string) string {
	const longest, kept = 160, 64
	var b strings.Builder
	for i := 0; i < len(id) && b.Len() <= longest; i++ {
		if c := id[i]; isAlphanumeric(rune(c)) || strings.IndexByte("_-.@/|+=", c) >= 0 {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, "%%%02X", c)
		}
	}
	if b.Len() > longest {
		return b.String()[:kept] + "~" + digest(id)
	}
	return b.String()
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return hex.EncodeToString(sum[:])
}
