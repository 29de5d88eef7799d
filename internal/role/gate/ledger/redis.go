package ledger

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/resetguard/resetguard/internal/infra/format"
)

// drainLease is how long one replica keeps the outbox to itself after it last
// found events there. It only saves sending twice; safety does not depend on it.
const drainLease = 2 * time.Second

// The scripts take the outbox and the ledger's own hash as their first two keys.
// With the #!lua line, a server short of memory refuses a script whole.
const (
	// commitScript takes the format, a parcel, and for each further key: what
	// to do (r compares, w writes), the expected value, the new one, its
	// lifetime. It returns the size of the outbox, or -1 for a conflict.
	commitScript = `#!lua
local stamp = tonumber(redis.call('HGET', KEYS[2], 'format') or 0)
if stamp > tonumber(ARGV[1]) then
  return redis.error_reply('ERR the data has a newer format; upgrade resetguard')
end
for i = 3, #KEYS do
  local a = 4*i - 9
  if string.find(ARGV[a], 'r') and (redis.call('GET', KEYS[i]) or '') ~= ARGV[a+1] then return -1 end
end
for i = 3, #KEYS do
  local a = 4*i - 9
  if string.find(ARGV[a], 'w') then
    if ARGV[a+2] == '' then redis.call('DEL', KEYS[i]) else redis.call('SET', KEYS[i], ARGV[a+2], 'PX', ARGV[a+3]) end
  end
end
if stamp < tonumber(ARGV[1]) then redis.call('HSET', KEYS[2], 'format', ARGV[1]) end
if ARGV[2] == '' then return tonumber(redis.call('HGET', KEYS[2], 'backlog') or 0) end
redis.call('XADD', KEYS[1], '*', 'events', ARGV[2])
return redis.call('HINCRBY', KEYS[2], 'backlog', #ARGV[2])`

	// oldestScript takes the lease key, the caller, the lease's length and the
	// most parcels and bytes. It returns ids and parcels in turn.
	oldestScript = `#!lua flags=allow-oom
local holder = redis.call('GET', KEYS[3])
if holder and holder ~= ARGV[1] then return {} end
local found, size = {}, 0
for _, entry in ipairs(redis.call('XRANGE', KEYS[1], '-', '+', 'COUNT', ARGV[3])) do
  if size >= tonumber(ARGV[4]) then break end
  table.insert(found, entry[1])
  table.insert(found, entry[2][2])
  size = size + #entry[2][2]
end
if size > 0 then redis.call('SET', KEYS[3], ARGV[1], 'PX', ARGV[2]) end
return found`

	// removeScript takes ids and sizes in turn, and returns the size of the outbox.
	removeScript = `#!lua flags=allow-oom
local freed = 0
for i = 1, #ARGV, 2 do freed = freed + redis.call('XDEL', KEYS[1], ARGV[i]) * ARGV[i+1] end
return redis.call('HINCRBY', KEYS[2], 'backlog', 0 - freed)`
)

// The client would write its own lines to stderr, several a second in an outage. Its errors say the same.
func init() { logging.Disable() }

// Redis says where a shared ledger is.
type Redis struct {
	// URL is redis:// or rediss://. With a master_name parameter it names Sentinels.
	URL string
	// Prefix starts every key.
	Prefix string
	// Replicas is how many replicas must hold a commit before it counts.
	Replicas int
}

type redisStore struct {
	Redis
	client *redis.Client
	self   string
	bytes  atomic.Int64
}

// OpenRedis opens a ledger that several processes share. It needs Redis 7 or later.
func OpenRedis(ctx context.Context, r Redis, outboxLimit int64, log *slog.Logger) (*Ledger, error) {
	client, err := NewRedisClient(r.URL)
	if err != nil {
		return nil, err
	}
	s := &redisStore{Redis: r, client: client, self: rand.Text()}
	ctx, cancel := context.WithTimeout(ctx, 2*commitTimeout)
	defer cancel()
	found, err := client.HGet(ctx, s.ownKeys()[1], "format").Int()
	if newer := format.Ledger.Check(found); newer != nil {
		err = newer
	} else if err == nil || errors.Is(err, redis.Nil) {
		err = s.commit(ctx, &group{}, nil)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open the store in Redis (version 7 or later) at %s: %w", client.Options().Addr, err), client.Close())
	}
	s.advise(ctx, log)
	return start(s, outboxLimit), nil
}

