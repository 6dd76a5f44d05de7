package revocation

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/writ/writ/core/internal/config"
)

const (
	// layout is the version of the keys, which other services read.
	layout = "v1:"
	batch  = 500
)

// Replicas write without a lock. Each pass takes a fencing token (its turn) from Redis and
// only then catches up with the state, so the higher turn wins, whatever the rules'
// versions say: after a restore, the newest version is the wrong one.
//
// Turns are counted within a fill: one generation of Redis's contents, whose id is in the status
// key. Deleting that key, as a flush does, ends the fill and every pass of it.
//
// KEYS[1] is the status key. For all but beginScript and endFill, ARGV starts with
// the pass's fill, turn and state.
const (
	beginScript = `
redis.call('HSETNX', KEYS[1], 'fill', ARGV[1])
redis.call('HSETNX', KEYS[1], 'evicted', ARGV[2])
redis.call('HINCRBY', KEYS[1], 'turn', 1)
return redis.call('HGETALL', KEYS[1])`
	inFill = `
if redis.call('HGET', KEYS[1], 'fill') ~= ARGV[1] then return 0 end`
	unlessOvertaken = inFill + `
local held = redis.call('HMGET', KEYS[2], 'fill', 'turn', 'state')
if held[1] == ARGV[1] and tonumber(held[2]) > tonumber(ARGV[2]) then return 0 end`
	// The rest of ARGV is the time to expire or 0, and then fields and values.
	putRule = unlessOvertaken + `
redis.call('DEL', KEYS[2])
redis.call('HSET', KEYS[2], 'fill', ARGV[1], 'turn', ARGV[2], 'state', ARGV[3])
for i = 5, #ARGV, 2 do redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1]) end
if ARGV[4] ~= '0' then redis.call('EXPIREAT', KEYS[2], ARGV[4]) end
return 1`
	dropRule = unlessOvertaken + `
if held[3] ~= ARGV[3] then return 0 end
return redis.call('DEL', KEYS[2])`
	// The rest of ARGV is the version reached, and the state's progress.
	endPass = inFill + `
if tonumber(redis.call('HGET', KEYS[1], 'ended') or 0) < tonumber(ARGV[2]) then
	redis.call('HSET', KEYS[1], 'ended', ARGV[2], 'version', ARGV[4], 'state:' .. ARGV[3], ARGV[5])
end
return 1`
	// A Redis that is out of memory still accepts a DEL.
	endFill = `
if redis.call('HEXISTS', KEYS[1], 'fill') == 0 then return 0 end
return redis.call('DEL', KEYS[1])`
)

var errRestored = errors.New("it holds changes that the state lacks")

// A Log is the history of changes that a table follows. A change's stamp tells
// it from one that took its revision after a restore.
type Log interface {
	// Refresh returns once the table has every change that was committed before the call.
	Refresh(ctx context.Context) error
	// Head returns the last change that the table has.
	Head() (revision uint64, stamp int64)
	// Stamp returns the stamp of a change, or 0 if there is none.
	Stamp(ctx context.Context, revision uint64) (int64, error)
}

// A Source is what is published.
type Source struct {
	Table *Table
	// Log is nil for a hub with no state.
	Log    Log
	Logger *slog.Logger
}

// Redis publishes a table's rules. It is safe for concurrent use, by several processes too.
type Redis struct {
	client *redis.Client
	prefix string
	warned sync.Once
}

// NewRedis returns a publisher. It contacts nobody yet.
func NewRedis(url, prefix string) (*Redis, error) {
	options, err := redis.ParseURL(url)
	if err != nil {
		return nil, config.ErrRedisURL
	}
	// The outbox does the retrying.
	options.ContextTimeoutEnabled, options.MaxRetries, options.DialerRetries = true, -1, 1
	return &Redis{client: redis.NewClient(options), prefix: prefix + layout}, nil
}

// Close closes the connections.
func (r *Redis) Close() error { return r.client.Close() }

// Publish writes the rules that Redis lacks, and also those that changed after a version, even if
// Redis claims to have them. If after is -1 it also removes what the state once wrote and no longer
// has. A Redis that refuses a write or loses keys is left marked as incomplete.
func (r *Redis) Publish(ctx context.Context, from Source, after int64) error {
	err := r.publish(ctx, from, after)
	if errors.Is(err, errRestored) {
		from.Logger.Warn("Redis holds changes that the state lacks, and is filled again: unless the state was just restored or imported, " +
			"a copy of it shares revocation.redis.prefix, and needs its own")
		if err = r.endFill(ctx); err == nil {
			err = r.publish(ctx, from, after)
		}
	}
	if refused(err) || errors.Is(err, errEvicting) {
		if stuck := r.endFill(ctx); stuck != nil {
			err = fmt.Errorf("%w; it may still say that it is whole: %w", err, stuck)
		}
	}
	if err != nil {
		return fmt.Errorf("redis at %s: %w", r.client.Options().Addr, err)
	}
	return nil
}

// refused reports whether an error is Redis's own answer.
func refused(err error) bool {
	_, is := errors.AsType[redis.Error](err)
	return is
}

func (r *Redis) statusKey() string { return r.prefix + "status" }

func (r *Redis) endFill(ctx context.Context) error {
	return r.client.Eval(ctx, endFill, []string{r.statusKey()}).Err()
}

// A pass is one attempt at bringing Redis up to date.
type pass struct {
	*Redis
	Source
	// status is the status key's fields as the pass began.
	status map[string]string
	// state is the stamp of the log's first change, which its exports and backups share, or "".
	state string
}

