package kafka

import (
	"fmt"
	"net"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"

	"github.com/resetguard/resetguard/internal/infra/config"
)

// Embedded is a single broker inside this process, for trials and tests.
type Embedded struct{ cluster *kfake.Cluster }

// StartEmbedded starts a broker on a loopback address. With a dir, what it has
// acknowledged survives a crash; without one it lives in memory.
func StartEmbedded(listen, dir string) (*Embedded, error) {
	addr, err := net.ResolveTCPAddr("tcp", listen)
	if err != nil || !addr.IP.IsLoopback() {
		return nil, config.Invalidf("embedded-listen", "%q is not a loopback address and port; the embedded broker has no authentication, so use --brokers for anything else", listen)
	}
	// Topics are never auto-created: those would not be recovered after a crash.
	options := []kfake.Opt{
		kfake.NumBrokers(1),
		kfake.ListenFn(func(string, string) (net.Listener, error) { return net.ListenTCP("tcp", addr) }),
		kfake.GroupMinSessionTimeout(time.Second),
		kfake.BrokerConfigs(map[string]string{"message.max.bytes": "8388608"}),
	}
	if dir != "" {
		if err := endTransactions(dir); err != nil {
			return nil, fmt.Errorf("recover the embedded broker: %w", err)
		}
		options = append(options, kfake.DataDir(dir), kfake.SyncWrites())
	}
	cluster, err := kfake.NewCluster(options...)
	if err != nil {
		return nil, fmt.Errorf("start the embedded broker on %s (--embedded-listen picks another address): %w", listen, err)
	}
	return &Embedded{cluster}, nil
}

// Addr is the broker's address.
func (e *Embedded) Addr() string { return e.cluster.ListenAddrs()[0] }

// Close stops the broker.
func (e *Embedded) Close() { e.cluster.Close() }
