import com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.time.Duration;
import java.time.OffsetDateTime;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.errors.StreamsUncaughtExceptionHandler.StreamThreadExceptionResponse;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.kstream.Repartitioned;
import org.apache.kafka.streams.kstream.TimeWindows;
import org.apache.kafka.streams.processor.api.FixedKeyProcessor;
import org.apache.kafka.streams.processor.api.FixedKeyProcessorContext;
import org.apache.kafka.streams.processor.api.FixedKeyRecord;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.WindowStore;

/**
 * The benchmark's peer: re-keys events by account, drops duplicates, and counts the distinct accounts that ask for a
 * reset from each subnet and device in an hour. Exactly once, on RocksDB.
 *
 * <p>Each event is parsed once, only the fields in use travel on, and only reset requests reach the second stage.
 */
public final class SharedSources {
  private static final Duration HOUR = Duration.ofHours(1);
  private static final Duration DAY = Duration.ofDays(1);
  private static final byte[] PRESENT = {1};

  /** The fields in use. */
  @JsonIgnoreProperties(ignoreUnknown = true)
  public record Event(String id, String type, String time, String account, String ip, String device) {}

  private SharedSources() {}

  /** Takes the brokers, the events topic, the output topic and a state directory. */
  public static void main(String[] args) {
    StreamsBuilder job = new StreamsBuilder();
    for (String store : List.of("ids", "pairs")) {
      job.addStateStore(Stores.windowStoreBuilder(
          Stores.persistentWindowStore(store, DAY, HOUR, false), Serdes.String(), Serdes.ByteArray()).withCachingEnabled());
    }
    job.stream(args[1], Consumed.with(Serdes.ByteArray(), Serdes.ByteArray()))
        .process(ByAccount::new)
        .repartition(Repartitioned.as("accounts"))
        .processValues(() -> new FirstOnly("ids"), "ids")
        .flatMap(SharedSources::sources)
        .repartition(Repartitioned.as("sources"))
        .processValues(() -> new FirstOnly("pairs"), "pairs")
        .groupByKey()
        .windowedBy(TimeWindows.ofSizeAndGrace(HOUR, DAY))
        .count()
        .toStream()
        .filter((source, accounts) -> accounts >= 5)
        .map((source, accounts) -> KeyValue.pair(source.key(), accounts))
        .to(args[2], Produced.with(Serdes.String(), Serdes.Long()));

    Properties settings = new Properties();
    settings.putAll(Map.of(
        "application.id", "streams", "bootstrap.servers", args[0], "state.dir", args[3],
        "processing.guarantee", "exactly_once_v2", "num.stream.threads", Runtime.getRuntime().availableProcessors(),
        "default.key.serde", Serdes.StringSerde.class, "default.value.serde", Serdes.StringSerde.class));
    // Larger batches, cache and transactions than its defaults, all in its favour.
    settings.putAll(Map.of(
        "commit.interval.ms", 500, "statestore.cache.max.bytes", 64 << 20,
        "producer.batch.size", 256 << 10, "producer.compression.type", "lz4"));
    KafkaStreams streams = new KafkaStreams(job.build(), settings);
    streams.setUncaughtExceptionHandler(failure -> {
      failure.printStackTrace();
      return StreamThreadExceptionResponse.SHUTDOWN_CLIENT;
    });
    streams.start();
  }

  /** Turns "id", or for a reset request "id TAB subnet TAB device", into a record for each source. */
  private static List<KeyValue<String, String>> sources(String account, String fields) {
    List<KeyValue<String, String>> sources = new ArrayList<>(2);
    String[] parts = fields.split("\t");
    for (int i = 1; i < parts.length; i++) {
      sources.add(KeyValue.pair(parts[i], account));
    }
    return sources;
  }

  private static final class ByAccount implements Processor<byte[], byte[], String, String> {
    private final ObjectReader reader = new ObjectMapper().readerFor(Event.class);
    private ProcessorContext<String, String> context;

    @Override
    public void init(ProcessorContext<String, String> context) {
      this.context = context;
    }

    @Override
    public void process(Record<byte[], byte[]> record) {
      Event e;
      try {
        e = reader.readValue(record.value());
      } catch (IOException unreadable) {
        throw new UncheckedIOException(unreadable);
      }
      String fields = e.id();
      if (e.type().equals("reset.requested") && e.ip() != null) {
        fields += "\t" + e.ip().substring(0, Math.max(e.ip().lastIndexOf('.'), e.ip().lastIndexOf(':')));
        fields += e.device() == null ? "" : "\t" + e.device();
      }
      long time = OffsetDateTime.parse(e.time()).toInstant().toEpochMilli();
      context.forward(new Record<>(e.account() == null ? e.id() : e.account(), fields, time));
    }
  }

  /** Drops a key and value that were seen in the same hour. */
  private static final class FirstOnly implements FixedKeyProcessor<String, String, String> {
    private final String name;
    private FixedKeyProcessorContext<String, String> context;
    private WindowStore<String, byte[]> seen;

    FirstOnly(String name) {
      this.name = name;
    }

    @Override
    public void init(FixedKeyProcessorContext<String, String> context) {
      this.context = context;
      this.seen = context.getStateStore(name);
    }

    @Override
    public void process(FixedKeyRecord<String, String> record) {
      String key = record.key() + "\t" + record.value();
      long hour = record.timestamp() - record.timestamp() % HOUR.toMillis();
      if (seen.fetch(key, hour) == null) {
        seen.put(key, PRESENT, hour);
        context.forward(record);
      }
    }
  }
}