// progress is how far Redis has come with one state.
type progress struct {
	version  int64
	revision uint64
	stamp    int64
}

func (r *Redis) publish(ctx context.Context, from Source, after int64) error {
	p := pass{Redis: r, Source: from}
	if err := p.begin(ctx); err != nil {
		return err
	}
	held, err := p.catchUp(ctx)
	if err != nil {
		return err
	}
	var reached progress
	after = min(after, held.version)
	rules, version := p.Table.since(after)
	reached.version = version
	if p.Log != nil {
		reached.revision, reached.stamp = p.Log.Head()
	}
	if after >= 0 && len(rules) == 0 && reached == held {
		return nil
	}
	written := make(map[string][]any, len(rules))
	for key, rule := range rules {
		// No issuer's URL contains "|".
		written[r.prefix+string(key.Kind)+":"+key.Issuer+"|"+key.Name] = rule.arguments()
	}
	if _, err := p.runOnEach(ctx, putRule, written); err != nil {
		return err
	}
	if after < 0 && p.state != "" {
		p.dropAllBut(ctx, written)
	}
	return p.end(ctx, reached)
}

func (p *pass) begin(ctx context.Context) error {
	memory, err := p.memory(ctx)
	if err != nil {
		return err
	}
	fields, err := p.client.Eval(ctx, beginScript, []string{p.statusKey()}, rand.Text(), memory.evicted).StringSlice()
	if err != nil {
		return err
	}
	p.status = map[string]string{}
	for i := 1; i < len(fields); i += 2 {
		p.status[fields[i-1]] = fields[i]
	}
	if risk := memory.risk(); risk != "" {
		p.warned.Do(func() { p.Logger.Warn(risk) })
	}
	return memory.intactSince(p.status["evicted"])
}

// catchUp refreshes the table, and returns what Redis holds of its state. The version is -1 for nothing.
func (p *pass) catchUp(ctx context.Context) (held progress, err error) {
	if p.Log != nil {
		if err := p.Log.Refresh(ctx); err != nil {
			return held, err
		}
		first, err := p.Log.Stamp(ctx, 1)
		if err != nil {
			return held, err
		}
		if first != 0 {
			p.state = strconv.FormatInt(first, 10)
		}
	}
	_, unread := fmt.Sscan(p.status["state:"+p.state], &held.version, &held.revision, &held.stamp)
	if unread != nil || p.status["version"] == "" {
		return progress{version: -1}, nil //nolint:nilerr // a fill mends it
	}
	if p.state == "" {
		return held, nil
	}
	stamp, err := p.Log.Stamp(ctx, held.revision)
	if err == nil && stamp != held.stamp {
		err = errRestored
	}
	return held, err
}

func (p *pass) run(ctx context.Context, on redis.Scripter, script string, keys []string, args ...any) *redis.Cmd {
	return on.Eval(ctx, script, append([]string{p.statusKey()}, keys...), append([]any{p.status["fill"], p.status["turn"], p.state}, args...)...)
}

// runOnEach runs a script on some keys, each with its arguments, and returns how many it changed.
func (p *pass) runOnEach(ctx context.Context, script string, args map[string][]any) (changed int, err error) {
	for keys := range slices.Chunk(slices.Collect(maps.Keys(args)), batch) {
		pipe, answers := p.client.Pipeline(), make([]*redis.Cmd, len(keys))
		for i, key := range keys {
			answers[i] = p.run(ctx, pipe, script, []string{key}, args[key]...)
		}
		if _, err := pipe.Exec(ctx); err != nil {
			return changed, err
		}
		for _, answer := range answers {
			if answer.Val() == int64(1) {
				changed++
			}
		}
	}
	return changed, nil
}

var globSyntax = regexp.MustCompile(`[*?[\]\\]`)

// dropAllBut removes the other rules that this state wrote. One that is left only denies too
// much, so a failure does not keep Redis from being marked as complete.
func (p *pass) dropAllBut(ctx context.Context, kept map[string][]any) {
	others := map[string][]any{}
	keys := p.client.Scan(ctx, 0, globSyntax.ReplaceAllString(p.prefix, `\$0`)+"*|*", batch).Iterator()
	for key := range keys.Vals(ctx) {
		if kept[key] == nil {
			others[key] = nil
		}
	}
	dropped, err := p.runOnEach(ctx, dropRule, others)
	if dropped > 0 {
		p.Logger.Warn("removed from Redis the revocations that the state no longer has", "keys", dropped)
	}
	if err = errors.Join(keys.Err(), err); err != nil && ctx.Err() == nil {
		p.Logger.Warn("Redis may keep revocations that the state no longer has", "cause", err)
	}
}

// end marks Redis as complete, unless it has lost keys on the way.
func (p *pass) end(ctx context.Context, reached progress) error {
	memory, err := p.memory(ctx)
	if err == nil {
		err = memory.intactSince(p.status["evicted"])
	}
	if err != nil {
		return err
	}
	whole, err := p.run(ctx, p.client, endPass, nil, reached.version, fmt.Sprint(reached.version, reached.revision, reached.stamp)).Bool()
	if err == nil && !whole {
		err = errors.New("it was flushed while it was being filled")
	}
	return err
}

func (r *Rule) arguments() []any {
	args := []any{0, "version", r.version}
	if !r.forget.IsZero() {
		args[0] = r.forget.Unix()
	}
	if r.Tokens != 0 {
		args = append(args, "tokens", r.Tokens)
	}
	for role, until := range r.Roles {
		args = append(args, "role:"+role, until)
	}
	return args
}
