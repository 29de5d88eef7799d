package doctor

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/resetguard/resetguard/internal/role/gate/ledger"
)

func (e *exam) redis(ctx context.Context) (problems []Result) {
	if !e.runs("gate") || e.settings.Gate.RedisURL == "" {
		return skipped("no gate of this process uses it")
	}
	client, err := ledger.NewRedisClient(e.settings.Gate.RedisURL)
	if err != nil {
		return fault("make it redis://HOST:PORT or rediss://HOST:PORT", "redis-url: %v", err)
	}
	defer client.Close()
	if err := client.Ping(ctx).Err(); err != nil {
		return fault("start Redis, or correct the address and password in redis-url; the gate answers 503 without it", "cannot use it: %v", err)
	}
	asked := time.Now()
	if now, err := client.Time(ctx).Result(); err == nil && max(time.Until(now), asked.Sub(now)) > maxSkew {
		problems = fault(setClocks, "its clock differs from this host's by %s", now.Sub(asked).Round(time.Second))
	}
	problems = append(problems, redisSettings(ctx, client)...)
	// The gate's own scripts start so, and Redis refuses any such while it could not take a write.
	if err := client.Eval(ctx, "#!lua\nreturn 1", nil).Err(); err != nil && !redis.HasErrorPrefix(err, "READONLY") && !redis.HasErrorPrefix(err, "OOM") {
		problems = append(problems, fault("allow this user EVAL, and see to min-replicas-to-write", "it refuses a script that may write, so the gate answers 503: %v", err)...)
	}
	text, err := client.Info(ctx).Result()
	if err != nil {
		return append(problems, warning("allow INFO, or check its version and replicas yourself", "it does not describe itself: %v", err)...)
	}
	info := map[string]string{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		info[name] = value
	}
	return orOK(append(problems, redisState(info, e.settings.Gate.RedisReplicas)...), "it is a primary that forgets nothing, and has the replicas that are asked for")
}

func redisSettings(ctx context.Context, client *redis.Client) (problems []Result) {
	for _, want := range ledger.RedisSettings() {
		name, mend := want[0], "set "+want[0]+" "+want[1]+" in Redis"
		if got, told := client.ConfigGet(ctx, name).Val()[name]; !told { // managed services refuse CONFIG
			problems = append(problems, warning(mend+", if it is not", "it does not show its %s", name)...)
		} else if got != want[1] {
			problems = append(problems, fault(mend, "with %s %s it can lose records, and a spent token may then redeem again", name, got)...)
		}
	}
	return problems
}

func redisState(info map[string]string, required int) (problems []Result) {
	number := func(name string) int {
		whole, _, _ := strings.Cut(info[name], ".")
		n, _ := strconv.Atoi(whole) // 0 if it is not told
		return n
	}
	online := 0
	for name, value := range info {
		if strings.HasPrefix(name, "slave") && strings.Contains(value, "state=online") {
			online++
		}
	}
	if number("redis_version") < 7 {
		problems = fault("upgrade to Redis 7 or later, or Valkey", "its version is %q", info["redis_version"])
	}
	if number("cluster_enabled") == 1 {
		problems = append(problems, fault("use one primary with replicas", "Redis Cluster is not supported")...)
	}
	if limit := number("maxmemory"); limit > 0 && number("used_memory") > limit/10*9 {
		problems = append(problems, fault("raise maxmemory", "it uses %d of its %d bytes, and the gate answers 503 once they are gone", number("used_memory"), limit)...)
	}
	if info["aof_last_write_status"] == "err" {
		problems = append(problems, fault("free or mend its disk", "it cannot write its log, and so refuses writes")...)
	}
	switch {
	case info["role"] != "master":
		return append(problems, fault("point redis-url at the primary, or at Sentinels", "it is a replica, and takes no writes")...)
	case online < required:
		return append(problems, fault("bring a replica back, or lower --redis-replicas", "%d of the %d required replicas follow it, so the gate answers 503", online, required)...)
	case online > 0 && required == 0:
		return append(problems, warning("set --redis-replicas 1, if a replica can be promoted", "the gate waits for none of its %d replicas, so a failover can bring a spent token back", online)...)
	case online > 0 && online == required:
		return append(problems, warning("add a replica", "all its %d replicas are required, so the gate answers 503 once any server is lost", online)...)
	}
	return problems
}
