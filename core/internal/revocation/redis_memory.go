package revocation

import (
	"context"
	"errors"
	"strconv"
)

var errEvicting = errors.New("it is full and evicts keys, which may be revocations: raise maxmemory, and set maxmemory-policy noeviction")

// memory is what Redis reports of its memory. It is zero if Redis refuses INFO.
type memory struct {
	// evicted counts the keys evicted so far.
	evicted string
	// mayEvict is set by a limit and a policy that evicts, and nearlyFull within a tenth of that limit.
	mayEvict, nearlyFull bool
}

func (r *Redis) memory(ctx context.Context) (memory, error) {
	info := r.client.InfoMap(ctx)
	if refused(info.Err()) {
		return memory{}, nil // a common ACL, -@dangerous, forbids INFO
	}
	used, _ := strconv.ParseInt(info.Item("Memory", "used_memory"), 10, 64)
	limit, _ := strconv.ParseInt(info.Item("Memory", "maxmemory"), 10, 64)
	return memory{
		evicted:  info.Item("Stats", "evicted_keys"),
		mayEvict: limit > 0 && info.Item("Memory", "maxmemory_policy") != "noeviction", nearlyFull: used > limit-limit/10,
	}, info.Err()
}

// intactSince fails if Redis has evicted a key since it gave a count, or has evicted some and is about to go on.
func (m memory) intactSince(evicted string) error {
	if m.evicted != "" && (evicted != "" && evicted != m.evicted || m.evicted != "0" && m.mayEvict && m.nearlyFull) {
		return errEvicting
	}
	return nil
}

// risk says how a revocation could be lost unseen, or is "".
func (m memory) risk() string {
	switch {
	case m.evicted == "":
		return "Redis does not say whether it evicts keys: let the hub's user run INFO"
	case m.mayEvict:
		return "Redis may evict revocations, and its readers would allow until a hub notices: set maxmemory-policy noeviction"
	}
	return ""
}
