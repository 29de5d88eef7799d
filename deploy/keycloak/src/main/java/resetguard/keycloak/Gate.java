package resetguard.keycloak;

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.io.IOException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.time.Duration;
import java.util.Optional;
import java.util.Set;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;
import org.keycloak.util.JsonSerialization;

/** Calls the gate's HTTP API. */
final class Gate {
    /** The gate gave no verdict: it is down, slow, or does not accept our key. */
    static final class Unavailable extends Exception {
        private static final long serialVersionUID = 1;

        Unavailable(String cause) {
            super(cause);
        }
    }

    /**
     * The gate refused what it was sent. A visitor may be able to cause this, so it must never be
     * taken for an outage, during which resets may go unchecked.
     */
    static final class Rejected extends Exception {
        private static final long serialVersionUID = 1;
        private final String code;
        private final String field;

        Rejected(JsonNode problem) {
            super(problem.path("code").asText() + ": " + problem.path("detail").asText());
            code = problem.path("code").asText();
            field = problem.path("field").asText();
        }
    }

    private static final Set<Integer> REJECTIONS = Set.of(400, 410, 413, 422);
    /** Any other 403 or 404 is about our key or URL. */
    private static final Set<String> REJECTION_CODES = Set.of("step_up_required", "unknown_review");

    private final HttpClient client;
    private final String url;
    private final String key;
    private final Duration timeout;

    Gate(String url, String key, Duration timeout) {
        if (!url.matches("https?://[^/\\s]+(/\\S*)?")) {
            throw new IllegalArgumentException("resetguard: url must start with http:// or https:// and a host");
        }
        if (!key.matches("\\p{Graph}+")) {
            throw new IllegalArgumentException("resetguard: key-file must hold the API key and nothing else");
        }
        this.client = HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).connectTimeout(timeout).build();
        this.url = url.replaceAll("/+$", "");
        this.key = key;
        this.timeout = timeout;
    }

    /** Asks for a reset. Keycloak allows addresses that the gate does not; those are left out. */
    JsonNode request(ObjectNode reset) throws Unavailable, Rejected {
        try {
            return post("/v1/resets", reset);
        } catch (Rejected e) {
            if (!e.field.equals("email")) {
                throw e;
            }
            return post("/v1/resets", reset.deepCopy().without("email"));
        }
    }

    /** The status of a held reset, which has none once it is spent or has expired. */
    Optional<String> review(String reference) throws Unavailable {
        try {
            String path = "/v1/resets/reviews";
            return Optional.of(call(path, HttpRequest.newBuilder(URI.create(url + path + "/" + reference))).path("status").asText());
        } catch (Rejected e) {
            if (!e.code.equals("unknown_review")) {
                throw new Unavailable(e.getMessage());
            }
            return Optional.empty();
        }
    }

    JsonNode post(String path, JsonNode body) throws Unavailable, Rejected {
        return call(path, HttpRequest.newBuilder(URI.create(url + path))
                .header("Content-Type", "application/json")
                .POST(HttpRequest.BodyPublishers.ofString(body.toString())));
    }

    private JsonNode call(String path, HttpRequest.Builder request) throws Unavailable, Rejected {
        HttpResponse<String> response = exchange(request.timeout(timeout).header("Authorization", "Bearer " + key).build());
        int status = response.statusCode();
        JsonNode answer;
        try {
            answer = JsonSerialization.mapper.readTree(response.body());
        } catch (IOException e) { // its message would quote the body, which can hold a token
            throw new Unavailable(path + " answered " + status + ", and not in JSON");
        }
        if (status / 100 == 2) {
            return answer;
        }
        String code = answer.path("code").asText();
        if (REJECTIONS.contains(status) || REJECTION_CODES.contains(code)) {
            throw new Rejected(answer);
        }
        throw new Unavailable(path + " answered " + status + " " + code);
    }

    /** A request's own timeout ends with the headers; this one covers the body too. */
    private HttpResponse<String> exchange(HttpRequest request) throws Unavailable {
        var pending = client.sendAsync(request, HttpResponse.BodyHandlers.ofString());
        try {
            return pending.get(timeout.toMillis(), TimeUnit.MILLISECONDS);
        } catch (ExecutionException e) {
            throw new Unavailable(url + ": " + e.getCause());
        } catch (TimeoutException e) {
            throw new Unavailable(url + ": no answer in " + timeout.toMillis() + " ms");
        } catch (InterruptedException e) {
            Thread.currentThread().interrupt();
            throw new Unavailable("interrupted");
        } finally {
            pending.cancel(true);
        }
    }
}
