package kafka

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/resetguard/resetguard/internal/testkit"
)

// crashable is an embedded broker with the topics a and b, and one transactional producer.
type crashable struct {
	*Cluster
	t      *testing.T
	dir    string
	client *kgo.Client
}

func startCrashable(t *testing.T, dir string) *crashable {
	broker, settings := testkit.Must(StartEmbedded("127.0.0.1:0", dir)), DefaultSettings()
	t.Cleanup(broker.Close)
	settings.Brokers = []string{broker.Addr()}
	c := &crashable{Cluster: testkit.Must(NewCluster(settings, testkit.Quiet)), t: t, dir: dir}
	c.client = testkit.Must(c.Client(kgo.TransactionalID("writer")))
	t.Cleanup(c.client.Close)
	testkit.Must(kadm.NewClient(c.client).CreateTopics(t.Context(), 1, 1, nil, "a", "b"))
	return c
}

func (c *crashable) begin(value string) {
	testkit.Check(c.client.BeginTransaction())
	testkit.Check(c.client.ProduceSync(c.t.Context(), &kgo.Record{Topic: "a", Value: []byte(value)}, &kgo.Record{Topic: "b", Value: []byte(value)}).FirstErr())
}

func (c *crashable) commit() { testkit.Check(c.client.EndTransaction(c.t.Context(), kgo.TryCommit)) }

// image is what a crash would leave now.
func (c *crashable) image() string {
	dir := filepath.Join(c.t.TempDir(), "image")
	testkit.Check(os.CopyFS(dir, os.DirFS(c.dir)))
	return dir
}

func (c *crashable) expect(want string) {
	c.t.Helper()
	for _, topic := range []string{"a", "b"} {
		var values []string
		testkit.Check(c.ReadAll(c.t.Context(), topic, func(r *kgo.Record) error {
			values = append(values, string(r.Value))
			return nil
		}))
		if got := strings.Join(values, " "); got != want {
			c.t.Errorf("%s holds %q, not %q", topic, got, want)
		}
	}
}

func TestATransactionOpenAtACrashStaysAbortedAndHidesNoOther(t *testing.T) {
	c := startCrashable(t, t.TempDir())
	c.begin("first")
	c.commit()
	c.begin("lost")
	image := c.image()
	// On one partition the crash came between a batch and its index entry, and on the other within a batch.
	testkit.Check(os.Truncate(filepath.Join(image, "partitions/a-0/0.idx"), 2*indexEntrySize))
	torn := filepath.Join(image, "partitions/b-0/0.dat")
	testkit.Check(os.WriteFile(torn, binary.BigEndian.AppendUint64(testkit.Must(os.ReadFile(torn)), 3), 0o600))

	c = startCrashable(t, image)
	c.begin("second")
	c.commit()
	c.expect("first second")
	startCrashable(t, c.image()).expect("first second")
}

func TestACommitThatACrashCutShortIsCompleted(t *testing.T) {
	c := startCrashable(t, t.TempDir())
	c.begin("whole")
	image := c.image()
	c.commit()
	marked := filepath.Join(image, "partitions/a-0")
	testkit.Check(os.RemoveAll(marked))
	testkit.Check(os.CopyFS(marked, os.DirFS(filepath.Join(c.dir, "partitions/a-0"))))
	startCrashable(t, image).expect("whole")
}

func TestAProducerThatOutlivesACrashCannotCommitTheRest(t *testing.T) {
	c := startCrashable(t, t.TempDir())
	c.begin("lost")
	id, epoch, err := c.client.ProducerID(t.Context())
	testkit.Check(err)
	after := startCrashable(t, c.image())
	described := testkit.Must(kadm.NewClient(after.client).DescribeTransactions(t.Context(), "writer"))["writer"]
	if described.ProducerID != id || described.ProducerEpoch <= epoch {
		t.Errorf("producer %d had epoch %d, and the broker now has %+v", id, epoch, described)
	}
}