// NewRedisClient turns retries off: a commit sent twice would conflict with
// itself, and its transactions would then run a second time.
func NewRedisClient(address string) (*redis.Client, error) {
	parsed, err := url.Parse(address)
	if err != nil {
		return nil, errors.New("the Redis address is not a URL") // err would quote the password
	}
	if parsed.Query().Has("master_name") {
		options, err := redis.ParseFailoverURL(address)
		if err != nil {
			return nil, err
		}
		options.MaxRetries, options.ContextTimeoutEnabled, options.DialerRetries = -1, true, 1
		return redis.NewFailoverClient(options), nil
	}
	options, err := redis.ParseURL(address)
	if err != nil {
		return nil, err
	}
	options.MaxRetries, options.ContextTimeoutEnabled, options.DialerRetries = -1, true, 1
	return redis.NewClient(options), nil
}

// RedisSettings lists, as names and values, those that single use depends on.
func RedisSettings() [][2]string {
	return [][2]string{{"appendonly", "yes"}, {"appendfsync", "always"}, {"no-appendfsync-on-rewrite", "no"}, {"maxmemory-policy", "noeviction"}}
}

// advise warns of server settings under which a spent token could come back.
func (s *redisStore) advise(ctx context.Context, log *slog.Logger) {
	for _, setting := range RedisSettings() {
		name, want := setting[0], setting[1]
		// Managed services often refuse CONFIG, which leaves nothing to check.
		if got, ok := s.client.ConfigGet(ctx, name).Val()[name]; ok && got != want {
			log.Warn("Redis can lose records with this setting, and a spent token may then redeem again", "setting", name, "is", got, "advised", want)
		}
	}
}

func (s *redisStore) ownKeys() []string { return []string{s.Prefix + "#outbox", s.Prefix + "#ledger"} }

func (s *redisStore) read(ctx context.Context, keys []string) ([][]byte, error) {
	prefixed := make([]string, len(keys))
	for i, key := range keys {
		prefixed[i] = s.Prefix + key
	}
	found, err := s.client.MGet(ctx, prefixed...).Result()
	values := make([][]byte, len(found))
	for i := range found {
		if value, ok := found[i].(string); ok {
			values[i] = []byte(value)
		}
	}
	return values, err
}

func (s *redisStore) commit(ctx context.Context, g *group, parcel []byte) error {
	keys, args := s.ownKeys(), []any{format.Ledger.Version, parcel}
	for key, c := range g.cells {
		var action string
		var value []byte
		if c.fetched {
			action = "r"
		}
		if c.changed {
			action, value = action+"w", c.value
		}
		keys, args = append(keys, s.Prefix+key), append(args, action, c.stored, value, c.keep.Milliseconds())
	}
	// WAIT covers the writes of its own connection, hence the pipeline.
	pipe := s.client.Pipeline()
	committed := pipe.Eval(ctx, commitScript, keys, args...)
	var copies *redis.Cmd
	if s.Replicas > 0 {
		// On Valkey and Redis 7.2 it covers nothing else. A commit that only read
		// must write too, or it could rest on what another gate wrote and no replica has.
		pipe.HIncrBy(ctx, keys[1], "backlog", 0)
		copies = pipe.Do(ctx, "WAIT", s.Replicas, time.Second.Milliseconds())
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return err
	}
	backlog, err := committed.Int64()
	if err != nil {
		return err
	} else if backlog < 0 {
		return errConflict
	}
	s.bytes.Store(backlog)
	if copies != nil {
		if n, _ := copies.Int(); n < s.Replicas { // 0 on error
			return fmt.Errorf("%d of the %d required Redis replicas confirmed the write; bring a replica back, or lower --redis-replicas", n, s.Replicas)
		}
	}
	return nil
}

func (s *redisStore) oldest(ctx context.Context) ([]parcel, error) {
	found, err := s.client.Eval(ctx, oldestScript, append(s.ownKeys(), s.Prefix+"#drainer"),
		s.self, drainLease.Milliseconds(), maxDrainParcels, maxDrainBytes).StringSlice()
	var parcels []parcel
	for i := 0; i+1 < len(found); i += 2 {
		parcels = append(parcels, parcel{found[i], []byte(found[i+1])})
	}
	return parcels, err
}

func (s *redisStore) remove(ctx context.Context, parcels []parcel) error {
	var args []any
	for _, p := range parcels {
		args = append(args, p.id, len(p.data))
	}
	backlog, err := s.client.Eval(ctx, removeScript, s.ownKeys(), args...).Int64()
	if err == nil {
		s.bytes.Store(backlog)
	}
	return err
}

func (s *redisStore) backlog() int64 { return s.bytes.Load() }

func (s *redisStore) close() error { return s.client.Close() }
