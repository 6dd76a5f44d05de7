package identity

import (
	"hash/maphash"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	shardCount = 32
	// shardBytes bounds the text of a shard's tokens, to 32 MiB in all.
	shardBytes = 1 << 20
	// sampled is how many entries each insertion looks at, to drop the expired.
	sampled = 4
)

// A cache holds verified tokens under their whole text. An entry is only a hint:
// Verifier.Cached checks its times and its keys at every use.
type cache struct {
	seed   maphash.Seed
	shards [shardCount]shard
}

type shard struct {
	mu      sync.RWMutex
	entries map[string]*Principal
	bytes   int
}

// shard picks a shard by the end of the signature, which is as good as random.
func (c *cache) shard(token string) *shard {
	const tail = 16
	return &c.shards[maphash.String(c.seed, token[max(len(token)-tail, 0):])%shardCount]
}

func (c *cache) get(token string) *Principal {
	s := c.shard(token)
	s.mu.RLock()
	p := s.entries[token]
	s.mu.RUnlock()
	return p
}

// put makes room by dropping entries at random, which costs readers no bookkeeping.
func (c *cache) put(token string, p *Principal, now time.Time) {
	s := c.shard(token)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries == nil {
		s.entries = map[string]*Principal{}
	}
	if s.entries[token] == nil {
		s.bytes += len(token)
	}
	seen := 0
	for other, entry := range s.entries {
		full := s.bytes > shardBytes
		seen++
		if seen > sampled && !full {
			break
		}
		if other != token && (full || !now.Before(entry.Expiry)) {
			delete(s.entries, other)
			s.bytes -= len(other)
		}
	}
	// The caller's string may be part of a whole request.
	s.entries[strings.Clone(token)] = p
}

// Known yields the principals of an issuer's unexpired tokens that are in the cache.
func (v *Verifier) Known(issuerURL string) iter.Seq[*Principal] {
	return func(yield func(*Principal) bool) {
		now := v.clock()
		for i := range v.cache.shards {
			s := &v.cache.shards[i]
			s.mu.RLock()
			principals := slices.Collect(maps.Values(s.entries))
			s.mu.RUnlock()
			for _, p := range principals {
				if p.Issuer == issuerURL && now.Before(p.Expiry) && !yield(p) {
					return
				}
			}
		}
	}
}
