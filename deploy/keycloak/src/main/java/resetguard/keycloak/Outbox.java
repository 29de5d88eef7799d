package resetguard.keycloak;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.JsonNodeFactory;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicLong;
import org.jboss.logging.Logger;

/** Sends events in order from one thread, so that no visitor waits for them. It is held in memory. */
final class Outbox {
    private static final Logger LOG = Logger.getLogger(Outbox.class);
    private static final int BATCH = 200;
    private static final long FIRST_PAUSE_MILLIS = 100;
    private static final long LONGEST_PAUSE_MILLIS = 5_000;
    private static final long CLOSE_MILLIS = 3_000;

    private final Gate gate;
    private final BlockingQueue<JsonNode> queue;
    private final AtomicLong dropped = new AtomicLong();
    private final Thread sender = new Thread(this::run, "resetguard-outbox");
    private volatile boolean closing;

    Outbox(Gate gate, int capacity) {
        this.gate = gate;
        this.queue = new ArrayBlockingQueue<>(capacity);
        sender.setDaemon(true);
    }

    void start() {
        sender.start();
    }

    /** Never blocks: an event that does not fit is dropped, and counted in the log. */
    void add(JsonNode event) {
        if (!queue.offer(event)) {
            dropped.incrementAndGet();
        }
    }

    /** Gives what is queued a few seconds to leave. */
    void close() {
        closing = true;
        try {
            sender.join(CLOSE_MILLIS);
        } catch (InterruptedException e) {
            Thread.currentThread().interrupt();
        }
        sender.interrupt();
    }

    private void run() {
        List<JsonNode> batch = new ArrayList<>();
        try {
            while (!closing || !queue.isEmpty()) {
                JsonNode first = queue.poll(FIRST_PAUSE_MILLIS, TimeUnit.MILLISECONDS);
                if (first != null) {
                    batch.add(first);
                    queue.drainTo(batch, BATCH - 1);
                    deliver(batch);
                    batch.clear();
                }
            }
        } catch (InterruptedException e) {
            LOG.warnf("stopping with up to %d events unsent", batch.size() + queue.size());
        }
    }

    /** Retries for as long as it takes. Events keep their ids, so a repeat counts once. */
    private void deliver(List<JsonNode> batch) throws InterruptedException {
        for (long pause = FIRST_PAUSE_MILLIS; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MILLIS)) {
            long lost = dropped.getAndSet(0);
            if (lost > 0) {
                LOG.errorf("dropped %d events because the queue was full", lost);
            }
            try {
                gate.post("/v1/events", JsonNodeFactory.instance.arrayNode().addAll(batch));
                return;
            } catch (Gate.Rejected e) {
                salvage(batch, e);
                return;
            } catch (Gate.Unavailable e) {
                LOG.warnf("%d events are waiting: %s", batch.size() + queue.size(), e.getMessage());
                Thread.sleep(pause);
            }
        }
    }

    /** The gate takes all of a batch or none, so halve it until the bad event stands alone. */
    private void salvage(List<JsonNode> batch, Gate.Rejected why) throws InterruptedException {
        if (batch.size() == 1) {
            LOG.errorf("the gate refused event %s: %s", batch.get(0).path("id").asText(), why.getMessage());
            return;
        }
        deliver(batch.subList(0, batch.size() / 2));
        deliver(batch.subList(batch.size() / 2, batch.size()));
    }
}
