package revocation

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// layout is the version of the keys, which other services read.
const layout = "v1:"

const (
	// Replicas write without taking turns, so a rule never replaces a later one.
	// ARGV is the version, the time to expire or 0, and then fields and values.
	putRule = `
if tonumber(redis.call('HGET', KEYS[1], 'version') or 0) > tonumber(ARGV[1]) then return 0 end
redis.call('DEL', KEYS[1])
redis.call('HSET', KEYS[1], 'version', ARGV[1])
for i = 3, #ARGV, 2 do redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1]) end
if ARGV[2] ~= '0' then redis.call('EXPIREAT', KEYS[1], ARGV[2]) end
return 1`
	// The fill's name goes with a flush, so one that lost keys on the way is not marked as whole.
	beginFill = `
redis.call('HSETNX', KEYS[1], 'fill', ARGV[1])
return {redis.call('HGET', KEYS[1], 'fill'), redis.call('HGET', KEYS[1], 'version') or '-1'}`
	endFill = `
if redis.call('HGET', KEYS[1], 'fill') ~= ARGV[1] then return 0 end
if tonumber(redis.call('HGET', KEYS[1], 'version') or -1) < tonumber(ARGV[2]) then redis.call('HSET', KEYS[1], 'version', ARGV[2]) end
return 1`
)

// Redis publishes a table's rules. It is safe for concurrent use, by several processes too.
type Redis struct {
	client *redis.Client
	prefix string
}

// NewRedis returns a publisher. It contacts nobody yet.
func NewRedis(url, prefix string) (*Redis, error) {
	options, err := redis.ParseURL(url)
	if err != nil {
		// The library's own message may quote the password.
		return nil, errors.New("the URL must be such as redis://:PASSWORD@HOST:6379/0, or start with rediss:// or unix://")
	}
	// The outbox does the retrying.
	options.ContextTimeoutEnabled, options.MaxRetries, options.DialerRetries = true, -1, 1
	return &Redis{client: redis.NewClient(options), prefix: prefix + layout}, nil
}

// Close closes the connections.
func (r *Redis) Close() error { return r.client.Close() }

// Publish writes the rules that Redis lacks, and whatever it claims to have,
// those that changed after a version.
func (r *Redis) Publish(ctx context.Context, t *Table, after int64) error {
	if err := r.publish(ctx, t, after); err != nil {
		return fmt.Errorf("redis at %s: %w", r.client.Options().Addr, err)
	}
	return nil
}

func (r *Redis) publish(ctx context.Context, t *Table, after int64) error {
	const batch = 500
	status := []string{r.prefix + "status"}
	begun, err := r.client.Eval(ctx, beginFill, status, rand.Text()).StringSlice()
	if err != nil {
		return err
	}
	if len(begun) != 2 {
		return errors.New("the answer is not that of Redis")
	}
	held, err := strconv.ParseInt(begun[1], 10, 64)
	if err != nil {
		return fmt.Errorf("something else writes the key %s: give the hub another prefix", status[0])
	}
	rules, version := t.since(min(held, after))
	if len(rules) == 0 && held >= version {
		return nil
	}
	for keys := range slices.Chunk(slices.Collect(maps.Keys(rules)), batch) {
		pipe := r.client.Pipeline()
		for _, key := range keys {
			// No issuer's URL holds the bar.
			pipe.Eval(ctx, putRule, []string{r.prefix + string(key.Kind) + ":" + key.Issuer + "|" + key.Name}, rules[key].arguments()...)
		}
		if _, err := pipe.Exec(ctx); err != nil {
			return err
		}
	}
	whole, err := r.client.Eval(ctx, endFill, status, begun[0], version).Bool()
	if err == nil && !whole {
		err = errors.New("it was flushed while it was being filled")
	}
	return err
}

func (r *Rule) arguments() []any {
	args := []any{r.version, 0}
	if !r.forget.IsZero() {
		args[1] = r.forget.Unix()
	}
	if r.Tokens != 0 {
		args = append(args, "tokens", r.Tokens)
	}
	for role, until := range r.Roles {
		args = append(args, "role:"+role, until)
	}
	return args
}
