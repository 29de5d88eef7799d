package testpeer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"
)

// Root is the top of the checkout.
func Root() string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return dir
}

// FreeAddr returns a loopback address that nothing is listening on.
func FreeAddr() string {
	probe, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		panic(err)
	}
	defer probe.Close()
	return probe.Addr().String()
}

// KafkaJars is the class path of Apache Kafka, where "make peers" puts it.
func KafkaJars() string { return filepath.Join(Root(), ".cache", "kafka", "*") }

var quickStart = []string{"-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"}

// Java returns a command that runs a class of Apache Kafka's, tuned to start quickly.
func Java(class string, args ...string) *exec.Cmd {
	return exec.Command("java", slices.Concat(quickStart, []string{"-cp", KafkaJars(), class}, args)...)
}

// Kafka is one Apache Kafka broker in KRaft mode, on loopback.
type Kafka struct {
	// Addr is its plain-text listener.
	Addr string

	dir     string
	java    []string
	process *exec.Cmd
}

// KafkaOptions adds to a broker's set-up.
type KafkaOptions struct {
	// Listeners maps further listeners' names to "PROTOCOL ADDRESS".
	Listeners  map[string]string
	Properties []string
	// Format holds further arguments for formatting the storage, such as SCRAM users.
	Format []string
}

// StartKafka starts a broker that keeps its files in dir. Call [Kafka.Kill] when done.
func StartKafka(dir string, o KafkaOptions) (*Kafka, error) {
	k, controller := &Kafka{Addr: FreeAddr(), dir: dir, java: []string{"-Xmx1g", "-XX:+UseParallelGC"}}, FreeAddr()
	return k, k.create(controller, o)
}

// StartKafkaCluster starts three small brokers, which are also the controllers.
// The broker at index i has the id i+1. Kill each when done.
func StartKafkaCluster(dir string) ([]*Kafka, error) {
	var brokers []*Kafka
	var controllers, voters []string
	for id := 1; id <= 3; id++ {
		brokers = append(brokers, &Kafka{Addr: FreeAddr(), dir: filepath.Join(dir, fmt.Sprint("broker", id)), java: append([]string{"-Xmx384m"}, quickStart...)})
		controllers = append(controllers, FreeAddr())
		voters = append(voters, fmt.Sprint(id, "@", controllers[id-1]))
	}
	var starting errgroup.Group // none answers until a quorum is up
	for i, k := range brokers {
		starting.Go(func() error {
			return k.create(controllers[i], KafkaOptions{Properties: []string{
				fmt.Sprint("node.id=", i+1), "controller.quorum.voters=" + strings.Join(voters, ","),
				"default.replication.factor=3", "min.insync.replicas=2", "offsets.topic.replication.factor=3",
				"transaction.state.log.replication.factor=3", "transaction.state.log.min.isr=2",
				"log.cleaner.dedupe.buffer.size=8388608", "replica.fetch.backoff.ms=100",
			}})
		})
	}
	err := starting.Wait()
	if err != nil {
		for _, k := range brokers {
			k.Kill()
		}
	}
	return brokers, err
}

// create formats the broker's storage and starts it. Of two properties with one name, the later counts.
func (k *Kafka) create(controller string, o KafkaOptions) error {
	if jars, _ := filepath.Glob(KafkaJars()); len(jars) == 0 {
		return errors.New("the jars of Apache Kafka are missing; run \"make peers\"")
	}
	listeners, protocols := "PLAINTEXT://"+k.Addr, "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT"
	for name, listener := range o.Listeners {
		protocol, addr, _ := strings.Cut(listener, " ")
		listeners, protocols = listeners+","+name+"://"+addr, protocols+","+name+":"+protocol
	}
	properties := append([]string{
		"process.roles=broker,controller", "node.id=1", "controller.quorum.voters=1@" + controller, "controller.listener.names=CONTROLLER",
		"listeners=" + listeners + ",CONTROLLER://" + controller, "advertised.listeners=" + listeners, "listener.security.protocol.map=" + protocols,
		"inter.broker.listener.name=PLAINTEXT", "log.dirs=" + filepath.Join(k.dir, "log"), "auto.create.topics.enable=false",
		"offsets.topic.replication.factor=1", "offsets.topic.num.partitions=2", "transaction.state.log.num.partitions=2",
		"transaction.state.log.replication.factor=1", "transaction.state.log.min.isr=1", "message.max.bytes=4194304",
		"group.initial.rebalance.delay.ms=0", "group.min.session.timeout.ms=1000", "broker.session.timeout.ms=3000", "broker.heartbeat.interval.ms=500",
	}, o.Properties...)
	if err := errors.Join(os.MkdirAll(k.dir, 0o700), os.WriteFile(k.properties(), []byte(strings.Join(properties, "\n")), 0o600)); err != nil {
		return err
	}
	format := append([]string{"format", "--cluster-id", "cmVzZXRndWFyZC10ZXN0cw", "--config", k.properties()}, o.Format...)
	if out, err := Java("kafka.tools.StorageTool", format...).CombinedOutput(); err != nil {
		return fmt.Errorf("format Kafka's storage: %w: %s", err, out)
	}
	return k.Start()
}

func (k *Kafka) properties() string { return filepath.Join(k.dir, "server.properties") }

// Start starts the broker again after [Kafka.Kill], and waits until it answers.
func (k *Kafka) Start() error {
	log, err := os.Create(filepath.Join(k.dir, "kafka.log"))
	if err != nil {
		return err
	}
	defer log.Close()
	k.process = exec.Command("java", slices.Concat(k.java, []string{"-cp", KafkaJars(), "kafka.Kafka", k.properties()})...)
	k.process.Stdout, k.process.Stderr = log, log
	if err := StartBound(k.process); err != nil {
		return err
	}
	client, err := kgo.NewClient(kgo.SeedBrokers(k.Addr))
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 90*time.Second)
	defer cancel()
	for ; client.Ping(ctx) != nil; time.Sleep(100 * time.Millisecond) {
		if ctx.Err() != nil {
			k.Kill()
			text, _ := os.ReadFile(log.Name())
			return fmt.Errorf("the Kafka broker did not come up: %s", text)
		}
	}
	return nil
}

// Kill ends the broker without letting it shut down.
func (k *Kafka) Kill() {
	if k.process != nil && k.process.Process != nil {
		_ = k.process.Process.Kill()
		_ = k.process.Wait()
	}
}
