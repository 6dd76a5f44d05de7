package decisionlog

import (
	"encoding/json"
	"time"
)

const gapPrefix = `"kind":"gap",`

// A gap is what could not be logged between two times. It is written as soon as anything can be.
type gap struct {
	Kind     string    `json:"kind"`
	Time     time.Time `json:"time"`
	Since    time.Time `json:"since"`
	Denied   uint64    `json:"denied"`
	Unlogged uint64    `json:"unlogged"`
}

// Missed notes what became of records that Append failed on: checks that were
// denied for it, and whatever went ahead without its record.
func (l *Log) Missed(denied, unlogged uint64) {
	now := time.Now().UTC()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.gap.add(gap{Time: now, Since: now, Denied: denied, Unlogged: unlogged})
}

func (g *gap) add(other gap) {
	if other == (gap{}) {
		return
	}
	if g.Since.IsZero() || other.Since.Before(g.Since) {
		g.Since = other.Since
	}
	if other.Time.After(g.Time) {
		g.Time = other.Time
	}
	g.Denied, g.Unlogged = g.Denied+other.Denied, g.Unlogged+other.Unlogged
}

func (g gap) members() []byte {
	g.Kind = "gap"
	object, _ := json.Marshal(g) // it is a plain struct
	return object[1 : len(object)-1]
}
