package ingest

import (
	"errors"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/infra/kafka"
)

// producer outlasts the recreation of a topic, which a client never does.
//
// It takes a new client rather than purging the topic from the old one. Purging
// restarts the sequence numbers under the same producer id, so after a second
// purge the broker could acknowledge new records as repeats, and drop them.
type producer struct {
	cluster *kafka.Cluster

	mu sync.Mutex
	// client is nil once the producer is closed.
	client *kgo.Client
}

// do calls write, and once more with a new client if a topic has been recreated.
func (p *producer) do(write func(*kgo.Client) error) error {
	var failed *kgo.Client
	for {
		client, err := p.replace(failed)
		if err != nil {
			return err
		}
		if err = write(client); failed != nil || !errors.Is(err, kerr.UnknownTopicID) && !errors.Is(err, kgo.ErrClientClosed) {
			return err
		}
		failed = client
	}
}

// replace returns the client, which is a new one if the current one has failed.
func (p *producer) replace(failed *kgo.Client) (*kgo.Client, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.client == nil {
		return nil, kgo.ErrClientClosed
	}
	if p.client == failed {
		client, err := p.cluster.Client()
		if err != nil {
			return nil, err
		}
		p.client = client
		failed.Close()
	}
	return p.client, nil
}

func (p *producer) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.client != nil {
		p.client.Close()
		p.client = nil
	}
}
