package resetguard.keycloak;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.JsonNodeFactory;
import com.fasterxml.jackson.databind.node.ObjectNode;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.function.Function;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Test;
import org.keycloak.util.JsonSerialization;

/** The client and the outbox, against a local server that answers as each test says. */
class GateTest {
    private record Reply(int status, String body) {}

    private final BlockingQueue<String> accepted = new LinkedBlockingQueue<>();
    private HttpServer server;

    private Gate gate(Function<JsonNode, Reply> script) throws IOException {
        server = HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 0);
        server.createContext("/", exchange -> {
            Reply reply = script.apply(JsonSerialization.mapper.readTree(exchange.getRequestBody()));
            exchange.sendResponseHeaders(reply.status(), 0);
            exchange.getResponseBody().write(reply.body().getBytes(StandardCharsets.UTF_8));
            exchange.close();
        });
        server.start();
        return new Gate("http://127.0.0.1:" + server.getAddress().getPort(), "key", Duration.ofSeconds(30));
    }

    @AfterEach
    void stop() {
        server.stop(0);
    }

    private static ObjectNode object(String name, String value) {
        return JsonNodeFactory.instance.objectNode().put(name, value);
    }

    private Reply accept(JsonNode batch) {
        accepted.addAll(batch.findValuesAsText("id"));
        return new Reply(202, "{}");
    }

    private List<String> take(int count) throws InterruptedException {
        List<String> ids = new ArrayList<>();
        while (ids.size() < count) {
            ids.add(accepted.poll(30, TimeUnit.SECONDS));
        }
        return ids;
    }

    @Test
    void badInputIsNotAnOutage() throws IOException {
        Gate gate = gate(body -> new Reply(body.path("status").asInt(), "{}"));
        for (String status : List.of("400", "413", "422")) {
            assertThrows(Gate.Rejected.class, () -> gate.request(object("status", status)));
        }
        for (String status : List.of("401", "403", "404", "503")) {
            assertThrows(Gate.Unavailable.class, () -> gate.request(object("status", status)));
        }
    }

    @Test
    void anAddressThatTheGateCannotReadIsLeftOut() throws Exception {
        Gate gate = gate(body -> body.has("email") ? new Reply(400, "{\"field\":\"email\"}") : new Reply(200, body.toString()));
        assertEquals(object("account", "u1"), gate.request(object("account", "u1").put("email", "root@")));
    }

    @Test
    void eventsOutlastAnOutageAndABadNeighbour() throws Exception {
        AtomicInteger calls = new AtomicInteger();
        Outbox outbox = new Outbox(gate(batch -> calls.incrementAndGet() <= 2 ? new Reply(503, "down")
                : batch.findValuesAsText("id").contains("bad") ? new Reply(400, "{}") : accept(batch)), 10);
        List.of("a", "b", "bad", "c", "d").forEach(id -> outbox.add(object("id", id)));
        outbox.start();
        assertEquals(List.of("a", "b", "c", "d"), take(4));
        outbox.close();
    }

    @Test
    void aFullQueueDropsTheNewest() throws Exception {
        Outbox outbox = new Outbox(gate(this::accept), 2);
        List.of("a", "b", "dropped").forEach(id -> outbox.add(object("id", id)));
        outbox.start();
        assertEquals(List.of("a", "b"), take(2));
        outbox.add(object("id", "c"));
        assertEquals(List.of("c"), take(1));
        outbox.close();
    }
}
